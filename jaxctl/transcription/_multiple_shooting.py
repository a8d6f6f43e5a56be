"""Multiple shooting: the state at every knot is a variable, and continuity a constraint."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import by_precision
from ..controls._classes import Control, Segments
from ..dynamics._flow import Flow, Piece
from ..dynamics._orbit import stability_rows
from ..problems._models import DynamicModel, PeriodicModel
from ._chain import ChainDerivatives, fronts_of, split_outputs
from ._derivatives import Outputs, jacobian_and_hessian
from ._design import Design, Grid
from ._goal import Goal
from ._program import Evaluation, Memory, Point, Program
from ._resources import resource_rows
from ._scales import Scales

Vector = Float[Array, " size"]

MOST_STEPS = 2048
# Above this many inputs to a link, forward-over-reverse beats forward-over-forward.
_MOST_FORWARD_INPUTS = 14
# The weight of squared slopes in the cost of a default control. It is far too small to move
# the cost, and stops chatter on singular arcs, where the cost itself is all but flat.
_CHATTER_WEIGHT = 1e-7


class Node(NamedTuple):
    """The scaled variables at one knot. `transition` is there only to bound the multipliers."""

    state: Vector
    transition: Vector
    control: Vector
    shift: Vector


class Interval(NamedTuple):
    """What is fixed about each interval: where its knots rest, and how far a shift moves them."""

    rest: Float[Array, "*intervals 2"]
    reach: Float[Array, "*intervals 2"]
    margins: Float[Array, "*intervals samples+1 rows"]


class MultipleShooting(Program):
    """`z` holds a `Node` for each knot, then the free values and, if periodic, the initial state.

    With an `accuracy`, each evaluation doubles its step count until the estimated error over the
    horizon meets it, so a search cannot profit from integration error. The memory is the count
    that was used and the count to try next.
    """

    flow: Flow
    control: Control
    sizes: Scales
    intervals: Interval
    accuracy: Float[Array, ""] | None
    goal: Goal | None
    moves_knots: bool = eqx.field(static=True)
    lower: Point
    upper: Point
    scales: Evaluation

    @property
    def model(self) -> DynamicModel:
        return self.flow.model

    @property
    def bounds_multipliers(self) -> bool:
        return isinstance(self.model, PeriodicModel) and self.model.max_multiplier is not None

    @property
    def node_sizes(self) -> tuple[int, ...]:
        states = self.model.state_count
        controls = self.control.node_rows * self.model.control_count
        return states, states**2 * self.bounds_multipliers, controls, int(self.moves_knots)

    def node(self, vector: Array) -> Node:
        return Node(*jnp.split(vector, np.cumsum(self.node_sizes)[:-1], axis=-1))

    def split(self, z: Point) -> tuple[Float[Array, "knots node"], Vector]:
        count = (self.control.intervals + 1) * sum(self.node_sizes)
        return z[:count].reshape(self.control.intervals + 1, -1), z[count:]

    def design(self, z: Point) -> Design:
        nodes, border = self.split(z)
        node = self.node(nodes)
        rest, reach = (jnp.append(side[:, 0], side[-1, 1]) for side in self.intervals[:2])
        grid: Grid = rest + reach * jnp.sum(node.shift, axis=1)
        values = self.control.values(self._control_node(node))
        return Design(grid, values, self._free(border), node.state * self.sizes.state)

    def initial_memory(self) -> Memory:
        return jnp.zeros(2)

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        inputs = self._link_inputs(z)
        if self.accuracy is None:
            return self._assemble(z, self._links(self.flow, inputs)), memory
        links, memory = self._links_to_accuracy(inputs, memory, self.accuracy)
        return self._assemble(z, links), memory

    def evaluate_reversibly(self, z: Point, memory: Memory) -> Evaluation:
        """`evaluate` at the memory's step count, in a form that reverse mode can differentiate."""
        return self._assemble(z, self._links(self.flow_at(memory, True), self._link_inputs(z)))

    def flow_at(self, memory: Memory, reversible: bool) -> Flow:
        if self.accuracy is None:
            return self.flow
        steps = jnp.maximum(memory[0], 1).astype(int)
        return self.flow.with_stepper(self.flow.stepper.with_steps(steps, reversible))

    def derivatives(self, z: Point, memory: Memory, weights: Outputs) -> ChainDerivatives:
        inputs, size = self._link_inputs(z), sum(self.node_sizes)
        link_weights, end_weights = self.split_outputs(weights)
        rows = link_weights.shape[1]

        def at_ends(increments: Float[Array, "sums links"]) -> tuple[Array, Array, Array]:
            point = self._end_inputs(z, increments)
            jacobian, hessian = jacobian_and_hessian(self._scaled_ends, point, end_weights)
            of_sums = (end_weights @ jacobian)[point.size - len(increments) :]
            of_sums = jnp.broadcast_to(of_sums[:, None], increments.shape)
            return jacobian, hessian, jnp.concatenate([link_weights.T, of_sums])

        directions = jnp.broadcast_to(jnp.eye(len(inputs))[..., None], (len(inputs), *inputs.shape))
        if len(inputs) <= _MOST_FORWARD_INPUTS:
            flow = self.flow_at(memory, reversible=False)

            def first_order(inputs: Array) -> tuple[Array, Array]:
                return _push_all(lambda inputs: self._links(flow, inputs), inputs, directions)

            (links, jacobians), (_, second) = _push_all(first_order, inputs, directions)
            *ends, all_weights = at_ends(links[rows:])
            hessians = jnp.sum(second * all_weights, axis=2)
        else:
            flow = self.flow_at(memory, reversible=True)
            *ends, all_weights = at_ends(self._links(flow, inputs)[rows:])

            def with_gradient(inputs: Array) -> tuple[Array, Array]:
                links, pull = jax.vjp(lambda inputs: self._links(flow, inputs), inputs)
                return links, pull(all_weights)[0]

            _, (jacobians, hessians) = _push_all(with_gradient, inputs, directions)

        # Place each link input in the front; what a link does not read gets the zero at the end.
        front = 2 * size + self.split(z)[1].size
        place = np.full(front, len(inputs))
        place[self._read] = np.arange(len(inputs))
        jacobians = jnp.pad(jacobians, ((0, 1), (0, 0), (0, 0)))[place].transpose(2, 1, 0)
        hessians = jnp.pad(hessians, ((0, 1), (0, 1), (0, 0)))[place][:, place].transpose(2, 0, 1)
        arriving = np.eye(rows, front) * (np.arange(front) < self._carried)
        return ChainDerivatives(
            jacobians[:, :rows] - arriving, jacobians[:, rows:], hessians, ends[0], ends[1],
            size, self.link_rows[0], self.scales.objectives.size, self.end_equalities,
        )  # fmt: skip

    def split_outputs(self, outputs: Outputs) -> tuple[Float[Array, "links rows"], Vector]:
        count, objectives = self.control.intervals, self.scales.objectives.size
        return split_outputs(outputs, count, self.link_rows, objectives, self.end_equalities)

    def with_scales(self) -> "MultipleShooting":
        """Fill in `scales`. Only the objectives keep the user's units."""
        links, (equalities, inequalities) = self.control.intervals, self.link_rows
        sums = self.model.integral_count + len(self.model.resources) + self._damps_chatter
        point = jnp.zeros(2 * sum(self.node_sizes) + self.split(self.lower)[1].size + sums)
        ends = jax.eval_shape(self._ends, point)
        objectives = self.sizes.finish.objectives
        scales = Evaluation(
            objectives if self.goal is None else self.goal.scale(objectives),
            jnp.ones(links * equalities + ends.equalities.size),
            jnp.ones(links * inequalities + ends.inequalities.size),
        )
        return dataclasses.replace(self, scales=scales)

    @property
    def _carried(self) -> int:
        return sum(self.node_sizes[:2])

    @property
    def _damps_chatter(self) -> bool:
        return isinstance(self.control, Segments)

    @property
    def link_rows(self) -> tuple[int, int]:
        joints = (self.control.node_rows - self.control.value_rows) * self.model.control_count
        path = (self.flow.samples + 1) * self.sizes.path.size
        return self._carried + joints, path + self.control.free_knots

    @property
    def end_equalities(self) -> int:
        return self.scales.equalities.size - self.control.intervals * self.link_rows[0]

    @property
    def _read(self) -> Int[np.ndarray, " inputs"]:
        """The places in a front that a link reads."""
        size = sum(self.node_sizes)
        skipped = self._carried + self.node_sizes[2] * (not self.control.is_continuous)
        return np.arange(skipped, 2 * size + self.model.free_count)

    def _free(self, border: Vector) -> Vector:
        lower, upper = self.model.free_bounds
        return jnp.where(lower == upper, lower, border[: lower.size] * self.sizes.free)

    def _control_node(self, node: Node) -> Array:
        lower, upper = self.control.value_bounds(self.model.control_bounds)
        rows = node.control.reshape(*node.control.shape[:-1], self.control.node_rows, -1)
        is_value = np.arange(self.control.node_rows)[:, None] < self.control.value_rows
        return jnp.where((lower == upper) & is_value, lower, rows * self.sizes.control)

    def _link_inputs(self, z: Point) -> Float[Array, "inputs links"]:
        # Intervals come last, so that derivatives vectorise along them.
        return fronts_of(*self.split(z))[:, self._read[0] : self._read[-1] + 1].T

    def _piece(self, inputs: Vector, interval: Interval) -> tuple[Node, Node, Piece, Vector]:
        size = sum(self.node_sizes)
        front = jnp.pad(inputs, (self._read[0], 0))
        following, node = self.node(front[:size]), self.node(front[size : 2 * size])
        free = self._free(front[2 * size :])
        knots = interval.rest
        if self.moves_knots:
            knots = knots + interval.reach * jnp.concatenate([node.shift, following.shift])
        knots = knots * self.model.horizon(free)
        coefficients = self.control.piece(self._control_node(node), self._control_node(following))
        return node, following, Piece(knots[0], knots[1] - knots[0], coefficients), free

    def _links(
        self, flow: Flow, inputs: Float[Array, "inputs links"]
    ) -> Float[Array, "rows links"]:
        return jax.vmap(lambda *each: self._link(flow, *each), (1, 0), 1)(inputs, self.intervals)

    def _link(self, flow: Flow, inputs: Vector, interval: Interval) -> Vector:
        """The state reached, other equalities, inequalities, and increments to the sums."""
        node, following, piece, free = self._piece(inputs, interval)
        sizes = self.sizes

        def cross(state: Vector) -> tuple[Vector, tuple[Array, Vector]]:
            later, integrals = flow.cross(state * sizes.state, piece, free)
            return later[-1] / sizes.state, (later, integrals)

        if self.bounds_multipliers:
            columns = node.transition.reshape(node.state.size, -1)
            (end, (later, integrals)), (moved, _) = _push_all(cross, node.state, columns)
            rows = [end, moved.ravel()]
        else:
            end, (later, integrals) = cross(node.state)
            rows = [end]
        joints = self.control.joints(self._control_node(node), self._control_node(following))
        rows.append((joints / sizes.control).ravel())
        if sizes.path.size:
            path = flow.path(node.state * sizes.state, later, piece, free) + interval.margins
            rows.append(jnp.where(jnp.isfinite(interval.margins), path / sizes.path, -1.0).ravel())
        horizon = self.model.horizon(free)
        if self.control.free_knots:
            rows.append(-piece.width[None] / horizon)
        rows += [
            integrals / sizes.integral,
            flow.resource_use(piece) / (horizon * self.resource_scale),
        ]
        if self._damps_chatter:
            rows.append(jnp.sum((piece.coefficients[1] / sizes.control) ** 2, keepdims=True))
        return jnp.concatenate(rows)

    @property
    def resource_scale(self) -> Vector:
        scales = [self.sizes.control[each.index] ** each.power for each in self.model.resources]
        return jnp.asarray(scales, float)

    def _links_to_accuracy(
        self, inputs: Float[Array, "inputs links"], memory: Memory, accuracy: Float[Array, ""]
    ) -> tuple[Float[Array, "rows links"], Memory]:
        stepper, most = self.flow.stepper, MOST_STEPS // self.flow.samples
        fewest = jnp.ones(())
        if not stepper.is_implicit:
            # At an equilibrium an unstable step has no error, but its derivatives are wild.
            def speed(inputs: Vector, interval: Interval) -> Float[Array, ""]:
                node, _, piece, free = self._piece(inputs, interval)
                return self.flow.speed(node.state * self.sizes.state, piece, free)

            fastest = jnp.max(jax.vmap(speed, (1, 0))(inputs, self.intervals))
            fewest = 2 ** jnp.ceil(jnp.log2(jnp.nan_to_num(fastest) / (4 * self.flow.samples)))
        # A line search's wild trial point is not worth the full ladder.
        limit = jnp.where(memory[1] > 0, jnp.minimum(8 * memory[1], most), most).astype(int)
        first = jnp.clip(jnp.maximum(memory[1] / 2, fewest), 1, limit // 2).astype(int)

        def double(ladder: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, coarse, _ = ladder
            fine = self._links(self.flow.with_stepper(stepper.with_steps(steps)), inputs)
            change = jnp.abs(fine - coarse) / jnp.maximum(1.0, jnp.abs(fine))
            error = jnp.max(jnp.sum(change, axis=1)) / (2**stepper.order - 1)
            return 2 * steps, fine, jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)

        sums = self.model.integral_count + len(self.model.resources) + self._damps_chatter
        unknown = jnp.full((sum(self.link_rows) + sums, inputs.shape[1]), jnp.nan, float)
        steps, links, error = jax.lax.while_loop(
            lambda ladder: (ladder[2] > accuracy) & (ladder[0] <= limit),
            double,
            (first, unknown, jnp.full((), jnp.inf, float)),
        )
        used = steps // 2
        following = jnp.where(error * 2 ** (stepper.order + 2) < accuracy, used // 2, used)
        trusted = error <= jnp.maximum(accuracy, 1e-3)
        return jnp.where(trusted, links, jnp.nan), jnp.stack(
            [used, jnp.maximum(following, 2)]
        ).astype(float)

    def _end_inputs(self, z: Point, increments: Float[Array, "sums links"]) -> Vector:
        nodes, border = self.split(z)
        return jnp.concatenate([nodes[-1], nodes[0], border, jnp.sum(increments, axis=1)])

    def _assemble(self, z: Point, links: Float[Array, "rows links"]) -> Evaluation:
        equalities, inequalities = self.link_rows
        ends = self._ends(self._end_inputs(z, links[equalities + inequalities :]))
        arriving = jnp.pad(
            self.split(z)[0][1:, : self._carried], ((0, 0), (0, equalities - self._carried))
        )
        return Evaluation(
            ends.objectives,
            jnp.append(links[:equalities].T - arriving, ends.equalities),
            jnp.append(links[equalities : equalities + inequalities].T, ends.inequalities),
        )

    def _scaled_ends(self, point: Vector) -> Vector:
        objectives, *constraints = self._ends(point)
        return jnp.concatenate([objectives / self.scales.objectives, *constraints])

    def _ends(self, point: Vector) -> Evaluation:
        """Each kind of row starts with the user's own, then has those of the resources."""
        model, sizes, size = self.model, self.sizes, sum(self.node_sizes)
        counts = [
            size,
            size,
            self.split(self.lower)[1].size,
            model.integral_count,
            len(model.resources),
        ]
        last, first, border, integrals, means, slopes = jnp.split(point, np.cumsum(counts))
        last, first, free = self.node(last), self.node(first), self._free(border)
        objectives, stated_eq, stated_ineq = model.finish(
            last.state * sizes.state, integrals * sizes.integral, free
        )
        objectives += _CHATTER_WEIGHT * sizes.finish.objectives * jnp.sum(slopes)
        resource_eq, resource_ineq = resource_rows(model.resources, means, self.resource_scale)
        start = (
            border[free.size :] if model.is_periodic else model.initial_state(free) / sizes.state
        )
        natural = self.control.end_conditions(self._control_node(first), self._control_node(last))
        equalities = [
            stated_eq / sizes.finish.equalities,
            resource_eq,
            start - first.state,
            (natural / sizes.control).ravel(),
        ]
        inequalities = [stated_ineq / sizes.finish.inequalities, resource_ineq]
        if isinstance(model, PeriodicModel):
            equalities.append(last.state - start)
            if model.max_multiplier is not None:
                equalities.append(first.transition - jnp.eye(start.size).ravel())
                limit = model.max_multiplier * (1 - by_precision(1e-6, 1e-3))
                inequalities.append(stability_rows(last.transition.reshape(start.size, -1), limit))
        if self.goal is not None:
            objectives, limits = self.goal(objectives)
            inequalities.append(limits)
        return Evaluation(objectives, jnp.concatenate(equalities), jnp.concatenate(inequalities))


def _push_all(function: Any, point: Array, directions: Array) -> tuple[Any, Any]:
    """The function's value, and its derivative along each of `directions`."""
    return jax.vmap(lambda way: jax.jvp(function, (point,), (way,)), out_axes=(None, 0))(directions)
