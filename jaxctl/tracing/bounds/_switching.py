"""Intervals for the operations with jumps or kinks, which are unresolved if they may switch.

If its operand ranges over [a, b], a monotonic step function `s` may switch when s(a) != s(b). A
maximum is written as

    max(x, y) = y + max(x - y, 0),

and may switch when the range of x - y contains zero in its interior.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._intervals import SAMPLES, Interval, Real, anywhere, difference, either, extremes


def strays(operand: Interval) -> Bool[Array, ""] | bool:
    """Whether its width exceeds its own rounding error at any sample."""
    if operand.is_exact or not operand.is_real:
        return operand.is_loose
    return anywhere(operand.width > 4 * jnp.finfo(operand.value.dtype).eps * jnp.abs(operand.value))


def unbounded_if(is_loose: Any, value: Any) -> Interval:
    """An interval that is unbounded if `is_loose`, and otherwise has no width."""
    result = Interval.exact(value)._replace(is_loose=is_loose)
    if result.is_exact or not result.is_real:
        return result
    return result._replace(
        low=jnp.where(is_loose, -jnp.inf, value), high=jnp.where(is_loose, jnp.inf, value)
    )


def changes(branch: Callable[[Real], Any], level: Interval) -> Bool[Array, ""]:
    """Whether a monotonic step function of `level` may take more than one value."""
    low, high = level.span
    return anywhere((branch(low) != branch(high)) & (low < high))


def staircase(function: Callable[[Real], Real], operand: Interval) -> Interval:
    """The interval of `floor`, `ceil`, `round` or `sign`."""
    low, high = map(function, operand.span)
    return Interval(function(operand.value), low, high, jnp.any(low < high))


def extreme(value: Real, sign: int, first: Interval, second: Interval) -> Interval:
    """The maximum of two intervals, or their minimum if `sign` is negative."""
    low, high = difference(first, second).span
    has_kink, pick = (low < 0) & (high > 0), jnp.maximum if sign > 0 else jnp.minimum
    return Interval(
        value,
        jnp.where(has_kink, second.low + pick(low, 0.0), pick(first.low, second.low)),
        jnp.where(has_kink, second.high + pick(high, 0.0), pick(first.high, second.high)),
        either([first.is_loose, second.is_loose, jnp.any(has_kink)]),
    )


def overtaking(operand: Interval, sign: int, axes: Sequence[int]) -> Real:
    """How far another entry may pass the initial maximum, or the minimum if `sign` is -1."""
    axes = tuple(axes)
    signed = sign * jax.lax.all_gather(operand.value, SAMPLES)[0]
    leads = signed == jnp.max(signed, axes, keepdims=True)
    low, high = operand.limits
    behind = jnp.where(leads, low if sign > 0 else -high, jnp.inf)
    lead = (high if sign > 0 else -low) - jnp.min(behind, axes, keepdims=True)
    # An entry that is the only maximum cannot pass itself.
    is_rival = ~leads | (jnp.sum(leads, axes, keepdims=True) > 1)
    return jnp.max(jnp.where(is_rival, Interval.exact(lead).span[1], 0.0), axes, initial=0.0)


def chosen(
    select: Callable[[Sequence[Any]], list[Any]], which: Interval, cases: Sequence[Interval]
) -> Interval:
    """Select among real `cases`. If `which` is loose, the result may be any of them."""
    value, low, high = (select([which.value, *(c[side] for c in cases)])[0] for side in range(3))
    if not which.is_exact:
        limits = [each.limits for each in cases]
        low = jnp.where(which.is_loose, extremes([each[0] for each in limits])[0], low)
        high = jnp.where(which.is_loose, extremes([each[1] for each in limits])[1], high)
    return Interval(value, low, high, either(each.is_loose for each in (which, *cases)))
