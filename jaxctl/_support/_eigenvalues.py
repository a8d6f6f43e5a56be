"""The eigenvalues of a small matrix. For a GPU, JAX would send it to the host and back.

There they come from the shifted QR iteration, `A - s I = Q R`, `A <- R Q + s I`, which drives the
last row to an eigenvalue and then drops it. See Golub and Van Loan, "Matrix Computations", 2013.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ._arrays import largest, positive_or
from ._devices import is_accelerator
from ._linear import Square

# Each sweep halves the logarithm of a row's imbalance, and units may differ by 1e15.
_BALANCING_SWEEPS = 12
# An eigenvalue takes three or four iterations. After so many, the shift is moved off a cycle.
_PATIENCE = 10
_MOST_ITERATIONS = 100


def eigenvalues(matrix: Square) -> Complex[Array, " size"]:
    """In no order. Any that cannot be found are NaN."""
    return _by_qr(_balanced(matrix)) if is_accelerator() else jnp.linalg.eigvals(matrix)


def _balanced(matrix: Square) -> Square:
    """A similar matrix whose rows are as large as its columns, whatever the states' units."""

    def sweep(_: Any, matrix: Square) -> Square:
        # With the diagonal, a triangular matrix is balanced too.
        ratios = positive_or(largest(matrix, 1) / largest(matrix, 0), 1.0)
        scales = jnp.exp2(jnp.round(jnp.log2(ratios) / 4))
        return matrix * scales / scales[:, None]

    return jax.lax.fori_loop(0, _BALANCING_SWEEPS, sweep, matrix)


def _by_qr(matrix: Square) -> Complex[Array, " size"]:
    size, index = len(matrix), jnp.arange(len(matrix))
    noise = size * jnp.finfo(matrix.dtype).eps * largest(matrix)

    def iterate(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, last, tries = now
        is_found = largest(jnp.where(index < last, matrix[last], 0.0)) <= noise
        # Wilkinson's shift is the trailing block's eigenvalue that is nearer its last entry.
        (a, b), (c, d) = jax.lax.dynamic_slice(matrix, (last - 1, last - 1), (2, 2))
        roots = (a - d) / 2 + jnp.array([1, -1]) * jnp.sqrt((a - d) ** 2 / 4 + b * c)
        shift = d + roots[jnp.argmin(jnp.abs(roots))]
        shift += (tries % _PATIENCE == _PATIENCE - 1) * jnp.exp(1j * tries) * largest(matrix[last])
        is_open, unit = jnp.maximum(index, index[:, None]) <= last, jnp.eye(size)
        q, r = jnp.linalg.qr(jnp.where(is_open, matrix - shift * unit, unit))
        matrix = jnp.where(is_open & ~is_found, r @ q + shift * unit, matrix)
        return matrix, last - is_found, jnp.where(is_found, 0, tries + 1)

    matrix, last = matrix + 0j, jnp.asarray(size - 1)
    if size > 1:
        matrix, last, _ = jax.lax.while_loop(
            lambda now: (now[1] > 0) & (now[2] < _MOST_ITERATIONS),
            iterate,
            (matrix, last, 0 * last),
        )
    values = jnp.where((last > 0) & (index <= last), jnp.nan, jnp.diagonal(matrix))
    return jnp.where(jnp.abs(values.imag) <= noise, values.real, values)
