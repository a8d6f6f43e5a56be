"""Derivatives of a program whose rows may be exceeded, in terms of those of the program itself.

Each elastic row c has a variable e+ that lowers it, and an elastic equality one more, e-, that
raises it. They are in no other row, so with their diagonal entries D and the row's penalty P,
eliminating them leaves the program's own Newton matrix with the penalty

    1 / (1 / P + 1 / D+ + 1 / D-).

Gould, Orban and Toint, "An interior-point l1-penalty method for nonlinear optimization", 2003.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector, joined
from ...nlp._derivatives import Derivatives, Outputs, Variables

Pairs = Float[Array, "2 outputs"]


class Excesses(eqx.Module):
    """The elastic variables: one for each inequality, then e+ and e- for some equalities.

    Those equalities start at the output `first`. A variable that is not `is_used` moves no row.
    """

    prices: Vector
    is_used: Bool[Array, " excesses"]
    first: int = eqx.field(static=True)
    equalities: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def paired(self, values: Vector) -> Pairs:
        """For each output, the entries of its e+ and e-, which are zero if it has none."""
        inequalities = self.prices.size - 2 * self.equalities
        own, both = jnp.split(jnp.where(self.is_used, values, 0.0), [inequalities])
        around = (self.first, self.outputs - self.first - self.equalities)
        pairs = jnp.pad(both.reshape(2, -1), ((0, 0), around))
        return pairs + jnp.pad(own[None], ((0, 1), (self.outputs - inequalities, 0)))

    def unpaired(self, pairs: Pairs) -> Vector:
        """The transpose of `paired`."""
        own = pairs[0, self.outputs - self.prices.size + 2 * self.equalities :]
        both = pairs[:, self.first : self.first + self.equalities]
        return jnp.where(self.is_used, joined(own, both), 0.0)

    def of_rows(self, outputs: Outputs) -> Vector:
        """For each excess, the entry of its row, with the sign that the excess lowers."""
        return self.unpaired(jnp.stack([outputs, -outputs]))

    def jvp(self, values: Vector) -> Outputs:
        """What they add to the scaled outputs."""
        lowering, raising = self.paired(values)
        return (raising - lowering).at[0].set(self.prices @ values)

    def vjp(self, weights: Outputs) -> Vector:
        return weights[0] * self.prices - self.of_rows(weights)


class ElasticDerivatives(Derivatives):
    """The variables are those of `inner`, and then the `excesses`."""

    inner: Derivatives
    excesses: Excesses

    def jvp(self, step: Variables) -> Outputs:
        own, excess = self._split(step)
        return self.inner.jvp(own) + self.excesses.jvp(excess)

    def vjp(self, weights: Outputs) -> Variables:
        return joined(self.inner.vjp(weights), self.excesses.vjp(weights))

    def hvp(self, step: Variables) -> Variables:
        own, excess = self._split(step)
        return joined(self.inner.hvp(own), jnp.zeros_like(excess))

    def penalised(self, penalties: Outputs) -> Outputs:
        return penalties  # what is left of them depends on the diagonal

    def factor(self, matrix: Outputs, diagonal: Variables) -> tuple[Any, Bool[Array, ""]]:
        own, of_excess = self._split(diagonal)
        left = 1 / (1 + matrix * jnp.sum(self.excesses.paired(1 / of_excess), axis=0))
        factors, is_definite = self.inner.factor(self.inner.penalised(left * matrix), own)
        return (factors, matrix, left, of_excess), is_definite

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        (factors, penalties, left, diagonal), excesses = factors, self.excesses
        own, of_excess = self._split(right_side)
        gives, forces = excesses.paired(1 / diagonal), excesses.paired(of_excess)
        shift = gives[1] * forces[1] - gives[0] * forces[0]
        step = self.inner.solve(factors, own - self.inner.vjp(left * penalties * shift))
        # Each row's system of two equations, in a form that subtracts no huge numbers.
        change = self.inner.jvp(step)
        coupled = jnp.stack([change, -change]) + gives[::-1] * jnp.sum(forces, axis=0)
        moves = excesses.unpaired(left * gives * (forces + penalties * coupled))
        return joined(step, jnp.where(excesses.is_used, moves, of_excess / diagonal))

    def _split(self, variables: Variables) -> list[Vector]:
        return jnp.split(variables, [variables.size - self.excesses.prices.size])
