"""What a pass of the polish can find wrong, and the repairs that change only numbers.

These are written for NumPy and `jax.numpy` alike, so they also run under a trace.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._support._arrays import by_precision, known, namespace, select
from ..._support._tolerances import tolerances
from ...transcription._grid import switch_reach
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import Resolution
from ...verification._certificate import Certificate, cost_size
from .._candidate import Candidate, Remainder, remainder_of
from .._descent import sizes_of
from .._options import SolverOptions, least_floor, options_for
from .._refiner import Refiner
from ._backoff import backed_off, ends_beyond, shaken
from ._narrowing import Rounded, narrowed, sharp_enough

# A run that stalls short of its tolerance gets so many fresh starts from where it is.
_MOST_RESTARTS = 2
# So many passes may go to switches that have appeared at knots which were held still.
_SWITCH_PASSES = 2
# Scales that are off by more than this factor distort the KKT residual.
MOST_SCALE_RATIO = 30
_KINK_BARRIER = 1e-2  # over the width of rounded kinks
_TIGHTENING = 1e3  # of the integration, in one pass
_MESH_TIGHTENING = (10, 10)  # the slack in a mesh's drift, and its tightening
# An aliased signal looks resolved on 1, 2 and 4 steps alike, so the fewest steps grow oddly.
_ODD_GROWTH = 6
# A push has failed if it leaves this share of the violation.
_UNMOVED = 0.9


class Pass(NamedTuple):
    """The plan for one run of Newton steps and its check. The counts are of the passes before."""

    trajectory: Trajectory
    earlier: Remainder | None
    options: SolverOptions
    is_piecewise: Bool[Array, ""]
    is_probe: Bool[Array, ""]  # it starts beside a success, to see if that is a saddle
    number: Int[Array, ""]
    restarts: Int[Array, ""]
    idle: Int[Array, ""]  # those in a row that neither converged nor gained
    evaluations: Int[Array, ""]
    wider: Rounded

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

    refiner: Refiner
    now: Pass
    candidate: Candidate
    certificate: Certificate
    kept: Outcome

    @functools.cached_property
    def xp(self) -> Any:
        return namespace(self.now, self.candidate, self.certificate)

    @property
    def is_feasible(self) -> Any:
        """A static run that converged met its rows, though in scales that may not fit."""
        is_static = self.refiner.model.is_static
        return self.candidate.is_feasible | is_static & is_stationary(self.refiner, self.candidate)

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
        ratios = scale_ratios(self.refiner, self.candidate, self.certificate, names)
        return self.xp.any((ratios > MOST_SCALE_RATIO) | (ratios < 1 / MOST_SCALE_RATIO))

    @functools.cached_property
    def backoff(self) -> tuple[Any, Any]:
        """The margins that the path's peaks call for, and whether any peak is too high."""
        margins, model = self.now.options.accuracy.margins, self.refiner.model
        if model.is_static:
            return margins, np.False_
        return backed_off(margins, self.certificate.path.peaks, model.path_kinds)

    @functools.cached_property
    def has_round_kinks(self) -> Any:
        """Whether narrower kinks could still change the result."""
        refiner, (earlier, before), new = self.refiner, self.kept, self.certificate
        if not refiner.model.kink_count:
            return np.False_
        (cost, scale), rounding = cost_of(refiner, new), self.now.options.accuracy.rounding
        # That is at most the last pass's gain, and at most their own width.
        left = self.xp.fmin(abs(cost - cost_of(refiner, before)[0]), rounding * scale)
        is_sharp = (new.status == "success") & (
            left <= tolerances().feasible * cost_size(cost, scale)
        )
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
        slack = _MESH_TIGHTENING[0] if self.refiner.is_meshed else 1
        has_drifted = path.drift > slack * tolerances().feasible
        if self.refiner.is_meshed:
            has_drifted |= ends_beyond(path.peaks) & is_unconfirmed
        # Rounded kinks drift by design, which finer steps would not mend.
        return has_drifted & is_unconfirmed if self.refiner.model.kink_count else has_drifted

    @functools.cached_property
    def disagrees(self) -> Any:
        """Whether the check refutes the search, and neither a kink nor a peak accounts for it."""
        if self.refiner.model.is_static:
            return np.False_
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


