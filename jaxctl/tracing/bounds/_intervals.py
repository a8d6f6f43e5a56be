"""Intervals round a value at each sample of a span of time, and their arithmetic.

    [a, b] - [c, d] = [a - d, b - c]
    [a, b] * [c, d] = [min(ac, ad, bc, bd), max(ac, ad, bc, bd)]

The code is written for one sample. It runs under a `vmap` whose axis is named SAMPLES, at the
fractions `SHARES` of the span.

Reference: Moore, "Interval Analysis", 1966.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Real = Float[Array, "*shape"]
Span = tuple[Real, Real]

SAMPLES = "samples"
# The samples are the Chebyshev-Lobatto points, which include both ends.
_DEGREE = 4
SHARES = tuple((1 - math.cos(math.pi * k / _DEGREE)) / 2 for k in range(_DEGREE + 1))


class Interval(NamedTuple):
    """A time-varying value at one sample.

    It follows the polynomial through its samples, unless it `is_loose`. Then it lies between the
    polynomials through `low` and `high`. A loose integer or Boolean has no such limits.
    """

    value: Any
    low: Any
    high: Any
    is_loose: Bool[Array, ""] | bool

    @classmethod
    def exact(cls, value: Any) -> "Interval":
        return cls(value, value, value, False)

    @property
    def is_exact(self) -> bool:
        """Whether it is known at trace time never to be loose."""
        return self.is_loose is False

    @property
    def is_real(self) -> bool:
        return jnp.issubdtype(jax.typeof(self.value).dtype, jnp.floating)

    @property
    def limits(self) -> Span:
        """`low` and `high`, with an infinite limit in place of one that has become NaN."""
        if self.is_exact:
            return self.value, self.value
        return _limits(*self)

    @property
    def span(self) -> Span:
        """Its least and greatest values over the whole span of time."""
        if self.is_exact:
            return hull(jax.lax.all_gather(self.value, SAMPLES))
        low, high = hull(jax.lax.all_gather(jnp.stack(self.limits), SAMPLES))
        return low[0], high[1]

    @property
    def width(self) -> Real:
        """How far it can deviate from the polynomial through its samples."""
        low, high = self.limits
        return jnp.where(high > low, high - low, 0.0)


@jax.jit
def _limits(value: Real, low: Real, high: Real, is_loose: Bool[Array, ""]) -> Span:
    is_wide = is_loose & ~jnp.isnan(value)
    return (
        jnp.where(is_wide, jnp.fmax(low, -jnp.inf), value),
        jnp.where(is_wide, jnp.fmin(high, jnp.inf), value),
    )


@jax.jit
def hull(samples: Float[Array, "*samples"]) -> Span:
    """The range of a smooth function, from its values at `SHARES`. NaN is ignored.

    The interpolant lies between its least and greatest Bernstein coefficients. The inner ones are
    widened by its last Chebyshev coefficient, to allow for terms of higher degree.
    """
    weights = _weights().astype(samples.dtype).reshape(-1, len(SHARES), *[1] * (samples.ndim - 1))
    # Weighting the differences from the first sample keeps a constant exactly constant.
    inner = samples[0] + jnp.sum(weights * (samples - samples[0]), axis=1)
    points = jnp.concatenate([samples, inner])
    signed = jnp.stack([-points, points], axis=1)
    low, high = jnp.max(jnp.where(jnp.isnan(signed), -jnp.inf, signed), axis=0)
    return -low, high


def _weights() -> Float[np.ndarray, "rows samples"]:
    """The map from samples to each inner Bernstein coefficient -/+ the last Chebyshev one."""
    shares, degrees = np.array(SHARES)[:, None], np.arange(_DEGREE + 1)
    bernstein = shares**degrees * (1 - shares) ** degrees[::-1]
    bernstein *= [math.comb(_DEGREE, k) for k in degrees]
    inner, last = np.linalg.inv(bernstein)[1:-1], last_coefficient(np.eye(len(SHARES)))
    return np.vstack([inner - last, inner + last])


def last_coefficient(samples: Float[Any, "... samples rows"]) -> Float[Any, "... rows"]:
    """The interpolant's last Chebyshev coefficient, which is small if the samples are smooth."""
    basis = np.polynomial.chebyshev.chebvander(2 * np.array(SHARES) - 1, _DEGREE)
    return np.linalg.inv(basis)[-1] @ samples


def either(flags: Iterable[Any]) -> Any:
    """The logical or of `flags`. It is Python's False if they all are."""
    traced = [each for each in flags if each is not False]
    return functools.reduce(operator.or_, traced) if traced else False


def anywhere(flags: Bool[Array, "*shape"]) -> Bool[Array, ""]:
    """Whether any holds at any sample."""
    return jnp.any(jax.lax.all_gather(flags, SAMPLES))


def extremes(values: Sequence[Real]) -> Span:
    """The least and the greatest of those that are not NaN."""
    return functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values)


def difference(first: Interval, second: Interval) -> Interval:
    value, is_loose = first.value - second.value, either([first.is_loose, second.is_loose])
    if is_loose is False:
        return Interval.exact(value)
    return Interval(value, first.low - second.high, first.high - second.low, is_loose)


def product(first: Interval, second: Interval) -> Interval:
    value, is_loose = first.value * second.value, either([first.is_loose, second.is_loose])
    if is_loose is False:
        return Interval.exact(value)
    ends = [(each.value,) if each.is_exact else (each.low, each.high) for each in (first, second)]
    low, high = _products(ends[0], ends[1])
    return Interval(value, low, high, is_loose)


@jax.jit
def _products(firsts: Sequence[Real], seconds: Sequence[Real]) -> Span:
    values = [a * b for a in firsts for b in seconds]
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)
