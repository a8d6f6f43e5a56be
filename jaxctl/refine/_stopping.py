"""When a run of Newton steps ends before it has converged."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._history import History
from .._support._arrays import Scalar, by_precision, largest
from ..methods._state import State
from ..methods._stopping import Seconds, StoppingRule, Verdict
from ..nlp._restoration import has_levelled
from ..transcription.staged._memory import work_in
from ._options import SolverOptions
from ._refiner import Refiner
from ._thresholds import THRESHOLDS


class Spent(StoppingRule):
    """Ends a run that has used its steps or its work, or has stopped nearing feasibility."""

    max_steps: Int[Array, ""]
    max_work: Scalar
    is_expendable: Bool[Array, ""]
    may_restore: Bool[Array, ""]
    is_meshed: bool = eqx.field(static=True)
    has_limits: bool = eqx.field(static=True)

    @classmethod
    def of(cls, options: SolverOptions, refiner: Refiner) -> "Spent":
        limits = (options.max_steps, options.max_work, options.is_expendable, options.may_restore)
        return cls(*limits, refiner.is_meshed, refiner.model.has_constraints)

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        is_over = self.is_jammed(state, history) | self.has_levelled(state)
        return self.is_used_up(state) | is_over

    def is_used_up(self, state: State) -> Verdict:
        work = work_in(state.members.memory)
        is_slow = self.is_expendable & (state.carry.elasticity > 0)
        is_slow &= state.steps >= THRESHOLDS.restoring_steps
        return (state.steps >= self.max_steps) | (work > self.max_work) | is_slow

    def is_jammed(self, state: State, history: History) -> Verdict:
        violation, now = state.best.violation, state.carry
        earlier = history.violation[jnp.maximum(state.steps - THRESHOLDS.jam_steps, 0)]
        has_burst = has_burst_multipliers(state)
        far = jnp.where(has_burst & self.is_meshed, THRESHOLDS.near, now.overstatement)
        is_hopeless = self.is_expendable & (
            violation > jnp.maximum(THRESHOLDS.hopeless_share * earlier, far)
        )
        far = THRESHOLDS.far * now.overstatement if self.has_limits else jnp.inf
        far = jnp.where(has_burst, by_precision(1e-5, THRESHOLDS.near), far)
        # The step after a fall in the barrier may leap away, and is no jam.
        lately = history.violation[
            jnp.maximum(state.steps - np.arange(THRESHOLDS.jam_steps // 2), 0)
        ]
        is_stuck = self.may_restore & (
            jnp.min(lately) > jnp.maximum(THRESHOLDS.jammed_share * earlier, far)
        )
        is_stuck &= self.is_expendable | self.has_limits  # else nothing could follow it
        return (
            (is_hopeless | is_stuck) & (state.steps >= THRESHOLDS.jam_steps) & (now.elasticity == 0)
        )

    def has_levelled(self, state: State) -> Verdict:
        """Screening only ranks least violations, so it does not wait for their multipliers."""
        return self.is_expendable & has_levelled(state.carry)


def has_burst_multipliers(state: State) -> Verdict:
    return largest(state.carry.multipliers) > THRESHOLDS.hopeless_multiplier
