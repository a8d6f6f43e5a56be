"""Newton steps on one horizon, from the last plan and its multipliers.

A hard limit is a soft one at a ceiling price, so every horizon has a solution. If a row at that
price is still exceeded, either it cannot hold or the cost outbids it. So the cost's weight falls,
and the program is solved again, for as long as that lessens the excess.

Byrd, Nocedal and Waltz, "Steering exact penalty methods for nonlinear programming", 2008.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._support._arrays import Scalar, as_key, finite_or, joined, largest, select
from ..._support._tolerances import tolerances
from ...compiling._loops import repeat, retry
from ...methods._members import Members
from ...methods._state import State
from ...methods.gradient._first_iterate import WARM_INSET, bound_inset, first_state
from ...methods.gradient._interior_point import InteriorPoint, WarmStart
from ...methods.gradient._newton_step import barrier_terms, scaled_values
from ...model._model import Evaluation
from ...nlp._newton_system import Iterate, gaps_to_bounds
from ...transcription.shooting._softening import Softened
from ._horizon import Horizon

# The cost's weight falls by this factor, at most so many times.
_WEIGHT_FALL, _MOST_FALLS = 1e-3, 2
# A lower weight must take this share off the excess, or it only blurs the optimum.
_LEAST_GAIN = 1e-3


class Attempt(NamedTuple):
    point: Members
    iterate: Iterate
    cost_weight: Scalar
    steps: Int[Array, ""]
    is_cut: Bool[Array, ""]  # whether the cap on Newton steps stopped it


def most_missed() -> float:
    """A plan meets a constraint that it misses by no more than this share of its scale."""
    return 10 * tolerances().feasible


def optimised(
    method: InteriorPoint, horizon: Horizon, start: Members, earlier: WarmStart, cap: Array
) -> Attempt:
    """With a negative `cap`, the method limits its own steps."""

    def attempt(turn: tuple[Array, Array]) -> Attempt:
        falls, spent = turn
        cost_weight, is_warm = _WEIGHT_FALL**falls, earlier.is_warm & (falls == 0)
        program, key = horizon.softened(cost_weight), as_key(0)
        point = dataclasses.replace(start, memory=start.memory * is_warm)
        first = _first_state(method, program, point, earlier._replace(is_warm=is_warm))
        # A cold start's first step only estimates the multipliers, so it does not count against the
        # cap. A warm start skips that step.
        first = dataclasses.replace(first, steps=is_warm.astype(int))
        most = jnp.where(cap < 0, method.max_steps, cap + 1 - spent)

        def advance(state: State) -> State:
            return _with_early_stop(program, state, method.step(program, state, key), method)

        state = repeat(lambda state: ~state.done & (state.steps < most), advance, first)
        is_cut = (cap >= 0) & ~state.done
        point = select(is_cut, state.members, state.best)
        return Attempt(point, state.carry, cost_weight, spent + state.steps - first.steps, is_cut)

    def review(turn: tuple[Array, Array], new: Attempt, kept: Attempt) -> tuple[Any, Attempt, Any]:
        falls, program = turn[0], horizon.softened(new.cost_weight)
        before, after = (program.split(each.point.z)[1] for each in (kept, new))
        was_outbid, is_outbid = (horizon.is_underpriced(each.cost_weight) for each in (kept, new))
        paid = [program.excesses.prices @ (was_outbid * each) for each in (before, after)]
        is_better = is_optimal(new) & (paid[1] < (1 - _LEAST_GAIN) * paid[0])
        is_kept = (falls == 0) | is_better
        again = is_kept & is_optimal(new) & (largest(is_outbid * after) > most_missed())
        best = select(is_kept, new, kept)._replace(steps=new.steps)
        return (falls + 1, new.steps), best, again & (falls < _MOST_FALLS)

    none = jnp.zeros((), int)
    if not horizon.has_limits:
        return attempt((none, none))
    return retry(attempt, review, (none, none))[1]


def is_optimal(attempt: Attempt) -> Bool[Array, ""]:
    return (attempt.iterate.kkt_residual <= tolerances().stationary) & ~attempt.is_cut


def _first_state(
    method: InteriorPoint, program: Softened, start: Members, earlier: WarmStart
) -> State:
    """The method's own start, with each excess just large enough, and its multiplier to match."""
    excesses, is_warm = program.excesses, earlier.is_warm
    distance = jnp.where(is_warm, WARM_INSET, method.barrier)
    own = method._inside(program.inner, start, distance)
    values, prices = Evaluation(own.objectives, own.equalities, own.inequalities), excesses.prices
    barrier = jnp.where(is_warm, method._tolerance, method.barrier) / barrier_terms(program)
    inset = jnp.maximum(bound_inset(distance) / jnp.maximum(prices, 1.0), barrier / prices)
    excess = finite_or(program.least_excess(values), 0.0) + inset
    point = Members.of(
        program, joined(own.z, excess), program.with_excess(values, excess), own.memory
    )
    padded = jnp.pad(earlier.bound_multipliers, ((0, 0), (0, excess.size)))
    state = first_state(method, program, point, earlier._replace(bound_multipliers=padded), None)
    now = state.carry
    of_excess = jnp.maximum(excesses.vjp(jnp.append(1.0, now.multipliers)), barrier / excess)
    of_bounds = now.bound_multipliers.at[0, own.z.size :].set(of_excess)
    return dataclasses.replace(state, carry=now._replace(bound_multipliers=of_bounds))


def _with_early_stop(
    program: Softened, before: State, after: State, method: InteriorPoint
) -> State:
    """Stop early after a short full Newton step, whose residual is about the square of its length.

    That saves evaluating derivatives which would only confirm convergence. The barrier must be at
    its least, since it biases the cost by its sum over all the limits.
    """
    point, now, length = after.members, after.carry, largest(after.members.z - before.members.z)
    gaps = gaps_to_bounds(program._bounds, point.z)
    *_, equalities, inequalities = scaled_values(program, point)
    products = joined(
        finite_or(gaps, 0.0) * now.bound_multipliers, now.slacks * now.slack_multipliers
    )
    left = largest(joined(equalities, inequalities + now.slacks, products, length**2))
    is_settled = now.was_whole & (before.steps > 0) & (left <= method._tolerance)
    is_settled &= now.barrier <= method._least_barrier(program)
    settled = dataclasses.replace(
        after, best=point, done=jnp.ones((), bool), carry=now._replace(kkt_residual=left)
    )
    return select(is_settled, settled, after)
