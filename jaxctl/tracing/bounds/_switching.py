"""Intervals for the operations that jump or bend. One is unresolved if it may change its piece."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._intervals import SAMPLES, Interval, Real, anywhere, difference, either, extremes


def strays(operand: Interval) -> Bool[Array, ""] | bool:
    """Whether it is loose by more than its own rounding."""
    if operand.is_exact or not operand.is_real:
        return operand.is_loose
    return anywhere(operand.width > 4 * jnp.finfo(operand.value.dtype).eps * jnp.abs(operand.value))


def unbounded_if(is_loose: Any, value: Any) -> Interval:
    """A value of which nothing is known once it is loose."""
    result = Interval.exact(value)._replace(is_loose=is_loose)
    if result.is_exact or not result.is_real:
        return result
    return result._replace(
        low=jnp.where(is_loose, -jnp.inf, value), high=jnp.where(is_loose, jnp.inf, value)
    )


def changes(piece: Callable[[Real], Any], level: Interval) -> Bool[Array, ""]:
    """Whether a monotonic step function of `level` may take more than one value."""
    low, high = level.span
    return anywhere((piece(low) != piece(high)) & (low < high))


def staircase(function: Callable[[Real], Real], operand: Interval) -> Interval:
    """A rounding or a sign."""
    low, high = map(function, operand.span)
    return Interval(function(operand.value), low, high, jnp.any(low < high))


def extreme(value: Real, sign: int, first: Interval, second: Interval) -> Interval:
    """The greater of two, or with a negative `sign` the lesser: the second plus a ramp."""
    low, high = difference(first, second).span
    bends, pick = (low < 0) & (high > 0), jnp.maximum if sign > 0 else jnp.minimum
    return Interval(
        value,
        jnp.where(bends, second.low + pick(low, 0.0), pick(first.low, second.low)),
        jnp.where(bends, second.high + pick(high, 0.0), pick(first.high, second.high)),
        either([first.is_loose, second.is_loose, jnp.any(bends)]),
    )


def overtaking(operand: Interval, sign: int, axes: Sequence[int]) -> Real:
    """How far another entry may pass the greatest at the start, or the least if `sign` is -1."""
    axes = tuple(axes)
    signed = sign * jax.lax.all_gather(operand.value, SAMPLES)[0]
    leads = signed == jnp.max(signed, axes, keepdims=True)
    low, high = operand.limits
    behind = jnp.where(leads, low if sign > 0 else -high, jnp.inf)
    lead = (high if sign > 0 else -low) - jnp.min(behind, axes, keepdims=True)
    # A lone leader cannot pass itself.
    is_rival = ~leads | (jnp.sum(leads, axes, keepdims=True) > 1)
    return jnp.max(jnp.where(is_rival, Interval.exact(lead).span[1], 0.0), axes, initial=0.0)


def chosen(
    select: Callable[[Sequence[Any]], list[Any]], which: Interval, cases: Sequence[Interval]
) -> Interval:
    """One of some real `cases`, which may be any of them if `which` is loose."""
    value, low, high = (select([which.value, *(c[side] for c in cases)])[0] for side in range(3))
    if not which.is_exact:
        limits = [each.limits for each in cases]
        low = jnp.where(which.is_loose, extremes([each[0] for each in limits])[0], low)
        high = jnp.where(which.is_loose, extremes([each[1] for each in limits])[1], high)
    return Interval(value, low, high, either(each.is_loose for each in (which, *cases)))
