"""The progress of a search, step by step."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_TRACED_LENGTH = 32


class History(eqx.Module):
    """The best point after each step, as the search saw it, before verification.

    `violation` is scaled, `evaluations` is cumulative, and `feasible_share` is the share of the
    population that was feasible. A traced solve keeps 32 evenly spread steps of each stage, and
    pads a shorter stage with NaN.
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


def end_to_end(histories: list[History], traced: bool) -> History:
    """Join the stages. Padding is cut eagerly; a traced stage is thinned to save memory."""
    stages, spent = [History(*[np.zeros(0)] * 4)], 0.0  # type: ignore[arg-type]
    for history in histories:
        stage = _thinned(history) if traced else _trimmed(history)
        stages.append(dataclasses.replace(stage, evaluations=stage.evaluations + spent))
        spent += (jnp if traced else np).nanmax(stage.evaluations, initial=0.0)
    return jax.tree.map(lambda *columns: (jnp if traced else np).concatenate(columns), *stages)


def _trimmed(history: History) -> History:
    taken = np.asarray(history.evaluations) > 0
    return jax.tree.map(lambda column: np.asarray(column)[taken], history)


def _thinned(history: History) -> History:
    taken = jnp.sum(~jnp.isnan(history.evaluations))
    count = min(len(history), _TRACED_LENGTH)
    index = jnp.arange(count) * (jnp.maximum(taken, count) - 1) // max(count - 1, 1)
    return jax.tree.map(lambda column: column[index], history)
