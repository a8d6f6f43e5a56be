"""A static problem as a Program.

    minimise  f(x)  subject to  h(x) = 0,  g(x) <= 0,  lower <= x <= upper,  x = offset + width * z.

A global search maps the whole range to the unit box. A local solve scales x by its start's size.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import Scalar, Vector, joined, positive_or
from ...compiling._stage import ONCE, kernel
from ...model._function import count_of
from ...model._model import Evaluation, FreeValues
from ...model._static import StaticModel
from .._box import Box, hard_bounds, natural_reach
from .._goal import Goal
from .._multipliers import by_keywords
from .._program import Memory, Point, Program
from .._scales import Scales, finish_scales, geometric_mean, scaled_bounds, variable_scale
from .._trajectory import Trajectory
from .._transcription import Accuracy, Resolution, Scaling, Transcription

_PROBES = 8
# Up to so many variables times operations, a whole local solve is compiled as one stage.
_SMALL = 20_000


class StaticProgram(Program):
    model: StaticModel
    box: Box
    lower: Point
    upper: Point
    scales: Evaluation
    goal: Goal | None = None

    @property
    def sizes(self) -> Scales:
        return _scales(self.box.width, self.scales, jnp.ones(self.model.kink_count))

    def seeds(self) -> None:
        """It has no better points to start from than the middle of its box."""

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

    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        return self.evaluate(z)

    def _stated_multipliers(self, multipliers: Array) -> Array:
        """The multipliers of the constraints, in their own units."""
        return multipliers / joined(*self.scales[1:])

    def objectives(self, z: Point) -> Float[Array, " objectives"]:
        return self.model.objectives(self.free(z))

    def ordered_constraints(self) -> tuple[Callable[[Point], Float[Array, " rows"]], ...]:
        blocks = self.model.constraint_blocks()
        return tuple(lambda z, block=block: block(self.free(z)) for block in blocks)


def _scales(free: FreeValues, finish: Evaluation, kinks: Array) -> Scales:
    return Scales(free[:0], free[:0], free, free[:0], free[:0], finish, kinks)


def _responses(model: StaticModel, free: FreeValues, scale: FreeValues) -> tuple[Evaluation, Array]:
    return finish_scales(model, (free[:0], free[:0], free), (free[:0], free[:0], scale))[:2]


@kernel(ONCE)
def static_program(model: StaticModel, key: PRNGKeyArray, probe: bool) -> StaticProgram:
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


class StaticTranscription(Transcription):
    model: StaticModel

    @property
    def is_small(self) -> bool:
        return self.model.free_count * count_of("operations", self.model.ending.functions) < _SMALL

    def with_model(self, model: StaticModel) -> Self:
        return dataclasses.replace(self, model=model)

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


def static_multipliers(program: StaticProgram, scaled: Vector) -> dict[str, Vector]:
    model, (_, *labels) = program.model, program.model.finish_labels
    values = scaled * program.scales.objectives[0] / joined(*program.scales[1:])
    multipliers = by_keywords([*labels[0], *labels[1]], values)
    if model.eq_tolerance is not None and "eq" in multipliers:
        above, below = jnp.split(multipliers["eq"], 2)
        multipliers["eq"] = above - below
    return multipliers
