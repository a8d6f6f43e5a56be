"""What shooting and collocation share: variables at the knots, and a stage for each interval."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import Vector, by_precision, joined, take
from ...controls._classes import Control, Segments
from ...integration._flow import ControlInterval, Flow, intervals_of
from ...model._function import count_of
from ...model._model import Evaluation, Model
from ...model.features import _dwell, _rates
from ...model.features._orbit import stability_rows
from ...model.features._projection import resource_rows
from ...nlp._blocks import Block
from ...nlp._derivatives import Outputs, jacobian_and_hessian
from ...nlp._riccati import ChainLayout
from .._goal import Goal
from .._program import Memory, Point, Program
from .._scales import Scales
from .._trajectory import Grid, Trajectory
from . import _rows
from ._crossings import Crossing, crossing_row

# The weight of squared slopes in the cost of a default control. It is far too small to move
# the cost, and stops chatter on singular arcs, where the cost itself is all but flat.
_CHATTER_WEIGHT = 1e-7
# That weight is of the cost's scale, unless this is more than so many times the cost.
_CHATTER_RANGE = 100.0
# Above this many inputs, forward-over-reverse beats forward-over-forward. But it lets a NaN out of
# a branch that is not taken, so where there are branches it must win by far more.
_MOST_FORWARD_INPUTS, _MOST_IF_BRANCHING = 4, 14


class Knot(NamedTuple):
    """The scaled variables at one knot. `transition` is there only to bound the multipliers,
    and `timing` to move the switches of integer controls.
    """

    state: Vector
    transition: Vector
    control: Vector
    shift: Vector
    timing: Vector


class Inputs(NamedTuple):
    """What a stage reads."""

    knot: Knot
    following: Knot
    shared: Vector


class Stage(NamedTuple):
    """What is fixed about each interval: where its knots rest, and how far a shift moves them."""

    rest: Float[Array, "*intervals 2"]
    reach: Float[Array, "*intervals 2"]
    margins: Float[Array, "*intervals parts+1 rows"]
    dwell: _dwell.Dwell | None
    crossing: Crossing | None

    @property
    def is_empty(self) -> Bool[Array, "*intervals"]:
        return (self.rest[..., 0] == self.rest[..., 1]) & jnp.all(self.reach == 0, axis=-1)


class Samples(NamedTuple):
    """A verified trajectory, cut into even stretches of each part, with one place within each."""

    edges: Float[Array, "intervals stretches+1"]  # positions across the interval
    phases: Float[Array, "intervals stretches"]  # how far into its stretch each place lies
    starts: Float[Array, "intervals stretches states"]
    states: Float[Array, "intervals stretches states"]  # at the places


class StagedProgram(Program):
    """`z` holds a `Knot` for each knot, then the free values and, if periodic, the first values
    of rate-limited controls and the initial state. A subclass may add variables of its own.

    A stage gives the state that it reaches, other equalities, inequalities, and increments to
    some sums. The memory ends with those sums, and the work done on the points that led here.
    """

    flow: Flow
    control: Control
    sizes: Scales
    stages: Stage
    goal: Goal | None
    moves_knots: bool = eqx.field(static=True)
    lower: Point
    upper: Point
    scales: Evaluation

    @abc.abstractmethod
    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        """The outputs on the memory's discretisation, fit for `jax.grad`."""

    @abc.abstractmethod
    def sampled(self, z: Point, memory: Memory, split: int) -> tuple[Array, Vector]:
        """The state where the stretches meet, with each part `split` evenly, and the integrals."""

    @abc.abstractmethod
    def costates(
        self, z: Point, memory: Memory, weights: Outputs, duals: Any, samples: Samples
    ) -> Float[Array, "intervals stretches states"]:
        """The costate at the samples' places, for the Lagrangian of these `weights`."""

    def for_exact_hessians(self, memory: Memory) -> Memory:
        return memory

    def most_steps_used(self, memory: Memory) -> Int[Array, ""]:
        """The integration steps in any one part of an interval."""
        return jnp.zeros((), int)

    @property
    def model(self) -> Model:
        return self.flow.model

    @property
    def used(self) -> Int[Array, ""] | None:
        """How many stages count, if the others may be skipped."""
        return None

    @property
    def inner_size(self) -> int:
        """How many variables lie within the intervals. Each has an equation that fixes it."""
        return 0

    @property
    def bounds_multipliers(self) -> bool:
        return self.model.max_multiplier is not None

    @property
    def moves_stays(self) -> bool:
        return self.moves_knots and self.model.switching is not None

    @property
    def knot_sizes(self) -> tuple[int, ...]:
        states = self.model.state_count
        controls = self.control.node_rows * self.model.control_count
        moves = int(self.moves_knots), _dwell.TIMING * self.moves_stays
        return states, states**2 * self.bounds_multipliers, controls, *moves

    @property
    def layout(self) -> ChainLayout:
        model, control, count = self.model, self.control, self.model.state_count
        joints = (control.node_rows - control.value_rows) * model.control_count
        equalities, inequalities = _rates.row_counts(model, control)
        equalities += self._carried + joints + (self.stages.crossing is not None)
        inequalities += (self.flow.parts + 1) * self.sizes.path.size + control.free_knots
        at_ends = self.sizes.finish.equalities.size + self._exact_resources + joints
        return ChainLayout(
            stages=control.intervals,
            knot_size=sum(self.knot_sizes),
            global_size=model.free_count + _rates.wrap_count(model) + count * model.is_periodic,
            objectives=self.sizes.finish.objectives.size if self.goal is None else 1,
            stage_equalities=equalities + _dwell.EQUALITIES * self.moves_stays,
            stage_inequalities=inequalities + _dwell.INEQUALITIES * self.moves_stays,
            boundary_equalities=at_ends + count * model.is_periodic + self._carried,
            eliminated=self.inner_size,
        )

    @property
    def resource_scale(self) -> Vector:
        scales = [self.sizes.control[each.index] ** each.power for each in self.model.resources]
        return jnp.asarray(scales, float)

    def knot(self, vector: Array) -> Knot:
        return Knot(*jnp.split(vector, np.cumsum(self.knot_sizes)[:-1], axis=-1))

    def trajectory(self, z: Point) -> Trajectory:
        knots, shared = self.layout.split_variables(z)
        knot = self.knot(knots)
        rest, reach = (jnp.append(side[:, 0], side[-1, 1]) for side in self.stages[:2])
        grid: Grid = rest + reach * jnp.sum(knot.shift, axis=1)
        values, states = self.control.values(self._control_node(knot)), knot.state
        if self.stages.dwell is not None:
            whole = jnp.repeat(self.stages.dwell.values, self.control.value_rows, axis=0)
            values = self._with_whole(values, whole)
        if self.used is not None:
            states = states[jnp.minimum(np.arange(len(grid)), self.used)]
        return Trajectory(grid, values, self._free(shared), states * self.sizes.state)

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def output_scales(self) -> Evaluation:
        """Only the objectives keep the user's units."""
        model, layout, (objectives, _, stated) = self.model, self.layout, self.sizes.finish
        inequalities = layout.stages * layout.stage_inequalities + stated.size
        inequalities += len(model.resources) - self._exact_resources
        inequalities += (model.state_count + 1) * self.bounds_multipliers
        if self.goal is not None:
            objectives = self.goal.scale(objectives)
            inequalities += self.goal.limits.size
        equalities = layout.eliminated_rows.stop - layout.objectives
        return Evaluation(objectives, jnp.ones(equalities), jnp.ones(inequalities))

    @property
    def _has_kinked_constraints(self) -> bool:
        return self.model.has_kinked_dynamics

    @property
    def _elasticities(self) -> Vector:
        return _rows.elasticities(self)

    def _stated_multipliers(self, multipliers: Vector) -> Vector:
        return _rows.stated_multipliers(self, multipliers)

    @property
    def _carried(self) -> int:
        return sum(self.knot_sizes[:2])

    @property
    def _exact_resources(self) -> int:
        return sum(each.equals is not None for each in self.model.resources)

    @property
    def _damps_chatter(self) -> bool:
        return isinstance(self.control, Segments)

    @property
    def _sum_count(self) -> int:
        return self.model.integral_count + len(self.model.resources) + self._damps_chatter

    @property
    def _read(self) -> slice:
        """Those of a stage's inputs that its rows read, beside the state that it must reach."""
        size = sum(self.knot_sizes)
        reads_next = self.control.is_continuous or self.model.rate_limits is not None
        skipped = self._carried + self.knot_sizes[2] * (not reads_next)
        return slice(skipped, 2 * size + self.model.free_count + _rates.wrap_count(self.model))

    def _sums_in(self, memory: Memory) -> Vector:
        return memory[memory.size - 1 - self._sum_count : -1]

    def _with_whole(self, values: Array, whole: Array) -> Array:
        assert self.model.switching is not None
        return jnp.where(self.model.switching.mask(whole.shape[-1]), whole, values)

    def _free(self, shared: Vector) -> Vector:
        lower, upper = self.model.free_bounds
        return jnp.where(lower == upper, lower, shared[: lower.size] * self.sizes.free)

    def _control_node(self, knot: Knot) -> Array:
        lower, upper = self.control.value_bounds(self.model.control_bounds)
        shape = (*knot.control.shape[:-1], self.control.node_rows, self.model.control_count)
        is_value = np.arange(self.control.node_rows)[:, None] < self.control.value_rows
        rows = knot.control.reshape(shape) * self.sizes.control
        return jnp.where((lower == upper) & is_value, lower, rows)

    def _named(self, read: Vector, has_state: bool = True) -> Inputs:
        """What a stage reads, with zeros for the rest. Its own state may be left out too."""
        sizes, count = self.knot_sizes, len(self.knot_sizes)
        is_read = [
            *(np.cumsum(sizes) > self._read.start),
            *[has_state] * 2,
            *[True] * (count - 2),
        ]
        # One split, since its transpose is one concatenation.
        parts = jnp.split(read, np.cumsum(np.multiply(sizes * 2, is_read)))
        fields = [
            part if part.size else jnp.zeros(size)
            for part, size in zip(parts, sizes * 2, strict=False)
        ]
        return Inputs(Knot(*fields[count:]), Knot(*fields[:count]), parts[-1])

    def _interval(self, inputs: Inputs, stage: Stage) -> tuple[ControlInterval, Vector]:
        """The interval's control, and the free values."""
        knot, following, shared = inputs
        free, own = self._free(shared), self._control_node(knot)
        if isinstance(self.control, Segments):
            # An empty interval's variables rest at zero, where the model may give NaN.
            usable = jnp.clip(self.sizes.control / 2, *self.model.control_bounds)
            own = jnp.where(stage.is_empty, usable, own)
        if stage.dwell is not None:
            own = self._with_whole(own, stage.dwell.values)
        coefficients = self.control.on_interval(own, self._control_node(following))
        ends = self._ends_of(knot, following, stage)
        return take(intervals_of(self.model, ends, free, coefficients[None]), 0), free

    def _ends_of(self, knot: Knot, following: Knot, stage: Stage) -> Vector:
        if not self.moves_knots:
            return stage.rest
        return stage.rest + stage.reach * jnp.concatenate([knot.shift, following.shift])

    def _limit_rows(self, inputs: Inputs, stage: Stage) -> list[tuple[Vector, Vector]]:
        """The equalities and inequalities of rate limits, stays in a mode, and crossings."""
        model, (interval, free), rows = self.model, self._interval(inputs, stage), []
        knot, following, shared = inputs
        if model.rate_limits is not None:
            wrap = shared[model.free_count :]
            value, scale = self._control_node(following)[0], self.sizes.control
            rows.append(_rates.stage_rows(model, interval, stage.rest, value, wrap, scale))
        if self.moves_stays and stage.dwell is not None:
            places = (stage.rest, self._ends_of(knot, following, stage))
            timings = (knot.timing, following.timing)
            rows.append(_dwell.stage_rows(model, stage.dwell, places, timings, free))
        if stage.crossing is not None:
            x = knot.state * self.sizes.state
            rows.append((crossing_row(self.flow, stage.crossing, interval, x, free), jnp.zeros(0)))
        return rows

    def _path_rows(self, path: Array, margins: Array) -> Array:
        return jnp.where(jnp.isfinite(margins), (path + margins) / self.sizes.path, -1.0)

    def _stage_rows(
        self, inputs: Inputs, stage: Stage, arrival: Vector, path: Any, integrals: Vector
    ) -> Vector:
        """All that a stage gives, from what its integration or its collocation gives."""
        (interval, free), sizes = self._interval(inputs, stage), self.sizes
        joints = self.control.joints(*map(self._control_node, inputs[:2]))
        limits, horizon = self._limit_rows(inputs, stage), self.model.horizon(free)
        return joined(
            arrival,
            joints / sizes.control,
            *(each[0] for each in limits),
            path,
            *[-interval.width / horizon] * self.control.free_knots,
            *(each[1] for each in limits),
            integrals / sizes.integral,
            self.flow.resource_use(interval) / (horizon * self.resource_scale),
            *[jnp.sum((interval.coefficients[-1] / sizes.control) ** 2)] * self._damps_chatter,
        )

    def _assemble(
        self, z: Point, stages: Float[Array, "stages rows"], defects: Any = ()
    ) -> tuple[Evaluation, Vector]:
        """The outputs, and the sums."""
        layout = self.layout
        equalities, inequalities, increments = jnp.split(
            stages, [layout.stage_equalities, layout.stage_rows], axis=1
        )
        reached = layout.split_variables(z)[0][1:, : self._carried]
        equalities -= jnp.pad(reached, ((0, 0), (0, layout.stage_equalities - self._carried)))
        if self.used is not None:
            is_used = np.arange(layout.stages)[:, None] < self.used
            equalities = jnp.where(is_used, equalities, 0.0)
            inequalities = jnp.where(is_used, inequalities, -1.0)
        sums = jnp.sum(increments, axis=0)
        ends = self._boundary(layout.boundary_inputs(z, sums, self.used))
        equalities = joined(equalities, ends.equalities, jnp.asarray(defects))
        return Evaluation(
            ends.objectives, equalities, joined(inequalities, ends.inequalities)
        ), sums

    def _boundary_derivatives(
        self, z: Point, memory: Memory, weights: Outputs
    ) -> tuple[Block, Float[Array, "stages rows"]]:
        """The boundary's, and the weights that follow for all that each stage gives."""

        def scaled(inputs: Vector) -> Vector:
            objectives, *constraints = self._boundary(inputs)
            return jnp.concatenate([objectives / self.scales.objectives, *constraints])

        layout = self.layout
        of_stages, own = layout.split_outputs(weights)
        inputs = layout.boundary_inputs(z, self._sums_in(memory), self.used)
        block = Block(*jacobian_and_hessian(scaled, inputs, own))
        of_sums = jnp.tile(own @ block.jacobian[:, layout.width :], (layout.stages, 1))
        return block, jnp.hstack([of_stages, of_sums])

    def _boundary(self, inputs: Vector) -> Evaluation:
        """Each kind of row starts with the user's own, then has those of the resources."""
        model, sizes, layout = self.model, self.sizes, self.layout
        counts = [layout.knot_size] * 2 + [layout.global_size, model.integral_count]
        last, first, shared, integrals, means, slopes = jnp.split(
            inputs, np.cumsum([*counts, len(model.resources)])
        )
        last, first, free = self.knot(last), self.knot(first), self._free(shared)
        objectives, stated_eq, stated_ineq = model.finish(
            last.state * sizes.state, integrals * sizes.integral, free
        )
        size = jnp.clip(
            _CHATTER_RANGE * sizes.cost / sizes.finish.objectives, _CHATTER_RANGE**-2, 1
        )
        objectives += _CHATTER_WEIGHT * size * sizes.finish.objectives * jnp.sum(slopes)
        resource_eq, resource_ineq = resource_rows(model.resources, means, self.resource_scale)
        start = (
            shared[-model.state_count :]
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


def suits_forward_mode(model: Model, inputs: int) -> bool:
    """Reverse mode cannot cross the `while` loop that locates events. Nor can its own loop
    carry the tangents that a limit on the multipliers needs.
    """
    if model.switch_count("events") or model.max_multiplier is not None:
        return True
    functions = [each for regime in model.regimes for each in regime.functions]
    has_branches = count_of("branches", functions) or len(model.regimes) > 1 or model.has_junctions
    return inputs <= (_MOST_IF_BRANCHING if has_branches else _MOST_FORWARD_INPUTS)
