"""Multiple shooting: the state at every knot is a variable, and continuity a constraint."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import by_precision, frozen, joined, take
from ..controls._classes import Control, Segments
from ..dynamics._flow import Flow, Piece, pieces_of
from ..dynamics._orbit import stability_rows
from ..problems._model import Model
from ..problems._regime import ROOT
from . import _rates, _stays
from ._chain import ChainDerivatives, fronts_of, split_outputs
from ._crossings import Crossing, crossing_row
from ._derivatives import Outputs, jacobian_and_hessian
from ._design import Design, Grid
from ._goal import Goal
from ._links import Counts, Links, Resolution, group_shape, push_all
from ._program import Evaluation, Memory, Point, Program
from ._resources import resource_rows
from ._scales import Scales

Vector = Float[Array, " size"]

# The weight of squared slopes in the cost of a default control. It is far too small to move
# the cost, and stops chatter on singular arcs, where the cost itself is all but flat.
_CHATTER_WEIGHT = 1e-7


class Node(NamedTuple):
    """The scaled variables at one knot. `transition` is there only to bound the multipliers,
    and `timing` to move the switches of integer controls.
    """

    state: Vector
    transition: Vector
    control: Vector
    shift: Vector
    timing: Vector


class Interval(NamedTuple):
    """What is fixed about each interval: where its knots rest, and how far a shift moves them."""

    rest: Float[Array, "*intervals 2"]
    reach: Float[Array, "*intervals 2"]
    margins: Float[Array, "*intervals parts+1 rows"]
    stay: _stays.Stay | None
    crossing: Crossing | None

    @property
    def is_empty(self) -> Bool[Array, "*intervals"]:
        return (self.rest[..., 0] == self.rest[..., 1]) & jnp.all(self.reach == 0, axis=-1)


class MultipleShooting(Program):
    """`z` holds a `Node` for each knot, then the free values and, if periodic, the first values
    of rate-limited controls and the initial state.

    With a `resolution`, each evaluation doubles its step counts until the estimated error meets
    it, so a search cannot profit from integration error. The memory holds the `Counts`, the
    integrals, and last the steps taken over all the points that led here. `derivatives` needs the
    point's own.
    """

    flow: Flow
    control: Control
    sizes: Scales
    intervals: Interval
    resolution: Resolution | None
    goal: Goal | None
    moves_knots: bool = eqx.field(static=True)
    lower: Point
    upper: Point
    scales: Evaluation

    @property
    def model(self) -> Model:
        return self.flow.model

    @property
    def bounds_multipliers(self) -> bool:
        return self.model.max_multiplier is not None

    @property
    def _has_kinked_constraints(self) -> bool:
        return self.model.has_kinked_dynamics

    @property
    def node_sizes(self) -> tuple[int, ...]:
        states = self.model.state_count
        controls = self.control.node_rows * self.model.control_count
        moves = int(self.moves_knots), _stays.TIMING * self.moves_stays
        return states, states**2 * self.bounds_multipliers, controls, *moves

    @property
    def moves_stays(self) -> bool:
        return self.moves_knots and self.model.switching is not None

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
        if self.intervals.stay is not None:
            whole = jnp.repeat(self.intervals.stay.values, self.control.value_rows, axis=0)
            values = self._with_whole(values, whole)
        return Design(grid, values, self._free(border), node.state * self.sizes.state)

    def initial_memory(self) -> Memory:
        return jnp.zeros(3 * group_shape(self.control.intervals)[0] + self._sum_count + 1)

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        links, counts = self._links(z).resolved(self._recall(memory)[0].following)
        values, sums = self._assemble(z, links)
        work = memory[-1:] + self.flow.parts * jnp.sum(counts.used)
        return values, jnp.concatenate([*counts, sums, work])

    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        """The outputs at the memory's step counts, fit for `jax.grad`."""
        return self._assemble(z, self._links(z).at(self._recall(memory)[0].used))[0]

    def for_exact_hessians(self, memory: Memory) -> Memory:
        used = self._recall(memory)[0].used
        return memory.at[used.size : 2 * used.size].set(used)

    def _loosened(self, memory: Memory, error: Array, needs_hessian: Array) -> Memory:
        if self.resolution is None:
            return memory
        used, rough, _ = self._recall(memory)[0]
        slack = jnp.fmax(error / self.resolution.accuracy, 1.0)
        halvings = jnp.floor(jnp.log2(slack) / self.flow.stepper.order)
        enough = jnp.maximum(jnp.ceil(used / 2**halvings), rough)
        return joined(enough, rough * needs_hessian, memory[2 * used.size :])

    def most_steps_used(self, memory: Memory) -> Int[Array, ""]:
        return jnp.max(self._recall(memory)[0].used).astype(int)

    def derivatives(self, z: Point, memory: Memory, weights: Outputs) -> ChainDerivatives:
        steps, sums = self._recall(memory)
        link_weights, end_weights = self.split_outputs(weights)
        (count, rows), size = link_weights.shape, sum(self.node_sizes)
        ends = jacobian_and_hessian(self._scaled_ends, self._end_inputs(z, sums), end_weights)
        front = 2 * size + self.split(z)[1].size
        of_sums = jnp.broadcast_to(end_weights @ ends[0][:, front:], (count, sums.size))
        jacobians, hessians = self._links(z).derivatives(steps, jnp.hstack([link_weights, of_sums]))
        unread = (self._read.start, front - self._read.stop)
        jacobians = jnp.pad(jacobians, ((0, 0), (0, 0), unread))
        arriving = np.eye(rows, front) * (np.arange(front) < self._carried)
        return ChainDerivatives(
            jacobians[:, :rows] - arriving,
            jacobians[:, rows:],
            jnp.pad(hessians, ((0, 0), unread, unread)),
            *ends,
            node_size=size,
            link_equalities=self.link_rows[0],
            objectives=self.scales.objectives.size,
            end_equalities=self.end_equalities,
        )

    def split_outputs(self, outputs: Outputs) -> tuple[Float[Array, "links rows"], Vector]:
        count, objectives = self.control.intervals, self.scales.objectives.size
        return split_outputs(outputs, count, self.link_rows, objectives, self.end_equalities)

    def output_scales(self) -> Evaluation:
        """Only the objectives keep the user's units."""
        model, links, (equalities, inequalities) = (
            self.model,
            self.control.intervals,
            self.link_rows,
        )
        objectives, stated_eq, stated_ineq = self.sizes.finish
        exact, count = sum(each.equals is not None for each in model.resources), model.state_count
        natural = self.control.node_rows - self.control.value_rows
        equalities = links * equalities + stated_eq.size + exact + natural * model.control_count
        equalities += count * (1 + model.is_periodic) + self.node_sizes[1]
        inequalities = links * inequalities + stated_ineq.size + len(model.resources) - exact
        inequalities += (count + 1) * self.bounds_multipliers
        if self.goal is not None:
            objectives, inequalities = (
                self.goal.scale(objectives),
                inequalities + self.goal.limits.size,
            )
        return Evaluation(objectives, jnp.ones(equalities), jnp.ones(inequalities))

    @property
    def _carried(self) -> int:
        return sum(self.node_sizes[:2])

    @property
    def _damps_chatter(self) -> bool:
        return isinstance(self.control, Segments)

    @property
    def _sum_count(self) -> int:
        return self.model.integral_count + len(self.model.resources) + self._damps_chatter

    @property
    def link_rows(self) -> tuple[int, int]:
        joints = (self.control.node_rows - self.control.value_rows) * self.model.control_count
        path = (self.flow.parts + 1) * self.sizes.path.size
        equalities, inequalities = _rates.row_counts(self.model, self.control)
        equalities += self.intervals.crossing is not None
        return (
            self._carried + joints + equalities + _stays.EQUALITIES * self.moves_stays,
            path + self.control.free_knots + inequalities + _stays.INEQUALITIES * self.moves_stays,
        )

    @property
    def end_equalities(self) -> int:
        return self.scales.equalities.size - self.control.intervals * self.link_rows[0]

    @property
    def _read(self) -> slice:
        """The places in a front that a link reads."""
        size = sum(self.node_sizes)
        reads_next = self.control.is_continuous or self.model.rate_limits is not None
        skipped = self._carried + self.node_sizes[2] * (not reads_next)
        return slice(skipped, 2 * size + self.model.free_count + _rates.wrap_count(self.model))

    def _with_whole(self, values: Array, whole: Array) -> Array:
        assert self.model.switching is not None
        return jnp.where(self.model.switching.mask(whole.shape[-1]), whole, values)

    def _free(self, border: Vector) -> Vector:
        lower, upper = self.model.free_bounds
        return jnp.where(lower == upper, lower, border[: lower.size] * self.sizes.free)

    def _control_node(self, node: Node) -> Array:
        lower, upper = self.control.value_bounds(self.model.control_bounds)
        rows = node.control.reshape(*node.control.shape[:-1], self.control.node_rows, -1)
        is_value = np.arange(self.control.node_rows)[:, None] < self.control.value_rows
        return jnp.where((lower == upper) & is_value, lower, rows * self.sizes.control)

    def _recall(self, memory: Memory) -> tuple[Counts, Vector]:
        groups = group_shape(self.control.intervals)[0]
        return Counts(*memory[: 3 * groups].reshape(3, groups)), memory[3 * groups : -1]

    def _links(self, z: Point) -> Links:
        def fewest(inputs: Vector, interval: Interval) -> Float[Array, ""]:
            node, _, piece, free = self._piece(inputs, interval)
            return self.flow.fewest_steps(node.state * self.sizes.state, piece, free)

        inputs, rows = (
            fronts_of(*self.split(z))[:, self._read],
            sum(self.link_rows) + self._sum_count,
        )
        return Links(
            self._link,
            fewest,
            self.flow,
            inputs,
            self.intervals,
            self.intervals.is_empty,
            rows,
            self.resolution,
        )

    def _piece(self, inputs: Vector, interval: Interval) -> tuple[Node, Node, Piece, Vector]:
        size = sum(self.node_sizes)
        front = jnp.pad(inputs, (self._read.start, 0))
        following, node = self.node(front[:size]), self.node(front[size : 2 * size])
        free = self._free(front[2 * size :])
        node = node._replace(state=self._settled(node.state, interval))
        knots, own = self._knots(node, following, interval), self._control_node(node)
        if interval.stay is not None:
            own = self._with_whole(own, interval.stay.values)
        coefficients = self.control.piece(own, self._control_node(following))
        return (
            node,
            following,
            take(pieces_of(self.model, knots, free, coefficients[None]), 0),
            free,
        )

    def _knots(self, node: Node, following: Node, interval: Interval) -> Vector:
        if not self.moves_knots:
            return interval.rest
        return interval.rest + interval.reach * jnp.concatenate([node.shift, following.shift])

    def _limit_rows(self, inputs: Vector, interval: Interval) -> list[tuple[Vector, Vector]]:
        """The equalities and inequalities of rate limits, stays in a mode, and crossings."""
        model, (node, following, piece, free), rows = self.model, self._piece(inputs, interval), []
        if model.rate_limits is not None:
            wrap, value = (
                inputs[inputs.size - _rates.wrap_count(model) :],
                self._control_node(following)[0],
            )
            rows.append(
                _rates.link_rows(model, piece, interval.rest, value, wrap, self.sizes.control)
            )
        if self.moves_stays and interval.stay is not None:
            places = (interval.rest, self._knots(node, following, interval))
            timings = (node.timing, following.timing)
            rows.append(_stays.link_rows(model, interval.stay, places, timings, free))
        if interval.crossing is not None:
            x = node.state * self.sizes.state
            rows.append((crossing_row(self.flow, interval.crossing, piece, x, free), jnp.zeros(0)))
        return rows

    def _settled(self, state: Vector, interval: Interval) -> Vector:
        """The state, at the first knot with its given value but still with its own derivative.

        A start often lies on a root's zero or on a switch, where rounding would pick the side.
        """
        model = self.model
        is_sharp = model.switch_count("events") or ROOT in model.path_kinds
        if model.is_periodic or not (is_sharp and model.has_given_start):
            return state
        given = model.initial_state(jnp.zeros(model.free_count)) / self.sizes.state
        is_first = (interval.rest[0] == 0) & (interval.reach[0] == 0)
        return jnp.where(is_first, frozen(given) + (state - frozen(state)), state)

    def _link(self, flow: Flow, inputs: Vector, interval: Interval) -> Vector:
        """The state reached, other equalities, inequalities, and increments to the sums."""
        node, following, piece, free = self._piece(inputs, interval)
        sizes = self.sizes

        def cross(state: Vector) -> tuple[Vector, tuple[Array, Vector]]:
            end, integrals, later = flow.cross(state * sizes.state, piece, free)
            return end / sizes.state, (later, integrals)

        if self.bounds_multipliers:
            columns = node.transition.reshape(node.state.size, -1)
            (end, (later, integrals)), (moved, _) = push_all(cross, node.state, columns)
            rows = [end, moved.ravel()]
        else:
            end, (later, integrals) = cross(node.state)
            rows = [end]
        joints = self.control.joints(self._control_node(node), self._control_node(following))
        limits = self._limit_rows(inputs, interval)
        rows += [(joints / sizes.control).ravel(), *(each[0] for each in limits)]
        if sizes.path.size:
            path = flow.path(node.state * sizes.state, later, piece, free) + interval.margins
            rows.append(jnp.where(jnp.isfinite(interval.margins), path / sizes.path, -1.0).ravel())
        horizon = self.model.horizon(free)
        if self.control.free_knots:
            rows.append(-piece.width[None] / horizon)
        rows += [
            *(each[1] for each in limits),
            integrals / sizes.integral,
            flow.resource_use(piece) / (horizon * self.resource_scale),
        ]
        if self._damps_chatter:
            rows.append(jnp.sum((piece.coefficients[1] / sizes.control) ** 2, keepdims=True))
        return joined(*rows)

    @property
    def resource_scale(self) -> Vector:
        scales = [self.sizes.control[each.index] ** each.power for each in self.model.resources]
        return jnp.asarray(scales, float)

    def _end_inputs(self, z: Point, sums: Vector) -> Vector:
        nodes, border = self.split(z)
        return jnp.concatenate([nodes[-1], nodes[0], border, sums])

    def _assemble(self, z: Point, links: Float[Array, "links rows"]) -> tuple[Evaluation, Vector]:
        equalities, inequalities, increments = jnp.split(links, np.cumsum(self.link_rows), axis=1)
        sums = jnp.sum(increments, axis=0)
        ends = self._ends(self._end_inputs(z, sums))
        joints = self.link_rows[0] - self._carried
        equalities -= jnp.pad(self.split(z)[0][1:, : self._carried], ((0, 0), (0, joints)))
        equalities, inequalities = (
            jnp.append(equalities, ends.equalities),
            jnp.append(inequalities, ends.inequalities),
        )
        return Evaluation(ends.objectives, equalities, inequalities), sums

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
            border[-model.state_count :]
            if model.is_periodic
            else model.initial_state(free) / sizes.state
        )
        natural = self.control.end_conditions(self._control_node(first), self._control_node(last))
        equalities = [
            stated_eq / sizes.finish.equalities,
            resource_eq,
            start - first.state,
            (natural / sizes.control).ravel(),
        ]
        inequalities = [stated_ineq / sizes.finish.inequalities, resource_ineq]
        if model.is_periodic:
            equalities.append(last.state - start)
            if model.max_multiplier is not None:
                equalities.append(first.transition - jnp.eye(start.size).ravel())
                limit = model.max_multiplier * (1 - by_precision(1e-6, 1e-3))
                inequalities.append(stability_rows(last.transition.reshape(start.size, -1), limit))
        if self.goal is not None:
            objectives, limits = self.goal(objectives)
            inequalities.append(limits)
        return Evaluation(objectives, joined(*equalities), joined(*inequalities))
