"""Multiple shooting whose stated constraints can turn into a penalty, for when none can hold."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._support._arrays import Vector, joined
from ...integration._flow import Flow
from ...model._model import Evaluation
from ..staged._program import Stage
from ._program import MultipleShooting

# Of the mean square of a scaled miss, over the cost's scale.
_WEIGHT = 1e5


class Softenable(MultipleShooting):
    """If it `is_soft`, the path and terminal rows hold trivially, and the cost has their misses."""

    is_soft: Bool[Array, ""]

    @classmethod
    def of(cls, program: MultipleShooting, is_soft: Any) -> "Softenable":
        fields = {field.name: getattr(program, field.name) for field in dataclasses.fields(program)}
        of_cost = program.scales.objectives * jnp.where(is_soft, _WEIGHT, 1.0)
        fields["scales"] = program.scales._replace(objectives=of_cost)
        return cls(**fields, is_soft=is_soft)

    @property
    def _sum_count(self) -> int:
        return super()._sum_count + bool(self.sizes.path.size)

    def _stage(self, flow: Flow, read: Vector, stage: Stage) -> Vector:
        rows = super()._stage(flow, read, stage)
        if not self.sizes.path.size:
            return rows
        before, path, after = jnp.split(
            rows, self.layout.stage_equalities + np.array([0, stage.margins.size])
        )
        missed = self.is_soft * jnp.mean(jnp.maximum(path, 0.0) ** 2) / self.control.intervals
        return joined(before, jnp.where(self.is_soft, -1.0, path), after, missed)

    def _boundary(self, inputs: Vector) -> Evaluation:
        point, missed = jnp.split(inputs, [inputs.size - bool(self.sizes.path.size)])
        cost, eq, ineq = super()._boundary(point)
        soft_eq, soft_ineq = (
            self.is_soft & (np.arange(rows.size) < stated.size)
            for rows, stated in zip((eq, ineq), self.sizes.finish[1:], strict=True)
        )
        misses = joined(soft_eq * eq, soft_ineq * jnp.maximum(ineq, 0.0))
        cost += _WEIGHT * self.sizes.finish.objectives * (jnp.sum(missed) + jnp.sum(misses**2))
        return Evaluation(cost, jnp.where(soft_eq, 0.0, eq), jnp.where(soft_ineq, -1.0, ineq))
