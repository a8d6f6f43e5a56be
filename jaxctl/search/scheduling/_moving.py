"""Move a schedule's switches off the MILP's grid, by Newton steps.

The data's breakpoints pin knots, which no switch can pass within one run of steps. So each switch
that rests on a pin is put after it, then before it, for as long as that pays.
"""

from typing import Any

import numpy as np

from ...compiling._stage import is_precompiling
from ...controls._classes import Control, PiecewiseConstant, Segments
from ...model._dynamic import DynamicModel
from ...model.features.limits._modes import Modes
from ...refine._candidate import Candidate
from ...refine._descent import descend
from ...transcription import _grid
from ...transcription._trajectory import Trajectory
from ._grids import Places, pins_of
from ._thresholds import THRESHOLDS

# A knot gives way to a switch within this share of its interval.
_CROWDED = 0.3


def with_moved_switches(refiner: Any, modes: Modes, schedule: Trajectory) -> tuple[Candidate, Any]:
    """A rough optimum with the schedule's sequence of modes, and the evaluations that it took."""
    model, inner = refiner.model, pins_of(refiner.model)[1:-1]

    def descended(trajectory: Trajectory, side: int) -> Candidate:
        start = with_movable_switches(model, modes, trajectory, side, refiner.control.intervals)
        own = refiner.with_intervals(len(start.grid) - 1)
        return descend(own, own.options(start, True, np.False_), start)

    best = descended(schedule, 0)
    spent, idle = best.rank.evaluations, 0
    for side in np.resize([1, -1], 0 if is_precompiling() else THRESHOLDS.most_moves):
        gaps = np.abs(_dwells(modes, best.trajectory)[0][:, None] - inner)
        if idle == 2 or not np.any(gaps <= THRESHOLDS.same_time):
            break
        found, (_, cost, *_) = descended(best.trajectory, side), best.rank
        has_paid = found.rank.beats(
            best.rank._replace(cost=cost - THRESHOLDS.least_gain * abs(cost))
        )
        spent, idle = spent + found.rank.evaluations, 0 if has_paid else idle + 1
        best = found if found.rank.beats(best.rank) else best
    return best, spent


def with_movable_switches(
    model: DynamicModel, modes: Modes, trajectory: Trajectory, side: int, least: int
) -> Trajectory:
    """The trajectory on a default grid of at least so many intervals, with a knot on each switch.

    A knot cannot pass a pin. So each switch that is on one is put to a `side` of it, unless that is
    0. Dwells that have shrunk to nothing go.
    """
    near, pins = THRESHOLDS.same_time, pins_of(model)
    old, (switches, whole) = _control_of(trajectory), _dwells(modes, trajectory)
    nearest = np.argmin(np.abs(switches[:, None] - pins), axis=1)
    is_pinned = np.abs(switches - pins[nearest]) <= near
    switches = np.where(is_pinned, pins[nearest], switches)
    # All move alike, which keeps the dwells between them, and none comes near another knot.
    step = THRESHOLDS.side_step * np.min(np.diff(np.union1d(pins, switches[is_pinned])))
    room = np.diff(np.concatenate([[0.0], switches, [1.0]]))
    switches += side * is_pinned * np.minimum(step, np.minimum(room[:-1], room[1:]) / 2)

    grid = np.unique(_grid.first_grid(model, 1))
    gaps = np.min(np.abs(grid[:, None] - switches), axis=1, initial=1.0)
    is_kept = np.isin(grid, pins) | (gaps > _CROWDED * np.diff(grid, append=1.0))
    grid = _grid.padded(np.append(grid[is_kept], switches), least)
    new = Segments(len(grid) - 1)
    moved = trajectory.on(grid, model, old, new)
    held = whole[np.searchsorted(switches, new.positions(grid))]
    values = np.where(modes.fixed_controls(model.control_count), held, moved.values)
    return moved._replace(values=np.clip(values, *model.control_bounds))


def _control_of(trajectory: Trajectory) -> Control:
    intervals = len(trajectory.grid) - 1
    return (PiecewiseConstant if len(trajectory.values) == intervals else Segments)(intervals)


def _dwells(modes: Modes, trajectory: Trajectory) -> tuple[Places, np.ndarray]:
    """The switches between the dwells of any length, and the rounded control in each dwell."""
    whole = np.round(trajectory.values[:: _control_of(trajectory).value_rows])
    is_long = np.diff(trajectory.grid) > THRESHOLDS.same_time
    begins, whole = trajectory.grid[:-1][is_long], whole[is_long]
    is_new = np.append(True, np.any(np.diff(modes.switched(whole), axis=0) != 0, axis=1))
    return begins[is_new][1:], whole[is_new]
