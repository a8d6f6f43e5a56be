"""What a method carries from step to step."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ._members import Members


class State(eqx.Module):
    """What a method carries from step to step. Its shapes must not change.

    `members` is the current point or population, `best` the point to return if stopped now,
    `done` the method's own verdict that it has converged, and `carry` any pytree of arrays.
    """

    members: Members
    best: Members
    evaluations: Int[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    carry: Any

    @classmethod
    def start(
        cls,
        members: Members,
        *,
        evaluations: ArrayLike,
        carry: Any = None,
        best: Members | None = None,
    ) -> "State":
        """The state before the first step. `best` defaults to the best of `members`."""
        best = members.best() if best is None else best
        count = jnp.asarray(evaluations, int)
        return cls(members, best, count, jnp.zeros((), int), jnp.zeros((), bool), carry)

    def advance(
        self,
        members: Members,
        *,
        evaluations: ArrayLike,
        carry: Any = None,
        done: ArrayLike = False,
        best: Members | None = None,
    ) -> "State":
        """The state after a step that spent `evaluations`. `best` defaults to the best so far."""
        best = self.best.or_better(members.best()) if best is None else best
        count = self.evaluations + jnp.asarray(evaluations, int)
        return State(members, best, count, self.steps + 1, jnp.asarray(done, bool), carry)
