"""Roots, sines and cosines in forms that suit an optimiser.

A fractional power x^p gets zero derivatives at x = 0, where the true ones may be infinite. Sines
and cosines use the argument reduction

    x = k pi/2 + r,    |r| <= pi/4,

followed by Taylor series in r, which are swapped and negated according to k mod 4.

Reference: Cody and Waite, "Software Manual for the Elementary Functions", 1980.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import by_precision

Real = Float[Array, "*shape"]

# This is pi / 2 in three parts. The first two have few bits, so their multiples are exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE_TERMS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE_TERMS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))


def is_fractional(power: Any) -> Any:
    return (power > 0) & (power % 1 != 0)


def root(base: Any, power: Any, below_zero: float) -> Real:
    """`base ** power`, or with no `power` the square root, with zero derivatives at zero."""
    at_edge = base <= by_precision(1e-60, 1e-15)
    if power is not None:
        at_edge &= is_fractional(power)
    safe = jnp.where(at_edge, 1.0, base)
    result = jnp.sqrt(safe) if power is None else safe**power
    return jnp.where(at_edge, jnp.where(base < 0, below_zero, 0.0), result)


@jax.custom_jvp
@jax.jit
def sine_and_cosine(x: Real) -> tuple[Real, Real]:
    """Both, to rounding error, in 64-bit arithmetic that vectorises.

    On a CPU, XLA calls the C library for each sine, yet counts it as cheap, and so repeats the
    call for every entry of a Hessian. It never repeats a division, so the results end in one.
    """
    quarter_turns = jnp.round(x * (2 / math.pi))
    reduced = x
    for part in _QUARTER_TURN:
        reduced = reduced - quarter_turns * part
    # Past 1e15 the reduction loses every digit, but the results must stay bounded.
    reduced = jnp.clip(reduced, -1.0, 1.0)
    square = reduced * reduced
    sine, cosine = reduced * _series(_SINE_TERMS, square), _series(_COSINE_TERMS, square)
    quadrant = quarter_turns - 4 * jnp.floor(quarter_turns / 4)
    swapped = (quadrant == 1) | (quadrant == 3)
    sine, cosine = jnp.where(swapped, cosine, sine), jnp.where(swapped, sine, cosine)
    sine = sine / jnp.where(quadrant < 2, 1.0, -1.0)
    cosine = cosine / jnp.where((quadrant == 0) | (quadrant == 3), 1.0, -1.0)
    return sine, cosine


@sine_and_cosine.defjvp
def _sine_and_cosine_jvp(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Any, Any]:
    sine, cosine = sine_and_cosine(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def _series(terms: tuple[float, ...], square: Real) -> Real:
    total = terms[-1] * square + terms[-2]
    for term in reversed(terms[:-2]):
        total = total * square + term
    return total
