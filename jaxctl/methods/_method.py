"""The interface that every method implements."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..transcription._program import Program
from ._members import Members

if TYPE_CHECKING:
    from ._stopping import StoppingRule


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


class Method(eqx.Module):
    """An optimiser as two pure functions. The driver owns the loop, the history and progress.

    A subclass gives `max_steps`, `init` and `step`. It sets `uses_gradients = False` if it never
    differentiates the Program, which lets the integration step count vary without recompiling,
    and `is_local = True` if it improves one point and does not explore.
    """

    max_steps: eqx.AbstractVar[int]
    stop: "StoppingRule | None" = eqx.field(default=None, kw_only=True)

    uses_gradients: ClassVar[bool] = True
    is_local: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        """The first state. Of `start`, one point, only `z` and `memory` may be relied on."""

    @abc.abstractmethod
    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        """One generation or iteration."""


def starting_point(program: Program, start: Members | None) -> Members:
    """Where a local method begins: `start`, or else the centre of the box. Not evaluated."""
    return Members.unevaluated(program, jnp.full(program.size, 0.5)) if start is None else start


def with_start(
    z: Float[Array, "count variables"], start: Members | None
) -> Float[Array, "count variables"]:
    """A first population whose first member is the user's guess, if there is one."""
    return z if start is None else z.at[0].set(start.z)
