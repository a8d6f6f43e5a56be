"""Keep a knot on each place where the state crosses a switching surface m(t, x) = 0.

Where the dynamics jump, the best control jumps too. A free knot is drawn to that place, but the
cost has a kink there, on which Newton steps stall. Along the surface the cost is smooth, so the
knot gets the equality m(t_k, x_k) = e, with a small clearance e > 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import Vector, by_precision, frozen, take
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._equations import Instant, StateVector
from ...model._interval import ControlInterval
from ...model._model import FreeValues
from ...model._timeline import Grid
from .._trajectory import Trajectory


class Crossing(NamedTuple):
    """The modes at an interval's start, and a weight on the margin that ends just past it.

    With no crossing, the weights are zero.
    """

    modes: Float[Array, "*intervals events"]
    weights: Float[Array, "*intervals margins"]

    def only(self, is_kept: Array) -> "Crossing":
        return self._replace(weights=self.weights * is_kept[:, None])


def followed_role(model: DynamicModel) -> str:
    """The kind of switch that knots follow. Path constraints' count if no knot can be pinned."""
    return "jumps" if model.has_timed_path and not model.schedule.is_pinned else "events"


def ignores_control(model: DynamicModel, role: str, now: Instant, modes: Vector) -> Array:
    """Which margins a knot can follow. One that depends on the control would constrain it."""
    moved = now._replace(u=now.u + 1 + jnp.abs(now.u))
    return model.margins(role, now, modes) == model.margins(role, moved, modes)


def nearest_crossings(
    flow: Flow, trajectory: Trajectory, intervals: ControlInterval
) -> tuple[Crossing, Grid]:
    """For each knot, the crossing to which it is the nearest, and how far off that is."""
    model, widths, role = flow.model, jnp.diff(trajectory.grid), followed_role(flow.model)

    def within(
        interval: ControlInterval, x: StateVector, later: StateVector
    ) -> tuple[Crossing, Array]:
        """An interval's first crossing, and the share of the interval before it."""
        start, end = (
            flow.instant(interval, *at, trajectory.free) for at in ((0.0, x), (1.0, later))
        )
        modes = model.modes(role, start)

        def margins(now: Instant) -> Array:
            return model.margins(role, now, modes)

        before, after = margins(start), margins(end)
        of_state = ignores_control(model, role, start, modes)
        # A knot may lie on the surface itself, and then has the modes of either side.
        falls = of_state & (before >= 0) & (after <= 0) & (after < before) & (interval.width > 0)
        shares = jnp.where(falls, before / (before - after), jnp.inf)
        is_first = falls & (jnp.arange(shares.size) == jnp.argmin(shares))
        return Crossing(modes, jnp.where(is_first, 1 / (before - after), 0.0)), jnp.min(shares)

    found, shares = jax.vmap(within)(intervals, trajectory.states[:-1], trajectory.states[1:])
    ahead = jnp.append(jnp.where(shares < 0.5, shares * widths, jnp.inf), jnp.inf)
    is_late = (shares >= 0.5) & (shares <= 1)
    behind = jnp.append(jnp.inf, jnp.where(is_late, (1 - shares) * widths, jnp.inf))
    index = jnp.arange(widths.size) - (behind < ahead)[:-1]
    return frozen((take(found, index), jnp.minimum(ahead, behind)))


def crossing_row(
    flow: Flow, crossing: Crossing, interval: ControlInterval, x: StateVector, free: FreeValues
) -> Float[Array, " 1"]:
    """Zero if the interval starts just short of its surface, by more than rounding can undo."""
    now = flow.instant(interval, 0.0, x, free)
    margins = flow.model.margins(followed_role(flow.model), now, crossing.modes)
    clearance = by_precision(1e-6, 3e-3) * jnp.any(crossing.weights != 0)
    return (crossing.weights @ margins - clearance)[None]
