"""Where a run of Newton steps ended, and how that ranks among others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._history import History
from .._support._arrays import (
    Scalar,
    by_precision,
    has_tracer,
    highest,
    joined,
    known,
    largest,
    namespace,
)
from .._support._tolerances import tolerances
from ..compiling._stage import ONCE, algebra
from ..methods._members import Members
from ..methods._state import State
from ..methods.gradient._interior_point import DIVERGED, WarmStart, scaled_values
from ..model._model import Evaluation
from ..model.features._signs import has_strayed
from ..nlp._restoration import has_least_violation, is_restored
from ..transcription._program import Memory, Point
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import Scaling
from ..transcription.collocation._mesh import DenseOutput
from ._options import Spent, has_burst_multipliers
from ._refiner import Refiner

# A knot at the end of its reach goes no further if that would gain less of the cost's scale.
_LEAST_KNOT_GAIN = 1e-5
# A search that bounds the multipliers and never settles can fake any of them.
_UNSETTLED = 1e-2
# A run that ends with this KKT residual is near no optimum.
_ADRIFT = 1.0
# A run's states may shrink by this factor before its scales mislead. No miss is below the second.
_HARMLESS_SHRINKING, _ROUNDING = 100, 1e-14


class Rank(NamedTuple):
    """How results compare, and what they took. A feasible one's `violation` is zero."""

    violation: Float[Array, "*count"]
    cost: Float[Array, "*count"]
    evaluations: Int[Array, "*count"]
    work: Float[Array, "*count"]  # integration steps, where they are counted

    def beats(self, other: "Rank") -> Any:
        tied = self.violation == other.violation
        return (self.violation < other.violation) | (tied & (self.cost < other.cost))

    def best(self) -> Any:
        xp = namespace(self)
        return xp.argmin(xp.where(self.violation == xp.min(self.violation), self.cost, np.inf))


class Ending(NamedTuple):
    """How a run ended, as far as feasibility goes."""

    steps: Int[Array, ""]
    is_stuck: Bool[Array, ""]  # short of feasibility, while optimising
    has_gaps: Bool[Array, ""]  # its defects exceed the states' sizes, so it is near no trajectory
    has_restored: Bool[Array, ""]
    has_conflict: Bool[Array, ""]  # its violation is the least nearby, and its multipliers say why
    is_hopeless: Bool[Array, ""]  # it has shown that no point nearby is feasible


class Candidate(NamedTuple):
    """Where a run ended, with all that is needed to rebuild the Program that it solves."""

    trajectory: Trajectory
    scaling: Scaling
    z: Point
    memory: Memory
    iterate: Any
    history: History
    rank: Rank
    violation: Scalar  # the largest, scaled
    has_stalled: Bool[Array, ""]  # it ended of its own accord
    has_diverged: Bool[Array, ""]
    has_knot_at_limit: Bool[Array, ""]  # that is worth moving on
    most_steps: Int[Array, ""]  # in one part of an interval
    ending: Ending
    dense: DenseOutput | None = None  # of collocation
    spent_knots: Bool[Array, " knots"] | None = None  # at their limits, with little left to gain

    @property
    def is_feasible(self) -> Bool[Array, ""]:
        return self.violation <= tolerances().feasible


class Remainder(NamedTuple):
    """What a run of collocation leaves to the next one, beside its design."""

    dense: DenseOutput
    duals: WarmStart | None = None


def remainder_of(candidate: Candidate, is_near: Any) -> Remainder | None:
    """Its multipliers serve if it has converged, and the next run's optimum `is_near`.

    Their shape depends on the mesh's, so a traced solve does without.
    """
    if candidate.dense is None:
        return None
    iterate, duals = candidate.iterate, None
    is_near = (
        is_near & (iterate.kkt_residual < tolerances().stationary) & ~candidate.has_knot_at_limit
    )
    if not has_tracer(is_near) and is_near:
        duals = WarmStart(iterate.multipliers, iterate.bound_multipliers, known(True))
    return Remainder(candidate.dense, duals)


def scaled_violation(values: Evaluation | Members, scales: Evaluation) -> Scalar:
    missed = jnp.abs(values.equalities) / scales.equalities
    return highest(joined(missed, values.inequalities / scales.inequalities, 0.0))


def ranked_violation(violation: Scalar) -> Scalar:
    """Screening stops early, so it lets a near miss pass."""
    return jnp.where(violation <= by_precision(10, 1) * tolerances().feasible, 0.0, violation)


