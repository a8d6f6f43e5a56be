"""The MILP's grid where switching times are free, and controls on that grid."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._support._arrays import known
from ...controls._signal import Signal
from ...model._dynamic import DynamicModel
from ...model.features.limits._modes import Modes
from ...transcription import _grid
from ...transcription._trajectory import Trajectory
from ._expansion import Centre
from ._thresholds import THRESHOLDS

Places = Float[np.ndarray, " places"]

# A blend that varies within an interval is averaged over so many samples.
_SAMPLES = 16


def pins_of(model: DynamicModel) -> Places:
    """The knots that no switch may displace: the ends of segments, and the breakpoints."""
    edges = np.linspace(0, 1, len(model.segments) + 1)
    if not model.schedule.is_pinned:
        return edges
    grid = np.unique(_grid.first_grid(model, 1))
    return grid[model.is_pinned(grid, known([]))]


def milp_grid(model: DynamicModel, modes: Modes, fineness: int = 1) -> Places:
    """An even grid between the pins, on which the rules' times are whole steps if they can be."""
    pins, rules = pins_of(model), modes.rules
    free = np.where(np.isfinite(model.free_bounds[1]), model.free_bounds[1], model.free_bounds[0])
    widths = np.diff(model.elapsed(pins, free)) if model.has_fixed_times else np.diff(pins)
    stated = np.concatenate([[rules.min_dwell], rules.min_on, rules.min_off, rules.max_on])
    lengths = (
        stated[(stated > 0) & (stated < widths.sum())] if model.has_fixed_times else stated[:0]
    )
    usual = np.median(widths)

    def parts(count: int) -> np.ndarray:
        return np.ceil(count * widths / usual - THRESHOLDS.same_time * count).clip(1).astype(int)

    def misfit(count: int) -> float:
        """The share by which the grid rounds a rule's time, at worst."""
        steps = lengths * count / usual
        return float(np.max(np.abs(np.round(steps) - steps) / steps, initial=0.0))

    least = int(np.ceil(THRESHOLDS.least_intervals * usual / widths.sum() - THRESHOLDS.same_time))
    counts = range(max(least, 1), THRESHOLDS.most_intervals)
    fits = [each for each in counts if parts(each).sum() <= THRESHOLDS.most_intervals] or [1]
    best = next(
        (each for each in fits if misfit(each) < THRESHOLDS.rule_misfit), min(fits, key=misfit)
    )
    return _grid.split(pins, parts(fineness * best))


def centre_on(
    grid: Places, model: DynamicModel, signals: tuple[Signal, Signal], free: Any, shares_of: Any
) -> Centre:
    """A control and its state on the MILP's grid. `shares_of(controls)` gives the modes' shares."""
    times = model.start_time + model.elapsed(grid, free)
    samples = times[:-1, None] + np.diff(times)[:, None] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    controls, states = signals[0]._flat(samples), signals[1]._flat(times)[:, : model.state_count]
    values = np.clip(controls[..., : model.control_count].mean(axis=1), *model.control_bounds)
    return Centre(Trajectory(grid, values, free, states), shares_of(controls).mean(axis=1))
