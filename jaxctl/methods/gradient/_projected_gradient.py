"""The lambda-projected gradient method, Algorithm 4 of the periodic-control thesis.

    z <- P(z - t grad J / metric),    t = s' (metric * s) / (s' y)

`P` projects onto the bounds and resource limits, `s` is the last move, and `y` is the change that
it made in the gradient. A nonmonotone Armijo test accepts the step.

Birgin, Martinez and Raydan, "Nonmonotone spectral projected gradient methods on convex sets", 2000.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import by_precision, largest, positive_or, select
from ..._support._checks import check_count
from ...transcription._program import Point, Program
from .._members import Members
from .._method import Method
from .._settings import check_between
from .._state import State
from ._objective import check_projectable, evaluate_with_gradient, is_usable, unevaluated_start

_SUFFICIENT_DECREASE = 1e-4
_FIRST_MOVE = 0.1  # of the box
_LONGEST_MOVE = 1e3  # before projection, which loses accuracy on far points


class _Carry(NamedTuple):
    gradient: Point
    length: Float[Array, ""]
    recent_costs: Float[Array, " lookback"]


class ProjectedGradient(Method):
    """Descend along the path `project(z - length * gradient / metric)`.

    The gradient is the L2 one, so the path does not depend on the control grid, and every iterate
    keeps the bounds and resource limits exactly. For other constraints use `ShiftedPenalty`.

    It stops when a unit step along the path moves no scaled variable by more than `tolerance`
    (default 1e-7, or 1e-3 in 32 bits), or when no step lowers the cost.

    Reading: the thesis minimises along the path. Here each step tries one length, at the cost of
    one gradient: first the Barzilai-Borwein length, then a quarter as much until the cost falls
    enough below the highest of the last `lookback` costs. `lookback=1` makes descent monotone.
    """

    max_steps: int = 500
    tolerance: float | None = None
    lookback: int = 10

    is_local: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_count("lookback", self.lookback)
        if self.tolerance is not None:
            check_between("tolerance", self.tolerance, 0)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        check_projectable(self, program)
        # With no gradient yet, the first step projects and evaluates the start itself.
        carry = _Carry(jnp.zeros(program.size), jnp.ones(()), jnp.full(self.lookback, jnp.inf))
        return State.start(unevaluated_start(program, start), evaluations=0, carry=carry)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        here, carry, first = state.members, state.carry, state.steps == 0
        z = program.project(here.z - carry.length * carry.gradient / program.metric)
        trial, cost, gradient = evaluate_with_gradient(program, z, here.memory)
        move = z - here.z
        ceiling = jnp.max(carry.recent_costs) + _SUFFICIENT_DECREASE * carry.gradient @ move
        accepted = is_usable(cost, gradient) & (cost <= ceiling)

        steepness = positive_or(largest(gradient / program.metric), 1.0)
        spectral = (move * program.metric) @ move / (move @ (gradient - carry.gradient))
        length = jnp.where(first, _FIRST_MOVE / steepness, positive_or(spectral, 4 * carry.length))
        recent = jnp.where(first, cost, jnp.append(carry.recent_costs[1:], cost))
        moved = _Carry(gradient, jnp.minimum(length, _LONGEST_MOVE / steepness), recent)

        tolerance = by_precision(1e-7, 1e-3) if self.tolerance is None else self.tolerance
        # This bounds the move of a unit step, since a projected move grows at most linearly.
        stationary = largest(move) <= tolerance * jnp.minimum(carry.length, 1)
        stuck = ~accepted & (largest(move) <= by_precision(1e-13, 1e-6))
        return state.advance(
            select(accepted, trial, here),
            evaluations=1,
            carry=select(accepted, moved, carry._replace(length=carry.length / 4)),
            done=jnp.where(first, ~accepted, stationary | stuck),
            best=state.best.or_better(trial),
        )
