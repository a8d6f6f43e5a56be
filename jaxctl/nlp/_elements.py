"""Where a mesh's elements lie, and the linear algebra of one element's collocation equations.

At the nodes `X_i` of an element of length `h` that starts at `x`:

    X_i - x - h sum_j A_ij f(X_j) = 0    for the differential states
    g(X_i) = 0                           for the algebraic ones

Without algebraic states the Jacobian is `I - h A (x) J`, where `(x)` is the Kronecker product.

Hairer and Wanner, "Solving Ordinary Differential Equations II", 1996.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._linear import inverse
from ._blocks import product
from ._radau import STAGES, integration_matrix


class Topology(NamedTuple):
    """Which interval each of the first `used` elements lies in, and where the samples fall.

    A sample, at which the path constraints are imposed, reads the state at one place or two. The
    state at a place is a weighted sum over an element's start and nodes.
    """

    interval: Int[Array, " elements"]
    used: Int[Array, ""]
    last: Int[Array, " intervals"]  # each interval's last element
    sample_elements: Int[Array, "intervals samples places"]
    sample_weights: Float[Array, "intervals samples places 4"]

    @property
    def is_first(self) -> Bool[Array, " elements"]:
        return jnp.diff(self.interval, prepend=-1) != 0

    @property
    def is_used(self) -> Bool[Array, " elements"]:
        return jnp.arange(self.interval.size) < self.used

    def with_starts(self, at_nodes: Array, at_knots: Array) -> Array:
        """Values at each element's start and nodes, from those at the nodes and the knots."""
        is_first = self.is_first.reshape(-1, *[1] * (at_knots.ndim - 1))
        starts = jnp.where(is_first, at_knots[self.interval], jnp.roll(at_nodes[:, -1], 1, axis=0))
        return jnp.concatenate([starts[:, None], at_nodes], axis=1)

    def summed(self, of_elements: Array) -> Array:
        """The sum over each interval."""
        places = jnp.where(self.is_used, self.interval, self.last.size)
        return jax.ops.segment_sum(of_elements, places, self.last.size, indices_are_sorted=True)


def mixing(states: int, unknowns: int) -> np.ndarray:
    """The coefficient of node `j`'s rate or algebraic residual in node `i`'s defect, by unknown."""
    is_differential = np.arange(unknowns) < states
    return np.where(is_differential, -integration_matrix()[..., None], np.eye(STAGES)[..., None])


def solved_element(
    slopes: Float[Array, "3 unknowns unknowns"],
    states: int,
    sides: Float[Array, "3 unknowns count"],
) -> tuple[Float[Array, "size size"], Float[Array, "3 unknowns count"]]:
    """The inverse of the defects' Jacobian `I - h A (x) J`, and its product with `sides`.

    This is Gauss-Jordan elimination, node by node and with pivoting within a node. A node's block
    is singular only where the state grows thirtyfold within the element. LAPACK would keep XLA
    from fusing the loop over the elements.
    """
    unknowns, size = slopes.shape[-1], STAGES * slopes.shape[-1]
    blocks = mixing(states, unknowns).transpose(0, 2, 1)[..., None] * slopes.swapaxes(0, 1)
    mass = np.diag(np.tile(np.arange(unknowns) < states, STAGES))
    table = jnp.hstack([mass + blocks.reshape(size, size), sides.reshape(size, -1)])

    def eliminate(node: Any, table: Array) -> Array:
        # The inverse builds up in the columns that have been cleared.
        first = (node * unknowns).astype(np.uint32)
        column = jax.lax.dynamic_slice_in_dim(table, first, unknowns, 1)
        unit = (np.arange(size)[:, None] == first + np.arange(unknowns)).astype(table.dtype)
        table = jax.lax.dynamic_update_slice_in_dim(table, unit, first, 1)
        pivot, row = (jax.lax.dynamic_slice_in_dim(a, first, unknowns) for a in (column, table))
        return table - product(column - unit, product(inverse(pivot), row))

    table = jax.lax.fori_loop(0, STAGES, eliminate, table)
    return table[:, :size], table[:, size:].reshape(sides.shape)
