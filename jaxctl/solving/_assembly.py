"""Put a Solution together from a verified result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compile import jit_glue
from ..controls._signal import Signal
from ..problems._arguments import Structure
from ..problems._models import DynamicModel, FreeValues
from ..results._history import History, joined
from ..results._solution import Solution
from ..results._status import code_of
from ._grid import simplified
from ._verify import Report


@jit_glue
def dynamic_fields(
    model: DynamicModel, control: Signal, free: FreeValues, report: Report
) -> dict[str, Any]:
    horizon = model.horizon(free)
    fields = {
        "cost": report.objectives[0] if report.objectives.size == 1 else report.objectives,
        "violation": report.violation,
        "status": report.status,
        "_numbers": tuple(map(jnp.asarray, model.arguments.fill(free))),
        "control": control,
        "state": report.state,
        "horizon": horizon,
        "x0": report.state.coefficients[0, 0] if model.is_periodic else model.initial_state(free),
        "replays_open_loop": jnp.ones((), bool),
    }
    if model.is_periodic:
        fields |= {
            "averages": report.integrals / horizon,
            "floquet_multipliers": report.multipliers,
        }
    return fields


def solution_of(
    fields: dict[str, Any],
    structure: Structure,
    histories: list[History],
    evaluations: Any,
    traced: bool,
    interrupted: bool = False,
) -> Solution:
    history = joined(histories, traced)
    if traced:
        return Solution(
            **fields, evaluations=jnp.asarray(evaluations), history=history, _structure=structure
        )
    history, evaluations = jax.device_put((history, np.asarray(evaluations)))
    if interrupted:
        code = jax.device_put(np.asarray(code_of("interrupted")))
        fields = fields | {"status": dataclasses.replace(fields["status"], code=code)}
    return Solution(**fields, evaluations=evaluations, history=history, _structure=structure)


def without_padding(solution: Solution, merge: bool) -> Solution:
    """Drop the empty pieces of every signal and, if `merge`, knots where the control is flat."""

    def tidy(node: Any) -> Any:
        return (
            simplified(node, merge and node is solution.control)
            if isinstance(node, Signal)
            else node
        )

    return jax.tree.map(tidy, solution, is_leaf=lambda node: isinstance(node, Signal))
