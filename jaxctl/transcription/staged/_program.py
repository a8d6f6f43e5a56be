"""The nonlinear program that multiple shooting and collocation share.

    minimise    phi(w_N, p, s)
    subject to  x_{k+1} = F_k(w_k, w_{k+1}, p),
                h_k(w_k, w_{k+1}, p) = 0,  g_k(w_k, w_{k+1}, p) <= 0,
                h(w_0, w_N, p, s) = 0,  g(w_0, w_N, p, s) <= 0,  s = sum_k l_k(w_k, w_{k+1}, p).

Here w_k holds the state x_k and the other variables at knot k, and p the global variables. The two
transcriptions differ in how they get F_k and l_k. See Bock and Plitt, "A multiple shooting
algorithm for direct solution of optimal control problems", 1984. `_records.py` names each part.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import Vector, flattened, joined, take, total_size, unflattened
from ...controls._classes import Control, Segments
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._interval import ControlInterval, intervals_of
from ...model._model import Evaluation
from ...model.features.limits._limit import BoundaryInputs, StageInputs
from ...nlp._blocks import Block
from ...nlp._derivatives import Outputs, jacobian_and_hessian
from .._goal import Goal
from .._program import Memory, Point, Program
from .._scales import Scales
from .._trajectory import Trajectory
from ._crossings import crossing_row
from ._layout import StagedLayout
from ._memory import StagedMemory
from ._records import (
    BoundaryEqualities,
    BoundaryInequalities,
    BoundaryRows,
    Globals,
    Knot,
    Samples,
    Stage,
    StageEqualities,
    StageInequalities,
    StageRows,
    Sums,
)

# A default control's squared slopes enter the cost with this weight. It is far too small to move
# the cost, but stops chatter on singular arcs, where the cost itself is almost flat.
_CHATTER_WEIGHT = 1e-7
# That weight is relative to the cost's scale, unless the scale exceeds this many times the cost.
_CHATTER_RANGE = 100.0


Inputs = tuple[Knot, Knot, Globals]


class StagedProgram(Program):
    """`z` holds a `Knot` for each knot, then the `Globals`, then any variables of a subclass."""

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
    def model(self) -> DynamicModel:
        return self.flow.model

    @property
    def used(self) -> Int[Array, ""] | None:
        """How many stages count, if the others may be skipped."""
        return None

    @property
    def layout(self) -> StagedLayout:
        has_crossings = self.stages.crossing is not None
        return StagedLayout.of(
            self.flow, self.control, self.sizes, self.goal, self.moves_knots, has_crossings
        )

    def with_model(self, model: DynamicModel) -> Self:
        return dataclasses.replace(self, flow=self.flow.with_model(model))

    def at_each_case(self, function: Callable[[Any, Point], Any], z: Point) -> Any:
        """`function(program, z)` for each case, of which it has one."""
        return function(self, z)

    def trajectory(self, z: Point) -> Trajectory:
        knots, shared = self.layout.variables(z)
        rest, reach = (jnp.append(side[:, 0], side[-1, 1]) for side in self.stages[:2])
        grid = rest + reach * jnp.sum(knots.shift, axis=1)
        values = self._with_fixed(self.control.values(self._control_node(knots)), self.stages)
        states = knots.state
        if self.used is not None:
            states = states[jnp.minimum(np.arange(len(grid)), self.used)]
        return Trajectory(grid, values, self._free(shared), states * self.sizes.state)

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def output_scales(self) -> Evaluation:
        """Only the objectives keep the user's units."""
        layout, objectives = self.layout, self.sizes.finish.objectives
        equalities, inequalities = (
            layout.stages * total_size(stage) + total_size(boundary)
            for stage, boundary in zip(layout.stage[:2], layout.boundary[1:], strict=True)
        )
        objectives = objectives if self.goal is None else self.goal.scale(objectives)
        return Evaluation(objectives, jnp.ones(equalities + layout.inner), jnp.ones(inequalities))

    def path_multipliers(self, rows: StageRows) -> Float[Array, "stages parts+1 rows"]:
        """From the multipliers of the stages' rows, with zero for a sample that is switched off."""
        margins = self.stages.margins
        return jnp.where(jnp.isfinite(margins), rows.inequalities.path.reshape(margins.shape), 0.0)

    @property
    def _has_kinked_constraints(self) -> bool:
        return self.model.has_kinked_dynamics

    @property
    def _elasticities(self) -> Vector:
        return self.layout.elasticities(self.model)

    def _stated_multipliers(self, multipliers: Vector) -> Vector:
        """Each path constraint's summed multipliers, then the final rows', in their own units."""
        layout, (_, eq, ineq) = self.layout, self.sizes.finish
        stages, boundary = layout.outputs(joined(np.zeros(layout.boundary.objectives), multipliers))
        path = jnp.sum(self.path_multipliers(stages), axis=(0, 1)) / self.sizes.path
        return joined(path, boundary.equalities.stated / eq, boundary.inequalities.stated / ineq)

    def _opened(self, memory: Memory) -> StagedMemory:
        return StagedMemory.opened(memory, self.layout.sum_count)

    def _free(self, shared: Globals) -> Vector:
        lower, upper = self.model.free_bounds
        return jnp.where(lower == upper, lower, shared.free * self.sizes.free)

    def _control_node(self, knot: Knot) -> Array:
        lower, upper = self.control.value_bounds(self.model.control_bounds)
        shape = (*knot.control.shape[:-1], self.control.node_rows, self.model.control_count)
        is_value = np.arange(self.control.node_rows)[:, None] < self.control.value_rows
        rows = knot.control.reshape(shape) * self.sizes.control
        return jnp.where((lower == upper) & is_value, lower, rows)

    def _with_fixed(self, values: Array, stage: Stage) -> Array:
        for limit, data in zip(self.model.limits, stage.limits, strict=True):
            values = limit.with_fixed_controls(values, data)
        return values

    def _interval(self, inputs: Inputs, stage: Stage) -> tuple[ControlInterval, Vector]:
        """The stage's control, and the free values."""
        knot, following, shared = inputs
        free, own = self._free(shared), self._control_node(knot)
        if isinstance(self.control, Segments):
            # An empty interval's variables rest at zero, where the model may give NaN.
            usable = jnp.clip(self.sizes.control / 2, *self.model.control_bounds)
            own = jnp.where(stage.is_empty, usable, own)
        terms = self.control.on_interval(
            self._with_fixed(own, stage), self._control_node(following)
        )
        ends = self._ends_of(knot, following, stage)
        return take(intervals_of(self.model, ends, free, terms[None]), 0), free

    def _ends_of(self, knot: Knot, following: Knot, stage: Stage) -> Vector:
        if not self.moves_knots:
            return stage.rest
        return stage.rest + stage.reach * jnp.concatenate([knot.shift, following.shift])

    def _path_rows(self, path: Array, margins: Array) -> Array:
        return jnp.where(jnp.isfinite(margins), (path + margins) / self.sizes.path, -1.0)

    def _stage_rows(
        self, inputs: Inputs, stage: Stage, arrival: Vector, path: Any, integrals: Vector
    ) -> StageRows:
        """A stage's rows, from the results of its integration or collocation."""
        (knot, following, shared), model, sizes = inputs, self.model, self.sizes
        (interval, free), nodes = self._interval(inputs, stage), map(self._control_node, inputs[:2])
        own, next_node = nodes
        common = (interval, free, stage.rest, self._ends_of(knot, following, stage), next_node[0])
        common += (sizes.control, partial(self.flow.quadrature, interval))
        parts = zip(
            model.limits, stage.limits, knot.limits, following.limits, shared.limits, strict=True
        )
        limits = [limit.stage_rows(model, StageInputs(*common, *rest)) for limit, *rest in parts]
        crossing = width = slopes = jnp.zeros(0)
        if stage.crossing is not None:
            x = knot.state * sizes.state
            crossing = crossing_row(self.flow, stage.crossing, interval, x, free)
        if self.control.free_knots:
            width = -interval.width / model.horizon(free)
        if isinstance(self.control, Segments):
            slopes = jnp.sum((interval.coefficients[-1] / sizes.control) ** 2)
        joints = self.control.joints(own, next_node) / sizes.control
        return StageRows(
            StageEqualities(arrival, joints, tuple(each.equalities for each in limits), crossing),
            StageInequalities(path, width, tuple(each.inequalities for each in limits)),
            Sums(integrals / sizes.integral, tuple(each.sums for each in limits), slopes),
        )

    def _boundary_rows(self, last: Knot, first: Knot, shared: Globals, sums: Sums) -> BoundaryRows:
        model, sizes, free = self.model, self.sizes, self._free(shared)
        objectives, eq, ineq = model.finish(
            last.state * sizes.state, sums.integrals * sizes.integral, free
        )
        pairs = zip(model.limits, self.stages.limits, strict=True)
        objectives += model.as_objective(sum(each.stage_cost(data) for each, data in pairs), free)
        size = jnp.clip(
            _CHATTER_RANGE * sizes.cost / sizes.finish.objectives, _CHATTER_RANGE**-2, 1
        )
        objectives += _CHATTER_WEIGHT * size * sizes.finish.objectives * jnp.sum(sums.slopes)
        objectives, goal = (
            (objectives, jnp.zeros(0)) if self.goal is None else self.goal(objectives)
        )
        limits = [
            limit.boundary_rows(
                BoundaryInputs(own, sizes.control, first.transition, last.transition)
            )
            for limit, own in zip(model.limits, sums.limits, strict=True)
        ]
        start = model.boundary.start(model, free, shared.start, sizes.state)
        natural = self.control.end_conditions(self._control_node(first), self._control_node(last))
        equalities = BoundaryEqualities(
            stated=eq / sizes.finish.equalities,
            limits=tuple(each.equalities for each in limits),
            start=start - first.state,
            natural=natural / sizes.control,
            closure=model.boundary.closure_rows(last.state, start),
        )
        inequalities = BoundaryInequalities(
            ineq / sizes.finish.inequalities, tuple(each.inequalities for each in limits), goal
        )
        return BoundaryRows(objectives, equalities, inequalities)

    def _boundary(self, inputs: Vector) -> Evaluation:
        layout = self.layout
        named = unflattened((layout.knot, layout.knot, layout.shared, layout.stage.sums), inputs)
        return Evaluation(*map(flattened, self._boundary_rows(*named)))

    def _assemble(
        self, z: Point, stages: Float[Array, "stages rows"], defects: Any = ()
    ) -> tuple[Evaluation, Vector]:
        """The outputs, and the sums."""
        layout, chain = self.layout, self.layout.chain
        equalities, inequalities, terms = unflattened(tuple(map(total_size, layout.stage)), stages)
        reached = chain.split_variables(z)[0][1:, : layout.carried]
        equalities -= jnp.pad(reached, ((0, 0), (0, chain.stage_equalities - layout.carried)))
        if self.used is not None:
            is_used = np.arange(layout.stages)[:, None] < self.used
            equalities = jnp.where(is_used, equalities, 0.0)
            inequalities = jnp.where(is_used, inequalities, -1.0)
        sums = jnp.sum(terms, axis=0)
        ends = self._boundary(chain.boundary_inputs(z, sums, self.used))
        equalities = joined(equalities, ends.equalities, jnp.asarray(defects))
        return Evaluation(
            ends.objectives, equalities, joined(inequalities, ends.inequalities)
        ), sums

    def _boundary_derivatives(
        self, z: Point, memory: Memory, weights: Outputs
    ) -> tuple[Block, Float[Array, "stages rows"]]:
        """The boundary's derivatives, and the resulting weights on each stage's rows and sums."""

        def scaled(inputs: Vector) -> Vector:
            objectives, *constraints = self._boundary(inputs)
            return jnp.concatenate([objectives / self.scales.objectives, *constraints])

        layout = self.layout.chain
        of_stages, own = layout.split_outputs(weights)
        inputs = layout.boundary_inputs(z, self._opened(memory).sums, self.used)
        block = Block(*jacobian_and_hessian(scaled, inputs, own))
        of_sums = jnp.tile(own @ block.jacobian[:, layout.width :], (layout.stages, 1))
        return block, jnp.hstack([of_stages, of_sums])
