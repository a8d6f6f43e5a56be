"""The Refiner: all that the local stages of a solve do differently for each kind of problem.

The pipeline is written once against this interface. `refiners/` has its kinds: static, shooting and
collocation.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from .._support._arrays import Scalar, by_precision, known, namespace
from ..compiling._parts import Held
from ..methods._driver import Run
from ..methods._members import Members
from ..methods._state import State
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import Accuracy, Resolution, Scaling
from ..verification._certificate import Certificate, Claim
from ._candidate import Candidate, ErrorEstimate, Examined, Remainder, Screened
from ._options import SolverOptions, least_floor, warm_barrier
from ._thresholds import THRESHOLDS

if TYPE_CHECKING:
    from .repairs._review import Review
    from .result._finding import Polished

Fields = dict[str, Any]


class Integration(NamedTuple):
    """The part of the solver's options that only dynamics have a use for."""

    target_error: Any
    most_steps: Any
    margins: Any
    max_work: Any


class Refiner(Held):
    """What stays fixed while trajectories on one grid are refined and checked."""

    transcription: Any
    method: Any

    # Whether Newton steps go by collocation.
    is_meshed: ClassVar[bool] = False
    # With dynamics, screening discretises them coarsely, takes a few starts first, restores them,
    # and gives up where all are adrift.
    has_dynamics: ClassVar[bool]
    # No scale of a cold start falls below this share of its typical one.
    cold_floor: ClassVar[float]

    @property
    def model(self) -> Any:
        return self.transcription.model

    def with_transcription(self, **changes: Any) -> Self:
        transcription = dataclasses.replace(self.transcription, **changes)
        return dataclasses.replace(self, transcription=transcription)

    # Starts.

    @abc.abstractmethod
    def starts(self, program: Any, members: Members, grid: Any, aimed: int = 0) -> Trajectory:
        """Members of the search's Program as starts. The last `aimed` may be straight lines."""

    @abc.abstractmethod
    def with_guess(self, starts: Trajectory, guess: Any, grid: Any, place: int) -> Trajectory:
        """The starts, with all that a Guess or a Solution says laid over the one at `place`."""

    @property
    @abc.abstractmethod
    def may_hop(self) -> bool: ...

    @abc.abstractmethod
    def neighbours(
        self, best: Candidate, pool: Trajectory, key: PRNGKeyArray, number: Any, is_repeat: Any
    ) -> Trajectory:
        """The starts of a round of hops. It `is_repeat` if the last round has not paid."""

    def hop_options(
        self, screening: SolverOptions, best: Candidate, usual_work: Any
    ) -> SolverOptions:
        return screening

    def has_settled(self, is_agreed: Any, has_gained: Any, count: int) -> Any:
        """Whether hopping may end, after a round of `count` starts that may have agreed."""
        return is_agreed

    # Newton steps.

    def options(self, start: Trajectory, is_screening: bool, is_warm: Any) -> SolverOptions:
        """A warm start must not be moved far, and its own sizes are better than typical ones."""
        method, xp, knots = self.method, namespace(self, start, is_warm), len(start.grid)
        own = self.integration(start, is_screening, xp)
        few = THRESHOLDS.screening_steps[self.is_meshed] + knots // THRESHOLDS.intervals_per_step
        resolution = Resolution(
            xp.asarray(own.target_error, float), known(0), xp.asarray(own.most_steps, int)
        )
        accuracy = Accuracy(
            floor=xp.where(is_warm, least_floor(), self.cold_floor),
            rounding=known(1e-2 if is_screening else by_precision(1e-3, 3e-3)),
            resolution=resolution,
            margins=own.margins,
            moves_switches=xp.asarray(is_warm) & (not is_screening),
            held_knots=known(np.zeros(knots, bool)) if self.is_meshed else None,
        )
        tolerance = xp.maximum(method._tolerance, by_precision(1e-6, 1e-4) * is_screening)
        return SolverOptions(
            barrier=xp.where(is_warm, xp.minimum(method.barrier, warm_barrier()), method.barrier),
            tolerance=xp.asarray(tolerance, float),
            max_steps=known(min(method.max_steps, few) if is_screening else method.max_steps),
            max_work=xp.asarray(own.max_work, float),
            accuracy=accuracy,
            most_barrier=known(0.0),
            is_expendable=known(is_screening),
            may_restore=known(self.has_dynamics or not is_screening),
            restores=known(False),
        )

    def screening_options(self, start: Trajectory) -> tuple[SolverOptions, SolverOptions]:
        """Those for refining a coarse result to where it can be ranked, and those for a start.

        Both have screening's loose tolerance. With a looser one, slow runs would count as stalled.
        """
        options = self.options(start, True, np.False_)
        if not self.has_dynamics:
            return options, options
        xp, accuracy = namespace(options), options.accuracy
        error = xp.maximum(
            accuracy.resolution.target_error, THRESHOLDS.coarse_error[self.is_meshed]
        )
        resolution = accuracy.resolution._replace(target_error=error)
        coarse = options._replace(accuracy=accuracy._replace(resolution=resolution))
        barrier = xp.minimum(options.barrier, warm_barrier())
        return options._replace(barrier=barrier, may_restore=known(False)), coarse

    @abc.abstractmethod
    def integration(self, start: Trajectory, is_screening: bool, xp: Any) -> Integration: ...

    def first_remainder(self, start: Trajectory) -> Remainder | None:
        """A guess at the states between the knots, if those are variables."""
        return None

    @abc.abstractmethod
    def solved(
        self, options: SolverOptions, start: Trajectory, earlier: Any, may_grow: bool
    ) -> Candidate:
        """The end of one turn of optimising or restoring, which may take several runs."""

    @abc.abstractmethod
    def examined(
        self, program: Any, scaling: Scaling, state: State, trajectory: Trajectory, residual: Scalar
    ) -> Examined: ...

    def completed(self, program: Any, candidate: Candidate, options: SolverOptions) -> Candidate:
        """A run's candidate, with whatever more it takes the user's functions to find."""
        return candidate

    # Polishing and verification.

    @abc.abstractmethod
    def polished(self, screened: Screened, program: Any, explored: Run | None) -> "Polished":
        """The best of the screened starts, polished."""

    @abc.abstractmethod
    def polished_nearby(self, start: Trajectory, is_warm: Any) -> "Polished":
        """One point of a front. A start `is_warm` if it solves a goal nearby."""

    @abc.abstractmethod
    def certify(self, trajectory: Trajectory, is_piecewise: Any = np.False_) -> Certificate:
        """Check the trajectory against the user's own functions, in the scales round it."""

    @abc.abstractmethod
    def judged(self, candidate: Candidate, certificate: Certificate, claim: Claim) -> Certificate:
        """The certificate, with the status that it earns beside what the search claims."""

    @property
    @abc.abstractmethod
    def review(self) -> "type[Review]":
        """The class that diagnoses a pass of the polish."""

    # The result.

    @abc.abstractmethod
    def error_estimate(self, candidate: Candidate, certificate: Certificate) -> ErrorEstimate: ...

    @abc.abstractmethod
    def fields(self, trajectory: Trajectory, certificate: Certificate) -> Fields:
        """Those of a Solution."""

    @abc.abstractmethod
    def surrogate(self, model: Any, optimum: Candidate) -> Fields:
        """Stand-ins for some of those fields, which have the optimum's derivatives by `model`."""

    @property
    def is_explicit(self) -> bool:
        """Whether it integrates by explicit steps."""
        return False

    @property
    def may_batch_checks(self) -> bool:
        return True
