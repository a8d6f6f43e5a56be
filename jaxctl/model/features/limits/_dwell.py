"""The rows that move the switches of a fixed sequence of modes, and keep to the rules on dwells.

The intervals between two switches or pinned knots stretch alike. For knots s that rest at r,
s_{k+1} - s_k = a_k (r_{k+1} - r_k), with a_{k+1} = a_k at an inner knot. Each knot also carries the
time l_k at which each clock last restarted. So a limit on a dwell, t_{k+1} - l_k, is a row of one
stage, and the Riccati sweep still applies. This is the switching time transformation of Lee, Teo,
Rehbock and Jennings, "Control parametrization enhancing technique for optimal discrete-valued
control problems", 1999.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._support._arrays import joined
from ....problems._numbers import Bounds
from ..._model import FreeValues
from ._limit import Rows, Sizes, StageInputs, counted
from ._rules import ByClock, Rules, Whole, changes_between

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel


class Dwell(NamedTuple):
    """Each interval's whole values and starts, and what happens at its end.

    There the knot may be an inner one, or a clock's dwell may end, which `began` at a place on the
    grid. It must then have lasted from `least` to `most`.
    """

    values: Float[Array, "*intervals controls"]
    starts: Float[Array, "*intervals switched"]
    is_inner: Bool[Array, "*intervals"]
    ends: Bool[Array, "*intervals clocks"]
    began: ByClock
    least: ByClock
    most: ByClock


def dwell_sizes(model: "DynamicModel", rules: Rules, moves_knots: bool) -> Sizes:
    """A knot's variables are its stretch and its clocks. Fixed times need no rows at all."""
    clocks = _clock_count(rules)
    if moves_knots:
        return Sizes(knot_variables=1 + clocks, stage=Rows(2 + clocks, 2 * clocks - 1, 0))
    return Sizes() if model.has_fixed_times else Sizes(stage=Rows(0, 2 * clocks - 1, 0))


def _clock_count(rules: Rules) -> int:
    return 1 + rules.is_timed * len(rules.min_on)


def dwells_of(
    model: "DynamicModel", rules: Rules, grid: Any, values: Array, whole: Whole, free: FreeValues
) -> Dwell:
    """The dwells that follow from each interval's `values`, of which the switched are `whole`."""
    times, is_used = jnp.asarray(model.elapsed(grid, free)), grid[:-1] < 1
    begins = changes_between(rules.preceding(whole, is_used), whole)
    switches = jnp.pad(begins[1:], ((0, 1), (0, 0)))
    closes = (is_used & (grid[1:] >= 1))[:, None]
    began = jax.lax.cummax(jnp.where(begins, grid[:-1, None], 0.0))
    least, most = rules.least(whole), rules.most(whole)
    is_first = (jnp.cumsum(begins, axis=0) == 0) & ~closes
    if rules.wraps:  # a dwell that spans the cycle's end shares its limits between its two parts
        first = jnp.min(jnp.where(switches, times[1:, None], times[-1]), axis=0)
        last = times[-1] - jnp.max(jnp.where(switches, times[1:, None], 0.0), axis=0)
        share = jnp.where(closes, last, jnp.where(is_first, first, first + last)) / (first + last)
        share = jnp.where(begins[0] | ~jnp.any(begins, axis=0), 1.0, share)
        least, most = least * share * jnp.any(begins, axis=0), most * jnp.where(share > 0, share, 1)
    else:
        is_whole = (np.arange(begins.shape[1]) == 0) & jnp.any(begins) & (not rules.cuts_last_dwell)
        least = jnp.maximum(least - jnp.where(is_first, rules.past.for_least, 0.0), 0.0)
        least = jnp.where(closes & ~is_whole, 0.0, least)
        most -= jnp.where(jnp.cumsum(begins, axis=0) == 0, rules.past.for_most, 0.0)
    by_clock = (each[:, : _clock_count(rules)] for each in (switches | closes, began, least, most))
    is_inner = ~switches[:, 0] & ~model.is_pinned(grid, free)[1:]
    return Dwell(values, rules.starts(whole, counted(jnp.diff(times))), is_inner, *by_clock)


def first_timing(
    model: "DynamicModel", grid: Any, free: FreeValues, dwells: Dwell
) -> Float[Array, "knots 1+clocks"]:
    """Each knot's first variables: a stretch of 1, and each last restart over the horizon."""
    shares = (model.elapsed(grid, free) / model.horizon(free))[:, None]
    since = jax.lax.cummax(jnp.where(jnp.pad(dwells.ends, ((1, 0), (0, 0))), shares, 0.0))
    return jnp.hstack([jnp.ones_like(shares), since])


def timing_bounds(rest: Float[Array, "intervals 2"], rules: Rules) -> Bounds:
    """Only the stretch's lower bound can bind. The others hold unread variables still."""
    widths = jnp.append(rest[:, 1] - rest[:, 0], 0.0)[:, None]
    most, ones = jnp.where(widths > 0, 2 / widths, 2.0), np.ones((len(widths), _clock_count(rules)))
    return jnp.hstack([jnp.zeros_like(most), -ones]), jnp.hstack([most, 2 * ones])


def dwell_rows(model: "DynamicModel", stage: StageInputs) -> Rows:
    rest, knots, dwell, following = stage.rest, stage.ends, stage.data, stage.next_variables
    horizon = model.horizon(stage.free)
    end = model.elapsed(knots, stage.free)[1] / horizon
    if stage.variables.size:
        stretch, since = stage.variables[0], jnp.where(rest[0] == 0, 0.0, stage.variables[1:])
        equalities = joined(
            knots[1] - knots[0] - stretch * (rest[1] - rest[0]),
            jnp.where(dwell.is_inner, following[0] - stretch, 0.0),
            following[1:] - jnp.where(dwell.ends, end, since),
        )
    else:
        since, equalities = model.elapsed(dwell.began, stage.free) / horizon, jnp.zeros(0)
    has_least, has_most = dwell.ends & (dwell.least > 0), dwell.ends & (dwell.most < jnp.inf)
    short = jnp.where(has_least, dwell.least / horizon - (end - since), -1.0)
    long = jnp.where(has_most, end - since - jnp.where(has_most, dwell.most, 0.0) / horizon, -1.0)
    return Rows(
        jnp.where(rest[1] > rest[0], equalities, 0.0), joined(short, long[1:]), jnp.zeros(0)
    )
