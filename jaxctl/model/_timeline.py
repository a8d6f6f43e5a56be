"""A dynamic model's time: its segments, its breakpoints, and the grid that spans them.

Segment k runs from T_k to T_{k+1}, and either end may be a free value. A grid runs from 0 to 1 and
gives each of K segments an equal part, so the place s in segment k is the time
T_k + (K s - k) (T_{k+1} - T_k). Free times then move no knot of the grid. See Betts, Practical
Methods for Optimal Control and Estimation Using Nonlinear Programming, 2010, chapter 4.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import namespace, take
from ..problems._numbers import Bounds, Numbers
from ._model import FreeValues, Junction, Model

Time = Float[Array, ""]
Grid = Float[Array, " knots"]

# A place on a grid this near a whole number of segments is on their edge.
ON_EDGE = 1e-6


class Segment(eqx.Module):
    """A stretch of time under one regime. Its `end` is a number, or a place in the free values.

    It counts from the start of the segment `since`, or if that is None, it is a real time.
    """

    regime: int = eqx.field(static=True)
    end: Numbers | int
    since: int | None = eqx.field(static=True)
    junction: Junction


class Jumps(NamedTuple):
    """The times of the jumps that depend on traced numbers, in no order, and some spare ones.

    A time `is_tied` if several jumps meet there that those numbers could part.
    """

    times: Float[Array, " jumps"]
    is_tied: Bool[Array, " jumps"]


class Schedule(eqx.Module):
    """The real times, in order, at which the problem's data jump or bend.

    `crowding[k]` is the most of them within `2 ** -k` of the horizon. It `is_pinned` if the
    horizon is known, so that a grid can put its knots on them. If any time is traced there are
    `jumps`, which only `simulate` and a Newton method's own model count among the `times`.
    """

    times: Numbers
    crowding: tuple[int, ...] = eqx.field(static=True)
    is_pinned: bool = eqx.field(static=True)
    jumps: Jumps | None = None


def time_resolution(first: Any, last: Any) -> Any:
    """A breakpoint is known to far better than this, and times this near it count as on it."""
    xp, eps = namespace(first, last), float(jnp.finfo(jnp.result_type(float)).eps)
    return 64 * eps * xp.maximum(xp.abs(first), xp.abs(last))


def coincidence(first: Any, last: Any) -> Any:
    """Two breakpoints between `first` and `last` count as one if they are this near."""
    return 4 * time_resolution(first, last)


class Timeline(Model):
    """The part of a DynamicModel that says when each segment runs, and what bounds its control.

    `segment_bounds` are narrower than `control_bounds`, and have a row for each segment.
    """

    segments: tuple[Segment, ...] = eqx.field(kw_only=True)
    start_time: Any = eqx.field(kw_only=True)
    schedule: Schedule = eqx.field(kw_only=True)
    control_bounds: Bounds = eqx.field(kw_only=True)
    segment_bounds: Bounds | None = eqx.field(kw_only=True, default=None)

    @property
    def has_fixed_times(self) -> bool:
        return not any(isinstance(segment.end, int) for segment in self.segments)

    def edges(self, free: FreeValues) -> Float[Array, " segments+1"]:
        """How long after the start each segment begins, and the last one ends."""
        xp = namespace(free, self.start_time, [each.end for each in self.segments])
        edges: list[Any] = [0.0]
        for segment in self.segments:
            end = free[segment.end] if isinstance(segment.end, int) else segment.end
            since = -xp.asarray(self.start_time) if segment.since is None else edges[segment.since]
            edges.append(xp.asarray(end) + since)
        return xp.stack([xp.asarray(edge, float) for edge in edges])

    def horizon(self, free: FreeValues) -> Time:
        return self.edges(free)[-1]

    def elapsed(self, grid: Float[Array, " knots"], free: FreeValues) -> Float[Array, " knots"]:
        """The time since the start, on a grid from 0 to 1 that gives each segment an equal part."""
        count, edges = len(self.segments), self.edges(free)
        if count == 1:
            return grid * edges[-1]
        xp = namespace(grid, edges)
        segment = self.segments_at(grid)
        begin, end = xp.asarray(edges)[segment], xp.asarray(edges)[segment + 1]
        share = grid * count - segment
        return begin * (1 - share) + end * share

    def segments_at(self, places: Any) -> Any:
        """The segments that hold places on a grid, or that begin there."""
        count, xp = len(self.segments), namespace(places)
        return xp.clip(xp.floor(places * count + ON_EDGE), 0, count - 1).astype(int)

    def is_edge(self, grid: Grid) -> Bool[Array, " knots"]:
        """Whether each knot is on the end of a segment, to within rounding."""
        xp, count = namespace(grid), len(self.segments)
        return xp.abs(grid * count - xp.round(grid * count)) < 8 * jnp.finfo(float).eps * count

    def is_pinned(self, grid: Grid, free: FreeValues) -> Bool[Array, " knots"]:
        """Whether each knot is on the end of a segment, or on a breakpoint."""
        if not (self.schedule.is_pinned and self.schedule.times.size):
            return self.is_edge(grid)
        xp = namespace(grid, free, self.start_time, self.schedule)
        knots = self.start_time + self.elapsed(grid, free)
        times, near = xp.append(self.schedule.times, np.inf), time_resolution(knots[0], knots[-1])
        return self.is_edge(grid) | (times[xp.searchsorted(times, knots - near)] <= knots + near)

    @property
    def stated_bounds(self) -> Bounds:
        """The control's bounds as the user gave them, with a row for each of any phases."""
        return self.segment_bounds or self.control_bounds

    def bounds_in(self, segments: Any) -> Bounds:
        """The control bounds in a segment, or a row for each of several."""
        if self.segment_bounds is None or segments is None:
            return self.control_bounds
        return take(self.segment_bounds, segments)

    def within_segment_bounds(self, values: Any, places: Any) -> Any:
        """Control values at places on a grid, clipped to their own phases' bounds."""
        if self.segment_bounds is None:
            return values
        bounds = self.bounds_in(self.segments_at(places))
        return namespace(values, bounds).clip(values, *bounds)
