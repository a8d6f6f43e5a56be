"""The interface that every method implements."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiling._parts import Held
from ..transcription._program import Program
from ._members import Members
from ._state import State
from ._stopping import StoppingRule


class Method(Held):
    """An optimiser as two pure functions. The driver owns the loop, the history and progress.

    A subclass gives `max_steps`, `init` and `step`. It sets `uses_gradients = False` if it never
    differentiates the Program, which lets the integration step count vary without recompiling,
    and `is_local = True` if it improves one point and does not explore.
    """

    max_steps: eqx.AbstractVar[int]
    stop: StoppingRule | None = eqx.field(default=None, kw_only=True)

    uses_gradients: ClassVar[bool] = True
    is_local: ClassVar[bool] = False
    # Whether it takes Newton steps, and so needs multiple shooting or collocation and gives KKT
    # multipliers. Such a method compiles its own parts, so the driver calls it from Python.
    _is_newton: ClassVar[bool] = False
    # Whether its `init` evaluates anything. If not, `init` is compiled once for all models.
    _evaluates_at_first: ClassVar[bool] = True
    # Whether it calls each function only where the constraints before it hold.
    _keeps_order: ClassVar[bool] = False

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
