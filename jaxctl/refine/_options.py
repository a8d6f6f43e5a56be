"""How hard a run of Newton steps tries: its tolerances, and its limits on steps and work."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._history import History
from .._support._arrays import Scalar, by_precision, known, largest, namespace
from ..methods._state import State
from ..methods._stopping import Seconds, StoppingRule, Verdict
from ..model._model import Model
from ..nlp._blocks import group_shape
from ..nlp._restoration import has_levelled
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import MOST_STEPS, Accuracy, Resolution
from ._refiner import Refiner
from .repairs._backoff import first_margins

# Screening only has to rank candidates, so it gets coarse settings and few steps: this many by
# shooting and by collocation, and one more for so many intervals.
_SCREENING_STEPS, _INTERVALS_PER_STEP = (100, 150), 50
# Integration steps that a run may take for each group of intervals: when screening, this many
# times the survey's, and else this many times the most that one evaluation may take.
_SCREENING_WORK, _FINAL_WORK = 50, 30
# A run is jammed if so many steps leave this share of its violation: when screening drops it, and
# when the restoration phase takes over.
_PATIENCE, _HOPELESS_SHARE, _JAMMED_SHARE = 20, 0.95, 0.5
# Screening gives a restoration phase so many steps. Those that succeed take about a third of it.
_RESTORING_STEPS = 60
# Scaled multipliers this large are those of constraints that cannot be met nearby.
_HOPELESS_MULTIPLIER = 1e4
# See `repair_budget`.
_LEAST_BUDGET, _BUDGET_PER_VARIABLE = 4000, 200
# Scaled violations that are near feasibility, and far from it.
NEAR, FAR = 1e-3, 0.1


class SolverOptions(NamedTuple):
    """Settings that change between runs without recompiling."""

    barrier: Scalar
    tolerance: Scalar
    max_steps: Int[Array, ""]
    max_work: Scalar  # in integration steps
    accuracy: Accuracy
    most_barrier: Scalar
    # A jammed run ends if it `is_expendable` or `may_restore`. One that `restores` starts so.
    is_expendable: Bool[Array, ""]
    may_restore: Bool[Array, ""]
    restores: Bool[Array, ""]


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
        return cls(*limits, refiner.is_meshed, _has_limits(refiner.model))

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        is_over = self.is_jammed(state, history) | self.has_levelled(state)
        return self.is_used_up(state) | is_over

    def is_used_up(self, state: State) -> Verdict:
        work = jnp.sum(state.members.memory[-1:])  # a static Program has no memory
        is_slow = self.is_expendable & (state.carry.elasticity > 0)
        is_slow &= state.steps >= _RESTORING_STEPS
        return (state.steps >= self.max_steps) | (work > self.max_work) | is_slow

    def is_jammed(self, state: State, history: History) -> Verdict:
        violation, now = state.best.violation, state.carry
        earlier = history.violation[jnp.maximum(state.steps - _PATIENCE, 0)]
        has_burst = has_burst_multipliers(state)
        far = jnp.where(has_burst & self.is_meshed, NEAR, now.overstatement)
        is_hopeless = self.is_expendable & (violation > jnp.maximum(_HOPELESS_SHARE * earlier, far))
        far = FAR * now.overstatement if self.has_limits else jnp.inf
        far = jnp.where(has_burst, by_precision(1e-5, NEAR), far)
        # The step after a fall in the barrier may leap away, and is no jam.
        lately = history.violation[jnp.maximum(state.steps - np.arange(_PATIENCE // 2), 0)]
        is_stuck = self.may_restore & (jnp.min(lately) > jnp.maximum(_JAMMED_SHARE * earlier, far))
        is_stuck &= self.is_expendable | self.has_limits  # else nothing could follow it
        return (is_hopeless | is_stuck) & (state.steps >= _PATIENCE) & (now.elasticity == 0)

    def has_levelled(self, state: State) -> Verdict:
        """Screening only ranks least violations, so it does not wait for their multipliers."""
        return self.is_expendable & has_levelled(state.carry)


def has_burst_multipliers(state: State) -> Verdict:
    return largest(state.carry.multipliers) > _HOPELESS_MULTIPLIER


def least_floor() -> float:
    """No variable's scale is less than this share of its range."""
    return by_precision(1e-6, 1e-3)


