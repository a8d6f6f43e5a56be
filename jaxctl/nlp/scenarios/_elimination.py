"""Eliminate one case's own variables along its chain, and keep those that all the cases share.

A knot holds own variables `x` and shared ones `s`. Let `y_k` be knot k, the global variables and
the sums so far. A Riccati sweep over the `x` alone leaves, for a force `g` on the later `y`,

    y_k+1 = Phi y_k + Gamma s_k+1 + Omega g_k+1,    g_k = Phi' g_k+1 - b s_k+1 + force at knot k.

The Schur complement in the `s` then follows from the Gramian `W_k+1 = Phi W_k Phi' + Omega`, as
the generators of a semiseparable matrix. See Frison and Jorgensen, "A fast condensing method for
solution of linear-quadratic control problems", 2013.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector, joined, select
from ..._support._linear import Square, eliminate, inverse, times
from .._blocks import product
from .._derivatives import Outputs, Variables
from .._riccati import ChainDerivatives
from ._semiseparable import Generators

Matrix = Float[Array, "rows columns"]


class Ownership(NamedTuple):
    """A case owns its knots' first `states` variables, and its last `starts` global ones.

    With `has_level`, a last shared variable is subtracted from its first output.
    """

    states: int
    starts: int
    has_level: bool


class _Stage(NamedTuple):
    transition: Square  # Phi
    steering: Matrix  # Gamma
    compliance: Square  # Omega
    coupling: Matrix  # b
    diagonal: Square  # the form in `s_k+1`


class Eliminated(NamedTuple):
    """The first knot and the global variables make a stage too, which has no `y` before it."""

    stages: _Stage
    first: _Stage
    is_definite: Bool[Array, ""]

    def generators(self) -> Generators:
        def onward(gramian: Square, stage: _Stage) -> tuple[Square, tuple[Square, Matrix]]:
            transition, steering, compliance, coupling, diagonal = stage
            moved, pulled = product(gramian, transition.T), product(gramian, coupling)
            own = (diagonal - product(coupling.T, pulled), steering.T - product(coupling.T, moved))
            return product(transition, moved) + compliance, own

        stages, first = self.stages, self.first
        diagonals, lefts = jax.lax.scan(onward, first.compliance, stages)[1]
        inner = (diagonals, lefts, stages.transition.mT, stages.coupling)
        return Generators(*inner, first.diagonal, first.steering.T)

    def response(
        self, forces: Float[Array, "knots y"], first: Vector, later: Float[Array, "stages shared"]
    ) -> tuple[Float[Array, "knots y"], Vector, Float[Array, "stages shared"]]:
        """Each `y` under the forces, at the given shared variables.

        Where those are zero, it also gives the forces that pass on to them.
        """

        def back(force: Vector, row: tuple[_Stage, Vector, Vector]) -> tuple[Vector, Vector]:
            stage, own, shared = row
            return times(stage.transition.T, force) + own - times(stage.coupling, shared), force

        def onward(y: Vector, row: tuple[_Stage, Vector, Vector]) -> tuple[Vector, Any]:
            stage, force, shared = row
            passed = times(stage.steering.T, force) - times(stage.coupling.T, y)
            y = times(stage.transition, y) + times(stage.steering, shared)
            y += times(stage.compliance, force)
            return y, (y, passed)

        rows = (self.stages, forces[:-1], later)
        force, felt = jax.lax.scan(back, forces[-1], rows, reverse=True)
        y = times(self.first.compliance, force) + times(self.first.steering, first)
        ys, passed = jax.lax.scan(onward, y, (self.stages, felt, later))[1]
        return jnp.vstack([y, ys]), times(self.first.steering.T, force), passed


def eliminated(
    chain: ChainDerivatives, penalties: Outputs, diagonal: Variables, owned: Ownership
) -> Eliminated:
    """For the chain's penalised matrix plus `diagonal`, which is zero for the shared variables."""
    layout, (_, sums, width) = chain.layout, chain.increments.shape
    size, extra = layout.knot_size, sums + owned.has_level
    of_stages, of_boundary = layout.split_outputs(penalties)
    knots, of_globals = layout.split_variables(diagonal)
    # A stage's variables are the next knot and its own `y`. These are the places of the next `y`.
    onward = np.r_[:size, 2 * size : width + extra]

    def stage(form: Square, row: tuple[Any, ...]) -> tuple[Square, Any]:
        block, increments, weights, own, is_used = row
        increments = jnp.pad(increments, ((width - size, owned.has_level), (0, extra)))
        following = increments + np.eye(width + extra)[onward]
        smooth = product(following.T, product(form, following)) + jnp.pad(block.hessian, (0, extra))
        smooth += jnp.diag(jnp.pad(own, (0, len(smooth) - size)))
        rows = jnp.pad(block.jacobian, ((0, 0), (0, extra)))
        moves, rest, compliance, is_definite = _minimised(smooth, rows, weights, owned.states)
        maps, shared = product(following, moves), size - owned.states
        reached = following[:, : owned.states]
        found = _Stage(
            transition=maps[:, shared:],
            steering=maps[:, :shared],
            compliance=product(reached, product(compliance, reached.T)),
            coupling=rest[shared:, :shared],
            diagonal=rest[:shared, :shared],
        )
        if chain.used is None:
            return rest[shared:, shared:], (found, is_definite)
        idle = jax.tree.map(jnp.zeros_like, found)
        idle = idle._replace(transition=jnp.eye(len(form)), diagonal=jnp.eye(shared))
        return select(is_used, (rest[shared:, shared:], (found, is_definite)), (form, (idle, True)))

    rows = chain.boundary.jacobian
    rows = jnp.hstack([rows, -np.eye(len(rows), int(owned.has_level))])
    end = jnp.pad(chain.boundary.hessian, (0, int(owned.has_level)))
    end += product(rows.T * of_boundary, rows)
    stages = (chain.stages, chain.increments, of_stages, knots[1:], chain.is_used)
    form, (found, is_definite) = jax.lax.scan(stage, end[onward][:, onward], stages, reverse=True)

    # The boundary's terms without the first knot came in with the last knot.
    of_first = np.arange(len(form)) < size
    form += jnp.where(of_first | of_first[:, None], end[size:, size:], 0.0)
    form += jnp.diag(joined(knots[0], of_globals, np.zeros(extra)))
    own, shared = places_in_y(chain, owned)
    order = np.append(own, shared)
    moves, rest, compliance, is_sound = _minimised(
        form[order][:, order], jnp.zeros((0, order.size)), jnp.zeros(0), own.size
    )
    spread = jnp.eye(len(form))[:, order]
    compliance = spread[:, : own.size] @ compliance @ spread[:, : own.size].T
    first = _Stage(jnp.zeros((0, 0)), spread @ moves, compliance, jnp.zeros((0, 0)), rest)
    return Eliminated(found, first, jnp.all(is_definite) & is_sound)


