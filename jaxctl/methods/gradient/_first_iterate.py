"""The interior-point method's first slacks and multipliers.

    s = max(|c_I|, inset),    y_E = 0,    y_I = mu / s,    bound multipliers = mu / gap

So a cold start has every complementarity product at the barrier `mu`. A warm start takes the least
barrier and an earlier optimum's multipliers, raised to these values where they are smaller.

Waechter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", 2006.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from ..._support._arrays import by_precision, joined, namespace, select
from ...compiling._stage import ONCE, algebra
from ...nlp._newton_system import Iterate, gaps_to_bounds
from ...nlp._restoration import Phase
from ...transcription._program import Program
from .._members import Members
from .._state import State
from ._newton_step import barrier_terms, in_phase, scaled_values

if TYPE_CHECKING:
    from ._interior_point import InteriorPoint, WarmStart

_FILTER_SIZE = 16
# How far inside its bounds a warm start is moved, so that it can leave one that no longer binds.
WARM_INSET = 1e-4


def bound_inset(barrier: Any) -> Any:
    """How far inside its bounds a start is moved."""
    return namespace(barrier).clip(barrier, by_precision(1e-7, 1e-4), 1e-2)


@algebra(ONCE, to_host=False)
def first_state(
    method: "InteriorPoint",
    program: Program,
    point: Members,
    earlier: "WarmStart | None",
    phase: Phase | None,
) -> State:
    if earlier is not None:
        barrier = jnp.where(earlier.is_warm, method._tolerance, method.barrier)
        method = dataclasses.replace(method, barrier=barrier)
    *_, equalities, inequalities = values = scaled_values(program, point)
    barrier, own = jnp.asarray(method.barrier, float), {"cost_weight": jnp.ones(())}
    if phase is not None:
        barrier, own = phase.opened(values, barrier, program._elasticities)
    barrier /= barrier_terms(program)
    slacks = jnp.maximum(jnp.abs(inequalities), bound_inset(method.barrier))
    zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf, float)
    iterate = Iterate(
        multipliers=joined(jnp.zeros_like(equalities), barrier / slacks),
        bound_multipliers=barrier / gaps_to_bounds(program._bounds, point.z),
        slacks=slacks,
        barrier=barrier,
        most_barrier=jnp.asarray(method._most_barrier / barrier_terms(program), float),
        regularisation=zero,
        least_regularisation=zero,
        rejected=jnp.full((_FILTER_SIZE, 2), jnp.inf, float),
        kkt_residual=infinity,
        stationarity_at_rest=infinity,
        least_error=infinity,
        stalls=jnp.zeros((), int),
        was_whole=jnp.zeros((), bool),
        overstatement=jnp.ones(()),
        was_indefinite=jnp.zeros((), bool),
        **own,
    )
    if (elastic := in_phase(method, program, iterate)[1]) is not None:
        iterate = elastic.with_best_slacks(values, iterate)
    if earlier is not None:
        gaps, slacks = gaps_to_bounds(program._bounds, point.z), jnp.maximum(slacks, WARM_INSET)
        of_equalities, of_slacks = jnp.split(earlier.multipliers, [equalities.size])
        of_bounds = jnp.maximum(earlier.bound_multipliers, barrier / gaps)
        warm = iterate._replace(
            multipliers=joined(of_equalities, jnp.maximum(of_slacks, barrier / slacks)),
            bound_multipliers=jnp.where(gaps < jnp.inf, of_bounds, 0.0),
            slacks=slacks,
        )
        iterate = select(earlier.is_warm, warm, iterate)
    return State.start(point, evaluations=1, carry=iterate)
