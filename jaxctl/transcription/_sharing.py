"""Derivatives of chains that share some variables, factored in time linear in their number.

Each case's own variables are eliminated along its chain. What remains is one dense matrix over
the shared ones.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import by_precision, joined, known
from ._chain import ChainDerivatives
from ._derivatives import Derivatives, Outputs, Variables
from ._multiple_shooting import MultipleShooting

Rows = Float[Array, "cases size"]
Scalar = Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Sharing:
    """The variables are each case's own, the shared ones and, if `is_worst`, the cost's level.

    The outputs are the objective, each case's equalities, its inequalities, and its cost's excess.
    """

    count: int
    is_worst: bool
    equalities: int
    is_own: tuple[bool, ...]

    @classmethod
    def of(cls, each: MultipleShooting) -> "Sharing":
        model, node = each.model, np.arange(sum(each.node_sizes)) < sum(each.node_sizes[:2])
        assert model.cases is not None
        nodes = np.tile(node, each.control.intervals + 1)
        border = np.arange(each.size - nodes.size)[::-1] < model.state_count * model.is_periodic
        is_own = tuple(np.append(nodes, border).tolist())
        return cls(model.case_count, model.cases.is_worst, each.scales.equalities.size, is_own)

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
    chains: ChainDerivatives
    shares: Float[Array, " cases"]
    sharing: Sharing = eqx.field(static=True)

    def push(self, step: Variables) -> Outputs:
        steps, level = self.sharing.spread(step)
        return self.sharing.outputs(self._each("push", steps), level, self.shares)

    def pull(self, weights: Outputs) -> Variables:
        rows = self.sharing.rows(weights, self.shares)
        return self.sharing.gathered(self._each("pull", rows), weights[0] - jnp.sum(rows[:, 0]))

    def curve(self, step: Variables) -> Variables:
        return self.sharing.gathered(self._each("curve", self.sharing.spread(step)[0]), 0.0)

    def factor(self, diagonal: Variables, penalties: Outputs) -> tuple[Any, Bool[Array, ""]]:
        sharing, is_own = self.sharing, known(self.sharing.is_own)
        ways = known(np.eye(is_own.size + 1))[[*sharing.shared, *[-1] * sharing.is_worst]]
        ways, levels = ways[:, :-1], ways[:, -1:] * np.eye(1, self._row_count)

        def eliminated(
            total: Array, case: tuple[ChainDerivatives, Array, Array]
        ) -> tuple[Any, Any]:
            chain, own, weights = case
            # So stiff a spring holds the shared variables still.
            factors, is_definite = chain.factor(
                jnp.where(is_own, own, by_precision(1e60, 1e25)), weights
            )

            def followed(way: Array, level: Array) -> tuple[Array, Array, Array]:
                force = chain.curve(way) + chain.pull(weights * (chain.push(way) - level))
                move = way - is_own * chain.solve(factors, is_own * force)
                return move, chain.curve(move) + is_own * own * move, chain.push(move) - level

            # As a quadratic form, the complement loses no digits to the large penalties.
            moves, forces, rows = jax.vmap(followed)(ways, levels)
            return total + moves @ forces.T + (rows * weights) @ rows.T, (factors, is_definite)

        cases = (self.chains, sharing.spread(diagonal)[0], sharing.rows(penalties, self.shares))
        total, (factors, is_definite) = jax.lax.scan(
            eliminated, jnp.diag(diagonal[-len(ways) :]), cases
        )
        triangle = jnp.linalg.cholesky(total)
        return (factors, triangle, penalties), jnp.all(is_definite) & jnp.all(
            jnp.isfinite(triangle)
        )

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        (chains, triangle, penalties), sharing = factors, self.sharing
        is_own = known(np.arange(right_side.size) < right_side.size - len(triangle))

        def own_move(force: Variables) -> Variables:
            rows = sharing.spread(is_own * force)[0]
            return is_own * sharing.merged(
                jax.vmap(ChainDerivatives.solve)(self.chains, chains, rows), 0.0
            )

        def left_by(move: Variables) -> Variables:
            return right_side - self.curve(move) - self.pull(penalties * self.push(move))

        force = left_by(own_move(right_side))[-len(triangle) :]
        shared = jax.scipy.linalg.cho_solve((triangle, True), force)
        move = jnp.pad(shared, (right_side.size - shared.size, 0))
        return move + own_move(left_by(move))

    @property
    def _row_count(self) -> int:
        _, links, rows, _ = self.chains.jacobians.shape
        return links * rows + self.chains.end_jacobian.shape[1]

    def _each(self, method: str, rows: Rows) -> Rows:
        return jax.vmap(getattr(ChainDerivatives, method))(self.chains, rows)
