"""The grid of a default control: where it starts, and which of its knots may move.

The knots 0 = s_0 <= ... <= s_N = 1 start evenly spaced, with one on each known breakpoint. A knot
beside a switch of the control becomes a variable, s_k + r_k d_k with |d_k| <= 1, whose reach r_k is
short enough to keep the knots in order.
"""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import namespace
from ..controls._classes import Control, Segments
from ..integration._flow import Flow
from ..integration._integrator import Stepper
from ..model._dynamic import DynamicModel
from ..model._feature import Use
from ..model._regime import ROOT
from ..model._timeline import Grid, coincidence
from ._trajectory import Trajectory, even_grid, on_grid_time

_FIRST_INTERVALS = 20
_LEAST_PER_SEGMENT = 8
# Path constraints are imposed at no fewer points than this in each interval.
_LEAST_SAMPLES = 4
# They are imposed at no fewer points than this over the whole horizon.
_LEAST_TOTAL_SAMPLES = 64
_LEAST_CAPACITY = 64
# A step of this share of a control's scale between neighbouring intervals may be a switch.
_LEAST_JUMP = 0.15


def first_intervals(model: DynamicModel) -> int:
    return max(_FIRST_INTERVALS, _LEAST_PER_SEGMENT * len(model.segments))


def default_grid(model: DynamicModel, grid: Grid) -> Grid:
    """`grid` with a knot on each pinned breakpoint, which displaces any knot close to it."""
    if not (model.schedule.is_pinned and model.schedule.times.size):
        return grid
    places = on_grid_time(model, model.schedule.times, np.zeros(0))  # type: ignore[arg-type]
    xp, count = namespace(places, grid), len(model.segments)
    if model.schedule.jumps is not None:  # traced times may repeat
        times = model.schedule.times
        near = coincidence(model.start_time, model.start_time + model.horizon(xp.zeros(0)))
        places = xp.where(xp.diff(times, prepend=-np.inf) <= near, 1.0, places)
    edges = np.arange(count + 1) / count
    at_edge = xp.abs(places * count - xp.round(places * count)) < 1e-9
    pins = xp.concatenate([edges, xp.where(at_edge, 1.0, places)])
    room = 0.3 * xp.minimum(xp.diff(grid)[:-1], xp.diff(grid)[1:])
    is_close = xp.min(xp.abs(grid[1:-1, None] - pins), axis=1) <= room
    return xp.sort(xp.concatenate([pins, xp.where(is_close, 1.0, grid[1:-1])]))


def capacity_for(intervals: int) -> int:
    """Grids are padded to one of a few lengths, so that refining seldom compiles anything."""
    power = math.ceil(math.log2(max(intervals, _LEAST_CAPACITY)))
    # Past a thousand intervals, empty ones cost more time than compiling again does.
    return (
        4 ** -(-power // 2) if power <= 10 else -(-intervals // 2 ** (power - 3)) * 2 ** (power - 3)
    )


def padded(grid: Any, least: int = 0) -> Any:
    grid = np.unique(grid)
    return np.pad(grid, (0, max(capacity_for(len(grid) - 1), least) + 1 - len(grid)), mode="edge")


def split(grid: Any, subdivisions: Any) -> Any:
    """The grid with each interval cut into its number of equal subdivisions."""
    ends = np.append(0, np.cumsum(subdivisions))
    return np.interp(np.arange(ends[-1] + 1), ends, grid)


def flow_for(model: DynamicModel, control: Control, stepper: Stepper) -> Flow:
    """The flow with the samples that the model's path constraints and breakpoints call for."""
    is_default = isinstance(control, Segments)
    intervals = first_intervals(model) if is_default else control.intervals
    samples = 2 if model.path_rows else 1
    if np.any(model.path_kinds != ROOT):
        samples = 2 ** math.ceil(math.log2(max(_LEAST_SAMPLES, _LEAST_TOTAL_SAMPLES / intervals)))
    # No interval is longer than 2 ** -level of the horizon, even once its knots have moved.
    level = max(int(math.log2(intervals / len(model.segments))) - is_default, 0)
    crowding = model.schedule.crowding
    moves_far = control.free_knots or (is_default and not model.allows(Use.LOCAL_KNOTS))
    cuts = crowding[0 if moves_far else min(level, len(crowding) - 1)]
    cuts = 0 if is_default and model.schedule.is_pinned else cuts
    clips = control.may_overshoot or model.segment_bounds is not None
    return Flow(model, stepper, samples, cuts, clips, control.may_overshoot)


def switch_reach(
    model: DynamicModel,
    trajectory: Trajectory,
    scale: Float[Array, " controls"],
    is_at_jump: Any = None,
) -> Grid:
    """How far each knot may move. Only the knot nearest to a switch moves, and only a little.

    A knot that `is_at_jump` of the dynamics moves too, and serves for any switch beside it.
    """
    xp = namespace(trajectory, scale, model.start_time, model.schedule, model.control_bounds)
    widths = xp.diff(trajectory.grid)
    means = (trajectory.values[::2] + trajectory.values[1::2]) / (2 * scale)
    signals = [each.switching_signals(model, *trajectory[:3]) for each in model.limits]
    means = xp.hstack([means, *itertools.chain(*signals)])
    is_loose = (xp.minimum(widths[:-1], widths[1:]) > 0) & ~model.is_pinned(
        trajectory.grid, trajectory.free
    )[1:-1]
    steps = xp.pad(xp.where(is_loose[:, None], xp.diff(means, axis=0), 0.0), ((1, 1), (0, 0)))
    before, own, after = steps[:-2], steps[1:-1], steps[2:]
    is_peak = xp.abs(own) > xp.maximum(0.99 * xp.maximum(abs(before), abs(after)), _LEAST_JUMP)
    # A switch shows as a step at one or two knots. On a steady slope, moving a knot gains little
    # and slows convergence.
    is_slope = xp.minimum(before * own, after * own) > own**2 / 2
    is_switch = is_peak & ~is_slope
    if _switches_only_at_bounds(model):
        lower, upper = (side / scale for side in model.control_bounds)
        is_held = xp.pad(xp.minimum(means - lower, upper - means) < _LEAST_JUMP, ((1, 1), (0, 0)))
        is_switch &= is_held[:-3] | is_held[1:-2] | is_held[2:-1] | is_held[3:]
    moves = xp.pad(xp.any(is_switch, axis=1), 1)
    if is_at_jump is not None:
        follows = is_at_jump & xp.pad(is_loose, 1)
        moves = follows | moves & ~xp.roll(follows, 1) & ~xp.roll(follows, -1)
    # Two moving knots share the interval between them.
    share = xp.where(moves[:-1] & moves[1:], 0.45, 0.9) * widths
    return xp.pad(xp.where(moves[1:-1], xp.minimum(share[:-1], share[1:]), 0.0), 1)


def _switches_only_at_bounds(model: DynamicModel) -> bool:
    """Whether nothing but its own bounds is likely to make the control jump between the knots."""
    has_limits = model.path_rows or model.segment_bounds or not model.allows(Use.SWITCHES_AT_BOUNDS)
    has_loose_data = model.schedule.times.size and not model.schedule.is_pinned
    return not (has_limits or has_loose_data or model.kink_count or model.switch_count("events"))


def first_grid(model: DynamicModel, fineness: int) -> Grid:
    return default_grid(model, even_grid(model, fineness * first_intervals(model)))
