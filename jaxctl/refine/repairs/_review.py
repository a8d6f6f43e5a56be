"""One pass of the polish: its plan, its outcome, and what several diagnoses need to know of them.

This is written for NumPy and `jax.numpy` alike, so it also runs under a trace.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._support._arrays import by_precision, namespace
from ..._support._tolerances import tolerances
from ...transcription._trajectory import Trajectory
from ...verification._certificate import Certificate, cost_size
from .._candidate import Candidate, Remainder
from .._options import SolverOptions
from .._refiner import Refiner
from .._thresholds import THRESHOLDS
from ._backoff import backed_off, ends_beyond
from ._narrowing import Rounded, sharp_enough


class Pass(NamedTuple):
    """The plan for one run of Newton steps and its check. The counts are of the passes before."""

    trajectory: Trajectory
    earlier: Remainder | None
    options: SolverOptions
    is_piecewise: Bool[Array, ""]  # whether the check takes each interval on its own
    is_probe: Bool[Array, ""]  # it starts beside a success, to see if that is a saddle
    number: Int[Array, ""]
    restarts: Int[Array, ""]
    idle: Int[Array, ""]  # those in a row that neither converged nor gained
    evaluations: Int[Array, ""]
    wider: Rounded  # the last pass, whose kinks were no narrower

    def with_options(self, **changes: Any) -> "Pass":
        return self._replace(options=self.options._replace(**changes))

    def with_accuracy(self, **changes: Any) -> "Pass":
        return self.with_options(accuracy=self.options.accuracy._replace(**changes))


class Outcome(NamedTuple):
    candidate: Candidate
    certificate: Certificate


@dataclasses.dataclass
class Review:
    """The pass that was planned as `now`, the outcome that was `kept` before it, and what several
    diagnoses need to know of them.
    """

    refiner: Any
    now: Pass
    candidate: Candidate
    certificate: Certificate
    kept: Outcome

    @functools.cached_property
    def xp(self) -> Any:
        return namespace(self.now, self.candidate, self.certificate)

    @staticmethod
    def scale_ratios(
        refiner: Refiner, candidate: Candidate, certificate: Certificate, names: tuple[str, ...]
    ) -> Any:
        """The sizes where a run ended over those that it used."""
        pair = (certificate.sizes, candidate.scaling.sizes)
        sizes = ([getattr(each, name) for name in names] for each in pair)
        ratios = jax.tree.leaves(jax.tree.map(lambda new, old: new / old, *sizes))
        return namespace(candidate, certificate).concatenate(ratios)

    @property
    def is_feasible(self) -> Any:
        return self.candidate.is_feasible

    @property
    def is_hopeful(self) -> Any:
        """Whether a run that has stalled is worth starting again."""
        return self.is_feasible

    @property
    def needs_own_scales(self) -> Any:
        """Whether the typical scales of a cold pass will not do. In those a conflict is rough."""
        return self.candidate.ending.has_conflict

    @property
    def is_settled(self) -> Any:
        """Whether the run has found a point that is worth making exact."""
        return self.is_feasible | self.candidate.ending.has_conflict

    @property
    def has_failed(self) -> Any:
        status = self.certificate.status
        return (status != "success") & (status != "not_converged")

    @property
    def is_cheaper(self) -> Any:
        """Whether the cost has fallen by more than the check can tell apart."""
        cost, scale = cost_of(self.refiner, self.certificate)
        return cost < cost_of(self.refiner, self.kept.certificate)[0] - tolerances().cost * scale

    @functools.cached_property
    def has_stale_scales(self) -> Any:
        names = ("state", "control", "free", "integral", "path", "finish")
        ratios = self.scale_ratios(self.refiner, self.candidate, self.certificate, names)
        most = THRESHOLDS.most_scale_ratio
        return self.xp.any((ratios > most) | (ratios < 1 / most))

    @functools.cached_property
    def backoff(self) -> tuple[Any, Any]:
        """The margins that the path's peaks call for, and whether any peak is too high."""
        margins, model = self.now.options.accuracy.margins, self.refiner.model
        return backed_off(margins, self.certificate.path.peaks, model.path_kinds)

    @functools.cached_property
    def has_round_kinks(self) -> Any:
        """Whether narrower kinks could still change the result."""
        refiner, (earlier, before), new = self.refiner, self.kept, self.certificate
        if not refiner.model.kink_count:
            return np.False_
        (cost, scale), rounding = cost_of(refiner, new), self.now.options.accuracy.rounding
        # What is left to gain is at most the last pass's gain, and at most the kinks' width.
        left = self.xp.fmin(abs(cost - cost_of(refiner, before)[0]), rounding * scale)
        is_negligible = left <= tolerances().feasible * cost_size(cost, scale)
        is_sharp = (new.status == "success") & is_negligible
        is_sharp |= (before.status == "success") & ~is_stationary(refiner, self.candidate)
        is_sharp |= rounding < by_precision(1e-8, 1e-3)
        # Narrower kinks are harder to solve, and would not lower a peak between the samples. Nor
        # will they mend a miss that the last narrowing left as it was, which is the mesh's.
        has_narrowed = (rounding < earlier.scaling.rounding) & (new.status == "too_coarse")
        is_idle = self.backoff[1] | has_narrowed & (new.violation > before.violation / 2)
        return ~(is_sharp | is_idle & refiner.is_meshed & (rounding <= sharp_enough()))

    @functools.cached_property
    def has_drifted(self) -> Any:
        """Whether the check's trajectory has left the search's."""
        path, is_unconfirmed = self.certificate.path, self.certificate.status != "success"
        # A finer mesh costs far more than finer steps, so its drift gets some slack.
        slack = THRESHOLDS.mesh_slack if self.refiner.is_meshed else 1
        has_drifted = path.drift > slack * tolerances().feasible
        if self.refiner.is_meshed:
            has_drifted |= ends_beyond(path.peaks) & is_unconfirmed
        # Rounded kinks are bound to drift, which finer steps would not mend.
        return has_drifted & is_unconfirmed if self.refiner.model.kink_count else has_drifted

    @functools.cached_property
    def disagrees(self) -> Any:
        """Whether the check refutes the search, and neither a kink nor a peak accounts for it."""
        overshoots, is_lost = self.backoff[1], self.certificate.status == "not_finite"
        is_refuted = self.has_drifted & ~(is_lost & overshoots) | self.has_failed & ~overshoots
        return self.is_feasible & ~self.has_round_kinks & is_refuted


def cost_of(refiner: Refiner, certificate: Certificate) -> tuple[Any, Any]:
    """The verified cost, and its scale."""
    goal, scales = refiner.transcription.goal, certificate.sizes.finish.objectives
    if goal is None:
        return certificate.objectives[0], scales[0]
    return goal(certificate.objectives)[0][0], goal.scale(scales)[0]


def is_stationary(refiner: Refiner, candidate: Candidate) -> Any:
    limit = namespace(refiner.method).maximum(tolerances().stationary, refiner.method._tolerance)
    return candidate.iterate.kkt_residual <= limit
