"""Recover the nodes' step and the defects' multipliers after `_condensing.py` eliminated them.

The nodes' step `dX` is a stored affine map of the reduced step. With `M = I - h A (x) J`, and `g`
the gradient after the step of the Lagrangian without the defects, each interval is swept backwards:

    M' y = -(g_nodes + costate at the last node)
    costate of the element before = g_start - sum_i y_i

This is the discrete adjoint equation. Hager, "Runge-Kutta methods in optimal control and the
transformed adjoint system", 2000.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import joined
from .._support._linear import times
from ._blocks import Block, map_used, scan_used
from ._derivatives import Derivatives, Outputs, Variables
from ._radau import integration_matrix
from ._riccati import ChainDerivatives

if TYPE_CHECKING:
    from ._condensing import ElementDerivatives

Nodes = Float[Array, "elements 3 unknowns"]
Affine = Float[Array, "*points size columns"]


class SolvedElements(NamedTuple):
    inverse: Float[Array, "elements size size"]  # of the defects' Jacobian in the nodes
    start: Affine
    nodes: Affine


class DefectOffsets(NamedTuple):
    """What cancelling the defects adds to each stage's gradient, and to its rows and increments."""

    gradient: Float[Array, "stages inputs"]
    rows: Float[Array, "stages rows+sums"]


