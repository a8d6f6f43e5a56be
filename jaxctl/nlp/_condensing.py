"""Eliminate the states inside each interval, which leaves a chain for the Riccati sweep.

An element's collocation equations, its *defects*, fix the states at its nodes. Inverting
`I - h A (x) J` gives their step as an affine function of the step of the element's start and of its
interval's *parameters*: the control, the knots' shifts and the free values. Along an interval these
functions compose, so that every row and Hessian becomes one over the interval's first state and
its parameters. The same inverse gives the defects' multipliers.

An affine function is a matrix whose columns stand for the first state, the parameters, and 1.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import joined
from .._support._linear import times
from ._blocks import Block, each, map_used, product, scan_groups, scan_used
from ._derivatives import Derivatives, Linearisation, Outputs, Variables
from ._elements import Topology, mixing, solved_element
from ._radau import STAGES, integration_matrix
from ._riccati import ChainDerivatives, ChainLayout

Nodes = Float[Array, "elements 3 unknowns"]
Affine = Float[Array, "*points size columns"]


class ElementDerivatives(Linearisation):
    """The derivatives at each point, by the unknowns there and its interval's parameters.

    - `nodes`: the rates times the element's length, the algebraic residuals, and then the
      integrands times that length, which add to the first of the sums.
    - `samples`: the path constraints, which are the first of a stage's inequalities.
    - `junctions`: at each interval's end, a stage's other rows and then its increments.

    In a stage's inputs, its first state is at `state_places` and the rest at `parameter_places`.
    """

    nodes: Block
    samples: Block
    junctions: Block
    boundary: Block
    topology: Topology
    used: Int[Array, ""] | None
    layout: ChainLayout = eqx.field(static=True)
    state_places: range = eqx.field(static=True)
    parameter_places: tuple[range, ...] = eqx.field(static=True)

    @property
    def eliminates(self) -> bool:
        return True

    @property
    def states(self) -> int:
        return len(self.state_places)

    @property
    def parameters(self) -> int:
        return sum(map(len, self.parameter_places))

    @property
    def unknowns(self) -> int:
        return self.nodes.hessian.shape[-1] - self.parameters

    def defects_in(self, outputs: Outputs) -> Nodes:
        return outputs[self.layout.eliminated_rows].reshape(-1, STAGES, self.unknowns)

    def overstatements(self) -> Float[Array, " constraints"]:
        """A fast state's defect is about its error times the element's length over its lag."""
        layout, states = self.layout, self.states
        rates = jnp.abs(jnp.diagonal(self.nodes.jacobian, axis1=2, axis2=3)[..., :states])
        rates = jnp.pad(rates, ((0, 0), (0, 0), (0, self.unknowns - states)))
        stages = jnp.zeros((layout.stages, layout.stage_rows))
        outputs = layout.join_outputs(stages, jnp.zeros(len(self.boundary.jacobian)))
        return jnp.fmax(outputs.at[layout.eliminated_rows].set(rates.ravel()), 1.0)[1:]

    def condensed(self, residuals: Outputs) -> "CondensedDerivatives":
        topology, states, layout = self.topology, self.states, self.layout
        places = (topology.interval, topology.is_first, topology.is_used)
        columns, integrands = self._identity.shape[1], self.nodes.jacobian.shape[2] - self.unknowns
        sums = Block(*(jnp.zeros((layout.stages, rows, columns)) for rows in (integrands, columns)))
        rows, first = (self.nodes, self.defects_in(residuals), *places), (self._identity, sums)
        (_, of_nodes), elements = scan_groups(self._elements, first, rows, topology.used)
        arrival = np.eye(layout.stage_rows, layout.width) * (np.arange(layout.width) < states)

        def stage(
            of_nodes: Block, samples: Block, junction: Block, last: Array, *places: Array
        ) -> tuple[Block, Array, _Offsets]:
            end = elements.nodes[last, -1:, :states]
            (jacobian,), hessian = self._folded(jax.tree.map(lambda a: a[None], junction), end)
            if samples.jacobian.size:
                path = self._folded(samples, _sampled(elements.start, elements.nodes, *places))
                before, after = jnp.split(jacobian, [layout.stage_equalities])
                jacobian = jnp.concatenate([before, *path.jacobian, after])
                hessian += path.hessian
            others = len(jacobian) - layout.stage_rows - len(of_nodes.jacobian)
            jacobian += jnp.pad(of_nodes.jacobian, ((layout.stage_rows, others), (0, 0)))
            hessian = self._as_inputs((hessian + of_nodes.hessian).T)
            rows, increments = jnp.split(self._as_inputs(jacobian), [layout.stage_rows])
            offsets = _Offsets(hessian[-1], jacobian[:, -1])
            return Block(rows - arrival, self._as_inputs(hessian.T)), increments, offsets

        places = (topology.last, topology.sample_elements, topology.sample_weights)
        rows = (of_nodes, self.samples, self.junctions, *places)
        stages, increments, offsets = map_used(stage, rows, self.used)
        chain = ChainDerivatives(stages, increments, self.boundary, self.used, layout)
        return CondensedDerivatives(chain, self, elements, offsets)

    def of_inputs(self, inputs: Float[Array, "stages inputs"]) -> Float[Array, "stages columns"]:
        """Each stage's first state and parameters."""
        places = (self.state_places, *self.parameter_places)
        return jnp.concatenate([inputs[:, each.start : each.stop] for each in places], axis=1)

    def _as_inputs(self, affine: Affine) -> Float[Array, "rows inputs"]:
        """The transpose of `of_inputs`. It leaves out the column that stands for 1."""
        places = (self.state_places, *self.parameter_places)
        columns = np.cumsum([0, *map(len, places)])
        parts, reached = [], 0
        for place, column in sorted(zip(places, columns, strict=False), key=lambda p: p[0].stop):
            gap = ((0, 0), (place.start - reached, 0))
            parts.append(jnp.pad(affine[:, column : column + len(place)], gap))
            reached = place.stop
        return jnp.pad(jnp.hstack(parts), ((0, 0), (0, self.layout.width - reached)))

    @property
    def _identity(self) -> Affine:
        return jnp.eye(self.states, self.states + self.parameters + 1)

    def _widened(self, of_parameters: Array) -> Affine:
        return jnp.pad(of_parameters, [*[(0, 0)] * (of_parameters.ndim - 1), (self.states, 1)])

    def _elements(self, carry: tuple[Affine, Block], group: tuple[Any, ...]) -> tuple[Any, Any]:
        """Condense a group of elements. The carry is where the last one ended, and each interval's
        sum of the nodes' integrands and Hessians.
        """
        (nodes, defects, interval, is_first, is_used), (start, sums) = group, carry
        states, unknowns = self.states, self.unknowns

        def solved(jacobian: Array, defects: Array) -> tuple[Array, Affine]:
            slopes, of_parameters = jnp.split(jacobian[:, :unknowns], [unknowns], axis=2)
            sides = [
                np.tile(np.eye(unknowns, states), (STAGES, 1, 1)),
                -jnp.sum(mixing(states, unknowns)[..., None] * of_parameters, axis=1),
                -defects[..., None],
            ]
            return solved_element(slopes, states, jnp.concatenate(sides, axis=2))

        def after(own: Affine, start: Affine) -> Affine:
            """`own` reads an element's start, and `start` gives that."""
            rest = jnp.where(np.arange(own.shape[-1]) < states, 0.0, own)
            return (
                product(own.reshape(-1, own.shape[-1])[:, :states], start).reshape(own.shape) + rest
            )

        def advance(start: Affine, element: tuple[Affine, Array]) -> tuple[Affine, Affine]:
            start = jnp.where(element[1], self._identity, start)
            return after(element[0], start), start

        def folded(nodes: Block, affine: Affine) -> Block:
            jacobian, hessian = self._folded(Block(nodes[0][:, unknowns:], nodes[1]), affine)
            return Block(jnp.sum(integration_matrix()[-1, :, None, None] * jacobian, 0), hessian)

        def added(total: Array, own: Array) -> Array:
            if len(own) == 1:  # a scatter would keep XLA from fusing the loop
                own += jax.lax.dynamic_slice_in_dim(total, interval[0], 1)
                return jax.lax.dynamic_update_slice_in_dim(total, own, interval[0], 0)
            return total.at[interval].add(jnp.where(is_used[:, None, None], own, 0.0))

        inverse, own = each(solved)(nodes.jacobian, defects)
        starts = jnp.where(is_first[0], self._identity, start)[None]
        if len(own) > 1:
            starts = jax.lax.scan(advance, start, (own[:, -1, :states], is_first))[1]
        affine = each(after)(own, starts)
        sums = jax.tree.map(added, sums, each(folded)(nodes, affine))
        return (affine[-1, -1, :states], sums), _Elements(inverse, starts, affine)

    def _folded(self, block: Block, affine: Affine) -> Block:
        """Several points' Jacobians and their Hessians' sum, once `affine` gives their unknowns."""
        size, columns = affine.shape[1:]

        def composed(matrix: Array) -> Affine:
            return product(matrix[..., :size], affine) + self._widened(matrix[..., size:])

        if block.hessian is None:
            return Block(composed(block.jacobian), 0.0)
        half = composed(block.hessian)
        hessian = product(affine.reshape(-1, columns).T, half[:, :size].reshape(-1, columns))
        hessian += self._widened(jnp.sum(half[:, size:], axis=0).T).T
        return Block(composed(block.jacobian), hessian)


