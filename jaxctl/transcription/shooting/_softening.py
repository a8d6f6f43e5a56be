"""Multiple shooting whose stated constraints can turn into a penalty, for when they cannot hold.

    minimise  J / scale + w (|h|^2 + |max(g, 0)|^2 + mean of max(c, 0)^2),

with the scaled terminal rows h and g and path rows c. The dynamics stay exact. This is the
quadratic penalty method. See Nocedal and Wright, Numerical Optimization, 2006.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._support._arrays import Vector, joined
from ...integration._flow import Flow
from ..staged._layout import StagedLayout
from ..staged._records import BoundaryRows, Globals, Knot, Stage, StageRows, Sums
from ._program import MultipleShooting

# This is the weight w of the squared scaled violations, relative to the cost's scale.
_PENALTY_WEIGHT = 1e5


class Softenable(MultipleShooting):
    """If it `is_soft`, the path and terminal rows hold trivially, and are penalised instead."""

    is_soft: Bool[Array, ""]

    @classmethod
    def of(cls, program: MultipleShooting, is_soft: Any) -> "Softenable":
        fields = {field.name: getattr(program, field.name) for field in dataclasses.fields(program)}
        of_cost = program.scales.objectives * jnp.where(is_soft, _PENALTY_WEIGHT, 1.0)
        fields["scales"] = program.scales._replace(objectives=of_cost)
        return cls(**fields, is_soft=is_soft)

    @property
    def layout(self) -> StagedLayout:
        layout = super().layout
        sums = layout.stage.sums._replace(misses=min(self.sizes.path.size, 1))
        return layout._replace(stage=layout.stage._replace(sums=sums))

    def _stage(self, flow: Flow, read: Vector, stage: Stage) -> StageRows:
        rows = super()._stage(flow, read, stage)
        if not (path := rows.inequalities.path).size:
            return rows
        missed = self.is_soft * jnp.mean(jnp.maximum(path, 0.0) ** 2) / self.control.intervals
        rows = rows.with_path(jnp.where(self.is_soft, -1.0, path))
        return rows._replace(sums=rows.sums._replace(misses=missed))

    def _boundary_rows(self, last: Knot, first: Knot, shared: Globals, sums: Sums) -> BoundaryRows:
        cost, eq, ineq = super()._boundary_rows(last, first, shared, sums)
        misses = self.is_soft * joined(eq.stated, jnp.maximum(ineq.stated, 0.0))
        cost += (
            _PENALTY_WEIGHT
            * self.sizes.finish.objectives
            * (jnp.sum(sums.misses) + jnp.sum(misses**2))
        )
        return BoundaryRows(
            cost,
            eq._replace(stated=jnp.where(self.is_soft, 0.0, eq.stated)),
            ineq._replace(stated=jnp.where(self.is_soft, -1.0, ineq.stated)),
        )
