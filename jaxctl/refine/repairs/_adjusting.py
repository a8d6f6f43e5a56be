"""What a pass of the polish can find wrong, and the repairs that change only numbers.

These are written for NumPy and `jax.numpy` alike, so they also run under a trace.
"""

from typing import Any

import numpy as np

from ..._support._arrays import by_precision, known, select
from ..._support._tolerances import tolerances
from ...model._feature import Use
from ...transcription._grid import switch_reach
from ...transcription._transcription import Resolution
from .._candidate import remainder_of
from .._thresholds import THRESHOLDS
from ._backoff import perturbed
from ._narrowing import Rounded, narrowed
from ._review import Pass, Review, is_stationary


def following_pass(review: Review) -> Pass:
    """The pass that goes on from where the last one ended, before any repair."""
    refiner, now, candidate, xp = review.refiner, review.now, review.candidate, review.xp
    old = now.options.accuracy
    options = refiner.options(candidate.trajectory, False, review.is_settled)
    # Peaks that are nearly too high get margins too, unless the integration is in doubt.
    margins = xp.where(review.is_feasible & ~review.disagrees, review.backoff[0], old.margins)
    accuracy = options.accuracy._replace(
        rounding=old.rounding, resolution=old.resolution, margins=margins
    )
    if old.held_knots is not None:
        accuracy = accuracy._replace(
            held_knots=xp.logical_or(old.held_knots, candidate.spent_knots)
        )
    is_near = ~review.has_stale_scales & old.moves_switches & ~_are_margins_in_vain(review)
    following = now._replace(
        trajectory=candidate.trajectory,
        earlier=remainder_of(candidate, is_near),
        options=options._replace(tolerance=now.options.tolerance, accuracy=accuracy),
        is_probe=known(False),
        number=now.number + 1,
        idle=xp.where(_has_paid(review), 0, now.idle + 1),
        evaluations=now.evaluations + candidate.rank.evaluations,
        wider=Rounded.of(candidate, is_stationary(refiner, candidate)),
    )
    return following.with_options(restores=candidate.ending.has_conflict)


def _has_paid(review: Review) -> Any:
    is_closer = review.certificate.violation < review.kept.certificate.violation / 2
    has_converged = is_stationary(review.refiner, review.candidate)
    return has_converged | is_closer | review.is_cheaper | (review.now.number == 0)


def has_rough_scales(review: Review) -> Any:
    is_cold = ~review.now.options.accuracy.moves_switches
    return review.is_settled & (review.has_stale_scales | is_cold & review.needs_own_scales)


def as_it_stands(review: Review, plan: Pass) -> Pass:
    """Each pass measures its scales and finds its switches anew."""
    return plan


def has_stalled(review: Review) -> Any:
    candidate, refiner = review.candidate, review.refiner
    has_stalled = candidate.has_stalled & ~is_stationary(refiner, candidate)
    has_stalled &= (review.certificate.status != "success") & ~candidate.ending.has_conflict
    return has_stalled & review.is_hopeful & (review.now.restarts < THRESHOLDS.most_restarts)


def restarted(review: Review, plan: Pass) -> Pass:
    return plan._replace(restarts=plan.restarts + 1)


def has_round_kinks(review: Review) -> Any:
    return review.is_feasible & review.has_round_kinks


def with_narrower_kinks(review: Review, plan: Pass) -> Pass:
    runs = (review.candidate, review.kept.candidate)
    width, ahead, is_on_course = narrowed(*runs, *(is_stationary(review.refiner, r) for r in runs))
    # The usual barrier would move the start off its course by more than a kink is wide.
    barrier = review.xp.minimum(plan.options.barrier, THRESHOLDS.kink_barrier * width)
    predicted = plan.with_options(barrier=barrier)._replace(trajectory=ahead)
    return select(is_on_course, predicted, plan).with_accuracy(rounding=width)


def _finest() -> float:
    return by_precision(1e-12, 1e-5)


def has_integration_error(review: Review) -> Any:
    if not review.refiner.transcription.controls_error:
        return np.False_
    return review.disagrees & (review.now.options.accuracy.resolution.target_error > _finest())