class _Elements(NamedTuple):
    inverse: Float[Array, "elements size size"]  # of the defects' Jacobian by the nodes
    start: Affine
    nodes: Affine


class _Offsets(NamedTuple):
    """What cancelling the defects adds to each stage's gradient, and to its rows and increments."""

    gradient: Float[Array, "stages inputs"]
    rows: Float[Array, "stages rows+sums"]


def _sampled(start: Array, nodes: Array, within: Array, weights: Array) -> Array:
    """The states that an interval's samples read, as affine functions."""
    inner = weights[..., 1:, None, None] * nodes[within, :, : start.shape[1]]
    sampled = weights[..., :1, None] * start[within] + jnp.sum(inner, axis=2)
    return sampled.reshape(len(sampled), -1, sampled.shape[-1])


class CondensedDerivatives(Derivatives):
    chain: ChainDerivatives
    points: ElementDerivatives
    elements: _Elements
    of_defects: _Offsets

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

    def lifted(self, step: Variables) -> Variables:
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
        """The nodes' step. And after it, the slope by each element's start and nodes of the
        Lagrangian without the defects, whose other rows have the weights `rows` and `of_sums`.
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
        pulls = jax.vmap(slope)(points.junctions, ends, parameters, weights)
        is_used = self.chain.is_used[:, None]
        gradient = gradient.at[topology.last, -1, :states].add(jnp.where(is_used, pulls, 0.0))
        if not path_rows:
            return nodes, gradient
        within, shares = topology.sample_elements, topology.sample_weights[..., None]
        steps = topology.with_starts(nodes[..., :states], columns[:, :states])
        steps = jnp.sum(shares * steps[within], axis=-2).reshape(*within.shape[:2], -1)
        of_samples = (points.samples, steps, parameters, path.reshape(*within.shape[:2], -1))
        pulls = map_used(jax.vmap(slope, (0, 0, None, 0)), of_samples, points.used)
        pulls = shares * pulls.reshape(*within.shape, 1, states)
        return nodes, gradient.at[within, :, :states].add(pulls)

    def _multipliers(self, gradient: Float[Array, "elements 4 unknowns"]) -> Nodes:
        """Those of the defects that cancel `gradient`, by a sweep back along each interval."""
        topology, states = self.points.topology, self.points.states

        def back(costate: Array, element: tuple[Array, ...]) -> tuple[Array, Array]:
            gradient, inverse, is_first = element
            pull = gradient[1:] + jnp.pad(costate[None], ((2, 0), (0, len(gradient.T) - states)))
            multipliers = -jnp.sum(pull.reshape(-1, 1) * inverse, axis=0).reshape(pull.shape)
            earlier = (gradient[0] - jnp.sum(multipliers, axis=0))[:states]
            return jnp.where(is_first, 0.0, earlier), multipliers

        rows = (gradient, self.elements.inverse, topology.is_first)
        return scan_used(back, jnp.zeros(states), rows, topology.used, reverse=True)[1]