def scale_ratios(
    refiner: Refiner, candidate: Candidate, certificate: Certificate, names: tuple[str, ...]
) -> Any:
    """The sizes where a run ended over those that it used."""
    xp, used, ended = namespace(candidate, certificate), candidate.scaling.sizes, certificate.sizes
    if refiner.model.is_static:
        # The check has a higher floor than the search, and any size between the two fits.
        finest = sizes_of(refiner.transcription, candidate.trajectory, known(least_floor()))
        ended = jax.tree.map(
            lambda own, low, high: xp.minimum(xp.maximum(own, low), high), used, finest, ended
        )
    sizes = ([getattr(each, name) for name in names] for each in (ended, used))
    return xp.concatenate(jax.tree.leaves(jax.tree.map(lambda new, old: new / old, *sizes)))


def following_pass(review: Review) -> Pass:
    """The pass that goes on from where the last one ended, before any repair."""
    refiner, now, candidate, xp = review.refiner, review.now, review.candidate, review.xp
    old, options = (
        now.options.accuracy,
        options_for(refiner, candidate.trajectory, False, review.is_settled),
    )
    # Peaks that are nearly too high are pushed down too, unless the integration is in doubt.
    margins = xp.where(review.is_feasible & ~review.disagrees, review.backoff[0], old.margins)
    accuracy = options.accuracy._replace(
        rounding=old.rounding, resolution=old.resolution, margins=margins
    )
    if old.held_knots is not None:
        accuracy = accuracy._replace(
            held_knots=xp.logical_or(old.held_knots, candidate.spent_knots)
        )
    is_near = ~review.has_stale_scales & old.moves_switches & ~_is_push_in_vain(review)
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
    """A cold pass takes typical scales. In those a large row may miss, and a conflict is rough."""
    is_cold = ~review.now.options.accuracy.moves_switches
    is_rough = review.refiner.model.is_static & review.has_failed
    is_rough |= review.candidate.ending.has_conflict
    return review.is_settled & (review.has_stale_scales | is_cold & is_rough)


def as_it_stands(review: Review, plan: Pass) -> Pass:
    """Each pass measures its scales and finds its switches anew."""
    return plan


def has_stalled(review: Review) -> Any:
    candidate, refiner = review.candidate, review.refiner
    has_stalled = candidate.has_stalled & ~is_stationary(refiner, candidate)
    has_stalled &= (review.certificate.status != "success") & ~candidate.ending.has_conflict
    is_hopeful = review.is_feasible | refiner.model.is_static
    return has_stalled & is_hopeful & (review.now.restarts < _MOST_RESTARTS)


def restarted(review: Review, plan: Pass) -> Pass:
    return plan._replace(restarts=plan.restarts + 1)


def has_round_kinks(review: Review) -> Any:
    return review.is_feasible & review.has_round_kinks


def with_narrower_kinks(review: Review, plan: Pass) -> Pass:
    runs = (review.candidate, review.kept.candidate)
    width, ahead, is_on_course = narrowed(*runs, *(is_stationary(review.refiner, r) for r in runs))
    # The usual barrier would push the start off its course by more than a kink is wide.
    gentle = plan.with_options(
        barrier=review.xp.minimum(plan.options.barrier, _KINK_BARRIER * width)
    )
    return select(is_on_course, gentle._replace(trajectory=ahead), plan).with_accuracy(
        rounding=width
    )


def _finest() -> float:
    return by_precision(1e-12, 1e-5)


def has_integration_error(review: Review) -> Any:
    if review.refiner.model.is_static or not review.refiner.transcription.controls_error:
        return np.False_
    return review.disagrees & (review.now.options.accuracy.resolution.target_error > _finest())


def with_finer_steps(review: Review, plan: Pass) -> Pass:
    xp, (target_error, fewest, most) = review.xp, plan.options.accuracy.resolution
    tightening = _MESH_TIGHTENING[1] if review.refiner.is_meshed else _TIGHTENING
    target_error = xp.maximum(target_error / tightening, _finest())
    fewest = xp.maximum(_ODD_GROWTH * fewest, _ODD_GROWTH) * (review.certificate.path.drift < 1)
    plan = plan.with_options(tolerance=xp.minimum(plan.options.tolerance, 10 * target_error))
    return plan.with_accuracy(resolution=Resolution(target_error, fewest, most))


