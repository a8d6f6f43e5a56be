"""Where a run of Newton steps ended, and how that ranks among others."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._history import History
from .._support._arrays import Scalar, by_precision, has_tracer, highest, joined, known, namespace
from .._support._tolerances import tolerances
from ..controls._signal import Signal
from ..methods._members import Members
from ..methods.gradient._interior_point import WarmStart
from ..model._model import Evaluation
from ..transcription._program import Memory, Point
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import Scaling
from ..transcription.collocation._mesh import DenseOutput


class Rank(NamedTuple):
    """How results compare, and what they took. A feasible one's `violation` is zero."""

    violation: Float[Array, "*count"]
    cost: Float[Array, "*count"]
    evaluations: Int[Array, "*count"]
    work: Float[Array, "*count"]  # integration steps, where they are counted

    def beats(self, other: "Rank") -> Any:
        tied = self.violation == other.violation
        return (self.violation < other.violation) | (tied & (self.cost < other.cost))

    def after(self, earlier: "Rank", is_first: Any) -> "Rank":
        """With the evaluations and the work of the `earlier` runs too, unless there were none."""
        xp = namespace(self, earlier, is_first)
        return self._replace(
            evaluations=self.evaluations + xp.where(is_first, 0, earlier.evaluations),
            work=self.work + xp.where(is_first, 0, earlier.work),
        )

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


class Examined(NamedTuple):
    """What a kind of problem can add about the end of a run. Most fields are the Candidate's.

    A result `is_suspect` if it may be no solution for all that it looks feasible. Its scales may
    hide a violation by the factor `inflation`.
    """

    has_knot_at_limit: Bool[Array, ""]
    most_steps: Int[Array, ""]
    spent_knots: Bool[Array, " knots"] | None = None
    is_suspect: Any = False
    inflation: Any = 1.0


class Remainder(NamedTuple):
    """What a run of collocation leaves to the next one, beside its trajectory."""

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


class ErrorEstimate(NamedTuple):
    """What an optimum's multipliers say. `gains` is what a finer default grid would gain."""

    costate: Signal | None
    multipliers: dict[str, Any]
    gains: Float[Array, " intervals"] | None


class Screened(NamedTuple):
    """The best result of screening, with the evaluations of all the starts."""

    trajectory: Trajectory
    is_feasible: Bool[Array, ""]
    is_nearly_feasible: Bool[Array, ""]  # as near as screening, which stops early, can tell
    cost: Float[Array, ""]
    evaluations: Int[Array, ""]
    dense: DenseOutput | None = None
    has_conflict: Any = np.False_
