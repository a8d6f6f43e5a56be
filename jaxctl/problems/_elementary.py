"""Roots, sines and cosines in forms that suit an optimiser."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import by_precision

Real = Float[Array, "*shape"]

# Pi / 2 in three parts. The first two are short, so their multiples are exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE_TERMS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE_TERMS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))


def root(base: Any, power: Any, below_zero: float) -> tuple[Real, Real]:
    """`base ** power` with zero, not infinite, derivatives at zero; and what must be `>= 0`."""
    is_root = True if isinstance(power, float) else (power > 0) & (power % 1 != 0)
    at_edge = (base <= by_precision(1e-60, 1e-15)) & is_root
    safe = jnp.where(at_edge, 1.0, base)
    if isinstance(power, float) and (4 * power).is_integer():
        # Square roots vectorise on a CPU, where `pow` does not.
        quarters = int(4 * power)
        half = jnp.sqrt(safe)
        result = jnp.sqrt(half) ** quarters if quarters % 2 else half ** (quarters // 2)
    else:
        result = safe**power
    result = jnp.where(at_edge, jnp.where(base < 0, below_zero, 0.0), result)
    return result.astype(jnp.result_type(base)), jnp.where(is_root, base, 1.0)


@jax.custom_jvp
@jax.jit
def sine_and_cosine(x: Real) -> tuple[Real, Real]:
    """Both, to rounding error, in 64-bit arithmetic that vectorises.

    On a CPU, XLA calls the C library for each sine, yet counts it as cheap, and so repeats the
    call for every entry of a Hessian. It never repeats a division, so the results end in one.
    """
    turns = jnp.round(x * (2 / math.pi))
    rest = x
    for part in _QUARTER_TURN:
        rest = rest - turns * part
    square = rest * rest
    sine, cosine = rest * _series(_SINE_TERMS, square), _series(_COSINE_TERMS, square)
    quadrant = turns - 4 * jnp.floor(turns / 4)
    swapped = (quadrant == 1) | (quadrant == 3)
    sine, cosine = jnp.where(swapped, cosine, sine), jnp.where(swapped, sine, cosine)
    return sine / jnp.where(quadrant < 2, 1.0, -1.0), cosine / jnp.where(
        (quadrant == 0) | (quadrant == 3), 1.0, -1.0
    )


@sine_and_cosine.defjvp
def _turn(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Any, Any]:
    sine, cosine = sine_and_cosine(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def _series(terms: tuple[float, ...], square: Real) -> Real:
    total = terms[-1] * square + terms[-2]
    for term in reversed(terms[:-2]):
        total = total * square + term
    return total
