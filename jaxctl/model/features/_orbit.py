"""Periodic orbits: finding them, differentiating through them, and testing their stability.

An orbit is a fixed point x = P(x) of the period map, found by damped Newton steps

    (I - M) dx = P(x) - x,  M = dP/dx.

Its derivative by a parameter p is (I - M)^-1 dP/dp, and the eigenvalues of the monodromy matrix M
are its Floquet multipliers. See Seydel, Practical Bifurcation and Stability Analysis, 2010.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import Vector, largest, select

Matrix = Float[Array, "states states"]


class _Search(NamedTuple):
    point: Vector
    error: Float[Array, ""]
    direction: Vector
    length: Float[Array, ""]
    iterations: Int[Array, ""]


def _solve(matrix: Matrix, right_side: Vector) -> Vector:
    """Newton's step where the matrix is regular, and Gauss-Newton's where it is singular.

    The normal equations with a ridge at rounding level give both. They are solved by plain
    elimination, because a LAPACK call would keep XLA from fusing the loop round it.
    """
    normal = jnp.sum(matrix[:, :, None] * matrix[:, None, :], axis=0)
    eps = jnp.finfo(matrix.dtype).eps
    ridge = 10 * eps * jnp.diagonal(normal) + eps**2
    table = jnp.column_stack([normal + jnp.diag(ridge), jnp.sum(matrix.T * right_side, axis=1)])

    def eliminate(index: Any, table: Array) -> Array:
        row = table[index] / table[index, index]
        is_pivot = jnp.arange(len(table))[:, None] == index
        return jnp.where(is_pivot, row, table - table[:, index, None] * row)

    return jax.lax.fori_loop(0, len(table), eliminate, table)[:, -1]


def monodromy(
    period_map: Callable[[Vector], tuple[Vector, Any]], x: Vector
) -> tuple[Matrix, Vector, Any]:
    """The Jacobian of the map at `x`, with both of the map's results."""

    def both(x: Vector) -> tuple[Vector, Any]:
        results = period_map(x)
        return results[0], results

    matrix, (end, extra) = jax.jacfwd(both, has_aux=True)(x)
    return matrix, end, extra


def find_orbit(
    period_map: Callable[[Vector], tuple[Vector, Any]],
    guess: Vector,
    scale: Vector,
    tolerance: float,
    max_iterations: int,
) -> tuple[Vector, Bool[Array, ""]]:
    """A fixed point of the map, stable or not, by damped Newton steps; and whether it is one."""

    def iterate(search: _Search) -> _Search:
        trial = search.point + search.length * search.direction
        matrix, end, _ = monodromy(period_map, trial)
        residual = (end - trial) / scale
        error = jnp.sqrt(residual @ residual)
        step = _solve(jnp.eye(scale.size) - matrix * scale / scale[:, None], residual)
        length = 1 / jnp.maximum(1.0, largest(step / jnp.maximum(1.0, jnp.abs(trial / scale))))
        accepted = _Search(trial, error, step * scale, length, search.iterations)
        search = select(error < search.error, accepted, search._replace(length=search.length / 4))
        return search._replace(iterations=search.iterations + 1)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        can_move = (search.iterations == 0) | (jnp.isfinite(search.error) & (search.length > 1e-3))
        return (search.error > tolerance) & (search.iterations < max_iterations) & can_move

    one = jnp.ones(())
    first = _Search(guess, jnp.inf * one, jnp.zeros_like(guess), one, jnp.zeros((), int))
    search = jax.lax.while_loop(unfinished, iterate, first)
    found = search.error <= tolerance
    # The step already computed squares the error at no cost.
    return jnp.where(found, search.point + search.length * search.direction, search.point), found


def implicitly(
    period_map: Callable[[Vector], tuple[Vector, Any]], orbit: Vector, scale: Vector
) -> Vector:
    """`orbit`, with the derivatives that it has as a fixed point of the map."""

    def solve_linearised(linear: Callable[[Array], Array], right_side: Array) -> Array:
        matrix = jax.jacfwd(linear)(right_side)
        inverse = jax.vmap(_solve, (None, 1), 1)(matrix, jnp.eye(scale.size))
        return inverse @ right_side

    def residual(scaled: Vector) -> Vector:
        return period_map(scaled * scale)[0] / scale - scaled

    return scale * jax.lax.custom_root(residual, orbit / scale, lambda _, x: x, solve_linearised)
