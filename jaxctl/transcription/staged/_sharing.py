"""The variables and the derivatives of cases that share a control."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import joined
from ...model.features._cases import Cases
from ...nlp._derivatives import Derivatives, Outputs, Variables
from ...nlp.scenarios._elimination import Ownership
from ...nlp.scenarios._system import SharedChains
from ._program import StagedProgram

Rows = Float[Array, "cases size"]


@dataclasses.dataclass(frozen=True)
class Sharing:
    """The variables are each case's own, the shared ones and, if `is_worst`, the cost's level.

    The outputs are the objective, each case's equalities, its inequalities, and its cost's excess.
    """

    count: int
    owned: Ownership
    equalities: int
    is_own: tuple[bool, ...]

    @classmethod
    def of(cls, each: StagedProgram) -> "Sharing":
        model, layout = each.model, each.layout
        assert isinstance(model.cases, Cases)
        knots = np.tile(np.arange(layout.chain.knot_size) < layout.carried, layout.stages + 1)
        starts = np.arange(layout.chain.global_size)[::-1] < layout.shared.start
        is_own = (*knots.tolist(), *starts.tolist(), *[True] * layout.inner)
        owned = Ownership(layout.carried, layout.shared.start, model.cases.is_worst)
        return cls(model.case_count, owned, each.scales.equalities.size, is_own)

    @property
    def is_worst(self) -> bool:
        return self.owned.has_level

    @property
    def own(self) -> np.ndarray:
        return np.flatnonzero(self.is_own)

    @property
    def shared(self) -> np.ndarray:
        return np.flatnonzero(~np.array(self.is_own))

    def spread(self, z: Variables) -> tuple[Rows, Any]:
        """Each case's variables, and the level."""
        own, shared = jnp.split(z, [self.count * self.own.size])
        parts = [own.reshape(self.count, -1), jnp.tile(shared[: self.shared.size], (self.count, 1))]
        order = np.argsort(np.append(self.own, self.shared))
        return jnp.hstack(parts)[:, order], shared[-1] if self.is_worst else 0.0

    def merged(self, rows: Rows, level: Any) -> Variables:
        """The inverse of `spread`."""
        return joined(rows[:, self.own], rows[0, self.shared], *[level] * self.is_worst)

    def gathered(self, rows: Rows, level: Any) -> Variables:
        """The transpose of `spread`."""
        shared = jnp.sum(rows[:, self.shared], axis=0)
        return joined(rows[:, self.own], shared, *[level] * self.is_worst)

    def outputs(self, rows: Rows, level: Any, shares: Any) -> Outputs:
        costs, equalities, inequalities = jnp.split(rows, [1, 1 + self.equalities], axis=1)
        if self.is_worst:
            return joined(level, equalities, inequalities, costs - level)
        return joined(shares @ costs, equalities, inequalities)

    def rows(self, weights: Outputs, shares: Any) -> Rows:
        """The transpose of `outputs`, but for the level."""
        ends = [1, 1 + self.count * self.equalities, weights.size - self.count * self.is_worst]
        objective, equalities, inequalities, excesses = jnp.split(weights, ends)
        parts = (excesses if self.is_worst else objective * shares, equalities, inequalities)
        return jnp.hstack([part.reshape(self.count, -1) for part in parts])


class SharedDerivatives(Derivatives):
    """`chains` has a row for each case. Until `condensed`, it may be a Linearisation."""

    chains: Any
    shares: Float[Array, " cases"]
    sharing: Sharing = eqx.field(static=True)

    def jvp(self, step: Variables) -> Outputs:
        steps, level = self.sharing.spread(step)
        return self.sharing.outputs(self._each("jvp", steps), level, self.shares)

    def vjp(self, weights: Outputs) -> Variables:
        rows = self.sharing.rows(weights, self.shares)
        return self.sharing.gathered(self._each("vjp", rows), weights[0] - jnp.sum(rows[:, 0]))

    def hvp(self, step: Variables) -> Variables:
        return self.sharing.gathered(self._each("hvp", self.sharing.spread(step)[0]), 0.0)

    def penalised(self, penalties: Outputs) -> Any:
        return self.sharing.rows(penalties, self.shares)

    def factor(self, matrix: Any, diagonal: Variables) -> tuple[Any, Bool[Array, ""]]:
        return self._system.factor(matrix, *self.sharing.spread(diagonal))

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        return self.sharing.merged(*self._system.solve(factors, *self.sharing.spread(right_side)))

    @property
    def _system(self) -> SharedChains:
        chains = self.chains.chain if self.eliminates else self.chains
        return SharedChains(chains, self.sharing.owned)

    @property
    def eliminates(self) -> bool:
        return self.chains.eliminates

    def condensed(self, residuals: Outputs) -> "SharedDerivatives":
        chains = self._each("condensed", self.sharing.rows(residuals, self.shares))
        return dataclasses.replace(self, chains=chains)

    def offsets(self) -> tuple[Any, Any]:
        if not self.eliminates:
            return super().offsets()
        gradient, rows = self._each("offsets")
        return self.sharing.gathered(gradient, 0.0), self.sharing.outputs(rows, 0.0, self.shares)

    def expanded(
        self, step: Variables, dual_step: Outputs, weights: Outputs
    ) -> tuple[Variables, Outputs]:
        sharing, (steps, level) = self.sharing, self.sharing.spread(step)
        duals = (sharing.rows(each, self.shares) for each in (dual_step, weights))
        steps, dual_steps = self._each("expanded", steps, *duals)
        # With no share in the objective, its entry stays zero, as a dual step's is.
        return sharing.merged(steps, level), sharing.outputs(dual_steps, 0.0, 0 * self.shares)

    def correction(self, residuals: Outputs) -> Variables:
        rows = self._each("correction", self.sharing.rows(residuals, self.shares))
        return self.sharing.merged(rows, 0.0)

    def full_step(self, step: Variables) -> Variables:
        steps, level = self.sharing.spread(step)
        return self.sharing.merged(self._each("full_step", steps), level)

    def _each(self, method: str, *rows: Any) -> Any:
        return jax.vmap(lambda chain, *own: getattr(chain, method)(*own))(self.chains, *rows)
