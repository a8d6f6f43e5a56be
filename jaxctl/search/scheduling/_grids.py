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

Places = Float[Any, " places"]

# A blend that varies within an interval is averaged over so many samples.
_SAMPLES = 16


def pins_of(model: DynamicModel) -> Places:
    """The knots that no switch may displace: the ends of segments, and the breakpoints."""
    edges = np.linspace(0, 1, len(model.segments) + 1)
    if not model.schedule.is_pinned:
        return edges
    grid = np.unique(_grid.first_grid(model, 1))
    return grid[model.is_pinned(known(grid), known([]))]


def milp_grid(model: DynamicModel, modes: Modes, least: int) -> Places:
    """An even grid between the pins, with at least so many intervals.

    If the horizon is known, the grid is the coarsest on which the rules' times are whole steps.
    """
    pins, rules = pins_of(model), modes.rules
    widths, lengths = np.diff(pins), np.zeros(0)
    if model.has_fixed_times:
        widths = np.diff(model.elapsed(pins, known([])))
        stated = np.concatenate([[rules.min_dwell], rules.min_on, rules.min_off, rules.max_on])
        lengths = stated[(stated > 0) & (stated < widths.sum())]
    usual, slack = np.median(widths), 1 - THRESHOLDS.same_time

    def parts(count: int) -> np.ndarray:
        """Those of each width, when a usual one has so many."""
        return np.ceil(slack * count * widths / usual).astype(int)

    def misfit(count: int) -> float:
        """The share by which the grid rounds a rule's time, at worst, if that matters."""
        steps = lengths * count / usual
        return float(np.max(abs(np.round(steps) - steps) / steps, initial=THRESHOLDS.rule_misfit))

    first, most = int(np.ceil(slack * least * usual / widths.sum())), THRESHOLDS.most_intervals
    counts = [first, *(each for each in range(first + 1, most) if parts(each).sum() <= most)]
    return _grid.split(pins, parts(min(counts, key=misfit)))


def centre_on(
    grid: Places, model: DynamicModel, signals: tuple[Signal, Signal], free: Any, shares_of: Any
) -> Centre:
    """A control and its state on the MILP's grid. `shares_of(controls)` gives the modes' shares."""
    times = model.start_time + model.elapsed(grid, free)
    samples = times[:-1, None] + np.diff(times)[:, None] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    controls, states = signals[0]._flat(samples), signals[1]._flat(times)[:, : model.state_count]
    values = np.clip(controls[..., : model.control_count].mean(axis=1), *model.control_bounds)
    return Centre(Trajectory(grid, known(values), free, states), shares_of(controls).mean(axis=1))
