"""Small dense algebra in plain loops. A LAPACK call would keep XLA from fusing a loop round it.

`eliminate` factors the leading block of a symmetric matrix, as `A = L U`:

    [A  B']      [U  L^-1 B'      ]
    [B  C ]  ->  [0  C - B A^-1 B']

`forward` and `backward` are the two substitutions with its upper rows.

Golub and Van Loan, "Matrix Computations", 2013.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "size size"]
Rows = Float[Array, "pivots size"]


def inverse(matrix: Square) -> Square:
    """Gauss-Jordan elimination with pivoting."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix

    def clear(column: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, unused = carry
        entries = table[:, column]
        is_pivot = jnp.arange(size) == jnp.argmax(jnp.where(unused, jnp.abs(entries), -1.0))
        row = jnp.sum(jnp.where(is_pivot[:, None], table, 0.0), axis=0)
        row = row / row[column]
        return jnp.where(is_pivot[:, None], row, table - entries[:, None] * row), unused & ~is_pivot

    first = jnp.hstack([matrix, jnp.eye(size)]), jnp.ones(size, bool)
    order, rows = jnp.split(jax.lax.fori_loop(0, size, clear, first)[0], 2, axis=1)
    return jnp.sum(order[:, :, None] * rows[:, None], axis=0)


def times(matrix: Float[Array, "*rows size"], vector: Float[Any, " size"]) -> Array:
    return jnp.sum(matrix * vector, axis=-1)


def eliminate(matrix: Square, pivots: int) -> Square:
    """Gaussian elimination without exchanges: the pivots' rows, above the Schur complement."""
    index = jnp.arange(len(matrix))

    def clear(pivot: Any, matrix: Square) -> Square:
        row = matrix[pivot]
        return matrix - jnp.where(index > pivot, row / row[pivot], 0.0)[:, None] * row

    return _for_each_pivot(pivots, clear, matrix)


def forward(rows: Rows, vector: Array) -> Array:
    """Apply the row operations of `eliminate` to a right-hand side."""
    index = jnp.arange(vector.size)

    def clear(pivot: Any, vector: Array) -> Array:
        row = rows[pivot]
        return vector - jnp.where(index > pivot, row * (vector[pivot] / row[pivot]), 0.0)

    return _for_each_pivot(len(rows), clear, vector)


def backward(rows: Rows, vector: Array) -> Array:
    """Solve for the pivots' unknowns. The rest of `vector` holds the other unknowns."""
    index = jnp.arange(vector.size)

    def substitute(done: Any, vector: Array) -> Array:
        pivot = len(rows) - 1 - done
        row = rows[pivot]
        known = jnp.sum(jnp.where(index > pivot, row * vector, 0.0))
        return jnp.where(index == pivot, (vector - known) / row[pivot], vector)

    return _for_each_pivot(len(rows), substitute, vector)


def _for_each_pivot(count: int, update: Callable[[Any, Array], Array], first: Array) -> Array:
    """A loop of no turns would still be traced, and could not index an empty array."""
    return jax.lax.fori_loop(0, count, update, first) if count else first
