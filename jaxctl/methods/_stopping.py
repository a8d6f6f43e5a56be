"""Stopping rules. Pass one to a method as `stop=`; combine them with `|` and `&`."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._history import History
from .._support._checks import check_count
from ._state import State

Seconds = Float[Array, ""]
Verdict = Bool[Array, ""]


class StoppingRule(eqx.Module):
    """Decides after each step whether to stop. A method always stops at its `max_steps`."""

    @abc.abstractmethod
    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        """`history` is filled up to the index `state.steps`."""

    def __or__(self, other: "StoppingRule") -> "StoppingRule":
        return _Combination(self, other, needs_both=False)

    def __and__(self, other: "StoppingRule") -> "StoppingRule":
        return _Combination(self, other, needs_both=True)


class _Combination(StoppingRule):
    first: StoppingRule
    second: StoppingRule
    needs_both: bool

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        first, second = (rule(state, history, seconds) for rule in (self.first, self.second))
        return first & second if self.needs_both else first | second


class StepLimit(StoppingRule):
    """Stop after this many generations or iterations."""

    steps: int | Array

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        return state.steps >= self.steps


class TimeLimit(StoppingRule):
    """Stop after about this many seconds, compilation aside. A traced solve has no clock."""

    seconds: float

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        return seconds >= self.seconds


class TargetCost(StoppingRule):
    """Stop at the first feasible point that costs no more than this."""

    cost: float

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        return state.best.feasible & (state.best.cost <= self.cost)


class Stall(StoppingRule):
    """Stop when `steps` steps have moved the best cost and violation by at most `tolerance`."""

    steps: int
    tolerance: float = 1e-6

    def __check_init__(self) -> None:
        check_count("steps", self.steps)

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        earlier = jnp.maximum(state.steps - self.steps, 0)
        cost_change = jnp.abs(history.cost[earlier] - state.best.cost)
        violation_change = jnp.abs(history.violation[earlier] - state.best.violation)
        change = jnp.maximum(cost_change, violation_change)
        return (state.steps >= self.steps) & (change <= self.tolerance)


class LowDiversity(StoppingRule):
    """Stop when no variable's standard deviation exceeds this share of its range."""

    spread: float = 1e-6

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        return jnp.max(jnp.std(jnp.atleast_2d(state.members.z), axis=0)) <= self.spread
