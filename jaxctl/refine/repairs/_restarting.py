"""What the check can show that the whole search lacked, and the request that makes up for it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiling._stage import ONCE, kernel
from ...model._dynamic import DynamicModel
from ...model._equations import Instant
from ...model._model import FreeValues
from ...model._regime import STATED
from ...request._request import Request, Stages
from .._thresholds import THRESHOLDS
from ..result._finding import Finding


def _slips(finding: Finding) -> dict[int, Any]:
    """By how much each path constraint that the search holds met is broken between samples."""
    result, name = finding.optimum, finding.fields["status"].name
    if result is None or name not in ("too_coarse", "infeasible"):
        return {}
    (height, _, _, allowed), model = result.certificate.path.peaks, result.refiner.model
    depths = np.max(height, axis=(0, 1), where=height > allowed, initial=0.0)
    if name == "infeasible":  # perhaps only by the margins that earlier slips have called for
        margins = result.candidate.scaling.stages.margins
        depths *= np.any((margins > 0) & (margins < np.inf), axis=(0, 1))
    rows = np.flatnonzero((depths > 0) & (model.path_kinds == STATED))
    return {
        int(row): np.asarray(depths[row]) for row in rows if row not in model.rows_between_samples
    }


def slips_between_samples(request: Request, finding: Finding) -> bool:
    return bool(_slips(finding))


def watching_peaks(request: Request, finding: Finding) -> Request:
    """The request that holds each such constraint at its highest point between the samples."""
    model = request.model
    depths = _slips(finding) | dict(
        zip(model.rows_between_samples, model.depths_between_samples, strict=True)
    )
    rows, values = zip(*sorted(depths.items()), strict=True)
    model = dataclasses.replace(model, rows_between_samples=rows, depths_between_samples=values)
    return dataclasses.replace(request, model=model)


def may_be_stiff(request: Request, finding: Finding) -> bool:
    """Whether explicit steps have failed where something decays fast. A blow-up grows instead."""
    status, integrator, state = (
        finding.fields["status"],
        request.integrator,
        finding.fields.get("state"),
    )
    is_open = finding.is_explicit and integrator.solver is None and integrator.stiff is None
    if (
        not is_open
        or status.name not in ("integration_failed", "too_coarse")
        or status._culprit == -2
    ):
        return False
    assert state is not None
    end = status._time if status.name == "integration_failed" else state.knots[-1]
    last = min(np.searchsorted(state.knots, end), len(state.coefficients) - 1)
    places = np.linspace(0, last, THRESHOLDS.stiffness_samples).astype(int)
    times = np.minimum(state.knots[places], end)
    points = (times, state.coefficients[places, 0], finding.fields["control"]._flat(times))
    jacobians = np.nan_to_num(_jacobians(request.model, finding.free, *points))
    rates = np.linalg.eigvals(jacobians).real * (state.knots[-1] - state.knots[0])
    decay, growth = -rates.min(axis=(0, 2)), rates.max(axis=(0, 2))
    return bool(
        np.any(decay > np.maximum(THRESHOLDS.stiff_decays, growth)) and growth[-1] < decay.max()
    )


@kernel(ONCE)
def _jacobians(
    model: DynamicModel, free: FreeValues, times: Array, states: Array, controls: Array
) -> Float[Array, "cases times states states"]:
    """Of the dynamics. In `states`, the cases of each component adjoin."""
    segments = jnp.sum(times[:, None] >= model.start_time + model.edges(free)[1:-1], axis=1)

    def of_case(model: DynamicModel, states: Array) -> Array:
        def at(segment: Array, t: Array, x: Array, u: Array) -> Array:
            now = Instant(segment if len(model.segments) > 1 else None, t, x, u, free)
            return jax.jacfwd(lambda x: model.rates(now._replace(x=x))[0])(x)[
                :, : model.state_count
            ]

        return jax.vmap(at)(segments, times, states, controls)

    states = model.cases.knot_states(
        states.reshape(len(times), -1, model.case_count).swapaxes(1, 2)
    )
    jacobians = model.over_cases(of_case, model.cases.swapped(states))
    return jacobians.reshape(model.case_count, *jacobians.shape[-3:])


def with_implicit_steps(request: Request, finding: Finding) -> Request:
    changes: dict[str, Any] = {
        "integrator": dataclasses.replace(request.integrator, stiff=True, steps=None)
    }
    if finding.fields["status"] == "too_coarse" and request.stages.ends_with_newton:
        # The search itself got through, and implicit steps are too dear to repeat it.
        guess = finding.solution(request.structure)
        changes |= {"stages": Stages(None, request.stages.refiner, 1), "guess": guess}
    return dataclasses.replace(request, **changes)
