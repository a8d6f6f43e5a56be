"""Multiple shooting with a fixed sequence of modes, whose switching times are variables.

The intervals between two switches or pinned knots stretch alike. Each knot also carries the time
of the last switch, so that a least dwell is a row of one link, and the chain stays a chain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector, joined
from ...transcription._grid import is_pinned
from ...transcription._trajectory import Grid, Trajectory
from .._model import Model

# Of a node's `timing`, and of the rows that a link gains.
TIMING, EQUALITIES, INEQUALITIES = 2, 3, 1
# Knots this near each other count as one.
_SAME_PLACE = 1e-9


class Dwell(NamedTuple):
    """Each interval's whole values, and what happens at its end.

    There the stay may end, after at least `need` of time, or the knot may be `inner`.
    """

    values: Float[Array, "*intervals controls"]
    ends: Bool[Array, "*intervals"]
    is_inner: Bool[Array, "*intervals"]
    need: Float[Array, "*intervals"]


def _whole_values(model: Model, trajectory: Trajectory) -> Float[Array, "intervals controls"]:
    assert model.switching is not None
    rows = model.switching.rows(model.control_count)
    means = jnp.mean(trajectory.values.reshape(len(trajectory.grid) - 1, -1, rows.shape[1]), axis=1)
    return jnp.clip(jnp.round(means), rows.min(axis=0), rows.max(axis=0))


def dwells_of(model: Model, trajectory: Trajectory) -> Dwell:
    assert model.switching is not None
    values, grid = _whole_values(model, trajectory), trajectory.grid
    changes = jnp.any(jnp.diff(values, axis=0) != 0, axis=1) & (grid[1:-1] < 1)
    switches, closes = jnp.append(changes, False), (grid[1:] >= 1) & (grid[:-1] < 1)
    need = jnp.full(switches.size, model.switching.min_dwell * jnp.any(switches))
    if model.is_periodic:  # one stay that spans the cycle's end shares the dwell between its parts
        times = model.elapsed(grid, trajectory.free)[1:]
        first = jnp.min(jnp.where(switches, times, times[-1]))
        last = times[-1] - jnp.max(jnp.where(switches, times, 0.0))
        share = jnp.where(closes, last, jnp.where(times == first, first, first + last))
        is_one = jnp.all(values[0] == values[jnp.argmax(closes)])
        need *= jnp.where(is_one, share / (first + last), 1.0)
    return Dwell(values, switches | closes, ~switches & ~is_pinned(model, trajectory)[1:], need)


def first_timing(model: Model, trajectory: Trajectory, dwells: Dwell) -> Float[Array, "knots 2"]:
    """No stretch, and the last switch as a share of the horizon."""
    shares = model.elapsed(trajectory.grid, trajectory.free) / model.horizon(trajectory.free)
    since = jax.lax.cummax(jnp.where(jnp.append(False, dwells.ends), shares, 0.0))
    return jnp.stack([jnp.ones_like(since), since], axis=1)


def timing_bounds(rest: Float[Array, "intervals 2"]) -> list[Float[Array, "knots 2"]]:
    """Only the stretch's lower bound can bind. The others hold unread variables still."""
    widths = jnp.append(rest[:, 1] - rest[:, 0], 0.0)
    most = jnp.where(widths > 0, 2 / widths, 2.0)
    return [jnp.tile(jnp.array([0.0, -1.0]), (most.size, 1)), jnp.stack([most, 2 + 0 * most], 1)]


def stage_rows(
    model: Model,
    dwell: Dwell,
    places: tuple[Vector, Vector],
    timings: tuple[Vector, Vector],
    free: Any,
) -> tuple[Vector, Vector]:
    """`places` are where the knots rest and where they are, and `timings` those of both nodes."""
    (rest, knots), ((stretch, since), following) = places, timings
    horizon, is_real = model.horizon(free), rest[1] > rest[0]
    end, since = model.elapsed(knots, free)[1] / horizon, jnp.where(rest[0] == 0, 0.0, since)
    equalities = joined(
        knots[1] - knots[0] - stretch * (rest[1] - rest[0]),
        jnp.where(dwell.is_inner, following[0] - stretch, 0.0),
        following[1] - jnp.where(dwell.ends, end, since),
    )
    shortfall = jnp.where(dwell.ends & (dwell.need > 0), dwell.need / horizon - (end - since), -1.0)
    return jnp.where(is_real, equalities, 0.0), shortfall[None]


def with_switches(model: Model, grid: Grid, trajectory: Trajectory, most: int) -> Grid:
    """`grid` with a knot on each of the design's switches. It must end in `most` spare knots."""
    changes = jnp.any(jnp.diff(_whole_values(model, trajectory), axis=0) != 0, axis=1)
    switches = jnp.sort(jnp.where(changes, trajectory.grid[1:-1], 1.0))[:most]
    gaps = jnp.abs(grid[:, None] - switches)
    pins = is_pinned(model, trajectory._replace(grid=grid))
    is_taken = jnp.any((gaps < _SAME_PLACE) & pins[:, None], axis=0)
    is_taken |= jnp.diff(switches, prepend=-1.0) < _SAME_PLACE
    room = 0.3 * jnp.diff(grid, append=1.0)
    is_displaced = ~pins & (jnp.min(gaps, axis=1, initial=1.0) < room)
    knots = joined(jnp.where(is_displaced, 1.0, grid), jnp.where(is_taken, 1.0, switches))
    return jnp.sort(knots)[: len(grid)]