def options_for(
    refiner: Refiner, trajectory: Trajectory, is_screening: bool, is_warm: Any
) -> SolverOptions:
    """A warm start must not be pushed far, and its own sizes are better than typical ones."""
    method, model, xp = refiner.method, refiner.model, namespace(refiner, trajectory, is_warm)
    tolerance, work, target_error = method._tolerance, np.inf, 0.0
    most, margins = MOST_STEPS, known([])
    is_meshed = refiner.is_meshed
    if not model.is_static:
        flow, typical = refiner.transcription.flow, refiner.transcription.typical
        target_error = refiner.tolerances[0] + refiner.tolerances[1] / xp.max(typical.state)
        margins, steps = (
            first_margins(flow, len(trajectory.grid) - 1, typical),
            _FINAL_WORK * MOST_STEPS,
        )
        if is_screening:
            # A candidate that needs far more steps than the survey did has strayed; stop it there.
            most = xp.maximum(8 * refiner.typical_steps, 256)
            steps = _SCREENING_WORK * xp.maximum(refiner.typical_steps, 64)
            # A mesh's estimate sums the sizes of errors, most of which cancel or die away.
            target_error = xp.maximum(target_error, 1e-3 if is_meshed else by_precision(1e-4, 1e-3))
        size = group_shape(len(trajectory.grid) - 1)[1]
        work = (
            steps * xp.ceil(xp.sum(xp.diff(trajectory.grid) > 0) / size) * flow.parts / flow.samples
        )
    few = _SCREENING_STEPS[is_meshed] + len(trajectory.grid) // _INTERVALS_PER_STEP
    accuracy = Accuracy(
        floor=xp.where(is_warm, least_floor(), 1.0 if model.is_static else 0.1),
        rounding=known(1e-2 if is_screening else by_precision(1e-3, 3e-3)),
        resolution=Resolution(xp.asarray(target_error, float), known(0), xp.asarray(most, int)),
        margins=margins,
        moves_switches=xp.asarray(is_warm) & (not is_screening),
        held_knots=known(np.zeros(len(trajectory.grid), bool)) if is_meshed else None,
    )
    return SolverOptions(
        xp.where(is_warm, xp.minimum(method.barrier, warm_barrier()), method.barrier),
        xp.asarray(xp.maximum(tolerance, by_precision(1e-6, 1e-4) * is_screening), float),
        known(min(method.max_steps, few) if is_screening else method.max_steps),
        xp.asarray(work, float),
        accuracy,
        most_barrier=known(0.0),
        is_expendable=known(is_screening),
        # Static starts go all at once, and most of them would restore in vain.
        may_restore=known(not (is_screening and model.is_static)),
        restores=known(False),
    )


def _has_limits(model: Model) -> bool:
    """Whether it has rows other than its dynamics, and so something that restoration can ease."""
    has_rows = model.path_rows or any(model.finish_labels[1:]) or model.is_periodic
    return bool(has_rows or model.resources or model.rate_limits or model.switching)


def repair_budget(model: Model) -> int:
    """The evaluations that all passes after screening may take. A pass that has begun may end."""
    size = model.state_layout.size + model.control_count + model.free_count
    return _LEAST_BUDGET + _BUDGET_PER_VARIABLE * size


def warm_barrier() -> float:
    return by_precision(1e-5, 1e-4)


def resolution_of(model: Model, accuracy: Accuracy) -> Resolution:
    """Rounding moves a state that crosses a kink by about the width's square. To integrate more
    finely than that would take hundreds of steps, and gain nothing.
    """
    if not model.has_kinked_dynamics:
        return accuracy.resolution
    target_error = namespace(accuracy).maximum(
        accuracy.resolution.target_error, accuracy.rounding**2
    )
    return accuracy.resolution._replace(target_error=target_error)
