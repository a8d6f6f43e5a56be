"""The rows that move the switches of a fixed sequence of modes, and keep the least dwell.

The intervals between two switches or pinned knots stretch alike. For knots s that rest at r,
s_{k+1} - s_k = a_k (r_{k+1} - r_k), with a_{k+1} = a_k at an inner knot. Each knot also carries the
time l_k of the last switch. So the dwell, t_{k+1} - l_k >= d, is a row of one stage, and the
Riccati sweep still applies. This is the switching time transformation of Lee, Teo, Rehbock and
Jennings, "Control parametrization enhancing technique for optimal discrete-valued control
problems", 1999.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._support._arrays import joined
from ....problems._numbers import Bounds
from ..._model import FreeValues
from ._limit import Rows, Sizes, StageInputs

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel

# Each knot has its stretch and its last switch as variables.
DWELL_SIZES = Sizes(knot_variables=2, stage=Rows(3, 1, 0))


class Dwell(NamedTuple):
    """Each interval's whole values, and what happens at its end.

    There a dwell may end, after at least `need` of time, or the knot may be an inner one.
    """

    values: Float[Array, "*intervals controls"]
    ends: Bool[Array, "*intervals"]
    is_inner: Bool[Array, "*intervals"]
    need: Float[Array, "*intervals"]


def dwells_of(
    model: "DynamicModel", grid: Any, values: Array, free: FreeValues, least: Any, wraps: bool
) -> Dwell:
    """The dwells that follow from each interval's whole `values`."""
    changes = jnp.any(jnp.diff(values, axis=0) != 0, axis=1) & (grid[1:-1] < 1)
    switches, closes = jnp.append(changes, False), (grid[1:] >= 1) & (grid[:-1] < 1)
    need = jnp.full(switches.size, least * jnp.any(switches))
    if wraps:  # a dwell that spans the cycle's end shares its least length between its two parts
        times = model.elapsed(grid, free)[1:]
        first = jnp.min(jnp.where(switches, times, times[-1]))
        last = times[-1] - jnp.max(jnp.where(switches, times, 0.0))
        share = jnp.where(closes, last, jnp.where(times == first, first, first + last))
        is_one = jnp.all(values[0] == values[jnp.argmax(closes)])
        need *= jnp.where(is_one, share / (first + last), 1.0)
    return Dwell(values, switches | closes, ~switches & ~model.is_pinned(grid, free)[1:], need)


def first_timing(
    model: "DynamicModel", grid: Any, free: FreeValues, dwells: Dwell
) -> Float[Array, "knots 2"]:
    """Each knot's first variables: a stretch of 1, and the last switch over the horizon."""
    shares = model.elapsed(grid, free) / model.horizon(free)
    since = jax.lax.cummax(jnp.where(jnp.append(False, dwells.ends), shares, 0.0))
    return jnp.stack([jnp.ones_like(since), since], axis=1)


def timing_bounds(rest: Float[Array, "intervals 2"]) -> Bounds:
    """Only the stretch's lower bound can bind. The others hold unread variables still."""
    widths = jnp.append(rest[:, 1] - rest[:, 0], 0.0)
    most = jnp.where(widths > 0, 2 / widths, 2.0)
    return jnp.tile(jnp.array([0.0, -1.0]), (most.size, 1)), jnp.stack([most, 2 + 0 * most], 1)


def dwell_rows(model: "DynamicModel", stage: StageInputs) -> Rows:
    rest, knots, dwell, following = stage.rest, stage.ends, stage.data, stage.next_variables
    (stretch, since), horizon = stage.variables, model.horizon(stage.free)
    end, since = model.elapsed(knots, stage.free)[1] / horizon, jnp.where(rest[0] == 0, 0.0, since)
    equalities = joined(
        knots[1] - knots[0] - stretch * (rest[1] - rest[0]),
        jnp.where(dwell.is_inner, following[0] - stretch, 0.0),
        following[1] - jnp.where(dwell.ends, end, since),
    )
    shortfall = jnp.where(dwell.ends & (dwell.need > 0), dwell.need / horizon - (end - since), -1.0)
    return Rows(jnp.where(rest[1] > rest[0], equalities, 0.0), shortfall[None], jnp.zeros(0))
