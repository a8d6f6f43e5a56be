"""The course of a search."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class History(eqx.Module):
    """The best point after each step, as the search saw it, before verification.

    `violation` is scaled, `evaluations` is cumulative, and `feasible_share` is the share of the
    population that was feasible. A traced solve pads the steps it did not take with NaN.
    """

    cost: Float[Array, "*batch steps"]
    violation: Float[Array, "*batch steps"]
    evaluations: Float[Array, "*batch steps"]
    feasible_share: Float[Array, "*batch steps"]

    @classmethod
    def blank(cls, length: int) -> "History":
        return cls(*(jnp.full(length, jnp.nan, float) for _ in range(4)))

    def __len__(self) -> int:
        return self.cost.shape[-1]
