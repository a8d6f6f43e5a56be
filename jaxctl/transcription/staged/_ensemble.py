"""One control for many cases: each has its own states, and all share the other variables.

    minimise  sum_i w_i J_i(x_i, v),  or for the worst case  y  with  J_i(x_i, v) <= y,

subject to every case's rows. Here x_i holds case i's states, and v the shared variables. See Birge
and Louveaux, Introduction to Stochastic Programming, 2011.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import Scalar
from ...model._dynamic import DynamicModel
from ...model._model import Evaluation
from ...model.features._cases import Cases
from .._program import Memory, Point, Program
from .._trajectory import Trajectory
from ._memory import StagedMemory, work_in
from ._program import StagedProgram
from ._sharing import SharedDerivatives, Sharing


class Ensemble(Program):
    """A staged Program for every case, with `each` as their pattern and on its scales.

    For the worst cost, the objective is a last variable, which no case's cost may exceed. The
    memory holds each case's memory, then the most work that any has taken.
    """

    each: StagedProgram
    lower: Point
    upper: Point
    scales: Evaluation

    @classmethod
    def of(cls, each: StagedProgram) -> "Ensemble":
        sharing = Sharing.of(each)
        lower, upper = (
            sharing.merged(jnp.tile(side, (sharing.count, 1)), end)
            for side, end in ((each.lower, -np.inf), (each.upper, np.inf))
        )
        rows = (each.scales.equalities.size, each.scales.inequalities.size + sharing.is_worst)
        ones = (jnp.ones(sharing.count * size) for size in rows)
        return cls(each, lower, upper, Evaluation(each.scales.objectives, *ones))

    @property
    def model(self) -> DynamicModel:
        return self.each.model

    @property
    def flow(self) -> Any:
        return self.each.flow

    @property
    def sharing(self) -> Sharing:
        return Sharing.of(self.each)

    def over_cases(self, function: Any, *arguments: Any) -> Any:
        """`function(program, *arguments)` for each case."""
        return self.model.over_cases(
            lambda model, *own: function(self.each.with_model(model), *own), *arguments
        )

    def at_each_case(self, function: Any, z: Point) -> Any:
        return self.over_cases(function, self.sharing.spread(z)[0])

    @property
    def weights(self) -> Float[Array, " cases"]:
        assert isinstance(self.model.cases, Cases)
        return self.model.cases.weights

    def trajectory(self, z: Point) -> Trajectory:
        points = self.sharing.spread(z)[0]
        states = jax.vmap(lambda own: self.each.trajectory(own).states, out_axes=1)(points)
        return self.each.trajectory(points[0])._replace(states=states)

    def initial_memory(self) -> Memory:
        return _memory_of(jnp.tile(self.each.initial_memory(), (self.model.case_count, 1)))

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        points, level = self.sharing.spread(z)
        values, memories = self.over_cases(
            type(self.each).evaluate_near, points, self.memories(memory)
        )
        return self._combined(values, level), _memory_of(memories)

    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        points, level = self.sharing.spread(z)
        values = self.over_cases(type(self.each).evaluate_at, points, self.memories(memory))
        return self._combined(values, level)

    def for_exact_hessians(self, memory: Memory) -> Memory:
        return _memory_of(jax.vmap(self.each.for_exact_hessians)(self.memories(memory)))

    @property
    def _has_kinked_constraints(self) -> bool:
        return self.model.has_kinked_dynamics

    @property
    def _has_defects(self) -> bool:
        return self.each._has_defects

    @property
    def _elasticities(self) -> Float[Array, " constraints"]:
        rows = jnp.tile(jnp.append(0.0, self.each._elasticities), (self.model.case_count, 1))
        return self.sharing.outputs(rows, 0.0, rows[:, 0])[1:]

    def _stated_multipliers(self, multipliers: Array) -> Array:
        """A limit moves for all cases at once, to either side that a case needs."""
        rows = self.sharing.rows(jnp.append(0.0, multipliers), jnp.zeros(self.model.case_count))
        return jnp.sum(jnp.abs(jax.vmap(self.each._stated_multipliers)(rows[:, 1:])), axis=0)

    def _loosened(self, memory: Memory, error: Array, needs_hessian: Array) -> Memory:
        loosened = jax.vmap(self.each._loosened, (0, None, None))
        return _memory_of(loosened(self.memories(memory), error, needs_hessian))

    def most_steps_used(self, memory: Memory) -> Int[Array, ""]:
        return jnp.max(jax.vmap(self.each.most_steps_used)(self.memories(memory)))

    def derivatives(self, z: Point, memory: Memory, weights: Array) -> SharedDerivatives:
        sharing, shares = self.sharing, jnp.asarray(self.weights)
        arguments = (sharing.spread(z)[0], self.memories(memory), sharing.rows(weights, shares))
        return SharedDerivatives(
            self.over_cases(type(self.each).derivatives, *arguments), shares, sharing
        )

    def memories(self, memory: Memory) -> Float[Array, "cases memory"]:
        return StagedMemory.opened(memory).own.reshape(self.model.case_count, -1)

    def _combined(self, values: Evaluation, level: Scalar) -> Evaluation:
        outputs = self.sharing.outputs(self.each.scaled(values), level, self.weights)
        objective, *rows = jnp.split(outputs, [1, 1 + self.scales.equalities.size])
        return Evaluation(objective * self.scales.objectives, *rows)


def _memory_of(memories: Float[Array, "cases memory"]) -> Memory:
    return StagedMemory(memories.ravel(), jnp.zeros(0), jnp.max(jax.vmap(work_in)(memories))).flat
