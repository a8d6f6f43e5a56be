"""A candidate answer in the user's units, free of any Program."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import namespace
from ..controls._classes import Control, Values
from ..controls._signal import Signal
from ..model._dynamic import DynamicModel
from ..model._interval import ControlInterval, intervals_of
from ..model._model import FreeValues
from ..model._timeline import Grid


class Trajectory(NamedTuple):
    """Control values on a `grid` from 0 to 1, the free values, and the state at each knot.

    A grid may end in intervals of no length. They let a coarse grid share compiled code with
    a finer one. A static problem's trajectory has only free values. With cases, the state at each
    knot has a row for each.
    """

    grid: Grid
    values: Values
    free: FreeValues
    states: Float[Array, "knots states"]

    @classmethod
    def static(cls, free: FreeValues) -> "Trajectory":
        nothing = free[..., :0]
        return cls(nothing, nothing, free, nothing)

    def intervals(self, model: DynamicModel, control: Control) -> ControlInterval:
        return intervals_of(model, self.grid, self.free, control.coefficients(self.values))

    def control_on_grid(self, model: DynamicModel, control: Control) -> Signal:
        """The control as a function of the grid's own time."""
        coefficients = control.coefficients(self.values)
        return model.boundary.extended(Signal(self.grid, coefficients, *model.control_bounds))

    def states_at(self, model: DynamicModel, places: Grid) -> Float[Array, "places states"]:
        """The states at `places`, interpolated linearly between the knots."""
        xp, flat = namespace(self.states), self.states.reshape(len(self.grid), -1)
        lines = xp.stack([flat[:-1], xp.diff(flat, axis=0)], axis=1)
        states = model.boundary.extended(Signal._unbounded(self.grid, lines))(places)
        return states.reshape(-1, *self.states.shape[1:])

    def control_signal(self, model: DynamicModel, control: Control) -> Signal:
        """The control as a function of real time."""
        knots = model.start_time + model.elapsed(self.grid, self.free)
        coefficients = control.coefficients(self.values)
        return model.boundary.extended(Signal(knots, coefficients, *model.control_bounds))

    def on(self, grid: Grid, model: DynamicModel, old: Control, new: Control) -> "Trajectory":
        """The same control and states on another grid."""
        values = new.from_samples(self.control_on_grid(model, old)(new.positions(grid)))
        return Trajectory(grid, values, self.free, self.states_at(model, grid))

    @classmethod
    def sampled(
        cls,
        model: DynamicModel,
        control: Control,
        grid: Grid,
        signals: tuple[Signal, Signal],
        free: FreeValues,
        span: float = 1.0,
    ) -> "Trajectory":
        """The first `span` of a control and its state in real time, stretched to the horizon."""
        begin, end = signals[0].knots[0], signals[0].knots[-1]

        def times(places: Grid) -> Grid:
            return begin + span * (end - begin) * (
                model.elapsed(places, free) / model.horizon(free)
            )

        values = control.from_samples(signals[0]._flat(times(control.positions(grid))))
        states = signals[1]._flat(times(grid)).reshape(len(grid), model.state_layout.size, -1)
        states = states[:, : model.state_count].swapaxes(1, 2)
        return cls(grid, values, free, model.cases.knot_states(states))


def even_grid(model: DynamicModel, intervals: int) -> Grid:
    """A grid with equal intervals within each segment.

    Segments get intervals in proportion to their lengths if those are known, and else equally.
    """
    count, places = len(model.segments), np.arange(intervals + 1.0)
    if count == 1:
        return places / intervals  # type: ignore[return-value]
    if intervals < count:
        raise ValueError(f"`control` needs at least {count} intervals, one between each two ends.")
    edges = model.edges(np.zeros(0)) if model.has_fixed_times else np.arange(count + 1.0)  # type: ignore
    xp = namespace(edges)
    ends = xp.round(edges / edges[-1] * (intervals - count)) + np.arange(count + 1)
    return xp.interp(places, ends, np.arange(count + 1) / count)


def on_grid_time(model: DynamicModel, times: Float[Array, " times"], free: FreeValues) -> Grid:
    """Real times as places on a grid."""
    edges = model.edges(free)
    places = np.linspace(0, 1, len(edges))
    return namespace(times, edges, model.start_time).interp(times - model.start_time, edges, places)
