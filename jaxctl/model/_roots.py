"""Solve g(z) = 0 for the algebraic states by a damped Newton method, whatever their units.

    dz = J(z)^-1 g(z),    z+ = z - length * dz,    J = dg/dz

A step is accepted by the natural monotonicity test, in a maximum norm scaled by |z| + |dz|:

    ||J(z)^-1 g(z+)|| < ||dz||.

The iteration ends when each |g_i| is within the rounding error of its own terms.

Reference: Deuflhard, "Newton Methods for Nonlinear Problems", 2004.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._support._arrays import Scalar, Vector, by_precision, frozen, largest, positive_or, select
from .._support._linear import inverse, times

Equations = Callable[[Vector, Any], Vector]

# On a quadratic equation, each step only halves a guess that is far too large.
_MOST_STEPS = 100
# Library functions are right to about so many units in the last place.
_ULPS = 4
# The step length grows or shrinks by this factor.
_STEP_FACTOR = 4.0
# A step counts as short after four cuts.
_SHORT = _STEP_FACTOR**-4


class _Iterate(NamedTuple):
    z: Vector
    inverse_jacobian: Float[Array, "size size"]
    step: Vector
    # The largest residual relative to its rounding error, or NaN before the first point.
    excess: Scalar
    length: Scalar
    tries: Int[Array, ""]


def rounding_of(terms: Vector) -> Vector:
    """The residual that rounding alone may leave in equations whose terms are this large."""
    return _ULPS * jnp.finfo(terms.dtype).eps * terms


def find_root(
    residual: Equations,
    terms: Equations,
    known: Any,
    start: Vector,
    guess: Vector,
    hides_terms: bool,
) -> Vector:
    """The root reached from `start`, twice differentiable with respect to `known`.

    It is NaN unless each `residual(z, known)` falls to the rounding error of its `terms(z, known)`.
    If the code `hides_terms`, a point where tiny steps stall is accepted too. If no step can leave
    `start`, as at zero for `z * abs(z)`, the `guess` replaces its zeros.
    """
    parameters, start, guess = frozen((known, start, guess))
    fallback = jnp.where(start == 0, guess, start)

    def iterate(current: _Iterate) -> _Iterate:
        z, inverse_jacobian, step, excess, length, tries = current
        trial, is_first = z - length * step, jnp.isnan(excess)
        # A root at zero is never reached to a small relative error. So snap to zero when a step
        # leaves only rounding error, or on the last try, since steps approach a multiple root only
        # linearly.
        is_last = tries == _MOST_STEPS - 1
        negligible = rounding_of(jnp.abs(jnp.where(is_last, fallback, z)))
        trial = jnp.where(jnp.abs(trial) <= negligible, 0.0, trial)
        jacobian, defect = jax.jacfwd(lambda z: (residual(z, parameters),) * 2, has_aux=True)(trial)
        excess = jnp.abs(defect) / rounding_of(terms(trial, parameters))
        # The rounding error of a solved equation would swamp the steps of a far smaller state.
        defect = jnp.where(excess <= 1, 0.0, defect)
        new_inverse = inverse(jacobian)
        is_regular = jnp.all(jnp.isfinite(new_inverse))
        is_closer = is_first | _is_closer(current, times(inverse_jacobian, defect))
        is_taken = jnp.where(is_last, largest(excess) <= 1, is_closer & is_regular)
        new_inverse = jnp.where(is_regular, new_inverse, inverse_jacobian)
        longer = jnp.minimum(_STEP_FACTOR * length, 1.0)
        moved = _Iterate(
            trial, new_inverse, times(new_inverse, defect), largest(excess), longer, tries
        )
        stayed = current._replace(z=jnp.where(is_first, fallback, z), length=length / _STEP_FACTOR)
        return select(is_taken, moved, stayed)._replace(tries=tries + 1)

    def moves(current: _Iterate) -> Array:
        return jnp.any(current.z - current.length * current.step != current.z)

    def is_settled(current: _Iterate) -> Array:
        if not hides_terms:
            return jnp.zeros((), bool)
        # Near zero, only the guess can say how large the hidden terms are.
        size = jnp.abs(current.z) + by_precision(1e-3, 1.0) * positive_or(jnp.abs(guess), 1.0)
        is_tiny = jnp.all(jnp.abs(current.step) <= by_precision(1e-9, 1e-4) * size)
        return (current.excess > 1) & is_tiny & ((current.length <= _SHORT) | ~moves(current))

    def unfinished(current: _Iterate) -> Array:
        has_start = jnp.isnan(current.excess) & (current.tries < 2)
        goes_on = moves(current) & (current.tries < _MOST_STEPS) & ~is_settled(current)
        return has_start | (current.excess > 1) & goes_on

    unknown, none = jnp.full((guess.size, guess.size), jnp.nan, float), jnp.zeros((), int)
    first = _Iterate(start, unknown, jnp.zeros_like(guess), unknown[0, 0], jnp.ones(()), none)
    last = jax.lax.while_loop(unfinished, iterate, first)
    # The rounding error is only an estimate, so the residual may end somewhat above it.
    is_root = (last.excess <= by_precision(1e3, 16)) | is_settled(last)
    z = jnp.where(is_root, last.z, jnp.nan)

    # Each of two more Newton steps makes one more order of derivatives exact. They also correct the
    # last digits. A larger change is dropped, since a nearly singular Jacobian could move the
    # checked value far.
    last_digits = jnp.finfo(z.dtype).eps ** 0.5 * jnp.abs(z)
    for _ in range(2):
        step = times(last.inverse_jacobian, residual(z, known))
        value = jax.lax.stop_gradient(step)
        z -= step - jnp.where(jnp.abs(value) <= last_digits, 0.0, value)
    return z


def _is_closer(current: _Iterate, simplified: Vector) -> Array:
    """The monotonicity test: whether the `simplified` Newton step is shorter than the full one.

    Each state is scaled by its own size. One that is about to leave zero has almost no size, and
    would hold up the others, so a short step may also pass in the unscaled norm.
    """
    size = jnp.abs(current.z) + jnp.abs(current.step)
    size = jnp.where(size > 0, size, jnp.inf)
    in_units = (current.length <= _SHORT) & (largest(simplified) < largest(current.step))
    return (largest(simplified / size) < largest(current.step / size)) | in_units
