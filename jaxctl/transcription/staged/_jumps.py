"""How an optimum's grid moves with the jumps in its problem.

The best control jumps where the problem does. So a derivative holds only if a knot keeps to each
jump as it moves. Where none does, or the cost has a kink, the derivative by that move is NaN.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._support._arrays import Scalar, Vector, by_precision, frozen, joined, take
from ...controls._classes import Control, Segments
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._equations import Instant
from ...model._feature import Use
from ...model._interval import ControlInterval
from ...model._timeline import Schedule, coincidence
from .._trajectory import Trajectory, on_grid_time
from ._crossings import ignores_control
from ._records import Stage
from ._transcription import DynamicTranscription

# A grid that cannot be pinned cuts each interval at up to so many traced jumps.
MOST_CUTS = 4


def with_jumps_scheduled(model: DynamicModel) -> DynamicModel:
    """The model with its traced jumps among its breakpoints. Each case may have its own, so those
    remain events.
    """
    schedule = model.schedule
    if not model.allows(Use.FOLLOWING_JUMPS) or schedule.jumps is None:
        return model
    times = schedule.jumps.times
    crowding = tuple(count + min(times.size, MOST_CUTS) for count in schedule.crowding)
    times = jnp.sort(jnp.append(schedule.times, times))
    merged = Schedule(times, crowding, schedule.is_pinned, schedule.jumps)
    return dataclasses.replace(model, schedule=merged)


def with_traced_breakpoints(model: DynamicModel, has_default_grid: bool) -> DynamicModel:
    """The model for a Newton method, with its traced jumps pinned if the grid can follow them.

    Other grids leave them to the events, unless a path constraint jumps, which has none.
    """
    merged = with_jumps_scheduled(model)
    if merged is not model and has_default_grid and model.has_fixed_times:
        pinned = dataclasses.replace(merged.schedule, is_pinned=True)
        return dataclasses.replace(merged, schedule=pinned)
    return merged if model.has_timed_path else model


def knots_with_jumps(model: DynamicModel, even: Vector, stated: Vector, edges: Vector) -> Vector:
    """The knots of a given control, in order. All are times since the start.

    An `even` knot on a breakpoint moves with it. Of the `stated` ones there, which include the
    breakpoints, only the last must. The intervals between them lie before the jump.
    """
    schedule, begin, end = model.schedule, model.start_time, edges[-1]
    if schedule.jumps is None:
        return jnp.sort(jnp.append(even, stated))

    def breakpoints_at(knots: Vector) -> tuple[Vector, Array]:
        times, is_on = _breakpoints_at(model, begin + frozen(knots))
        return times - begin, is_on & (knots > 0) & (knots < end)

    times, is_on = breakpoints_at(even)
    knots = jnp.sort(jnp.append(jnp.where(is_on, times, even), stated))
    times, is_on = breakpoints_at(knots)
    is_last = is_on & ~jnp.append(is_on[1:] & (times[1:] == times[:-1]), False)
    knots = jnp.where(is_on, frozen(times) + (knots - frozen(knots)), knots)
    knots = jnp.where(is_last, times, knots)
    jumps, is_tied = schedule.jumps
    past = jumps[:, None] - begin - edges
    is_on_edge = jnp.abs(past) <= coincidence(begin, begin + end)
    return knots + unknown_if(is_tied, jumps) + unknown_if(is_on_edge, past)


def moving_with_breakpoints(model: DynamicModel, stages: Stage) -> Stage:
    """The same intervals, whose pinned knots have the derivatives of their breakpoints."""
    if not (model.schedule.is_pinned and model.schedule.times.size):
        return stages
    grid, free = jnp.append(stages.rest[:, 0], 1.0), jnp.zeros(0)
    times, is_on = _breakpoints_at(model, model.start_time + model.elapsed(grid, free))
    places = on_grid_time(model, times, free)
    grid += jnp.where(is_on & ~model.is_edge(grid), places - frozen(places), 0.0)
    return stages._replace(rest=jnp.stack([grid[:-1], grid[1:]], axis=1))


def unfollowed_jumps(
    transcription: DynamicTranscription, stages: Stage, trajectory: Trajectory
) -> Scalar:
    """Zero, with a derivative of NaN by whatever moves a jump that the grid does not follow."""
    flow, model, control = transcription.flow, transcription.model, transcription.control
    trajectory = frozen(trajectory)

    def of_case(own: DynamicModel, states: Array) -> Scalar:
        return _unfollowed(
            flow.with_model(own), control, stages, trajectory._replace(states=states)
        )

    return jnp.sum(model.over_cases(of_case, model.cases.swapped(trajectory.states)))


def _unfollowed(flow: Flow, control: Control, stages: Stage, trajectory: Trajectory) -> Scalar:
    """Zero for one case, with a derivative of NaN by whatever moves a jump that no knot follows."""
    model, schedule, is_default = flow.model, flow.model.schedule, isinstance(control, Segments)
    knots = model.start_time + model.elapsed(trajectory.grid, trajectory.free)
    unknown, is_pinned = jnp.zeros(()), np.zeros(knots.shape, bool)
    is_followed = jnp.zeros(knots.shape, bool)
    if stages.crossing is not None:
        is_followed = jnp.append(jnp.any(stages.crossing.weights != 0, axis=1), False)
    if schedule.jumps is not None:
        unknown += unknown_if(schedule.jumps.is_tied, schedule.jumps.times)
    if schedule.times.size:
        times, is_on = _breakpoints_at(model, knots)
        if is_default and schedule.is_pinned:
            is_pinned = is_on & ~model.is_edge(trajectory.grid)
        is_inner = (trajectory.grid > 0) & (trajectory.grid < 1)
        unknown += unknown_if(is_on & is_inner & ~is_pinned, times - knots)
        if is_default and not schedule.is_pinned:
            times, near = jnp.asarray(schedule.times), _near_share() * jnp.max(jnp.diff(knots))
            is_met = jnp.any(is_followed & (jnp.abs(times[:, None] - knots) < near), axis=1)
            unknown += unknown_if((knots[0] < times) & (times < knots[-1]) & ~is_met, times)
    if not model.switch_count("jumps"):
        return unknown
    intervals = trajectory.intervals(model, control)
    is_held = is_pinned | is_followed | (trajectory.grid == 0)

    def along(
        interval: ControlInterval, states: Array, is_held: Array, is_followed: Array
    ) -> Scalar:
        def at(position: Any) -> Instant:
            x = states[0] + position * (states[1] - states[0])
            return flow.instant(interval, position, x, trajectory.free)

        return _unfollowed_within(flow, at, interval, is_held, is_followed, is_default)

    states, held = (
        jnp.stack([each[:-1], each[1:]], axis=1) for each in (trajectory.states, is_held)
    )
    unknown += jnp.sum(jax.vmap(along)(intervals, states, held, is_followed[:-1]))
    # The start is treated separately, since its time does not move with the horizon.
    start, later = (
        flow.instant(take(intervals, 0), s, trajectory.states[0], trajectory.free) for s in (0, 1)
    )
    start = start._replace(t=jnp.asarray(model.start_time, float))
    modes = model.modes("jumps", frozen(start._replace(t=(start.t + later.t) / 2)))
    margins = model.margins("jumps", start, modes)
    return unknown + unknown_if(
        _is_near_zero(margins, model.margins("jumps", later, modes)), margins
    )


def _unfollowed_within(
    flow: Flow,
    at: Any,
    interval: ControlInterval,
    is_held: Array,
    is_followed: Array,
    is_default: bool,
) -> Scalar:
    """`_unfollowed` for one interval, whose two knots may each be held on a jump."""
    model, edges = flow.model, frozen(flow.positions(interval))

    def margins(position: Any, modes: Vector) -> Vector:
        return model.margins("jumps", at(position), modes)

    # If a jump lies on a knot that does not follow it, the cost has a different slope on each side.
    middle = model.modes("jumps", frozen(at(0.5)))
    ends = jax.vmap(margins, (0, None))(np.arange(2.0), middle)
    counts = ignores_control(model, "jumps", frozen(at(0.5)), middle) & (interval.width > 0)
    unknown = unknown_if(counts & _is_near_zero(ends, ends[::-1]) & ~is_held[:, None], ends)

    def across(begin: Scalar, end: Scalar) -> Scalar:
        modes = model.modes("jumps", frozen(at(begin)))
        before, after = margins(begin, modes), margins(end, modes)
        falls = counts & (before > 0) & (after < 0)
        place = begin + (end - begin) * frozen(before / (before - after))
        if is_default:
            return unknown_if(falls & ~(is_followed & (place < _near_share())), before)
        # Any other control keeps its knots, so it is enough that the jump is located.
        is_cut = (end - begin) * interval.width <= coincidence(*frozen(_reach(model, interval)))
        return unknown_if(falls & ~_is_event(model) & ~is_cut, before)

    return unknown + jnp.sum(jax.vmap(across)(edges[:-1], edges[1:]))


def _reach(model: DynamicModel, interval: ControlInterval) -> tuple[Any, Any]:
    """The earliest and the latest time that sets how near to a breakpoint an interval is cut."""
    times = joined(model.schedule.times, jnp.abs(interval.start) + interval.width)
    return model.start_time, jnp.max(jnp.abs(times[-2:]))


def _near_share() -> float:
    """A jump within this share of an interval from a knot is on it. A followed one is nearer."""
    return by_precision(1e-4, 3e-2)


def _is_near_zero(margins: Array, at_other_end: Array) -> Array:
    return jnp.abs(margins) < _near_share() * jnp.abs(at_other_end)


def _is_event(model: DynamicModel) -> Bool[np.ndarray, " margins"]:
    """Which margins of the jumps the integration locates."""
    return np.concatenate(
        [
            np.arange(2 * each.switch_count("jumps")) < 2 * each.switch_count("events")
            for each in model.regimes
        ]
    )


def _breakpoints_at(model: DynamicModel, knots: Vector) -> tuple[Vector, Bool[Array, " knots"]]:
    """The breakpoint on each knot, and whether there is one. A jump goes before a stated time."""
    schedule, near = model.schedule, coincidence(*frozen((knots[0], knots[-1])))
    times = jnp.asarray(schedule.times)
    found = times[jnp.minimum(jnp.searchsorted(times, knots - near), times.size - 1)]
    if schedule.jumps is not None and schedule.jumps.times.size:
        jumps = schedule.jumps.times
        nearest = jumps[jnp.argmin(jnp.abs(jumps - knots[:, None]), axis=1)]
        found = jnp.where(jnp.abs(nearest - knots) <= near, nearest, found)
    return found, jnp.abs(found - knots) <= near


@jax.custom_jvp
def unknown_if(is_unknown: Array, values: Array) -> Scalar:
    """Zero, with a derivative of NaN by all that moves these `values`."""
    # A plain zero would lack the batch axes of its derivative, which nested `vmap` cannot mend.
    return jnp.sum(jnp.where(is_unknown & False, values, 0.0))


@unknown_if.defjvp
def _unknown_change(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    change = jnp.where(primals[0], tangents[1] * jnp.where(primals[0], jnp.nan, 0.0), 0.0)
    return unknown_if(*primals), jnp.sum(change)
