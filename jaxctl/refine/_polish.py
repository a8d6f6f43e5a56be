"""Solve from one start to full accuracy, and repeat until verification agrees."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._support._arrays import has_tracer, known, namespace, select
from .._support._tolerances import tolerances
from ..compiling._loops import retry
from ..compiling._stage import LOOP, kernel
from ..methods.gradient._newton_step import DIVERGED
from ..transcription._trajectory import Trajectory
from ..transcription.collocation._mesh import DenseOutput
from ..verification._certificate import Certificate, Claim
from . import _journal
from ._candidate import Candidate, ErrorEstimate, Remainder
from ._descent import descend
from ._options import repair_budget
from ._refiner import Refiner
from ._thresholds import THRESHOLDS
from .repairs._adjusting import following_pass
from .repairs._catalogue import Adjustment, repairs_for
from .repairs._narrowing import Rounded, sharp_cost, sharp_enough
from .repairs._review import Outcome, Pass, Review, cost_of, is_stationary
from .result._finding import Finding, Polished, finding_of, provisional


def polish(
    refiner: Refiner,
    trajectory: Trajectory,
    is_warm: Any,
    evaluations: Any = 0,
    estimates_error: bool = True,
    is_unresolved: bool = False,
    may_be_far: bool = False,
    dense: DenseOutput | None = None,
    restores: Any = np.False_,
    most_evaluations: Any = None,
) -> Polished:
    """Descend and check, pass after pass, for as long as the check finds something to repair.

    If the control `is_unresolved`, its steps are no switches, so the first pass holds the knots.
    A warm start that `may_be_far` from the optimum can work its way up to a cold one's barrier.
    One that is known to be infeasible `restores` first. `evaluations` have been spent already, and
    no pass begins past `most_evaluations`, which by default leaves the whole budget for repairs.
    """
    if most_evaluations is None:
        most_evaluations = evaluations + repair_budget(refiner.model)

    def offer(certificate: Certificate, conclude: Callable[[], Finding]) -> None:
        violation = certificate.violation * (certificate.status != "success")
        _journal.offer(violation, cost_of(refiner, certificate)[0], conclude, is_checked=True)
        _journal.announce(cost=certificate.objectives)

    def attempt(now: Pass) -> Outcome:
        candidate = descend(refiner, now.options, now.trajectory, now.earlier)
        return Outcome(candidate, _verified(refiner, candidate, now))

    def review(now: Pass, new: Outcome, old: Outcome) -> tuple[Pass, Outcome, Any]:
        review = refiner.review(refiner, now, *new, old)
        kept = select((now.number > 0) & _is_setback(review), old, new)
        following, again = _adjusted(review)
        trajectory, spent = kept.candidate.trajectory, following.evaluations
        conclude = partial(provisional, refiner, trajectory, None, spent, kept.certificate)
        offer(kept.certificate, conclude)
        again &= following.number < THRESHOLDS.most_passes
        again &= following.idle < THRESHOLDS.most_idle_passes
        return following, kept, again & (following.evaluations < most_evaluations)

    first = _first_pass(refiner, trajectory, is_warm, dense, evaluations).with_options(
        restores=restores
    )
    if is_unresolved:
        resolution = first.options.accuracy.resolution
        loose = known(THRESHOLDS.unresolved_slack * resolution.target_error)
        first = first.with_accuracy(resolution=resolution._replace(target_error=loose))
        first = first.with_accuracy(moves_switches=known(False))
    if may_be_far:
        first = first.with_options(most_barrier=first.options.most_barrier + refiner.method.barrier)
    last, (candidate, certificate) = retry(attempt, review, first)
    estimate = estimate_error(refiner, candidate, certificate) if estimates_error else None
    result = Polished(refiner, candidate, certificate, estimate, last.evaluations)
    offer(certificate, lambda: finding_of(result, None))
    return result


def _first_pass(
    refiner: Refiner, start: Trajectory, is_warm: Any, dense: DenseOutput | None, evaluations: Any
) -> Pass:
    zero, no = known(0), known(False)
    return Pass(
        trajectory=start,
        earlier=refiner.first_remainder(start) if dense is None else Remainder(dense),
        options=refiner.options(start, False, is_warm),
        is_piecewise=no,
        is_probe=no,
        number=zero,
        restarts=zero,
        idle=zero,
        evaluations=zero + evaluations,
        wider=Rounded(known(0.0), known(np.zeros(refiner.model.kink_count))),
    )


def _adjusted(review: Review) -> tuple[Pass, Any]:
    """The next pass, and whether any diagnosis calls for one."""
    plan, again = following_pass(review), np.False_
    for _, diagnosis, repair, _, is_last in repairs_for(review.refiner.model, Adjustment):
        if has_tracer(applies := diagnosis(review)) or applies:
            applies = applies & ~(again & is_last)
            plan, again = select(applies, repair(review, plan), plan), again | applies
    is_over = (review.certificate.status == "unbounded") | review.now.is_probe & ~review.is_cheaper
    return plan, again & ~is_over


def _is_setback(review: Review) -> Any:
    """Whether a pass has lost a confirmed answer or strayed from a feasible point, or is a probe
    or a check by intervals that came to nothing.
    """
    refiner, now, (_, before) = review.refiner, review.now, review.kept
    new, old = review.certificate.status, before.status
    is_lost = (new != "success") & ((old == "success") | now.is_piecewise)
    is_dearer = cost_of(refiner, review.certificate)[0] > cost_of(refiner, before)[0]
    is_worse = (new == "infeasible") | (new == "not_converged") & is_dearer
    is_lost |= is_worse & (old == "not_converged") & ~is_stationary(refiner, review.candidate)
    is_unexplained = (new == "infeasible") & ~review.is_settled
    is_lost |= is_unexplained & review.kept.candidate.ending.has_conflict
    # A feasible point nearby that is cheaper refutes a success, even if it is no optimum itself.
    is_refutation = now.is_probe & review.is_cheaper & ~review.has_failed
    return (is_lost | now.is_probe) & ~is_refutation


def _verified(refiner: Refiner, candidate: Candidate, now: Pass) -> Certificate:
    """The candidate's Certificate, with the status that it earns beside the search's claim."""
    model, trajectory, typical = refiner.model, candidate.trajectory, refiner.transcription.typical
    certificate = refiner.certify(trajectory, now.is_piecewise)
    (cost, scale), xp = cost_of(refiner, certificate), namespace(certificate)
    # A residual says little once variables have outgrown their scales, or the cost's has shrunk.
    variables, most = ("state", "control", "free"), THRESHOLDS.most_scale_ratio
    grown = refiner.review.scale_ratios(refiner, candidate, certificate, variables)
    is_converged = is_stationary(refiner, candidate) & xp.all(grown < most)
    shrunk = xp.max(candidate.scaling.sizes.finish.objectives / certificate.sizes.finish.objectives)
    residual = shrunk * candidate.iterate.kkt_residual
    is_converged &= (shrunk < most) | (residual <= tolerances().stationary)
    error = abs(cost - candidate.rank.cost) / scale
    if model.kink_count:
        gap = abs(cost - sharp_cost(candidate, now.wider)) / scale
        is_converged &= xp.fmin(candidate.scaling.rounding, gap) <= sharp_enough()
        error = xp.fmin(error, gap)
    has_no_floor = ~is_converged & (cost < -DIVERGED * xp.max(typical.finish.objectives) / 1e3)
    is_huge = xp.any(abs(trajectory.free) > DIVERGED * typical.free)
    ran_away = candidate.has_diverged | has_no_floor | is_huge
    claim = Claim(candidate.is_feasible, error, is_converged, ran_away)
    return refiner.judged(candidate, certificate, claim)


@kernel(LOOP)
def estimate_error(
    refiner: Refiner, candidate: Candidate, certificate: Certificate
) -> ErrorEstimate:
    return refiner.error_estimate(candidate, certificate)
