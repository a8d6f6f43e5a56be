"""The runs of Newton steps that solve one horizon, from the last plan and its multipliers.

A hard limit is a soft one at a ceiling price, so every horizon has a solution. Its multipliers are
about as large as the cost while the limits hold, and as large as the prices where they do not. The
interior-point method needs them near 1, so the program has one scale for each case. These runs
follow each other until one converges:

1. warm, on the scale of the last multipliers;
2. cold on the cost's scale, which keeps near the plan, for as long as the multipliers stay small;
3. cold on the prices' scale, from well inside all bounds.

If a row at the ceiling is then still exceeded, either it cannot hold or the cost outbids it. So the
cost's weight falls, and the program is solved again, for as long as that lessens the excess.

Byrd, Nocedal and Waltz, "Steering exact penalty methods for nonlinear programming", 2008.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._support._arrays import Scalar, Vector, as_key, largest, select
from ..._support._tolerances import tolerances
from ...compiling._loops import repeat, retry
from ...methods._members import Members
from ...methods._state import State
from ...methods.gradient._interior_point import InteriorPoint, WarmStart
from ...methods.gradient._newton_step import barrier_terms
from ...nlp._newton_system import Iterate
from ._horizon import Horizon, Weighting
from ._iterates import LARGE_PRICE, starting_state, with_early_stop

# The cost's weight falls by this factor, at most so many times.
_WEIGHT_FALL, _MOST_FALLS = 1e-3, 2
# A lower weight must take this share off the excess, or it only blurs the optimum.
_LEAST_GAIN = 1e-3
# A warm run that needs more steps is jammed against its bounds. A cold one needs about so many, and
# under a cap that leaves fewer, no run gives way to another.
_WARM_STEPS, _COLD_STEPS = 25, 30
# With this barrier for each term, no bound jams a step of the size of the scales.
_WIDE_BARRIER = 1e-2
# The least barrier is this share of the tolerance, so that the duality gap ends within it.
_GAP_SHARE = 0.1


class Attempt(NamedTuple):
    point: Members
    iterate: Iterate
    weighting: Weighting
    steps: Int[Array, ""]
    is_cut: Bool[Array, ""]  # whether the cap on Newton steps stopped it

    @property
    def is_optimal(self) -> Bool[Array, ""]:
        residual = self.weighting.scale * self.iterate.kkt_residual
        return (residual <= tolerances().stationary) & ~self.is_cut

    def duals(self, size: int) -> tuple[Vector, Array]:
        """On the cost's scale: the multipliers of the rows, and of so many variables' bounds."""
        scale, now = self.weighting.scale, self.iterate
        return scale * now.multipliers, scale * now.bound_multipliers[:, :size]


class _Run(NamedTuple):
    z: Vector
    memory: Vector
    earlier: WarmStart
    is_priced: Bool[Array, ""]
    falls: Int[Array, ""]
    spent: Int[Array, ""]


def most_missed() -> float:
    """A plan meets a constraint that it misses by no more than this share of its scale."""
    return 10 * tolerances().feasible


def optimised(
    method: InteriorPoint,
    horizon: Horizon,
    start: Members,
    earlier: WarmStart,
    leftover: Scalar,
    is_outside: Bool[Array, " rows"],
    cap: Array,
) -> Attempt:
    """With a negative `cap`, the method limits its own steps.

    `leftover` is the scaled violation at which the cap stopped the last call. The barrier grows
    with it, or else a real-time iteration that has jammed once would never catch up.
    """
    size, stated = horizon.program.size, horizon.softened(Weighting.even()).excesses

    def are_large(multipliers: Vector) -> Bool[Array, ""]:
        return largest(stated.of_rows(jnp.append(0.0, multipliers))) > LARGE_PRICE

    def attempt(run: _Run) -> Attempt:
        weighting = horizon.weighting(_WEIGHT_FALL**run.falls, run.is_priced)
        program, scale, is_warm = horizon.softened(weighting), weighting.scale, run.earlier.is_warm
        allowed = jnp.where(cap < 0, method.max_steps, cap + 1 - run.spent)
        has_time, wide = allowed > _WARM_STEPS + _COLD_STEPS, _WIDE_BARRIER * barrier_terms(program)
        # A barrier that has no time to fall must not drown the cost.
        cold = jnp.where(run.is_priced, jnp.where(has_time, wide, wide / scale), method.barrier)
        tolerance = method._tolerance / scale
        warm = jnp.maximum(_GAP_SHARE * tolerance, wide * jnp.minimum(leftover, 1.0) / scale)
        own = dataclasses.replace(method, tolerance=_GAP_SHARE * tolerance)
        point = dataclasses.replace(start, z=run.z, memory=run.memory * is_warm)
        duals = WarmStart(run.earlier[0] / scale, run.earlier[1] / scale, is_warm)
        first = starting_state(own, program, point, duals, jnp.where(is_warm, warm, cold))

        def goes_on(state: State) -> Bool[Array, ""]:
            is_outgrown = ~run.is_priced & are_large(state.carry.multipliers) & (state.steps > 1)
            is_jammed = is_warm & (state.steps > _WARM_STEPS)
            return ~state.done & (state.steps < allowed) & ~(has_time & (is_outgrown | is_jammed))

        def advance(state: State) -> State:
            return with_early_stop(program, state, own.step(program, state, as_key(0)), tolerance)

        state = repeat(goes_on, advance, first)
        is_cut = (cap >= 0) & ~state.done & (state.steps >= allowed)
        point, steps = select(is_cut, state.members, state.best), state.steps - first.steps
        return Attempt(point, state.carry, weighting, run.spent + steps, is_cut)

    def review(run: _Run, new: Attempt, kept: Attempt) -> tuple[_Run, Attempt, Any]:
        duals, is_warm = new.duals(size), run.earlier.is_warm
        restarts = (is_warm | ~run.is_priced) & ~new.is_optimal & ~new.is_cut
        restarts &= jnp.isfinite(new.point.violation)
        colder = run._replace(
            earlier=run.earlier._replace(is_warm=~yes),
            is_priced=run.is_priced | ~is_warm | are_large(duals[0]),
        )
        before, after = (each.point.z[size:] for each in (kept, new))
        was_outbid, is_outbid = (horizon.is_underpriced(each.weighting) for each in (kept, new))
        paid = [stated.prices @ (was_outbid * each) for each in (before, after)]
        is_kept = (run.falls == 0) | (new.is_optimal & (paid[1] < (1 - _LEAST_GAIN) * paid[0]))
        falls = is_kept & new.is_optimal & (largest(is_outbid * after) > most_missed())
        point = (new.point.z[:size], new.point.memory)
        lighter = _Run(*point, WarmStart(*duals, yes), yes, run.falls + 1, new.steps)
        return (
            select(restarts, colder._replace(spent=new.steps), lighter),
            select(is_kept, new, kept)._replace(steps=new.steps),
            restarts | (falls & (run.falls < _MOST_FALLS)),
        )

    none, yes = jnp.zeros((), int), jnp.ones((), bool)
    was_priced = earlier.is_warm & are_large(earlier.multipliers)
    must_pay = largest(is_outside * horizon.first_prices()) > LARGE_PRICE
    earlier = earlier._replace(is_warm=earlier.is_warm & (was_priced | ~must_pay))
    first = _Run(start.z, start.memory, earlier, was_priced | must_pay, none, none)
    return retry(attempt, review, first)[1]
