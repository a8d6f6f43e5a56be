"""Derivatives of a chain of intervals, factored in time linear in its length.

The variables are a node at each knot and a border that all intervals share. Each link depends
on its *front* (the next node, its own node and the border) and gives equalities, inequalities
and increments to some sums. The ends depend on the last node, the first node, the border and
those sums, with no term that couples the first node to the last or to the sums.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._derivatives import Derivatives, Outputs, Variables

Square = Float[Array, "size size"]
Rows = Float[Array, "pivots size"]


class ChainDerivatives(Derivatives):
    """Outputs run: the ends' objectives, equalities of links then ends, inequalities likewise."""

    jacobians: Float[Array, "links rows front"]
    increments: Float[Array, "links sums front"]
    hessians: Float[Array, "links front front"]
    end_jacobian: Float[Array, "end_rows front+sums"]
    end_hessian: Float[Array, "front+sums front+sums"]
    node_size: int = eqx.field(static=True)
    link_equalities: int = eqx.field(static=True)
    objectives: int = eqx.field(static=True)
    end_equalities: int = eqx.field(static=True)

    def push(self, step: Variables) -> Outputs:
        fronts, ends = self._spread(step)
        links, ends = jnp.sum(self.jacobians * fronts[:, None], axis=2), self.end_jacobian @ ends
        first, second = self.objectives, self.objectives + self.end_equalities
        equalities, inequalities = jnp.split(links, [self.link_equalities], axis=1)
        parts = [ends[:first], equalities, ends[first:second], inequalities, ends[second:]]
        return jnp.concatenate([part.ravel() for part in parts])

    def pull(self, weights: Outputs) -> Variables:
        links, ends = self._split(weights)
        return self._gather(jnp.sum(self.jacobians * links[..., None], 1), ends @ self.end_jacobian)

    def curve(self, step: Variables) -> Variables:
        fronts, ends = self._spread(step)
        return self._gather(jnp.sum(self.hessians * fronts[:, None], 2), self.end_hessian @ ends)

    def factor(self, diagonal: Variables, penalties: Outputs) -> tuple[Any, Bool[Array, ""]]:
        """Eliminate nodes from the last to the first, carrying a quadratic form of what remains.

        The form is over a node, the border and the sums so far; the sums are substituted
        exactly, so an integral constraint does not make the matrix dense.
        """
        size, (_, sums, front) = self.node_size, self.increments.shape
        links, ends = self._split(penalties)
        nodes, border = self._nodes(diagonal)
        blocks = self.hessians + jnp.einsum(
            "kri,krj->kij", self.jacobians * links[..., None], self.jacobians
        )
        blocks += jnp.pad(nodes[1:], ((0, 0), (0, front - size)))[:, None] * jnp.eye(front)
        end = self.end_hessian + (self.end_jacobian.T * ends) @ self.end_jacobian

        def absorb(form: Square, link: tuple[Square, Array]) -> tuple[Square, Rows]:
            block, increment = link
            matrix = self._widen(self._widen(form).T)
            if sums:
                change = jnp.pad(increment, ((0, 0), (0, sums)))
                matrix += jnp.sum(matrix[:, front:, None] * change, axis=1)
                matrix += jnp.sum(change[:, :, None] * matrix[front:, None], axis=0)
            matrix = _eliminate(matrix + jnp.pad(block, (0, sums)), size)
            return matrix[size:, size:], matrix[:size]

        last = self._narrow(self._narrow(end).T)
        form, rows = jax.lax.scan(absorb, last, (blocks, self.increments), reverse=True)
        # The border's own block of the ends went in with the last node.
        of_first = jnp.arange(front - size) < size
        opening = jnp.where(of_first | of_first[:, None], end[size:front, size:front], 0.0)
        opening += form[: front - size, : front - size] + jnp.diag(jnp.append(nodes[0], border))
        opening = _eliminate(opening, front - size)
        pivots = jnp.append(jnp.diagonal(rows, axis1=1, axis2=2), jnp.diagonal(opening))
        return (rows, opening), jnp.all((pivots > 0) & jnp.isfinite(pivots))

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        size, (_, sums, front) = self.node_size, self.increments.shape
        rows, opening = factors
        nodes, border = self._nodes(right_side)

        def absorb(pending: Array, link: tuple[Rows, Array, Array]) -> tuple[Array, Array]:
            rows, increment, own = link
            vector = self._widen(pending) + jnp.pad(own, (0, front + sums - size))
            vector += jnp.pad(jnp.sum(vector[front:, None] * increment, axis=0), (0, sums))
            vector = _forward(rows, vector)
            return vector[size:], vector[:size]

        def release(known: Array, link: tuple[Rows, Array, Array]) -> tuple[Array, Array]:
            rows, increment, reduced = link
            vector = _backward(rows, jnp.concatenate([reduced, known]))
            total = vector[front:] + jnp.sum(increment * vector[:front], axis=1)
            return jnp.concatenate([vector[:size], vector[2 * size : front], total]), vector[:size]

        nothing = jnp.zeros(front + sums - size)
        pending, reduced = jax.lax.scan(
            absorb, nothing, (rows, self.increments, nodes[1:]), reverse=True
        )
        first = pending[: front - size] + jnp.append(nodes[0], border)
        first = _backward(opening, _forward(opening, first))
        _, later = jax.lax.scan(
            release, jnp.pad(first, (0, sums)), (rows, self.increments, reduced)
        )
        return jnp.concatenate([first[:size], later.ravel(), first[size:]])

    def _widen(self, array: Array) -> Array:
        """Make room for the earlier node along the first axis."""
        size = self.node_size
        return jnp.concatenate([array[:size], jnp.zeros_like(array[:size]), array[size:]])

    def _narrow(self, array: Array) -> Array:
        return jnp.concatenate([array[: self.node_size], array[2 * self.node_size :]])

    def _nodes(self, vector: Variables) -> tuple[Float[Array, "knots node"], Array]:
        count = (len(self.jacobians) + 1) * self.node_size
        return vector[:count].reshape(-1, self.node_size), vector[count:]

    def _split(self, weights: Outputs) -> tuple[Float[Array, "links rows"], Array]:
        links, rows, _ = self.jacobians.shape
        return split_outputs(
            weights,
            links,
            (self.link_equalities, rows - self.link_equalities),
            self.objectives,
            self.end_equalities,
        )

    def _spread(self, step: Variables) -> tuple[Float[Array, "links front"], Array]:
        nodes, border = self._nodes(step)
        fronts = fronts_of(nodes, border)
        sums = jnp.sum(self.increments * fronts[:, None], axis=(0, 2))
        return fronts, jnp.concatenate([nodes[-1], nodes[0], border, sums])

    def _gather(self, fronts: Float[Array, "links front"], ends: Array) -> Variables:
        """The transpose of `_spread`."""
        size, front = self.node_size, fronts.shape[1]
        fronts += jnp.sum(self.increments * ends[front:, None], axis=1)
        arriving = jnp.concatenate([ends[None, size : 2 * size], fronts[:, :size]])
        leaving = jnp.concatenate([fronts[:, size : 2 * size], ends[None, :size]])
        border = jnp.sum(fronts[:, 2 * size :], axis=0) + ends[2 * size : front]
        return jnp.append(arriving + leaving, border)


