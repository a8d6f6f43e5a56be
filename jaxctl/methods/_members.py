"""Evaluated points, and the order in which they rank."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import by_precision, select, take
from ..model._model import Evaluation
from ..transcription._program import Program
from ._spread import SpreadProgram


class Members(eqx.Module):
    """One evaluated point, or a population of them along a leading axis.

    `violation` sums the constraints' excesses, each over its scale, and is exactly zero at a
    feasible point. A point where any value is NaN or infinite has infinite `objectives` and
    `violation`, so it loses every comparison.
    """

    z: Float[Array, "*count variables"]
    objectives: Float[Array, "*count objectives"]
    equalities: Float[Array, "*count equalities"]
    inequalities: Float[Array, "*count inequalities"]
    violation: Float[Array, "*count"]
    memory: Float[Array, "*count memory"]

    @classmethod
    def evaluate(
        cls,
        program: Program,
        z: Float[Array, "*count variables"],
        memory: Float[Array, "..."] | None = None,
    ) -> "Members":
        """Evaluate one point or a population. `memory` is shared, or has a row per member."""
        memory = program.initial_memory() if memory is None else memory
        memory = jnp.broadcast_to(memory, z.shape[:-1] + memory.shape[-1:])
        if isinstance(program, SpreadProgram) and z.ndim > 1:
            return cls.of(program, z, *program.evaluate_all(z, memory))
        evaluate = program.evaluate_near if z.ndim == 1 else jax.vmap(program.evaluate_near)
        return cls.of(program, z, *evaluate(z, memory))

    @classmethod
    def of(
        cls,
        program: Program,
        z: Float[Array, "*count variables"],
        values: Evaluation,
        memory: Float[Array, "*count memory"],
    ) -> "Members":
        """Wrap values that are already computed."""
        objectives, equalities, inequalities = values
        finite = jnp.all(jnp.isfinite(jnp.concatenate([objectives, equalities, z], -1)), -1)
        finite &= jnp.all(inequalities < jnp.inf, -1)
        missed = jnp.abs(equalities) / program.scales.equalities - by_precision(1e-8, 1e-4)
        excess = jnp.concatenate([missed, inequalities / program.scales.inequalities], -1)
        violation = jnp.where(finite, jnp.sum(jnp.maximum(excess, 0), -1), jnp.inf)
        objectives = jnp.where(finite[..., None], objectives, jnp.inf)
        return cls(z, objectives, equalities, inequalities, violation, memory)

    @classmethod
    def unevaluated(cls, program: Program, z: Float[Array, "*count variables"]) -> "Members":
        """Points that lose to anything; starting from them saves compiling `evaluate` twice."""

        def spread(row: Array) -> Array:
            return jnp.broadcast_to(row, z.shape[:-1] + row.shape)

        values = Evaluation(*(spread(jnp.full_like(scale, jnp.inf)) for scale in program.scales))
        return cls.of(program, z, values, spread(program.initial_memory()))

    @property
    def cost(self) -> Float[Array, "*count"]:
        """The first objective."""
        return self.objectives[..., 0]

    @property
    def feasible(self) -> Bool[Array, "*count"]:
        return self.violation == 0

    def __getitem__(self, index: Any) -> "Members":
        return take(self, index)

    def beats(self, other: "Members") -> Bool[Array, "*count"]:
        """Less violation wins; at equal violation, so among feasible points, less cost wins."""
        tied = self.violation == other.violation
        return jnp.where(tied, self.cost < other.cost, self.violation < other.violation)

    def order(self) -> Int[Array, " count"]:
        """The members' indices from best to worst, by `beats`."""
        return jnp.lexsort((self.cost, self.violation))

    def best(self) -> "Members":
        """The best member by `beats`, found without sorting."""
        if self.z.ndim == 1:
            return self
        least = self.violation == jnp.min(self.violation)
        return self[jnp.argmin(jnp.where(least, self.cost, jnp.inf))]

    def or_better(self, other: "Members") -> "Members":
        """Each member, or its counterpart in `other` where that one beats it."""
        return select(other.beats(self), other, self)