def places_in_y(chain: ChainDerivatives, owned: Ownership) -> tuple[np.ndarray, np.ndarray]:
    """Those of the first `y`'s own variables, and of its shared ones. Its sums are zero."""
    end = chain.layout.knot_size + chain.layout.global_size
    level = end + chain.increments.shape[-2]
    own = np.r_[: owned.states, end - owned.starts : end]
    return own, np.r_[owned.states : end - owned.starts, level : level + owned.has_level]


def _minimised(
    smooth: Square, rows: Matrix, weights: Vector, count: int
) -> tuple[Matrix, Square, Square, Bool[Array, ""]]:
    """Minimise the form `smooth + rows' diag(weights) rows` over its first `count` variables.

    It gives all the variables as a map of the others, the form that is left, the inverse of the
    leading block, and whether that is definite.
    """
    leading = smooth[:count] + product(rows[:, :count].T * weights, rows)
    compliance, pivots = inverse(leading[:, :count]), jnp.diag(eliminate(leading[:, :count], count))
    moves = jnp.vstack([-product(compliance, leading[:, count:]), jnp.eye(len(smooth) - count)])
    # Subtracting from the whole form would lose eight digits to the weights, in every case.
    moved = product(rows, moves)
    rest = product(moves.T, product(smooth, moves)) + product(moved.T * weights, moved)
    return moves, rest, compliance, jnp.all((pivots > 0) & jnp.isfinite(pivots))