def amplifies_rounding(review: Review) -> Any:
    """Whether the check drifts even from the finest steps."""
    if review.refiner.model.is_static:
        return np.False_
    is_beyond_steps = review.disagrees & ~has_integration_error(review)
    return is_beyond_steps & review.has_drifted & ~review.now.is_piecewise


def checked_by_intervals(review: Review, plan: Pass) -> Pass:
    return plan._replace(is_piecewise=known(True))


def peaks_between_samples(review: Review) -> Any:
    return review.is_feasible & review.backoff[1] & ~review.disagrees


def _is_push_in_vain(review: Review) -> Any:
    is_unmoved = review.certificate.violation > _UNMOVED * review.kept.certificate.violation
    return peaks_between_samples(review) & review.has_failed & (review.now.number > 0) & is_unmoved


def backed_away(review: Review, plan: Pass) -> Pass:
    """The margins are in place. A peak that they did not lower may be an obstacle met head on."""
    aside = shaken(plan.trajectory, review.refiner.transcription.typical)
    return plan._replace(trajectory=select(_is_push_in_vain(review), aside, plan.trajectory))


def has_loose_switch(review: Review) -> Any:
    """Whether a knot has reached the end of its travel, or was held beside a switch."""
    transcription, candidate, xp = review.refiner.transcription, review.candidate, review.xp
    if transcription.model.is_static or not transcription.finds_switches:
        return np.False_
    accuracy, scale = review.now.options.accuracy, review.certificate.sizes.control
    reach = switch_reach(transcription.model, candidate.trajectory, scale)
    was_held = xp.all(candidate.scaling.stages.reach[:, :1] == 0, axis=1)
    if accuracy.held_knots is not None:
        was_held &= ~accuracy.held_knots[:-1]
    is_early = ~accuracy.moves_switches | (review.now.number < _SWITCH_PASSES)
    is_loose = candidate.has_knot_at_limit | xp.any((reach[:-1] > 0) & was_held) & is_early
    is_loose |= ~accuracy.moves_switches & transcription.follows_crossings
    # A conflict is worth pursuing only while that shrinks it.
    has_shrunk = review.certificate.violation < _UNMOVED * review.kept.certificate.violation
    return is_loose & (review.is_feasible | review.is_settled & has_shrunk)


def may_be_saddle(review: Review) -> Any:
    """Newton steps never leave a line of symmetry, and stop on it even where the cost could fall.

    The sign is negative curvature or, if that is zero too, a variable that has never moved.
    """
    now, candidate, xp = review.now, review.candidate, review.xp
    model, typical = review.refiner.model, review.refiner.transcription.typical
    kinds = [
        (
            now.trajectory.free[None],
            candidate.trajectory.free[None],
            typical.free,
            model.free_bounds,
        )
    ]
    if not model.is_static and model.switching is None:
        kinds += [
            (
                now.trajectory.values,
                candidate.trajectory.values,
                typical.control,
                model.control_bounds,
            )
        ]
    is_still = np.False_
    for old, new, scale, (lower, upper) in kinds:
        near = tolerances().resolution * scale
        is_inside = (new - lower > tolerances().feasible * scale) & (
            upper - new > tolerances().feasible * scale
        )
        is_still |= xp.any(xp.all((abs(new - old) <= near) & is_inside, axis=0))
    is_suspect = candidate.iterate.was_indefinite | is_still & (now.number == 0)
    return (
        is_suspect & (review.certificate.status == "success") & (~now.is_probe | review.is_cheaper)
    )


def probing(review: Review, plan: Pass) -> Pass:
    """It may have far to go, and a point of symmetry has sizes near zero, so it takes cold ones."""
    trajectory = shaken(plan.trajectory, review.refiner.transcription.typical)
    earlier = remainder_of(review.candidate, False)
    plan = plan.with_accuracy(
        floor=options_for(review.refiner, trajectory, False, np.False_).accuracy.floor
    )
    return plan._replace(trajectory=trajectory, earlier=earlier, is_probe=known(True))