@algebra(ONCE)
def candidate_of(
    refiner: Refiner, program: Any, scaling: Scaling, state: State, history: History, limit: Spent
) -> Candidate:
    best, transcription = state.best, refiner.transcription
    violation = jnp.where(best.violation < jnp.inf, scaled_violation(best, program.scales), jnp.inf)
    # The multipliers are those of the last point, which is the best one unless the run failed.
    residual = jnp.where(jnp.all(best.z == state.members.z), state.carry.kkt_residual, jnp.inf)
    is_restoring, values = state.carry.elasticity > 0, scaled_values(program, best)
    has_restored = is_restoring & is_restored(values, state.carry, 1 / state.carry.overstatement)
    has_conflict = is_restoring & ~has_restored
    has_conflict &= has_least_violation(state.carry) | limit.has_levelled(state)
    residual = jnp.where(is_restoring, jnp.inf, residual)
    trajectory, is_suspect, inflation = transcription.trajectory(program, best.z), False, 1.0
    at_limit, steps, spent = jnp.zeros((), bool), jnp.zeros((), int), None
    if not refiner.model.is_static:
        rest, reach = (side[:, 0] for side in scaling.stages[:2])
        at_limit = (jnp.abs(trajectory.grid[:-1] - rest) > 0.99 * reach) & (reach > 0)
        if refiner.is_meshed:
            # A shift's multiplier is what another reach would gain, and the grid is linear in it.
            gains = jnp.max(state.carry.bound_multipliers, axis=0)
            gains = jax.jvp(lambda z: program.trajectory(z).grid[:-1], (best.z,), (gains,))[1]
            spent = at_limit & (gains < _LEAST_KNOT_GAIN * reach)
            at_limit, spent = at_limit & ~spent, jnp.append(spent, False)
        at_limit = jnp.any(at_limit) & transcription.finds_switches
        steps = program.most_steps_used(best.memory)
        is_suspect = has_strayed(trajectory.states, refiner.signs, transcription.typical.state)
        is_suspect |= program.bounds_multipliers & ~(residual < _UNSETTLED)
        # Between its samples, a run may have slipped past a limit that guards a pole of the model.
        is_guarded = bool(refiner.model.path_rows) and not refiner.model.kink_count
        is_suspect |= is_guarded & ~(state.carry.kkt_residual < _ADRIFT)
        # On the scales of a start that blew up, any miss looks small where the run ends.
        peak = largest(trajectory.states.reshape(-1, scaling.sizes.state.size), 0)
        shrunk = jnp.max(scaling.sizes.state / jnp.maximum(peak, transcription.typical.state))
        inflation = jnp.fmax(shrunk / _HARMLESS_SHRINKING, 1.0)
    violation = jnp.where(inflation > 1, inflation * jnp.maximum(violation, _ROUNDING), violation)
    # A suspect result ranks just behind every other feasible one.
    ranked = jnp.maximum(ranked_violation(violation), 1e-30 * is_suspect)
    # An unfinished run may have spread its miss thinly over the dynamics, so all its rows count.
    is_unfinished = (ranked_violation(violation) > 0) & ~has_conflict
    ranked = jnp.where(is_unfinished, jnp.maximum(ranked, best.violation), ranked)
    # Its defects then sum to the share of the goal that is out of reach, which is less than one.
    # So a least violation, however large, ranks below a half.
    ranked = jnp.where(has_conflict, ranked / (1 + 2 * ranked), ranked)
    is_stuck = ~is_restoring & is_unfinished & (violation < jnp.inf)
    is_stuck &= state.done | limit.is_jammed(state, history) | limit.is_used_up(state)
    # With no limits to ease, it is the dynamics themselves that cannot be followed to the end.
    is_hopeless = has_conflict if limit.has_limits else is_stuck & has_burst_multipliers(state)
    is_held = program._elasticities[: values.equalities.size] == 0
    has_gaps = largest(is_held * values.equalities) > state.carry.overstatement
    ending = Ending(
        state.steps, is_stuck & limit.has_limits, has_gaps, has_restored, has_conflict, is_hopeless
    )
    worked = state.members if refiner.is_meshed else best
    return Candidate(
        trajectory,
        scaling,
        best.z,
        best.memory,
        state.carry._replace(kkt_residual=residual),
        history,
        Rank(ranked, best.cost, state.evaluations, jnp.sum(worked.memory[-1:])),
        violation,
        state.done,
        largest(best.z) > DIVERGED,
        at_limit,
        steps,
        ending,
        spent_knots=spent,
    )
