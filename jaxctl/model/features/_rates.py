"""Rate limits: as rows of each interval's stage, and as a projection for populations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support._arrays import Vector, finite_or, joined, namespace, picked, take
from ...controls._classes import Control, Values
from ...integration._flow import ControlInterval
from .._model import ON_EDGE, FreeValues, Model

# From a cubic's coefficients, the Bernstein points of its slope on each half of its interval.
# The slope stays between the least and the greatest of them.
_SLOPE_HULL = ((0, 1, 0, 0), (0, 1, 0.5, 0), (0, 1, 1, 0.75), (0, 1, 1.5, 1.5), (0, 1, 2, 3))


def row_counts(model: Model, control: Control) -> tuple[int, int]:
    """The equalities and inequalities that a link gains."""
    rates = model.rate_limits
    if rates is None:
        return 0, 0
    count = len(rates.columns)
    if rates.is_stepped:
        return 0, 4 * count
    return 2 * count, 2 * count * (len(_SLOPE_HULL) if control.node_rows > 2 else 1)


def wrap_count(model: Model) -> int:
    """A cycle's limited controls end where they begin, at values that the whole chain shares."""
    return len(model.rate_limits.columns) if model.rate_limits and model.is_periodic else 0


def stage_rows(
    model: Model,
    interval: ControlInterval,
    rest: Vector,
    following: Vector,
    wrap: Vector,
    scale: Vector,
) -> tuple[Vector, Vector]:
    """For the interval that rests between two places, given the control that follows it."""
    rates, phases = model.rate_limits, len(model.regimes)
    assert rates is not None
    index = jnp.floor(rest * phases + ON_EDGE).astype(int)
    is_real, regime = rest[1] > rest[0], jnp.minimum(index[0], phases - 1)
    opens, closes = is_real & (rest[0] * phases < index[0] + ON_EDGE**2), index[1] > index[0]
    own = jax.tree.map(lambda each: picked(each, list(rates.columns)), take(rates, regime))
    terms = interval.coefficients[:, np.array(rates.columns)]
    following, scale = (picked(each, list(rates.columns)) for each in (following, scale))
    is_limited = jnp.isfinite(own.lower) | jnp.isfinite(own.upper)
    initial, final = own.initial, own.final
    if wrap.size:
        wrapped = jnp.where(is_limited, wrap * scale, jnp.nan)
        initial, final = (jnp.where(jnp.isnan(each), wrapped, each) for each in (initial, final))
    has_first = opens & ~jnp.isnan(initial)
    has_next = jnp.where(closes, ~jnp.isnan(final), is_real & is_limited)
    into = terms[0] - finite_or(initial, 0.0)
    onward = jnp.where(closes, finite_or(final, 0.0), following) - jnp.sum(terms, axis=0)
    is_on = jnp.stack([has_first, has_next])
    if rates.is_stepped:
        equalities, rises = jnp.zeros(0), jnp.stack([into, onward])
    else:
        equalities = jnp.where(is_on, jnp.stack([into, onward]) / scale, 0.0)
        rises, is_on = terms[1:] if len(terms) == 2 else np.array(_SLOPE_HULL) @ terms, is_real
    sides = [
        jnp.where(
            is_on & jnp.isfinite(limit),
            sign * (rises - finite_or(limit, 0.0) * interval.width) / scale,
            -1.0,
        )
        for sign, limit in ((-1, own.lower), (1, own.upper))
    ]
    return joined(equalities), joined(*sides)


def envelope(model: Model, interval: ControlInterval, position: Any) -> tuple[Vector, Vector]:
    """The least and greatest values at a position that keep the interval's ends as they are."""
    rates = model.rate_limits
    assert rates is not None
    own = take(rates, 0 if len(model.regimes) == 1 else interval.segment)
    first, last = interval.coefficients[0], jnp.sum(interval.coefficients, axis=0)
    since, until = position * interval.width, (1 - position) * interval.width
    return (
        jnp.fmax(first + own.lower * since, last - own.upper * until),
        jnp.fmin(first + own.upper * since, last - own.lower * until),
    )


def scaled_slopes(model: Model, grid: Any, values: Any, free: Any) -> Any:
    """The slopes of straight pieces over their limits, and zero where there are none."""
    rates, xp = (
        model.rate_limits,
        namespace(model.rate_limits, model.start_time, grid, values, free),
    )
    assert rates is not None
    limits = abs(xp.concatenate([rates.lower, rates.upper]))
    limit = xp.max(xp.where(xp.isfinite(limits), limits, 0.0), axis=0)
    most = xp.diff(model.elapsed(grid, free))[:, None] * limit
    return (values[1::2] - values[::2]) / xp.where(most > 0, most, np.inf)


def within_rates(model: Model, places: Vector, values: Values, free: FreeValues) -> Values:
    """Values at places on a grid, each clipped in turn to the reach of the last and of the ends."""
    rates, times, edges = model.rate_limits, model.elapsed(places, free), model.edges(free)
    assert rates is not None
    is_phased = len(model.regimes) > 1
    regimes = jnp.asarray(model.segments_at(places)) * is_phased
    own, edges = take(jax.tree.map(jnp.asarray, rates), regimes), jnp.asarray(edges)
    since = (times - edges[regimes])[:, None]
    until = (edges[regimes + 1 if is_phased else -1] - times)[:, None]
    final = jnp.where(model.is_periodic & jnp.isnan(own.final), values[0], own.final)

    def reach(start: Any, rate: Any, time: Any) -> Array:
        return start + jnp.where(time == 0, 0.0, rate * time)

    # NaN marks what does not apply, and `fmax` and `fmin` pass over it.
    least = jnp.fmax(reach(own.initial, own.lower, since), reach(final, -own.upper, until))
    most = jnp.fmin(reach(own.initial, own.upper, since), reach(final, -own.lower, until))
    steps = jnp.where(jnp.diff(regimes, prepend=-1) == 0, jnp.diff(times, prepend=0.0), jnp.nan)

    def clipped(last: Vector, row: tuple[Vector, ...]) -> tuple[Vector, Vector]:
        value, down, up, least, most = row
        value = jnp.fmin(jnp.fmax(value, last + down), last + up)
        value = jnp.fmin(jnp.fmax(value, least), most)
        return value, value

    rows = (values, own.lower * steps[:, None], own.upper * steps[:, None], least, most)
    return jax.lax.scan(clipped, values[0], rows)[1]
