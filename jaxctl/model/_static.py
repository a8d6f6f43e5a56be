"""A static problem: minimise f(x, p) subject to h(x, p) = 0, g(x, p) <= 0 and bounds."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._support._arrays import Vector, joined
from ..problems._numbers import Numbers
from ._feature import Feature, Use
from ._function import Function, Inputs
from ._model import Evaluation, FreeValues, Labels, Model


class _NoDynamics(Feature):
    name: ClassVar[str] = "a StaticProblem"
    rules_out: ClassVar[Use] = (
        Use.RESAMPLED_GUESS
        | Use.CONTROL_MOVES
        | Use.CONTROL_GRID
        | Use.INTEGRATION_REPAIRS
        | Use.SIMULATION
        | Use.STEADY_STATE
        | Use.CASES
    )


class StaticModel(Model):
    """The last `variable_count` free values are `x`, and the others are `Free` entries of `args`.

    With an `eq_tolerance` e, each equality becomes the two smooth rows h - e <= 0 and -h - e <= 0.
    """

    variable_count: int = eqx.field(kw_only=True, static=True)
    eq_tolerance: Numbers | None = eqx.field(kw_only=True)

    @property
    def features(self) -> tuple[Feature, ...]:
        return (_NoDynamics(),)

    def variables(self, free: FreeValues) -> Vector:
        return free[free.size - self.variable_count :]

    def inputs(self, free: FreeValues) -> Inputs:
        return (self.variables(free), *self.arguments.fill(free))

    def evaluate(self, free: FreeValues) -> Evaluation:
        return self.finish(free[:0], free[:0], free)

    def ending_inputs(self, x: Vector, integrals: Vector, free: FreeValues) -> Inputs:
        return self.inputs(free)

    def finish(self, x: Vector, integrals: Vector, free: FreeValues) -> Evaluation:
        cost, eq, ineq = super().finish(x, integrals, free)
        if self.eq_tolerance is not None:
            eq, ineq = eq[:0], joined(ineq, eq - self.eq_tolerance, -eq - self.eq_tolerance)
        return Evaluation(cost, eq, ineq)

    @property
    def finish_labels(self) -> Labels:
        cost, eq, ineq = super().finish_labels
        return (cost, eq, ineq) if self.eq_tolerance is None else (cost, [], ineq + eq + eq)

    @property
    def free_labels(self) -> list[str]:
        own = [f"bounds[{index}]" for index in range(self.variable_count)]
        return super().free_labels[: -self.variable_count] + own

    def objectives(self, free: FreeValues) -> Vector:
        """The objectives alone, with no constraint called."""
        return self.ending.cost[0](self.inputs(free), self.smoothing)

    def constraint_blocks(self) -> list[Callable[[FreeValues], Vector]]:
        """Each constraint function on its own, as rows that must be `<= 0`, in the user's order."""
        tolerance = 0.0 if self.eq_tolerance is None else self.eq_tolerance

        def value(function: Function, free: FreeValues) -> Vector:
            return function(self.inputs(free), self.smoothing)

        def miss(function: Function, free: FreeValues) -> Vector:
            return jnp.abs(value(function, free)) - tolerance

        inequalities = [partial(value, each) for each in self.ending.ineq]
        return inequalities + [partial(miss, each) for each in self.ending.eq]
