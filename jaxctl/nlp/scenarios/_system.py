"""Factor and solve the Newton system of chains that share some variables.

It is block arrowhead: K_i for case i's own variables, K_0 for the shared ones, and B_i between
them. Each K_i is eliminated along its chain, which leaves the Schur complement

    S = K_0 - sum_i B_i' K_i^-1 B_i.

See Zavala, Laird and Biegler, "Interior-point decomposition approaches for parallel solution of
large-scale nonlinear parameter estimation problems", 2008.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector, joined, take
from .._derivatives import Variables
from .._riccati import ChainDerivatives
from ._elimination import Eliminated, Ownership, eliminated, places_in_y
from ._semiseparable import Factors, Shared, factored

Rows = Float[Array, "cases size"]


class SharedChains(NamedTuple):
    """`chains` has a row for each case. So has each vector, which repeats the shared variables."""

    chains: ChainDerivatives
    owned: Ownership

    def factor(
        self, penalties: Rows, diagonal: Rows, level: Any
    ) -> tuple[tuple[Eliminated, Factors], Bool[Array, ""]]:
        def of_case(chain: ChainDerivatives, penalties: Vector, diagonal: Variables) -> Any:
            found = eliminated(chain, penalties, self._own_part(diagonal), self.owned)
            return found, found.generators()

        cases, generators = jax.vmap(of_case)(self.chains, penalties, diagonal)
        factors = factored(generators, *self._shared_part(diagonal[0], level))
        return (cases, factors), jnp.all(cases.is_definite) & factors.is_definite

    def solve(
        self, factors: tuple[Eliminated, Factors], rows: Rows, level: Any
    ) -> tuple[Rows, Any]:
        (cases, schur), forces = factors, jax.vmap(self._forces)(rows)
        first, later = self._shared_part(rows[0], level)
        respond = jax.vmap(Eliminated.response, (0, 0, None, None))
        _, on_first, on_later = respond(cases, forces, 0 * first, 0 * later)
        first, later = schur.solve(first + on_first.sum(0), later + on_later.sum(0))
        return jax.vmap(self._variables)(respond(cases, forces, first, later)[0]), first[-1]

    @property
    def _is_used(self) -> Bool[Array, "knots 1"]:
        return jnp.append(True, take(self.chains, 0).is_used)[:, None]

    def _own_part(self, vector: Variables) -> Variables:
        layout, (states, starts, _) = self.chains.layout, self.owned
        knots = np.tile(np.arange(layout.knot_size) < states, layout.stages + 1)
        is_own = np.append(knots, np.arange(layout.global_size)[::-1] < starts)
        return jnp.where(is_own, vector[: layout.kept], 0.0)

    def _shared_part(self, vector: Variables, level: Any) -> tuple[Vector, Shared]:
        """The first knot's with the global ones, and the later knots'."""
        knots, others = self.chains.layout.split_variables(vector)
        y = joined(knots[0], others, np.zeros(self.chains.increments.shape[-2]), level)
        later = jnp.where(self._is_used, knots, 0.0)[1:, self.owned.states :]
        return y[places_in_y(self.chains, self.owned)[1]], later

    def _forces(self, vector: Variables) -> Float[Array, "knots y"]:
        knots, others = self.chains.layout.split_variables(self._own_part(vector))
        rest = jnp.pad(others, (0, self.chains.increments.shape[-2] + self.owned.has_level))
        rest = jnp.pad(rest[None], ((0, len(knots) - 1), (0, 0)))
        return jnp.hstack([jnp.where(self._is_used, knots, 0.0), rest])

    def _variables(self, ys: Float[Array, "knots y"]) -> Variables:
        layout = self.chains.layout
        knots, others = ys[:, : layout.knot_size], ys[0, layout.knot_size :][: layout.global_size]
        return joined(jnp.where(self._is_used, knots, 0.0), others, jnp.zeros(layout.eliminated))
