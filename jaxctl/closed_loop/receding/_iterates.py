"""Where a run of Newton steps on one horizon starts, and when it may stop early."""

import dataclasses

import jax.numpy as jnp

from ..._support._arrays import Scalar, finite_or, joined, largest, select
from ...methods._members import Members
from ...methods._state import State
from ...methods.gradient._first_iterate import WARM_INSET, first_state
from ...methods.gradient._interior_point import InteriorPoint, WarmStart
from ...methods.gradient._newton_step import barrier_terms, scaled_values
from ...model._model import Evaluation
from ...nlp._newton_system import gaps_to_bounds
from ...transcription.shooting._softening import Softened

# A scaled price or multiplier above this is too large for the interior-point method's constants.
LARGE_PRICE = 10.0


def starting_state(
    method: InteriorPoint, program: Softened, start: Members, earlier: WarmStart, barrier: Scalar
) -> State:
    """The method's own start at this barrier, with the excesses on the central path.

    An excess with a large price starts as if its row held, since it is not expected to be paid.
    """
    excesses, prices, is_warm = program.excesses, program.excesses.prices, earlier.is_warm
    method = dataclasses.replace(method, tolerance=barrier, barrier=barrier)
    own = method._inside(program.inner, start, jnp.maximum(barrier, WARM_INSET))
    values = Evaluation(own.objectives, own.equalities, own.inequalities)
    rows = finite_or(excesses.of_rows(program.scaled(values)), 0.0)
    rows, each = jnp.where(prices > LARGE_PRICE, -1.0, rows), barrier / barrier_terms(program)
    # With the slack s = e - row, this solves barrier / e + barrier / s = price.
    least = each / prices
    central = least + 2 * least**2 / (jnp.hypot(rows, 2 * least) + jnp.abs(rows))
    excess = jnp.maximum(rows, 0.0) + jnp.maximum(central, is_warm * WARM_INSET / (1 + prices))
    point = Members.of(
        program, joined(own.z, excess), program.with_excess(values, excess), own.memory
    )
    padded = jnp.pad(earlier.bound_multipliers, ((0, 0), (0, excess.size)))
    state = first_state(method, program, point, earlier._replace(bound_multipliers=padded), None)
    now = state.carry
    of_excess = jnp.maximum(excesses.vjp(jnp.append(1.0, now.multipliers)), each / excess)
    now = now._replace(bound_multipliers=now.bound_multipliers.at[0, own.z.size :].set(of_excess))
    # A cold start's first step only estimates the multipliers. A warm start skips it.
    return dataclasses.replace(state, carry=now, steps=is_warm.astype(int))


def with_early_stop(program: Softened, before: State, after: State, tolerance: Scalar) -> State:
    """Stop early after a short full Newton step, whose residual is about the square of its length.

    That saves evaluating derivatives which would only confirm convergence. The complementarity
    products count as their sum, the duality gap, which bounds the error in the cost.
    """
    point, now, length = after.members, after.carry, largest(after.members.z - before.members.z)
    gaps = gaps_to_bounds(program._bounds, point.z)
    *_, equalities, inequalities = scaled_values(program, point)
    products = joined(
        finite_or(gaps, 0.0) * now.bound_multipliers, now.slacks * now.slack_multipliers
    )
    left = largest(joined(equalities, inequalities + now.slacks, jnp.sum(products), length**2))
    is_settled = now.was_whole & (before.steps > 0) & (left <= tolerance)
    settled = dataclasses.replace(
        after, best=point, done=jnp.ones((), bool), carry=now._replace(kkt_residual=left)
    )
    return select(is_settled, settled, after)
