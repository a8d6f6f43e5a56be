"""Radau collocation: the states at each element's nodes are variables, and its defects are rows.

On an element of length h that starts from x_0, with the Radau IIA matrix A and nodes i = 1, 2, 3,

    x_i - x_0 - h sum_j A_ij f(t_j, x_j, z_j, u_j) = 0,  g(t_i, x_i, z_i, u_i) = 0.

The element ends at x_3, and adds h sum_j A_3j l(t_j, x_j, z_j, u_j) to the integrals. See Biegler,
Nonlinear Programming, 2010.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import Vector, flattened, frozen, joined, take, total_size, unflattened
from ...model._interval import ControlInterval
from ...model._model import Evaluation
from ...nlp._blocks import GROUP_SIZE, Block, map_all, map_used
from ...nlp._condensing import ElementDerivatives
from ...nlp._derivatives import Outputs, jacobian_and_hessian
from ...nlp._radau import NODES, STAGES, basis, integration_matrix
from .._program import Memory, Point
from ..staged._differentiation import suits_forward_mode
from ..staged._layout import StagedLayout
from ..staged._memory import StagedMemory, work_in
from ..staged._program import StagedProgram
from ..staged._records import Samples, Stage, StageRows
from ._mesh import Mesh

Nodes = Float[Array, "elements 3 unknowns"]
Cubics = Float[Array, "elements 4 unknowns"]

# An unused element still takes this share of an element's work.
_PADDING_SHARE = 1 / 8


class Collocation(StagedProgram):
    """`z` ends with the scaled *unknowns* at each node: the states, then the algebraic states.

    The model is called at three kinds of point: at the nodes, at the samples of the path
    constraints, and at each interval's end. A point's inputs are its unknowns and its interval's
    *parameters*, which are all that a stage reads but its state. Work is counted in elements.
    """

    mesh: Mesh

    @property
    def used(self) -> Int[Array, ""] | None:
        return self.mesh.used_intervals

    @property
    def layout(self) -> StagedLayout:
        inner = len(self.mesh.shares) * STAGES * self.model.state_layout.size
        return super().layout._replace(inner=inner)

    @property
    def unknown_scale(self) -> Vector:
        return joined(self.sizes.state, *(self.mesh.algebraic_scales or ())[:1])

    def initial_memory(self) -> Memory:
        return StagedMemory(jnp.zeros(0), jnp.zeros(self.layout.sum_count), jnp.zeros(())).flat

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        values, sums = self._evaluated(z, partial(map_used, size=GROUP_SIZE))
        padding = _PADDING_SHARE * len(self.mesh.shares)
        work = work_in(memory) + self.mesh.topology.used + padding
        return values, StagedMemory(jnp.zeros(0), sums, work).flat

    def _evaluated(self, z: Point, mapped: Callable[..., Any]) -> tuple[Evaluation, Vector]:
        topology, count, cubics = self.mesh.topology, self.model.state_count, self.cubics(z)

        def element(cubic: Array, *rest: Any) -> tuple[Array, Vector]:
            return self.defects(cubic, self.at_nodes(cubic[1:], *rest))

        def stage(
            stage_end: tuple[Any, ...], samples: tuple[Any, ...], integrals: Vector
        ) -> Vector:
            rows = self._stage_end(*stage_end)
            if self.sizes.path.size:
                rows = rows.with_path(jax.vmap(self._sample, _PER_SAMPLE)(*samples))
            integrals = rows.sums.integrals + jnp.pad(integrals, (0, at_junctions))
            return flattened(rows._replace(sums=rows.sums._replace(integrals=integrals)))

        at_junctions = self.model.integral_count - self.model.running_count
        defects, integrals = mapped(element, (cubics, *self.element_data(z)), topology.used)
        points = (*self._stage_points(z, cubics, count), topology.summed(integrals))
        return self._assemble(z, mapped(stage, points, self.used), defects)

    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        return self._evaluated(z, map_all)[0]

    def derivatives(self, z: Point, memory: Memory, weights: Outputs) -> ElementDerivatives:
        layout, topology, count = self.layout, self.mesh.topology, self.model.state_count
        boundary, of_stages = self._boundary_derivatives(z, memory, weights)
        named = unflattened(layout.stage, of_stages)
        of_sums = named.sums.integrals[0, : self.model.running_count]
        of_path, of_ends = named.inequalities.path, jax.vmap(flattened)(named.with_path(None))

        def element(
            nodes: Array, multipliers: Array, parameters: Vector, stage: Stage, shares: Vector
        ) -> Block:
            matrix = integration_matrix()
            of_defects, of_residuals = jnp.split(multipliers, [count], 1)
            of_rates = -jnp.sum(matrix[..., None] * of_defects[:, None], axis=0)
            own = jnp.hstack([of_rates, of_residuals, matrix[-1, :, None] * of_sums])
            block = jax.vmap(self._differentiated(self._node), (0, 0, None, None, None, 0))
            return block(own, nodes, parameters, stage, shares, jnp.array(NODES))

        def stage(
            own: Vector, of_path: Vector, stage_end: tuple, samples: tuple
        ) -> tuple[Block, Block]:
            if self.sizes.path.size:
                block = jax.vmap(self._differentiated(self._sample, is_linear), (0, *_PER_SAMPLE))
                of_samples = block(of_path.reshape(self.flow.parts + 1, -1), *samples)
            else:
                of_samples = Block(jnp.zeros((0, 0, 0)), jnp.zeros((0, 0, 0)))
            return of_samples, self._differentiated(flat_end)(own, *stage_end)

        def flat_end(*point: Any) -> Vector:
            return flattened(self._stage_end(*point))

        cubics, is_linear = self.cubics(z), bool(np.all(self.model.bounds_differential_state))
        rows = (cubics[:, 1:], self._multipliers(weights), *self.element_data(z))
        points = (of_ends, of_path, *self._stage_points(z, cubics, count))
        return ElementDerivatives(
            map_used(element, rows, topology.used, GROUP_SIZE),
            *map_used(stage, points, self.used, GROUP_SIZE),
            boundary,
            topology,
            self.used,
            layout.chain,
            range(layout.chain.knot_size, layout.chain.knot_size + count),
            self._parameter_places,
        )

    def sampled(self, z: Point, memory: Memory, split: int) -> tuple[Array, Vector]:
        shares = np.linspace(0, 1, self.flow.parts * split + 1)
        states = self._along(self.cubics(z), np.tile(shares, (self.control.intervals, 1)))
        sums = unflattened(self.layout.stage.sums, self._evaluated(z, map_all)[1]).integrals
        return states * self.unknown_scale, sums * self.sizes.integral

    def costates(
        self, z: Point, memory: Memory, weights: Outputs, duals: Any, samples: Samples
    ) -> Float[Array, "intervals stretches states"]:
        """The defects' multipliers give the costates at each element's start and nodes."""
        matrix, stretches = integration_matrix(), samples.offsets.shape[1]
        mixing = -np.vstack([np.ones(STAGES), matrix.T / matrix[-1, :, None]])
        multipliers = self._multipliers(weights)[:, None, :, : self.model.state_count]
        cubics = jnp.sum(mixing[..., None] * multipliers, axis=2)
        costates = self._along(cubics, (np.arange(stretches) + samples.offsets) / stretches)
        return costates * self.scales.objectives[0] / self.sizes.state

    def cubics(self, z: Point) -> Cubics:
        """The unknowns at each element's start and nodes.

        An algebraic state may jump at the start, so its value there is extrapolated from the nodes.
        """
        layout, count = self.layout.chain, self.model.state_count
        nodes = z[layout.kept :].reshape(len(self.mesh.shares), STAGES, -1)
        knots = layout.split_variables(z)[0][:, :count]
        states = self.mesh.topology.with_starts(nodes[..., :count], knots)
        roots = nodes[..., count:]
        if not roots.size:
            return states
        first = jnp.sum(basis(np.zeros(()), NODES)[:, None] * roots, axis=1, keepdims=True)
        return jnp.concatenate([states, jnp.concatenate([first, roots], axis=1)], axis=2)

    def element_data(self, z: Point) -> tuple[Array, Stage, Array]:
        """Each element's parameters, its interval, and its shares of that."""
        own = jax.tree.map(jnp.asarray, (self._parameters(z), self._bare_stages))
        parameters, stages = take(own, self.mesh.topology.interval)
        return parameters, stages, self.mesh.shares

    def at_nodes(self, nodes: Array, *element: Any) -> Float[Array, "3 rows"]:
        each: Any = jax.vmap(self._node, (0, None, None, None, 0))
        return each(nodes, *element, jnp.array(NODES))

    def defects(self, cubic: Array, rows: Float[Array, "3 rows"]) -> tuple[Array, Vector]:
        """An element's defects and its integrals, from what `at_nodes` gives."""
        count, unknowns = self.model.state_count, cubic.shape[1]
        changes = jnp.sum(integration_matrix()[..., None] * rows, axis=1)
        defects = cubic[1:, :count] - cubic[0, :count] - changes[:, :count]
        return jnp.hstack([defects, rows[:, count:unknowns]]), changes[-1, unknowns:]

    def position(self, interval: ControlInterval, share: Any) -> Any:
        """How far across its interval a share of it lies."""
        if not self.flow.cuts:
            return share
        return jnp.interp(
            share, np.linspace(0, 1, self.flow.parts + 1), self.flow.positions(interval)
        )

    @property
    def _has_defects(self) -> bool:
        return True

    @property
    def _bare_stages(self) -> Stage:
        return self.stages._replace(margins=None)

    @property
    def _parameter_places(self) -> tuple[range, range]:
        layout = self.layout
        size, read = total_size(layout.knot), layout.read
        return range(read.start, size), range(size + layout.carried, read.stop)

    def _parameters(self, z: Point) -> Float[Array, "intervals parameters"]:
        inputs = self.layout.chain.stage_inputs(z)
        return jnp.hstack([inputs[:, each.start : each.stop] for each in self._parameter_places])

    def _multipliers(self, weights: Outputs) -> Nodes:
        return weights[self.layout.chain.eliminated_rows].reshape(len(self.mesh.shares), STAGES, -1)

    def _along(self, cubics: Cubics, shares: Any) -> Array:
        within, weights = self.mesh.located(shares)
        return jnp.sum(weights[..., None] * cubics[within], axis=-2)

    def _stage_points(self, z: Point, cubics: Cubics, count: int) -> tuple[tuple, tuple]:
        """The arguments of `_stage_end` and of `_sample`.

        These find the algebraic states anew, and read those of the cubics only to pick the branch.
        """
        topology, parameters = self.mesh.topology, self._parameters(z)
        end, near = jnp.split(cubics[topology.last, -1], [count], 1)
        stage_ends = (end, parameters, self._bare_stages, frozen(near))
        if not self.sizes.path.size:
            return stage_ends, ()
        read = jnp.sum(topology.sample_weights[..., None] * cubics[topology.sample_elements], -2)
        states = read[..., :count].reshape(*read.shape[:2], -1)
        shares = np.tile(sample_shares(self.flow), (len(read), 1, 1))
        near = frozen(read[..., count:])
        return stage_ends, (states, parameters, stage_ends[2], near, shares, self.stages.margins)

    def _differentiated(
        self, rows: Callable[..., Vector], is_linear: bool = False
    ) -> Callable[..., Block]:
        """The Jacobian and Hessian of a point's `rows`, by its unknowns and its parameters."""

        def block(weights: Vector, unknowns: Vector, parameters: Vector, *rest: Any) -> Block:
            def at(point: Vector) -> Vector:
                return rows(*jnp.split(point, [unknowns.size]), *rest)

            point = joined(unknowns, parameters)
            if is_linear:
                return Block(jax.jacfwd(at)(point), None)
            is_forward = suits_forward_mode(self.model, point.size)
            return Block(*jacobian_and_hessian(at, point, weights, is_forward))

        return block

    def _node(
        self, unknowns: Vector, parameters: Vector, stage: Stage, shares: Vector, node: Array
    ) -> Vector:
        """The scaled h f, g and h l at one node, where h is the element's length."""
        interval, free = self._interval(self.layout.inputs(parameters, False), stage)
        sizes = self.sizes
        begin, end = self.position(interval, shares)
        position, length = begin + node * (end - begin), interval.width * (end - begin)
        now = self.flow.instant(interval, position, unknowns * self.unknown_scale, free)
        rates, residuals, integrands = self.model.equations(now)
        if self.mesh.algebraic_scales is not None:
            residuals /= self.mesh.algebraic_scales[1]
        integrands /= sizes.integral[: integrands.size]
        return joined(length * rates / sizes.state, residuals, length * integrands)

    def _sample(
        self,
        states: Vector,
        parameters: Vector,
        stage: Stage,
        near: Array,
        shares: Vector,
        margins: Vector,
    ) -> Vector:
        interval, free = self._interval(self.layout.inputs(parameters, False), stage)
        x = jnp.hstack([states.reshape(len(shares), -1), near]) * self.unknown_scale
        path = self.flow.path_at(self.position(interval, shares), x, interval, free)
        return self._path_rows(path[-1], margins)

    def _stage_end(self, end: Vector, parameters: Vector, stage: Stage, near: Vector) -> StageRows:
        """A stage's rows, except for the path constraints and the integrals along it."""
        inputs = self.layout.inputs(parameters, False)
        integrals = jnp.zeros(self.model.integral_count)
        if self.model.has_junctions:
            (interval, free), x = self._interval(inputs, stage), joined(end, near)
            x, integrals = self.flow.through_junction(
                interval, x * self.unknown_scale, integrals, free
            )
            end = x / self.sizes.state
        return self._stage_rows(inputs, stage, end, jnp.zeros(0), integrals)


# Which of `_sample`'s arguments differ within an interval.
_PER_SAMPLE = (0, None, None, 0, 0, 0)


def sample_shares(flow: Any) -> Float[np.ndarray, "samples places"]:
    """Where each sample reads the state. A row checked between samples reads the last one too."""
    shares = np.linspace(0, 1, flow.parts + 1)[:, None]
    return (
        np.hstack([shares[[0, *range(flow.parts)]], shares])
        if flow.model.rows_between_samples
        else shares
    )
