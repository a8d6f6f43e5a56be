"""Multiple shooting whose stated constraints may be exceeded, each at a price.

    minimise    J / scale + prices . e
    subject to  g <= e,  h = e+ - e-,  e >= 0,

for the scaled path and terminal rows g and h. The dynamics and the limits on the control stay
exact. This l1 penalty is exact too: a row holds if it can, once its price exceeds its multiplier.
See Nocedal and Wright, Numerical Optimization, 2006, section 17.2.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import Scalar, Vector, flattened, joined, total_size
from ...model._model import Evaluation
from ...nlp._derivatives import Outputs
from .._program import Memory, Point, Program
from ._excesses import ElasticDerivatives, Excesses
from ._program import MultipleShooting


class Softened(Program):
    """`z` holds the variables of `inner`, and then the `excesses`."""

    inner: MultipleShooting
    excesses: Excesses
    lower: Point
    upper: Point
    scales: Evaluation

    @classmethod
    def of(
        cls,
        inner: MultipleShooting,
        of_path: Float[Array, "stages rows"],
        of_ending: Scalar,
        cost_weight: Scalar,
    ) -> "Softened":
        """With these prices for the path rows and the terminal ones, beside the weighted cost."""
        layout, scales = inner.layout, inner.scales
        stage, boundary = layout.stage.inequalities, layout.boundary
        equalities, inequalities = boundary.equalities.stated, boundary.inequalities.stated
        prices = joined(
            jnp.pad(of_path, ((0, 0), (0, total_size(stage) - stage.path))),
            jnp.full(inequalities, of_ending),
            jnp.zeros(total_size(boundary.inequalities) - inequalities),
            jnp.full(2 * equalities, of_ending),
        )
        first = boundary.objectives + layout.stages * total_size(layout.stage.equalities)
        outputs = flattened(scales).size
        excesses = Excesses(
            jnp.where(prices > 0, prices, 1.0), prices > 0, first, equalities, outputs
        )
        scales = scales._replace(objectives=scales.objectives / cost_weight)
        return cls(
            dataclasses.replace(inner, scales=scales),
            excesses,
            joined(inner.lower, jnp.zeros(prices.size)),
            joined(inner.upper, jnp.full(prices.size, jnp.inf)),
            scales,
        )

    def with_excess(self, values: Evaluation, excess: Vector) -> Evaluation:
        """The outputs, from those of `inner`."""
        added = self.excesses.jvp(excess) * flattened(self.scales)
        parts = jnp.split(added, [values.objectives.size, added.size - values.inequalities.size])
        return jax.tree.map(jnp.add, values, Evaluation(*parts))

    def split(self, z: Point) -> list[Vector]:
        return jnp.split(z, [self.inner.size])

    def initial_memory(self) -> Memory:
        return self.inner.initial_memory()

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        own, excess = self.split(z)
        values, memory = self.inner.evaluate_near(own, memory)
        return self.with_excess(values, excess), memory

    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        own, excess = self.split(z)
        return self.with_excess(self.inner.evaluate_at(own, memory), excess)

    def derivatives(self, z: Point, memory: Memory, weights: Outputs) -> ElasticDerivatives:
        inner = self.inner.derivatives(self.split(z)[0], memory, weights)
        return ElasticDerivatives(inner, self.excesses)

    @property
    def _has_kinked_constraints(self) -> bool:
        return self.inner._has_kinked_constraints

    def _loosened(self, memory: Memory, error: Any, needs_hessian: Any) -> Memory:
        return self.inner._loosened(memory, error, needs_hessian)