def with_finer_steps(review: Review, plan: Pass) -> Pass:
    xp, (error, fewest, most) = review.xp, plan.options.accuracy.resolution
    error = xp.maximum(error / THRESHOLDS.tightening[review.refiner.is_meshed], _finest())
    is_on_track = review.certificate.path.drift < 1
    fewest = THRESHOLDS.fewest_steps_growth * xp.maximum(fewest, 1) * is_on_track
    plan = plan.with_options(tolerance=xp.minimum(plan.options.tolerance, 10 * error))
    return plan.with_accuracy(resolution=Resolution(error, fewest, most))


def amplifies_rounding(review: Review) -> Any:
    """Whether the check drifts even from the finest steps."""
    is_beyond_steps = review.disagrees & ~has_integration_error(review)
    return is_beyond_steps & review.has_drifted & ~review.now.is_piecewise


def checked_by_intervals(review: Review, plan: Pass) -> Pass:
    return plan._replace(is_piecewise=known(True))


def peaks_between_samples(review: Review) -> Any:
    return review.is_feasible & review.backoff[1] & ~review.disagrees


def _are_margins_in_vain(review: Review) -> Any:
    is_unmoved = (
        review.certificate.violation > THRESHOLDS.unmoved_share * review.kept.certificate.violation
    )
    return peaks_between_samples(review) & review.has_failed & (review.now.number > 0) & is_unmoved


def backed_away(review: Review, plan: Pass) -> Pass:
    """The margins are in place. A peak that they did not lower may be an obstacle met head on."""
    aside = perturbed(plan.trajectory, review.refiner.transcription.typical)
    return plan._replace(trajectory=select(_are_margins_in_vain(review), aside, plan.trajectory))


def has_loose_switch(review: Review) -> Any:
    """Whether a knot has reached the end of its travel, or was held beside a switch."""
    transcription, candidate, xp = review.refiner.transcription, review.candidate, review.xp
    if not transcription.finds_switches:
        return np.False_
    accuracy, scale = review.now.options.accuracy, review.certificate.sizes.control
    reach = switch_reach(transcription.model, candidate.trajectory, scale)
    was_held = xp.all(candidate.scaling.stages.reach[:, :1] == 0, axis=1)
    if accuracy.held_knots is not None:
        was_held &= ~accuracy.held_knots[:-1]
    is_early = ~accuracy.moves_switches | (review.now.number < THRESHOLDS.switch_passes)
    is_loose = candidate.has_knot_at_limit | xp.any((reach[:-1] > 0) & was_held) & is_early
    is_loose |= ~accuracy.moves_switches & transcription.follows_crossings
    # A conflict is worth pursuing only while that shrinks it.
    before = review.kept.certificate.violation
    has_shrunk = review.certificate.violation < THRESHOLDS.unmoved_share * before
    return is_loose & (review.is_feasible | review.is_settled & has_shrunk)


def may_be_saddle(review: Review) -> Any:
    """Newton steps never leave a line of symmetry, and stop on it even where the cost could fall.

    The sign is negative curvature or, if that is zero too, a variable that has never moved.
    """
    now, candidate, xp, limits = review.now, review.candidate, review.xp, tolerances()
    model, typical = review.refiner.model, review.refiner.transcription.typical
    start, end = now.trajectory, candidate.trajectory

    def has_stood_still(old: Any, new: Any, scale: Any, bounds: Any) -> Any:
        is_inside = xp.minimum(new - bounds[0], bounds[1] - new) > limits.feasible * scale
        return xp.any(xp.all((abs(new - old) <= limits.resolution * scale) & is_inside, axis=0))

    is_still = has_stood_still(start.free[None], end.free[None], typical.free, model.free_bounds)
    if model.allows(Use.CONTROL_MOVES):
        is_still |= has_stood_still(start.values, end.values, typical.control, model.control_bounds)
    is_suspect = candidate.iterate.was_indefinite | is_still & (now.number == 0)
    is_new = ~now.is_probe | review.is_cheaper
    return is_suspect & is_new & (review.certificate.status == "success")


def probing(review: Review, plan: Pass) -> Pass:
    """It may have far to go, and a point of symmetry has sizes near zero, so it takes cold ones."""
    beside = perturbed(plan.trajectory, review.refiner.transcription.typical)
    plan = plan.with_accuracy(floor=known(review.refiner.cold_floor))
    earlier = remainder_of(review.candidate, False)
    return plan._replace(trajectory=beside, earlier=earlier, is_probe=known(True))
