"""Single shooting of every case of a RobustProblem, under one control.

minimise  the mean or the worst of J_i(u)  subject to  h_i(u) = 0,  max_i g_i(u) <= 0.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..._support._arrays import highest
from ...model._dynamic import DynamicModel
from ...model._model import Evaluation
from ...model.features._cases import Cases
from .._program import Memory, Point
from .._trajectory import Trajectory
from ._program import SingleShooting


class CaseShooting(SingleShooting):
    """Single shooting of every case. An inequality counts by its worst case."""

    @classmethod
    def of(cls, program: SingleShooting) -> "CaseShooting":
        count, scales = program.model.case_count, program.scales
        scales = scales._replace(equalities=scales.equalities[None].repeat(count, axis=0).ravel())
        return dataclasses.replace(_as(cls, program), scales=scales)

    def initial_memory(self) -> Memory:
        return jnp.tile(super().initial_memory(), self.model.case_count)

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        assert isinstance(self.model.cases, Cases)
        (costs, equalities, inequalities), memory = self._each("evaluate_near", z, memory)
        worst = highest(inequalities, 0)
        return Evaluation(self.model.cases.risk(costs), equalities.ravel(), worst), memory.ravel()

    def trajectory(self, z: Point, memory: Memory) -> Trajectory:
        return Trajectory(
            *self.decode(z), self._each("trajectory", z, memory).states.swapaxes(0, 1)
        )

    def _each(self, method: str, z: Point, memory: Memory) -> Any:
        def of_case(model: DynamicModel, own: Memory) -> Any:
            program = dataclasses.replace(
                _as(SingleShooting, self), flow=self.flow.with_model(model)
            )
            return getattr(program, method)(z, own)

        return self.model.over_cases(of_case, memory.reshape(self.model.case_count, -1))


def _as(kind: type, holder: Any) -> Any:
    """The same fields in a base class or a subclass."""
    return kind(**{field.name: getattr(holder, field.name) for field in dataclasses.fields(holder)})
