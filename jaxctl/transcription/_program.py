"""The Program: the nonlinear program that a method sees.

    minimise    f(z)
    subject to  h(z) = 0,  g(z) <= 0,  lower <= z <= upper.

The objective f may be a vector. See Nocedal and Wright, Numerical Optimization, 2006.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiling._parts import Held
from ..model._model import Evaluation
from ..nlp._derivatives import DenseDerivatives, Linearisation

Point = Float[Array, " variables"]
Memory = Float[Array, " memory"]


class Program(Held):
    """A finite optimisation problem over scaled variables `z`.

    Global methods search the unit box `[0, 1] ** size`. `lower` and `upper` are the hard bounds:
    0 and 1, or infinite where the user's bound is, so a local method may leave the box there.
    `scales` holds the typical size of each objective and constraint.

    A subclass gives these three and `evaluate`. Everything else has a default.
    """

    if TYPE_CHECKING:  # a type checker would count an AbstractVar among a subclass's fields
        lower: ClassVar[Point]
        upper: ClassVar[Point]
        scales: ClassVar[Evaluation]
    else:
        lower: eqx.AbstractVar[Point]
        upper: eqx.AbstractVar[Point]
        scales: eqx.AbstractVar[Evaluation]

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def _bounds(self) -> tuple[Point, Point]:
        return self.lower, self.upper

    @property
    def metric(self) -> Point:
        """Weights of the L2 inner product; `gradient / metric` does not depend on the grid."""
        return jnp.ones(self.size)

    @abc.abstractmethod
    def evaluate(self, z: Point) -> Evaluation:
        """The objectives and constraints at `z`. NaN or infinity marks a point that has none."""

    def initial_memory(self) -> Memory:
        """The memory to use for a point that has no evaluated neighbour."""
        return jnp.zeros(0)

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        """`evaluate`, warm-started from the memory of a nearby point (such as its orbit)."""
        return self.evaluate(z), memory

    @property
    def _has_kinked_constraints(self) -> bool:
        return False

    @property
    def _has_defects(self) -> bool:
        """Whether its equalities include those of collocation."""
        return False

    @property
    def _elasticities(self) -> Float[Array, " constraints"]:
        """How readily each constraint is relaxed in the restoration phase."""
        return jnp.ones(self.scales.equalities.size + self.scales.inequalities.size)

    def _loosened(self, memory: Memory, error: Array, needs_hessian: Array) -> Memory:
        """The memory that makes `derivatives` cheapest, if the Jacobian may have this `error`."""
        return memory

    def project(self, z: Point) -> Point:
        """The nearest point in the L2 metric that meets the bounds and the resource limits.

        `evaluate` leaves the resource limits out, so a method must project what it evaluates.
        """
        return jnp.clip(z, self.lower, self.upper)

    def reconstruct(self, z: Point, key: PRNGKeyArray) -> Point:
        """Meet the resource limits as `project` does, but by changing few, random stages."""
        return self.project(z)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count variables"]:
        """Varied starting points in the unit box, not yet projected."""
        return jax.random.uniform(key, (count, self.size))

    def ordered_constraints(self) -> tuple[Callable[[Point], Float[Array, " rows"]], ...]:
        """The constraints as `<= 0` blocks, each defined wherever the earlier ones hold."""

        def together(z: Point) -> Float[Array, " rows"]:
            values = self.evaluate(z)
            return jnp.concatenate([values.inequalities, jnp.abs(values.equalities)])

        return (together,) if self.scales.equalities.size + self.scales.inequalities.size else ()

    def objectives(self, z: Point) -> Float[Array, " objectives"]:
        """The objectives alone, calling no constraint where the problem allows that."""
        return self.evaluate(z).objectives

    def scaled(self, values: Evaluation) -> Float[Array, " outputs"]:
        """One vector of objectives, equalities and inequalities, each divided by its scale."""
        return jnp.concatenate(values, axis=-1) / jnp.concatenate(self.scales)

    def derivatives(
        self, z: Point, memory: Memory, weights: Float[Array, " outputs"]
    ) -> Linearisation:
        """The Jacobian of the `scaled` outputs, and the Hessian of their weighted sum."""
        return DenseDerivatives.of(
            lambda z: self.scaled(self.evaluate_near(z, memory)[0]), z, weights
        )
