"""Newton's method for algebraic states, whatever the units of each state and equation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._support._arrays import Scalar, Vector, by_precision, frozen, largest, positive_or, select
from .._support._linear import inverse, times

Equations = Callable[[Vector, Any], Vector]

# A guess that is far too large only halves with each step, if the equation is a square.
_MOST_STEPS = 100
# Library functions are right to about so many units in the last place.
_ULPS = 4
# A step's length changes by this factor, and counts as short after four cuts.
_DAMPING = 4.0
_SHORT = _DAMPING**-4


class _Search(NamedTuple):
    z: Vector
    matrix: Float[Array, "size size"]  # the inverse of the Jacobian
    step: Vector
    excess: Scalar  # the worst residual over its equation's rounding, or NaN before any point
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
    """The root that damped steps reach from `start`, with two orders of derivatives by `known`.

    It is NaN unless each `residual(z, known)` is down to the rounding of its `terms(z, known)`.
    Where the code `hides_terms`, it will also do that the steps stall once they are tiny.
    If no step can leave `start`, as at zero for `z * abs(z)`, the `guess` replaces its zeros.
    """
    still, start, guess = frozen((known, start, guess))
    spare = jnp.where(start == 0, guess, start)

    def iterate(search: _Search) -> _Search:
        z, matrix, step, excess, length, tries = search
        trial, is_first = z - length * step, jnp.isnan(excess)
        # No relative error is small at a root of zero, so land on it: when only rounding is left
        # of a step, or as the last try at a multiple root, which steps approach for ever.
        is_last = tries == _MOST_STEPS - 1
        negligible = rounding_of(jnp.abs(jnp.where(is_last, spare, z)))
        trial = jnp.where(jnp.abs(trial) <= negligible, 0.0, trial)
        jacobian, miss = jax.jacfwd(lambda z: (residual(z, still),) * 2, has_aux=True)(trial)
        excess = jnp.abs(miss) / rounding_of(terms(trial, still))
        # The rounding of a solved equation would drown the steps of a far smaller state.
        miss = jnp.where(excess <= 1, 0.0, miss)
        following = inverse(jacobian)
        is_regular = jnp.all(jnp.isfinite(following))
        is_closer = is_first | _is_closer(search, times(matrix, miss))
        is_taken = jnp.where(is_last, largest(excess) <= 1, is_closer & is_regular)
        following = jnp.where(is_regular, following, matrix)
        longer = jnp.minimum(_DAMPING * length, 1.0)
        moved = _Search(trial, following, times(following, miss), largest(excess), longer, tries)
        stayed = search._replace(z=jnp.where(is_first, spare, z), length=length / _DAMPING)
        return select(is_taken, moved, stayed)._replace(tries=tries + 1)

    def moves(search: _Search) -> Array:
        return jnp.any(search.z - search.length * search.step != search.z)

    def is_settled(search: _Search) -> Array:
        if not hides_terms:
            return jnp.zeros((), bool)
        # Near zero, only the guess can say how large the hidden terms are.
        size = jnp.abs(search.z) + by_precision(1e-3, 1.0) * positive_or(jnp.abs(guess), 1.0)
        is_tiny = jnp.all(jnp.abs(search.step) <= by_precision(1e-9, 1e-4) * size)
        return (search.excess > 1) & is_tiny & ((search.length <= _SHORT) | ~moves(search))

    def unfinished(search: _Search) -> Array:
        has_start = jnp.isnan(search.excess) & (search.tries < 2)
        goes_on = moves(search) & (search.tries < _MOST_STEPS) & ~is_settled(search)
        return has_start | (search.excess > 1) & goes_on

    unknown, none = jnp.full((guess.size, guess.size), jnp.nan, float), jnp.zeros((), int)
    first = _Search(start, unknown, jnp.zeros_like(guess), unknown[0, 0], jnp.ones(()), none)
    last = jax.lax.while_loop(unfinished, iterate, first)
    # The rounding is only estimated, so steps may end somewhat above it.
    is_root = (last.excess <= by_precision(1e3, 16)) | is_settled(last)
    z = jnp.where(is_root, last.z, jnp.nan)

    # Each of two more steps makes one more order of derivatives right. They also settle the last
    # digits, but may not carry a checked value away where the Jacobian is nearly singular.
    last_digits = jnp.finfo(z.dtype).eps ** 0.5 * jnp.abs(z)
    for _ in range(2):
        step = times(last.matrix, residual(z, known))
        value = jax.lax.stop_gradient(step)
        z -= step - jnp.where(jnp.abs(value) <= last_digits, 0.0, value)
    return z


def _is_closer(search: _Search, left: Vector) -> Array:
    """Whether what is `left` of a step, by the old inverse, is less than the step itself.

    Each state counts by its own size. One that is about to leave zero has no size to speak of, and
    would hold up all the others, so a short step may also pass in the states' own units.
    """
    size = jnp.abs(search.z) + jnp.abs(search.step)
    size = jnp.where(size > 0, size, jnp.inf)
    in_units = (search.length <= _SHORT) & (largest(left) < largest(search.step))
    return (largest(left / size) < largest(search.step / size)) | in_units
