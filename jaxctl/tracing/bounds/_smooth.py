"""Intervals for the smooth elementwise operations.

An operation `f` whose operand ranges over [a, b] in the span of time is resolved if

    b - a <= radius(a, b).

The radius is about the distance from [a, b] to the nearest singularity of `f`, which limits how
well a polynomial approximates it, or a constant if `f` has none. An unresolved result gets the
whole image f([a, b]).

Reference: Trefethen, "Approximation Theory and Approximation Practice", 2013.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ._intervals import SAMPLES, Interval, Real, Span, anywhere, either, extremes, product

Elementwise = Callable[[Real], Real]
Radius = Callable[[Real, Real], Any]

# Over this change in its operand, five samples fit `exp` or `sin` to about a thousandth.
_RADIUS = 2.0
# On any range, a power up to this degree stays within the hull of its samples.
PLAIN_POWER = 8


def distance(low: Real, high: Real, point: float = 0.0) -> Real:
    return jnp.maximum(jnp.maximum(low - point, point - high), 0.0)


def _constant_radius(low: Real, high: Real) -> float:
    return _RADIUS


def _radius_to_one(low: Real, high: Real) -> Real:
    return jnp.minimum(distance(low, high, -1.0), distance(low, high, 1.0))


def _radius_to_imaginary_unit(low: Real, high: Real) -> Real:
    return jnp.maximum(distance(low, high), 1.0)


# Each function's radius, and the turning points and domain ends between which it is monotonic.
PIECEWISE_MONOTONIC: dict[str, tuple[Radius, tuple[float, ...]]] = {
    **dict.fromkeys(
        ("erf", "erfc", "exp", "exp2", "expm1", "logistic", "sinh", "tanh"), (_constant_radius, ())
    ),
    **dict.fromkeys(("cbrt", "log", "log2", "rsqrt", "sqrt"), (distance, (0.0,))),
    **dict.fromkeys(("acos", "acosh", "asin", "atanh", "erf_inv"), (_radius_to_one, (-1.0, 1.0))),
    **dict.fromkeys(("asinh", "atan"), (_radius_to_imaginary_unit, ())),
    "abs": (lambda low, high: jnp.where((low < 0) & (high > 0), 0.0, jnp.inf), (0.0,)),
    "bessel_i0e": (distance, (0.0,)),
    "cosh": (_constant_radius, (0.0,)),
    "log1p": (lambda low, high: distance(low, high, -1.0), (-1.0,)),
}


def _applied(
    value: Real, operand: Interval, radius: Radius | None, image: Callable[[Real, Real], Span]
) -> Interval:
    """The result of an operation that maps an interval into its `image`.

    With no `radius`, the samples always resolve it.
    """
    if radius is None:
        if operand.is_exact:
            return Interval.exact(value)
        return Interval(value, *image(*operand.limits), operand.is_loose)
    span = operand.span
    is_unresolved = span[1] - span[0] > radius(*span)
    ends = (jnp.where(is_unresolved, *pair) for pair in zip(span, operand.limits, strict=True))
    return Interval(value, *image(*ends), either([operand.is_loose, jnp.any(is_unresolved)]))


def _image(function: Elementwise, turning_points: Sequence[float], low: Real, high: Real) -> Span:
    return extremes(
        [function(at) for at in (low, high, *(jnp.clip(t, low, high) for t in turning_points))]
    )


def _or_unbounded(has_pole: Any, span: Span) -> Span:
    return jnp.where(has_pole, -jnp.inf, span[0]), jnp.where(has_pole, jnp.inf, span[1])


def piecewise_monotonic(name: str, function: Elementwise, operand: Interval) -> Interval:
    radius, turning_points = PIECEWISE_MONOTONIC[name]
    return _applied(
        function(operand.value), operand, radius, lambda *e: _image(function, turning_points, *e)
    )


def sinusoid(value: Real, angle: Interval) -> Interval:
    """A sine or a cosine, whose slope and magnitude are at most 1 at any angle."""
    low, high, is_unresolved = _sinusoid(value, *angle.limits)
    return Interval(value, low, high, either([angle.is_loose, is_unresolved]))


@jax.jit
def _sinusoid(value: Real, low: Real, high: Real) -> tuple[Real, Real, Any]:
    lows, highs = (jax.lax.all_gather(each, SAMPLES) for each in (low, high))
    is_unresolved = jnp.max(highs[:, None] - lows, axis=(0, 1)) > _RADIUS
    deviation = jnp.where(is_unresolved, jnp.inf, high - low)
    return (
        jnp.maximum(value - deviation, -1.0),
        jnp.minimum(value + deviation, 1.0),
        jnp.any(is_unresolved),
    )


def tangent(angle: Interval) -> Interval:
    def image(low: Real, high: Real) -> Span:
        has_pole = jnp.round(low / math.pi) != jnp.round(high / math.pi)
        return _or_unbounded(has_pole, (jnp.tan(low), jnp.tan(high)))

    def radius(low: Real, high: Real) -> Real:
        return jnp.minimum(jnp.abs(jnp.cos(low)), jnp.abs(jnp.cos(high)))

    return _applied(jnp.tan(angle.value), angle, radius, image)


def power(base: Interval, exponent: Any, is_plain: bool = False) -> Interval:
    """A power with a constant exponent. One that `is_plain` is a polynomial of low degree."""

    def function(at: Real) -> Real:
        return at**exponent

    def image(low: Real, high: Real) -> Span:
        has_pole = (exponent < 0) & (low <= 0) & (high >= 0) & (low < high)
        return _or_unbounded(has_pole, _image(function, (0.0,), low, high))

    def radius(low: Real, high: Real) -> Real:
        own = distance(low, high) * _RADIUS / jnp.maximum(abs(exponent), _RADIUS)
        if isinstance(exponent, int):
            return own
        is_low = (exponent % 1 == 0) & (exponent >= 0) & (exponent <= PLAIN_POWER)
        return jnp.where(is_low, jnp.inf, own)

    return _applied(function(base.value), base, None if is_plain else radius, image)


def exponential(base: Interval, exponent: Interval, base_moves: bool) -> Interval:
    """A power whose exponent varies with time."""
    logarithm = Interval.exact(jnp.log(base.value))
    if base_moves:
        logarithm = piecewise_monotonic("log", jnp.log, base)
    return piecewise_monotonic("exp", jnp.exp, product(logarithm, exponent))


def angle(value: Real, y: Interval, x: Interval) -> Interval:
    """`atan2`, which is singular at the origin and jumps across the negative x axis."""
    (bottom, top), (left, right) = y.span, x.span
    radius = jnp.maximum(distance(bottom, top), distance(left, right))
    is_cut = (bottom < 0) & (top >= 0) & (left < 0)
    is_unresolved = is_cut | (jnp.maximum(top - bottom, right - left) > radius)
    deviation = y.width + x.width
    deviation = jnp.where(
        is_unresolved, 2 * math.pi, jnp.where(deviation > 0, deviation / radius, 0.0)
    )
    is_loose = either([y.is_loose, x.is_loose, anywhere(is_unresolved)])
    low, high = jnp.maximum(value - deviation, -math.pi), jnp.minimum(value + deviation, math.pi)
    return Interval(value, low, high, is_loose)
