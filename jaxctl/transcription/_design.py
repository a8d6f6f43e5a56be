"""A candidate answer to a dynamic problem, in the user's units and free of any Program."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..controls._classes import Control, Values
from ..controls._signal import Signal
from ..dynamics._flow import Piece, pieces_of
from ..problems._models import DynamicModel, FreeValues

Grid = Float[Array, " knots"]


class Design(NamedTuple):
    """Control values on a `grid` from 0 to 1, the free values, and the state at each knot.

    A grid may end in intervals of no length. They let a coarse grid share compiled code with
    a finer one.
    """

    grid: Grid
    values: Values
    free: FreeValues
    states: Float[Array, "knots states"]

    def knots(self, model: DynamicModel) -> Grid:
        return self.grid * model.horizon(self.free)

    def pieces(self, model: DynamicModel, control: Control) -> Piece:
        return pieces_of(self.knots(model), control.coefficients(self.values))

    def control_signal(self, model: DynamicModel, control: Control) -> Signal:
        lower, upper = map(jnp.asarray, model.control_bounds)
        return Signal(
            self.knots(model), control.coefficients(self.values), lower, upper, model.is_periodic
        )

    def state_signal(self, model: DynamicModel) -> Signal:
        """Straight lines between the knots' states."""
        lines = jnp.stack([self.states[:-1], jnp.diff(self.states, axis=0)], axis=1)
        unbounded = jnp.full(model.state_count, jnp.inf, float)
        return Signal(self.knots(model), lines, -unbounded, unbounded, model.is_periodic)

    @classmethod
    def sampled(
        cls,
        control: Control,
        grid: Grid,
        signal: Signal,
        state: Signal,
        free: FreeValues,
        span: float | Array = 1.0,
    ) -> "Design":
        """Sample the first `span` of a control and its trajectory, stretched to fit `grid`."""
        end = span * signal.knots[-1]
        values = control.from_samples(jnp.asarray(signal(end * control.positions(grid))))
        return cls(grid, values, free, jnp.asarray(state(end * grid)))


def even_grid(intervals: int, capacity: int | None = None) -> Grid:
    return jnp.minimum(jnp.arange((capacity or intervals) + 1) / intervals, 1.0)
