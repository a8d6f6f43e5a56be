"""Eliminate the states inside each interval, which leaves a chain for the Riccati sweep.

An element of length `h` that starts at `x` has a collocation equation, or *defect*, at each node:

    d_i = X_i - x - h sum_j A_ij f(X_j, p) = 0
    (I - h A (x) J) dX = 1 (x) dx + h (A (x) I) f_p dp - d

Here `(x)` is the Kronecker product, `J` is df/dX at each node, and `p` holds the interval's
*parameters*: the control, the knots' shifts and the free values. So `dX` is affine in `dx` and
`dp`. Along an interval these maps compose, so that every row and Hessian becomes one over the
interval's first state and its parameters. `_condensed.py` recovers what was eliminated.

An affine map is stored as a matrix whose columns stand for the first state, the parameters, and 1.

Biegler, "Nonlinear Programming: Concepts, Algorithms, and Applications to Chemical Processes",
2010.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._blocks import Block, each, map_used, product, scan_groups
from ._condensed import Affine, CondensedDerivatives, DefectOffsets, Nodes, SolvedElements
from ._derivatives import Linearisation, Outputs
from ._elements import Topology, mixing, solved_element
from ._radau import STAGES, integration_matrix
from ._riccati import ChainDerivatives, ChainLayout


class ElementDerivatives(Linearisation):
    """The derivatives at each point, in the unknowns there and its interval's parameters.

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
        """A fast state's defect is about `h |J_ii|` times its error."""
        layout, states = self.layout, self.states
        rates = jnp.abs(jnp.diagonal(self.nodes.jacobian, axis1=2, axis2=3)[..., :states])
        rates = jnp.pad(rates, ((0, 0), (0, 0), (0, self.unknowns - states)))
        stages = jnp.zeros((layout.stages, layout.stage_rows))
        outputs = layout.join_outputs(stages, jnp.zeros(len(self.boundary.jacobian)))
        return jnp.fmax(outputs.at[layout.eliminated_rows].set(rates.ravel()), 1.0)[1:]

    def condensed(self, residuals: Outputs) -> CondensedDerivatives:
        topology, states, layout = self.topology, self.states, self.layout
        places = (topology.interval, topology.is_first, topology.is_used)
        columns, integrands = self._identity.shape[1], self.nodes.jacobian.shape[2] - self.unknowns
        sums = Block(*(jnp.zeros((layout.stages, rows, columns)) for rows in (integrands, columns)))
        rows, first = (self.nodes, self.defects_in(residuals), *places), (self._identity, sums)
        (_, of_nodes), elements = scan_groups(self._elements, first, rows, topology.used)
        arrival = np.eye(layout.stage_rows, layout.width) * (np.arange(layout.width) < states)

        def stage(
            of_nodes: Block, samples: Block, junction: Block, last: Array, *places: Array
        ) -> tuple[Block, Array, DefectOffsets]:
            end = elements.nodes[last, -1:, :states]
            (jacobian,), hessian = self._substituted(jax.tree.map(lambda a: a[None], junction), end)
            if samples.jacobian.size:
                path = self._substituted(samples, _sampled(elements.start, elements.nodes, *places))
                before, after = jnp.split(jacobian, [layout.stage_equalities])
                jacobian = jnp.concatenate([before, *path.jacobian, after])
                hessian += path.hessian
            others = len(jacobian) - layout.stage_rows - len(of_nodes.jacobian)
            jacobian += jnp.pad(of_nodes.jacobian, ((layout.stage_rows, others), (0, 0)))
            hessian = self._as_inputs((hessian + of_nodes.hessian).T)
            rows, increments = jnp.split(self._as_inputs(jacobian), [layout.stage_rows])
            offsets = DefectOffsets(hessian[-1], jacobian[:, -1])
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
        """Condense a group of elements.

        The carry holds the affine map to the previous element's end, and each interval's running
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
            """Compose `own`, a map from an element's start, with the map `start` to that start."""
            rest = jnp.where(np.arange(own.shape[-1]) < states, 0.0, own)
            return (
                product(own.reshape(-1, own.shape[-1])[:, :states], start).reshape(own.shape) + rest
            )

        def advance(start: Affine, element: tuple[Affine, Array]) -> tuple[Affine, Affine]:
            start = jnp.where(element[1], self._identity, start)
            return after(element[0], start), start

        def integrated(nodes: Block, affine: Affine) -> Block:
            jacobian, hessian = self._substituted(Block(nodes[0][:, unknowns:], nodes[1]), affine)
            return Block(jnp.sum(integration_matrix()[-1, :, None, None] * jacobian, 0), hessian)

        def added(total: Array, own: Array) -> Array:
            if len(own) == 1:  # A scatter would keep XLA from fusing the loop.
                own += jax.lax.dynamic_slice_in_dim(total, interval[0], 1)
                return jax.lax.dynamic_update_slice_in_dim(total, own, interval[0], 0)
            return total.at[interval].add(jnp.where(is_used[:, None, None], own, 0.0))

        inverse, own = each(solved)(nodes.jacobian, defects)
        starts = jnp.where(is_first[0], self._identity, start)[None]
        if len(own) > 1:
            starts = jax.lax.scan(advance, start, (own[:, -1, :states], is_first))[1]
        affine = each(after)(own, starts)
        sums = jax.tree.map(added, sums, each(integrated)(nodes, affine))
        return (affine[-1, -1, :states], sums), SolvedElements(inverse, starts, affine)

    def _substituted(self, block: Block, affine: Affine) -> Block:
        """Substitute `affine` for several points' unknowns: their Jacobians and summed Hessian."""
        size, columns = affine.shape[1:]

        def composed(matrix: Array) -> Affine:
            return product(matrix[..., :size], affine) + self._widened(matrix[..., size:])

        if block.hessian is None:
            return Block(composed(block.jacobian), 0.0)
        half = composed(block.hessian)
        hessian = product(affine.reshape(-1, columns).T, half[:, :size].reshape(-1, columns))
        hessian += self._widened(jnp.sum(half[:, size:], axis=0).T).T
        return Block(composed(block.jacobian), hessian)


def _sampled(start: Array, nodes: Array, within: Array, weights: Array) -> Array:
    """The states at an interval's path-constraint samples, as affine maps."""
    inner = weights[..., 1:, None, None] * nodes[within, :, : start.shape[1]]
    sampled = weights[..., :1, None] * start[within] + jnp.sum(inner, axis=2)
    return sampled.reshape(len(sampled), -1, sampled.shape[-1])