def fronts_of(nodes: Float[Array, "knots node"], border: Array) -> Float[Array, "links front"]:
    shared = jnp.broadcast_to(border, (len(nodes) - 1, border.size))
    return jnp.concatenate([nodes[1:], nodes[:-1], shared], axis=1)


def split_outputs(
    outputs: Outputs, links: int, link_rows: tuple[int, int], objectives: int, end_equalities: int
) -> tuple[Float[Array, "links rows"], Float[Array, " end_rows"]]:
    """Sort a vector over all outputs into the links' rows and the ends'."""
    parts, used = [], 0
    for size in (objectives, links * link_rows[0], end_equalities, links * link_rows[1]):
        parts.append(outputs[used : used + size])
        used += size
    of_links = [parts[1].reshape(links, link_rows[0]), parts[3].reshape(links, link_rows[1])]
    return jnp.concatenate(of_links, axis=1), jnp.concatenate([parts[0], parts[2], outputs[used:]])


# Plain loops in place of LAPACK let XLA compile a whole sweep over the chain as one kernel.


def _eliminate(matrix: Square, pivots: int) -> Square:
    """Gaussian elimination without exchanges: the pivots' rows, above the Schur complement."""
    index = jnp.arange(len(matrix))

    def clear(pivot: Any, matrix: Square) -> Square:
        row = matrix[pivot]
        return matrix - jnp.where(index > pivot, row / row[pivot], 0.0)[:, None] * row

    return jax.lax.fori_loop(0, pivots, clear, matrix)


def _forward(rows: Rows, vector: Array) -> Array:
    index = jnp.arange(vector.size)

    def clear(pivot: Any, vector: Array) -> Array:
        row = rows[pivot]
        return vector - jnp.where(index > pivot, row * (vector[pivot] / row[pivot]), 0.0)

    return jax.lax.fori_loop(0, len(rows), clear, vector)


def _backward(rows: Rows, vector: Array) -> Array:
    index = jnp.arange(vector.size)

    def substitute(done: Any, vector: Array) -> Array:
        pivot = len(rows) - 1 - done
        row = rows[pivot]
        known = jnp.sum(jnp.where(index > pivot, row * vector, 0.0))
        return jnp.where(index == pivot, (vector - known) / row[pivot], vector)

    return jax.lax.fori_loop(0, len(rows), substitute, vector)
