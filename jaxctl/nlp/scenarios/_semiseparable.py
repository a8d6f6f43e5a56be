"""Factor the Schur complement of many chains without forming it.

It has a block for each knot. Each case adds to the blocks above the diagonal

    S[k, j] = left_k T_k+1 ... T_j-1 right_j,    k < j.

The knots are eliminated from the last. What that subtracts from the earlier blocks is a form `M`
over all the cases' states:

    P_k = S[k, k] - left_k M left_k',    w_k = right_k - T_k M left_k',
    M <- T_k M T_k' + w_k P_k^-1 w_k'.

With many cases `M` is kept as `L L'`, with a column for each shared variable, and with many stages
it is kept whole. So the work is linear in either number once that is the larger.

Eidelman and Gohberg, "On a new class of structured matrices", 1999.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector
from ..._support._linear import Square, backward, eliminate, forward
from .._blocks import product

ByCase = Float[Array, "cases y"]
Shared = Float[Array, "stages shared"]


class Generators(NamedTuple):
    """One case's, or with the cases on a first axis. The `first` block is of another size."""

    diagonal: Float[Array, "*cases stages shared shared"]
    left: Float[Array, "*cases stages shared y"]
    transition: Float[Array, "*cases stages y y"]
    right: Float[Array, "*cases stages y shared"]
    first_diagonal: Float[Array, "*cases first first"]
    first_left: Float[Array, "*cases first y"]


class Factors(NamedTuple):
    """The pivots, as `eliminate` leaves them, and what the substitutions need of each stage."""

    pivots: Float[Array, "stages shared shared"]
    left: Float[Array, "stages cases shared y"]
    transition: Float[Array, "stages cases y y"]
    columns: Float[Array, "stages cases y shared"]
    first_pivot: Square
    first_left: Float[Array, "cases first y"]

    @property
    def is_definite(self) -> Bool[Array, ""]:
        pivots = jnp.append(jnp.diagonal(self.pivots, 0, 1, 2), jnp.diag(self.first_pivot))
        return jnp.all((pivots > 0) & jnp.isfinite(pivots))

    def solve(self, first: Vector, later: Shared) -> tuple[Vector, Shared]:
        def back(pending: ByCase, row: tuple[Any, ...]) -> tuple[ByCase, Vector]:
            pivot, left, transition, column, own = row
            own -= jnp.sum(left * pending[:, None], (0, 2))
            passed = jnp.sum(column * _solved(pivot, own), 2)
            return jnp.sum(transition * pending[:, None], 2) + passed, own

        def onward(known: ByCase, row: tuple[Any, ...]) -> tuple[ByCase, Vector]:
            pivot, left, transition, column, own = row
            shared = _solved(pivot, own - jnp.sum(column * known[..., None], (0, 1)))
            known = jnp.sum(transition * known[..., None], 1) + jnp.sum(left * shared[:, None], 1)
            return known, shared

        nothing = jnp.zeros_like(self.first_left[:, 0])
        pending, later = jax.lax.scan(back, nothing, (*self[:4], later), reverse=True)
        first = _solved(
            self.first_pivot, first - jnp.sum(self.first_left * pending[:, None], (0, 2))
        )
        known = jnp.sum(self.first_left * first[:, None], 1)
        return first, jax.lax.scan(onward, known, (*self[:4], later))[1]


def factored(cases: Generators, first: Vector, later: Shared) -> Factors:
    """The sum of the cases' matrices, with `first` and `later` added to its diagonal."""
    count, stages, size, shared = cases.right.shape
    # A whole `M` is moved from both sides, and so costs twice as much for each column.
    is_whole = 2 * count * size < stages * shared

    def pivot_of(form: Array, diagonals: Array, own: Vector, left: Array) -> tuple[Square, Array]:
        """`P` eliminated, and `M left'`."""
        flat, across = form.reshape(count * size, -1), left.mT.reshape(count * size, len(own))
        pulled = flat @ (across if is_whole else flat.T @ across)
        pivot = jnp.sum(diagonals, 0) + jnp.diag(own) - across.T @ pulled
        return eliminate(pivot, len(own)), pulled.reshape(count, size, len(own))

    def back(form: Array, row: tuple[Any, ...]) -> tuple[Array, tuple[Square, Array]]:
        diagonals, left, transition, right, own, place = row
        pivot, pulled = pivot_of(form, diagonals, own, left)
        column = right - product(transition, pulled)
        root = jax.vmap(forward, (None, 0))(pivot, column.reshape(count * size, shared))
        root, form = root / jnp.sqrt(jnp.diag(pivot)), product(transition, form)
        if is_whole:
            form = product(transition, form.reshape(count * size, -1).T.reshape(form.shape))
            return form + product(root, root.T).reshape(form.shape), (pivot, column)
        root = root.reshape(count, size, shared)
        return jax.lax.dynamic_update_slice_in_dim(form, root, place * shared, 2), (pivot, column)

    rows = [each.swapaxes(0, 1) for each in cases[:4]]
    form = jnp.zeros((count, size, count * size if is_whole else stages * shared))
    form, (pivots, columns) = jax.lax.scan(
        back, form, (*rows, later, jnp.arange(stages)), reverse=True
    )
    first_pivot = pivot_of(form, cases.first_diagonal, first, cases.first_left)[0]
    return Factors(pivots, rows[1], rows[2], columns, first_pivot, cases.first_left)


def _solved(pivot: Square, right_side: Vector) -> Vector:
    return backward(pivot, forward(pivot, right_side))