class CondensedDerivatives(Derivatives):
    """The reduced problem's `chain`, with what is needed to recover the nodes."""

    chain: ChainDerivatives
    points: "ElementDerivatives"
    elements: SolvedElements
    of_defects: DefectOffsets

    @property
    def eliminates(self) -> bool:
        return True

    def jvp(self, step: Variables) -> Outputs:
        return self.chain.jvp(step)

    def vjp(self, weights: Outputs) -> Variables:
        return self.chain.vjp(weights)

    def hvp(self, step: Variables) -> Variables:
        return self.chain.hvp(step)

    def penalised(self, penalties: Outputs) -> Any:
        return self.chain.penalised(penalties)

    def factor(self, matrix: Any, diagonal: Variables) -> tuple[Any, Bool[Array, ""]]:
        return self.chain.factor(matrix, diagonal)

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        return self.chain.solve(factors, right_side)

    def offsets(self) -> tuple[Variables, Outputs]:
        chain, moved = self.chain, self._boundary_offset
        rows = self.of_defects.rows[:, : chain.layout.stage_rows]
        return (
            chain.gather(self.of_defects.gradient, chain.boundary.hessian @ moved),
            chain.layout.join_outputs(rows, chain.boundary.jacobian @ moved),
        )

    def expanded(
        self, step: Variables, dual_step: Outputs, weights: Outputs
    ) -> tuple[Variables, Outputs]:
        chain, points, layout = self.chain, self.points, self.chain.layout
        topology, (inputs, boundary) = points.topology, chain.spread(step)
        columns = jnp.pad(points.of_inputs(inputs), ((0, 0), (0, 1)), constant_values=1.0)
        rows, of_boundary = layout.split_outputs(weights + dual_step)
        of_sums = of_boundary @ chain.boundary.jacobian
        of_sums += chain.boundary.hessian @ (boundary + self._boundary_offset)
        nodes, gradient = self._node_gradients(columns, rows, of_sums[layout.width :])
        multipliers = self._multipliers(gradient) - points.defects_in(weights)
        nodes, multipliers = (
            jnp.where(topology.is_used[:, None, None], each, 0.0).ravel()
            for each in (nodes, multipliers)
        )
        before, after = layout.eliminated_rows.start, layout.eliminated_rows.stop
        dual_step = joined(dual_step[:before], multipliers, dual_step[after:])
        return joined(step[: layout.kept], nodes), dual_step

    def correction(self, residuals: Outputs) -> Variables:
        topology, states = self.points.topology, self.points.states

        def advance(start: Array, element: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, defects, is_first = element
            start = jnp.pad(jnp.where(is_first, 0.0, start), (0, len(defects.T) - states))
            nodes = times(inverse, (start - defects).ravel()).reshape(defects.shape)
            return nodes[-1, :states], nodes

        is_used = topology.is_used[:, None, None]
        inverse = jnp.where(is_used, self.elements.inverse, 0.0)
        rows = (inverse, self.points.defects_in(residuals), topology.is_first)
        nodes = jax.lax.scan(advance, jnp.zeros(states), rows)[1]
        return joined(jnp.zeros(self.chain.layout.kept), nodes)

    def full_step(self, step: Variables) -> Variables:
        layout, topology = self.chain.layout, self.points.topology
        columns = self.points.of_inputs(layout.stage_inputs(step))[topology.interval]
        nodes = jnp.sum(self.elements.nodes[..., :-1] * columns[:, None, None], axis=-1)
        return joined(step[: layout.kept], jnp.where(topology.is_used[:, None, None], nodes, 0.0))

    @property
    def _boundary_offset(self) -> Array:
        layout = self.chain.layout
        sums = jnp.sum(self.of_defects.rows[:, layout.stage_rows :], axis=0)
        return jnp.pad(sums, (layout.width, 0))

    def _node_gradients(self, columns: Array, rows: Array, of_sums: Array) -> tuple[Nodes, Array]:
        """The nodes' step, and the Lagrangian's new gradient in each element's start and nodes.

        This Lagrangian leaves out the defects. Its other multipliers are `rows` and `of_sums`.
        """
        points, layout = self.points, self.chain.layout
        topology, states, unknowns = points.topology, points.states, points.unknowns
        parameters, integrands = columns[:, states:-1], points.nodes.jacobian.shape[2] - unknowns

        def slope(block: Block, step: Array, parameters: Array, weights: Array) -> Array:
            slope = jnp.sum(weights[:, None] * block.jacobian[:, : step.size], axis=0)
            if block.hessian is None:
                return slope
            return slope + jnp.sum(block.hessian[: step.size] * joined(step, parameters), axis=1)

        def of_element(block: Block, affine: Affine, columns: Array) -> tuple[Array, Array]:
            step = jnp.sum(affine * columns, axis=-1)
            block = Block(block.jacobian[:, unknowns:], block.hessian)
            weights = of_sums[:integrands] * integration_matrix()[-1, :, None]
            return step, jax.vmap(slope, (0, 0, None, 0))(block, step, columns[states:-1], weights)

        of_elements = (points.nodes, self.elements.nodes, columns[topology.interval])
        nodes, gradient = map_used(of_element, of_elements, topology.used)
        gradient = jnp.pad(gradient, ((0, 0), (1, 0), (0, 0)))

        path_rows = math.prod(points.samples.jacobian.shape[1:3])
        before, path, after = jnp.split(rows, layout.stage_equalities + np.array([0, path_rows]), 1)
        weights = jnp.hstack([before, after, jnp.tile(of_sums, (len(rows), 1))])
        ends = nodes[topology.last, -1, :states]
        terms = jax.vmap(slope)(points.junctions, ends, parameters, weights)
        is_used = self.chain.is_used[:, None]
        gradient = gradient.at[topology.last, -1, :states].add(jnp.where(is_used, terms, 0.0))
        if not path_rows:
            return nodes, gradient
        within, shares = topology.sample_elements, topology.sample_weights[..., None]
        steps = topology.with_starts(nodes[..., :states], columns[:, :states])
        steps = jnp.sum(shares * steps[within], axis=-2).reshape(*within.shape[:2], -1)
        of_samples = (points.samples, steps, parameters, path.reshape(*within.shape[:2], -1))
        terms = map_used(jax.vmap(slope, (0, 0, None, 0)), of_samples, points.used)
        terms = shares * terms.reshape(*within.shape, 1, states)
        return nodes, gradient.at[within, :, :states].add(terms)

    def _multipliers(self, gradient: Float[Array, "elements 4 unknowns"]) -> Nodes:
        """The defects' multipliers that cancel `gradient`, by an adjoint sweep of each interval."""
        topology, states = self.points.topology, self.points.states

        def back(costate: Array, element: tuple[Array, ...]) -> tuple[Array, Array]:
            gradient, inverse, is_first = element
            source = gradient[1:] + jnp.pad(costate[None], ((2, 0), (0, len(gradient.T) - states)))
            multipliers = -jnp.sum(source.reshape(-1, 1) * inverse, axis=0).reshape(source.shape)
            earlier = (gradient[0] - jnp.sum(multipliers, axis=0))[:states]
            return jnp.where(is_first, 0.0, earlier), multipliers

        rows = (gradient, self.elements.inverse, topology.is_first)
        return scan_used(back, jnp.zeros(states), rows, topology.used, reverse=True)[1]
