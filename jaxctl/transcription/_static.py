"""A static problem as a Program."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import positive_or
from .._compile import jit_glue
from ..problems._graph import Function
from ..problems._models import FreeValues, StaticModel
from ._box import Box, hard_bounds, natural_reach
from ._goal import Goal
from ._program import Evaluation, Point, Program
from ._scales import response, scaled_bounds, split_like, variable_scale


class StaticProgram(Program):
    model: StaticModel
    box: Box
    lower: Point
    upper: Point
    scales: Evaluation
    goal: Goal | None = None

    def free(self, z: Point) -> FreeValues:
        lower, upper = self.model.free_bounds
        return jnp.where(lower == upper, lower, self.box.offset + self.box.width * z)

    def evaluate(self, z: Point) -> Evaluation:
        values = self.model.evaluate(self.free(z))
        if self.goal is None:
            return values
        objective, limits = self.goal(values.objectives)
        return Evaluation(objective, values.equalities, jnp.append(values.inequalities, limits))

    def objectives(self, z: Point) -> Float[Array, " objectives"]:
        return self.model.objective(*self.model.inputs(self.free(z)))

    def ordered_constraints(self) -> tuple[Callable[[Point], Float[Array, " rows"]], ...]:
        tolerance = 0.0 if self.model.eq_tolerance is None else self.model.eq_tolerance

        def block(function: Function, is_equality: bool, z: Point) -> Float[Array, " rows"]:
            values = function(*self.model.inputs(self.free(z)))
            return jnp.abs(values) - tolerance if is_equality else values

        inequalities = (partial(block, function, False) for function in self.model.ineq)
        return *inequalities, *(partial(block, function, True) for function in self.model.eq)

    def sizes_near(
        self, free: FreeValues, floor: Float[Array, ""] | float
    ) -> tuple[FreeValues, Evaluation]:
        """The scales of the variables and of the outputs round one point."""
        scale = variable_scale(jnp.abs(free), *self.model.free_bounds, self.box.width, floor)
        return scale, _output_scales(self.model, free[None], scale)


def _output_scales(
    model: StaticModel, points: Float[Array, "points free"], scale: FreeValues
) -> Evaluation:
    def outputs(free: FreeValues) -> Float[Array, " outputs"]:
        return jnp.concatenate(model.evaluate(free))

    sizes = jax.vmap(lambda point: response(outputs, point, scale))(points)
    usable = sizes > 0
    logarithm = jnp.sum(jnp.log(jnp.where(usable, sizes, 1.0)), 0) / jnp.maximum(
        jnp.sum(usable, 0), 1
    )
    return split_like(positive_or(jnp.exp(logarithm), 1.0), jax.eval_shape(model.evaluate, scale))


@jit_glue
def static_program(model: StaticModel, key: PRNGKeyArray, probe: bool = True) -> StaticProgram:
    """The Program over the whole box. Without `probe`, no user function is called to scale it."""
    lower, upper = model.free_bounds
    reach = 1.0
    if model.may_be_unbounded and probe:

        def outputs(free: FreeValues) -> tuple[Array, Array]:
            values = jnp.concatenate(model.evaluate(free))
            return values, jnp.abs(values)

        reach = natural_reach(outputs, lower, upper)
    box = Box.within(lower, upper, reach)
    if probe:
        points = box.offset + box.width * jax.random.uniform(
            key, (8, lower.size), float, 0.05, 0.95
        )
        scales = _output_scales(model, points, box.width)
    else:
        shapes = jax.eval_shape(model.evaluate, lower)
        scales = Evaluation(*(jnp.ones(shape.shape) for shape in shapes))
    return StaticProgram(model, box, *hard_bounds(lower, upper), scales)


def local_program(
    model: StaticModel, scale: FreeValues, scales: Evaluation, goal: Goal | None
) -> StaticProgram:
    """The Program in variables and outputs that are scaled for one neighbourhood."""
    if goal is not None:
        inequalities = jnp.append(scales.inequalities, jnp.ones_like(goal.limits))
        scales = Evaluation(goal.scale(scales.objectives), scales.equalities, inequalities)
    bounds = scaled_bounds(*model.free_bounds, scale)
    return StaticProgram(model, Box(jnp.zeros_like(scale), scale), *bounds, scales, goal)
