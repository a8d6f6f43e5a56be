"""A static problem as a Program."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import Scalar, joined, positive_or
from ...compiling._stage import ONCE, kernel
from ...model._function import Function, count_of
from ...model._model import Evaluation, FreeValues, Model
from .._box import Box, hard_bounds, natural_reach
from .._goal import Goal
from .._program import Memory, Point, Program
from .._scales import Scales, finish_scales, scaled_bounds, variable_scale
from .._trajectory import Trajectory
from .._transcription import Accuracy, Resolution, Scaling, Transcription

_PROBES = 8
# Up to so many variables times operations, a whole local solve is compiled as one stage.
_SMALL = 20_000


class StaticProgram(Program):
    model: Model
    box: Box
    lower: Point
    upper: Point
    scales: Evaluation
    goal: Goal | None = None

    @property
    def sizes(self) -> Scales:
        return _scales(self.box.width, self.scales, jnp.ones(self.model.kink_count))

    def free(self, z: Point) -> FreeValues:
        lower, upper = self.model.free_bounds
        return jnp.where(lower == upper, lower, self.box.offset + self.box.width * z)

    def trajectory(self, z: Point, memory: Memory | None = None) -> Trajectory:
        return Trajectory.static(self.free(z))

    def evaluate(self, z: Point) -> Evaluation:
        values = self.model.evaluate(self.free(z))
        if self.goal is None:
            return values
        objective, limits = self.goal(values.objectives)
        return Evaluation(objective, values.equalities, joined(values.inequalities, limits))

    def _stated_multipliers(self, multipliers: Array) -> Array:
        """Those of the final rows, in their own units."""
        return multipliers / joined(*self.scales[1:])

    def objectives(self, z: Point) -> Float[Array, " objectives"]:
        return call_alone(self.model, self.model.ending.cost[0], self.free(z))

    def ordered_constraints(self) -> tuple[Callable[[Point], Float[Array, " rows"]], ...]:
        return tuple(lambda z, block=block: block(self.free(z)) for block in blocks_of(self.model))


def call_alone(model: Model, function: Function, free: FreeValues) -> Float[Array, " rows"]:
    return function(model.ending_inputs(free[:0], free[:0], free), model.smoothing)


def blocks_of(model: Model) -> list[Callable[[FreeValues], Float[Array, " rows"]]]:
    """Each constraint function on its own, as rows that must be `<= 0`, in the user's order."""
    tolerance = 0.0 if model.eq_tolerance is None else model.eq_tolerance
    inequalities = [partial(call_alone, model, function) for function in model.ending.ineq]
    return inequalities + [
        lambda free, function=function: jnp.abs(call_alone(model, function, free)) - tolerance
        for function in model.ending.eq
    ]


def _scales(free: FreeValues, finish: Evaluation, kinks: Array) -> Scales:
    return Scales(free[:0], free[:0], free, free[:0], free[:0], finish, kinks)


def _responses(model: Model, free: FreeValues, scale: FreeValues) -> tuple[Evaluation, Array]:
    return finish_scales(model, (free[:0], free[:0], free), (free[:0], free[:0], scale))[:2]


@kernel(ONCE)
def static_program(model: Model, key: PRNGKeyArray, probe: bool) -> StaticProgram:
    """The Program over the whole box. Without `probe`, no user function is called to scale it."""
    (lower, upper), reach = model.free_bounds, 1.0
    if model.may_be_unbounded and probe:

        def outputs(free: FreeValues) -> tuple[Array, Array]:
            values = joined(*model.evaluate(free))
            return values, jnp.abs(values)

        reach = natural_reach(outputs, lower, upper)
    box = Box.within(lower, upper, reach)
    scales = Evaluation(*(jnp.ones(len(labels)) for labels in model.finish_labels))
    if probe:
        draws = jax.random.uniform(key, (_PROBES, lower.size), float, 0.05, 0.95)
        found = jax.vmap(lambda z: _responses(model, box.offset + box.width * z, box.width)[0])
        scales = jax.tree.map(geometric_mean, found(draws))
    return StaticProgram(model, box, *hard_bounds(lower, upper), scales)


def geometric_mean(sizes: Float[Array, "samples size"]) -> Float[Array, " size"]:
    """Over the sizes that are positive, and 1 if none is."""
    usable = sizes > 0
    total = jnp.sum(jnp.log(jnp.where(usable, sizes, 1.0)), axis=0)
    return positive_or(jnp.exp(total / jnp.maximum(jnp.sum(usable, axis=0), 1)), 1.0)


class StaticTranscription(Transcription):
    model: Model

    @property
    def is_small(self) -> bool:
        return self.model.free_count * count_of("operations", self.model.ending.functions) < _SMALL

    def sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        model, free = self.model, trajectory.free
        scale = variable_scale(jnp.abs(free), *model.free_bounds, self.typical.free, floor)
        outputs = jax.tree.map(lambda size: positive_or(size, 1.0), _responses(model, free, scale))
        return _scales(scale, *outputs)

    def scaling(self, trajectory: Trajectory, sizes: Scales, accuracy: Accuracy) -> Scaling:
        return Scaling(sizes, accuracy.rounding, None)

    def program(self, scaling: Scaling, resolution: Resolution) -> StaticProgram:
        scale, scales, goal = scaling.sizes.free, scaling.sizes.finish, self.goal
        if goal is not None:
            inequalities = joined(scales.inequalities, jnp.ones_like(goal.limits))
            scales = Evaluation(goal.scale(scales.objectives), scales.equalities, inequalities)
        model = self.model.rounded(scaling.rounding * scaling.sizes.kinks)
        bounds = scaled_bounds(*model.free_bounds, scale)
        return StaticProgram(model, Box(jnp.zeros_like(scale), scale), *bounds, scales, goal)

    def point(self, program: StaticProgram, trajectory: Trajectory) -> Point:
        return program.box.scaled(trajectory.free)

    def trajectory(self, program: StaticProgram, z: Point) -> Trajectory:
        return Trajectory.static(jnp.clip(program.free(z), *self.model.free_bounds))
