"""Solve one design to full accuracy, and repeat until verification agrees."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._support._arrays import has_tracer, known, namespace, select
from .._support._tolerances import tolerances
from ..compiling._loops import either, retry
from ..compiling._stage import ONCE, algebra
from ..methods._driver import Run
from ..methods.gradient._interior_point import DIVERGED
from ..model._function import SmoothingMode, count_of
from ..model._regime import ROOT
from ..request._request import Request
from ..results._solution import Solution
from ..search._multistart import Screened
from ..transcription._trajectory import Trajectory
from ..transcription.collocation._mesh import DenseOutput
from ..verification._certificate import Certificate, Claim, confirmed
from ..verification._points import is_unimprovable_kink
from . import _journal
from ._candidate import Candidate, Remainder
from ._descent import certify, descend
from ._error_estimate import estimate_error
from ._finding import Finding, Polished, finding_of, provisional
from ._options import options_for, repair_budget
from ._refiner import Refiner
from .repairs._adjusting import (
    MOST_SCALE_RATIO,
    Outcome,
    Pass,
    Review,
    cost_of,
    following_pass,
    is_stationary,
    scale_ratios,
)
from .repairs._catalogue import ADJUSTMENTS
from .repairs._narrowing import Rounded, sharp_cost, sharp_enough

# The most passes, and the most in a row that may be in vain.
_MOST_PASSES, _MOST_IDLE = 16, 3
# An unresolved control gets this slack in the integration, which a check tightens if it must.
_SLACK = 300.0


def polish_best(
    request: Request, refiner: Refiner, screened: Screened, program: Any, explored: Run | None
) -> Polished:
    """The best design of the screening, polished."""
    trajectory, restores = screened.trajectory, screened.has_conflict
    is_warm = screened.is_feasible | restores
    _journal.announce("polishing")
    if explored is None and isinstance(request.guess, Solution):
        return polish(refiner, trajectory, np.True_, screened.evaluations, may_be_far=True)
    if explored is None or not refiner.model.is_static:
        return polish(
            refiner,
            trajectory,
            is_warm,
            screened.evaluations,
            dense=screened.dense,
            restores=restores,
        )
    # A static search runs to its end, and on a rough function may beat every descent.
    best, found = explored.state.best, _trajectory_of(program, explored.state.best.z)
    margin = tolerances().cost * program.scales.objectives[0]
    is_cheaper = best.objectives[0] < screened.cost - margin
    is_better = (best.violation == 0) & (~screened.is_nearly_feasible | is_cheaper)
    result = polish(
        refiner,
        select(is_better, found, trajectory),
        is_warm | is_better,
        screened.evaluations,
        restores=restores & ~is_better,
    )
    return or_unpolished(result, found)


@algebra(ONCE)
def _trajectory_of(program: Any, z: Array) -> Trajectory:
    return program.trajectory(z)


def or_unpolished(result: Polished, start: Trajectory) -> Polished:
    """The result, or a static `start` if that is better. Only at a kink is a start converged."""
    refiner, certificate = result.refiner, result.certificate
    plain, xp = certify(refiner, start), namespace(certificate, start)
    lead = (certificate.objectives - plain.objectives) / certificate.sizes.finish.objectives
    is_met = (certificate.status == "success") | (certificate.status == "not_converged")
    is_ahead = xp.all(lead >= 0) & xp.any(
        lead > tolerances().feasible * (certificate.status == "success")
    )
    is_better = (
        (plain.status == "success") & (certificate.status != "unbounded") & (~is_met | is_ahead)
    )
    is_better |= (certificate.status == "not_finite") & (plain.status != "not_finite")
    old = (result.candidate, certificate, result.estimate)

    def unpolished() -> tuple[Any, ...]:
        claim = Claim(np.True_, np.zeros(()), _is_at_kink(refiner, start, plain))  # type: ignore[arg-type]
        iterate = result.candidate.iterate._replace(kkt_residual=np.asarray(np.nan))
        unknown = jax.tree.map(lambda leaf: np.nan * leaf, result.estimate)
        return (
            result.candidate._replace(trajectory=start, iterate=iterate),
            confirmed(plain, claim),
            unknown,
        )

    return Polished(refiner, *either(is_better, unpolished, lambda: old), result.evaluations)  # type: ignore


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

    If the design `is_unresolved`, its steps are no switches, so the first pass holds the knots.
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
        return Outcome(candidate, _checked(refiner, candidate, now))

    def review(now: Pass, new: Outcome, old: Outcome) -> tuple[Pass, Outcome, Any]:
        review = Review(refiner, now, *new, old)
        kept = select((now.number > 0) & _is_setback(review), old, new)
        following, again = _adjusted(review)
        trajectory, spent = kept.candidate.trajectory, following.evaluations
        offer(
            kept.certificate,
            lambda: provisional(refiner, trajectory, None, spent, kept.certificate),
        )
        again &= (following.number < _MOST_PASSES) & (following.idle < _MOST_IDLE)
        return following, kept, again & (following.evaluations < most_evaluations)

    zero, options = (
        known(0),
        options_for(refiner, trajectory, False, is_warm)._replace(restores=restores),
    )
    if is_unresolved:
        resolution = options.accuracy.resolution
        resolution = resolution._replace(target_error=known(_SLACK * resolution.target_error))
        accuracy = options.accuracy._replace(resolution=resolution, moves_switches=known(False))
        options = options._replace(accuracy=accuracy)
    if may_be_far:
        options = options._replace(most_barrier=options.most_barrier + refiner.method.barrier)
    unknown = Rounded(known(0.0), known(np.zeros(refiner.model.kink_count)))
    dense = refiner.transcription.first_output(trajectory) if dense is None else dense
    earlier, no = None if dense is None else Remainder(dense), known(False)
    first = Pass(
        trajectory, earlier, options, no, no, zero, zero, zero, zero + evaluations, unknown
    )
    last, (candidate, certificate) = retry(attempt, review, first)
    estimate = estimate_error(refiner, candidate, certificate) if estimates_error else None
    result = Polished(refiner, candidate, certificate, estimate, last.evaluations)
    offer(certificate, lambda: finding_of(result, None))
    return result


def _adjusted(review: Review) -> tuple[Pass, Any]:
    """The next pass, and whether any diagnosis calls for one."""
    plan, again = following_pass(review), np.False_
    for _, diagnosis, repair, is_last in ADJUSTMENTS:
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


def _checked(refiner: Refiner, candidate: Candidate, now: Pass) -> Certificate:
    model, trajectory, typical = refiner.model, candidate.trajectory, refiner.transcription.typical
    certificate = certify(refiner, trajectory, now.is_piecewise)
    (cost, scale), xp = cost_of(refiner, certificate), namespace(certificate)
    # A residual says little once variables have outgrown their scales, or the cost's has shrunk.
    grown = scale_ratios(refiner, candidate, certificate, ("state", "control", "free"))
    is_converged = is_stationary(refiner, candidate) & xp.all(grown < MOST_SCALE_RATIO)
    shrunk = xp.max(candidate.scaling.sizes.finish.objectives / certificate.sizes.finish.objectives)
    is_converged &= (shrunk < MOST_SCALE_RATIO) | (
        shrunk * candidate.iterate.kkt_residual <= tolerances().stationary
    )
    error = abs(cost - candidate.rank.cost) / scale
    if model.kink_count:
        gap = abs(cost - sharp_cost(candidate, now.wider)) / scale
        is_converged &= xp.fmin(candidate.scaling.rounding, gap) <= sharp_enough()
        error = xp.fmin(error, gap)
    if model.is_static:
        is_open = ~is_converged & (certificate.status == "success")
        so_far = is_converged
        is_converged = either(
            is_open, lambda: _is_at_kink(refiner, trajectory, certificate), lambda: so_far
        )
    has_no_floor = ~is_converged & (cost < -DIVERGED * xp.max(typical.finish.objectives) / 1e3)
    ran_away = (
        candidate.has_diverged
        | has_no_floor
        | xp.any(abs(trajectory.free) > DIVERGED * typical.free)
    )
    certificate = confirmed(
        certificate, Claim(candidate.is_feasible, error, is_converged, ran_away)
    )
    if ROOT not in model.path_kinds:
        return certificate
    # A root's argument may dip below zero between samples. Only the search's reading shows where.
    inspection = refiner.inspection
    assert inspection is not None
    flow = inspection.flow.with_model(dataclasses.replace(model, smoothing=SmoothingMode(False)))
    lenient = dataclasses.replace(refiner, inspection=dataclasses.replace(inspection, flow=flow))
    has_dipped = candidate.is_feasible & (certificate.status == "not_finite")
    peaks = either(
        has_dipped, lambda: certify(lenient, trajectory).path.peaks, lambda: certificate.path.peaks
    )
    return certificate._replace(path=certificate.path._replace(peaks=peaks))


def _is_at_kink(refiner: Refiner, trajectory: Trajectory, certificate: Certificate) -> Any:
    if not count_of("watched", refiner.model.ending.functions):
        return np.False_
    goal = refiner.transcription.goal
    weights = np.ones(1) if goal is None else goal.weights
    return is_unimprovable_kink(refiner.model, trajectory.free, certificate.sizes, weights)
