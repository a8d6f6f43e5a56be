"""How a static problem is refined. Where its functions jump, each branch is solved on its own."""

import dataclasses
import functools
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._support._arrays import Scalar, by_precision, known, largest, namespace, select
from ..._support._tolerances import tolerances
from ...compiling._loops import either
from ...compiling._stage import ONCE, algebra, kernel
from ...methods._driver import Run
from ...methods._members import Members
from ...methods._state import State
from ...model._function import count_of
from ...model._static import StaticModel
from ...transcription._scales import Scales
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import MOST_STEPS, Scaling
from ...transcription.static._branches import (
    BranchTranscription,
    across_edges,
    are_apart,
    has_branches,
)
from ...transcription.static._program import StaticTranscription, static_multipliers
from ...verification._certificate import Certificate, Claim, confirmed
from ...verification._points import certify_point, is_unimprovable_kink
from .._candidate import (
    Candidate,
    ErrorEstimate,
    Examined,
    Screened,
    ranked_violation,
    scaled_violation,
)
from .._newton import newton_run, sizes_of
from .._options import SolverOptions, least_floor
from .._polish import polish
from .._refiner import Fields, Integration, Refiner
from ..repairs._review import Review, is_stationary
from ..result._fields import common_fields
from ..result._finding import Polished
from ..result._sensitivity import shifted_optimum


class StaticRefiner(Refiner):
    """If it `keeps_order`, the check calls no function past a constraint that is violated."""

    keeps_order: bool = eqx.field(static=True, default=False)

    cold_floor: ClassVar[float] = 1.0
    # Its starts are cheap, so they go all at once, and most of them would restore in vain.
    has_dynamics: ClassVar[bool] = False

    def starts(self, program: Any, members: Members, grid: Any, aimed: int = 0) -> Trajectory:
        return _trajectory_of(program, members.z)

    def with_guess(self, starts: Trajectory, guess: Any, grid: Any, place: int) -> Trajectory:
        """Its member holds all of it already."""
        return starts

    @property
    def may_hop(self) -> bool:
        return has_branches(self.model)

    def neighbours(
        self, best: Candidate, pool: Trajectory, key: PRNGKeyArray, number: Any, is_repeat: Any
    ) -> Trajectory:
        """Points just over the edges of the best one's branch. A repeat takes further edges."""
        count, scale = len(pool.free), self.transcription.typical.free
        edges = np.arange(count) + count * is_repeat * number
        return across_edges(self.model, best.trajectory.free, scale, edges)

    def has_settled(self, is_agreed: Any, has_gained: Any, count: int) -> Any:
        """Agreement says nothing of a branch on which no start lay, so every edge must be tried."""
        return ~has_gained & (count >= 2 * count_of("events", self.model.ending.functions))

    def integration(self, start: Trajectory, is_screening: bool, xp: Any) -> Integration:
        return Integration(0.0, MOST_STEPS, known([]), np.inf)

    def solved(
        self, options: SolverOptions, start: Trajectory, earlier: Any, may_grow: bool
    ) -> Candidate:
        """Newton steps cannot see a jump: they leave a cheap branch, or stall at its edge."""
        (typical, goal), model = attrgetter("typical", "goal")(self.transcription), self.model
        found = newton_run(self, options, start)
        if not has_branches(model):
            return found
        held = dataclasses.replace(
            self, transcription=BranchTranscription(typical, model, goal=goal)
        )

        def or_on_branch_of(start: Trajectory, is_needed: Any, best: Candidate) -> Candidate:
            return either(
                is_needed, lambda: _better_of(best, newton_run(held, options, start)), lambda: best
            )

        best = or_on_branch_of(start, are_apart(model, start.free, found.trajectory.free), found)
        return or_on_branch_of(
            found.trajectory, found.iterate.kkt_residual > options.tolerance, best
        )

    def examined(
        self, program: Any, scaling: Scaling, state: State, trajectory: Trajectory, residual: Scalar
    ) -> Examined:
        return Examined(jnp.zeros((), bool), jnp.zeros((), int))

    def completed(self, program: Any, candidate: Candidate, options: SolverOptions) -> Candidate:
        """Scales from a start on a steep slope can make any miss look small where the run ends."""
        sizes = sizes_of(self.transcription, candidate.trajectory, options.accuracy.floor)
        return _measured_again(self.transcription, candidate, sizes)

    def polished(self, screened: Screened, program: Any, explored: Run | None) -> Polished:
        """A static search runs to its end, and on a rough function may beat every descent."""
        start, restores = screened.trajectory, screened.has_conflict
        is_warm = screened.is_feasible | restores
        if explored is None:
            return polish(self, start, is_warm, screened.evaluations, restores=restores)
        best, found = explored.state.best, _trajectory_of(program, explored.state.best.z)
        margin = tolerances().cost * program.scales.objectives[0]
        is_cheaper = best.objectives[0] < screened.cost - margin
        is_better = (best.violation == 0) & (~screened.is_nearly_feasible | is_cheaper)
        start, restores = select(is_better, found, start), restores & ~is_better
        result = polish(self, start, is_warm | is_better, screened.evaluations, restores=restores)
        return _or_unpolished(result, found)

    def polished_nearby(self, start: Trajectory, is_warm: Any) -> Polished:
        return _or_unpolished(polish(self, start, is_warm, estimates_error=False), start)

    def certify(self, trajectory: Trajectory, is_piecewise: Any = np.False_) -> Certificate:
        if self.keeps_order:
            return certify_point(self.model, trajectory.free, self.transcription.typical, True)
        sizes = sizes_of(self.transcription, trajectory, known(by_precision(1e-3, 1e-2)))
        return certify_point(self.model, trajectory.free, sizes, False)

    def judged(self, candidate: Candidate, certificate: Certificate, claim: Claim) -> Certificate:
        """At a kink no KKT residual is small, so there a search round the point decides."""
        is_open = ~claim.is_converged & (certificate.status == "success")
        is_at_kink = partial(_is_at_kink, self, candidate.trajectory, certificate)
        is_converged = either(is_open, is_at_kink, lambda: claim.is_converged)
        return confirmed(certificate, claim._replace(is_converged=is_converged))

    @property
    def review(self) -> type[Review]:
        return _StaticReview

    def error_estimate(self, candidate: Candidate, certificate: Certificate) -> ErrorEstimate:
        program = self.transcription.program(candidate.scaling, None)
        return ErrorEstimate(None, static_multipliers(program, candidate.iterate.multipliers), None)

    def fields(self, trajectory: Trajectory, certificate: Certificate) -> Fields:
        free = trajectory.free
        return common_fields(self.model, free, certificate) | {"x": self.model.variables(free)}

    def surrogate(self, model: StaticModel, optimum: Candidate) -> Fields:
        program = self.transcription.with_model(model).program(optimum.scaling, None)
        z, cost = shifted_optimum(program, program.evaluate, optimum)
        free = program.free(z)
        numbers = tuple(map(jnp.asarray, model.numbers(free)))
        return {"cost": cost, "x": model.variables(free), "_numbers": numbers}

    @property
    def may_batch_checks(self) -> bool:
        """In a batch a `cond` would call the functions that it is to skip."""
        return not self.keeps_order


class _StaticReview(Review):
    @staticmethod
    def scale_ratios(
        refiner: Refiner, candidate: Candidate, certificate: Certificate, names: tuple[str, ...]
    ) -> Any:
        """The check has a higher floor than the search, and any size between the two fits."""
        xp = namespace(candidate, certificate)
        finest = sizes_of(refiner.transcription, candidate.trajectory, known(least_floor()))
        fitting = jax.tree.map(
            lambda own, low, high: xp.minimum(xp.maximum(own, low), high),
            candidate.scaling.sizes,
            finest,
            certificate.sizes,
        )
        return Review.scale_ratios(refiner, candidate, certificate._replace(sizes=fitting), names)

    @property
    def is_feasible(self) -> Any:
        """A run that has converged has met its rows, though in scales that may not fit."""
        return self.candidate.is_feasible | is_stationary(self.refiner, self.candidate)

    @property
    def is_hopeful(self) -> Any:
        return np.True_

    @property
    def needs_own_scales(self) -> Any:
        """In typical scales a large row may also miss."""
        return self.has_failed | self.candidate.ending.has_conflict

    @functools.cached_property
    def backoff(self) -> tuple[Any, Any]:
        return self.now.options.accuracy.margins, np.False_

    @functools.cached_property
    def disagrees(self) -> Any:
        return np.False_


@algebra(ONCE)
def _trajectory_of(program: Any, z: Array) -> Trajectory:
    return program.trajectory(z)


@kernel(ONCE)
def _measured_again(
    transcription: StaticTranscription, candidate: Candidate, sizes: Scales
) -> Candidate:
    model = transcription.model.rounded(candidate.scaling.rounding * candidate.scaling.sizes.kinks)
    miss = scaled_violation(model.evaluate(candidate.trajectory.free), sizes.finish)
    violation = jnp.fmax(candidate.violation, miss)
    rank = candidate.rank._replace(violation=ranked_violation(violation))
    return candidate._replace(violation=violation, rank=rank)


@algebra(ONCE)
def _better_of(unheld: Candidate, held: Candidate) -> Candidate:
    """`held` loses the rows of its edges. What they bore becomes part of its KKT residual."""
    iterate, rows, slacks = (
        held.iterate,
        unheld.iterate.multipliers.size,
        unheld.iterate.slacks.size,
    )
    iterate = iterate._replace(
        multipliers=iterate.multipliers[:rows],
        elasticities=iterate.elasticities[:rows],
        slacks=iterate.slacks[:slacks],
        kkt_residual=jnp.maximum(iterate.kkt_residual, largest(iterate.multipliers[rows:])),
    )
    held = held._replace(scaling=held.scaling._replace(stages=None), iterate=iterate)
    best = select(held.rank.beats(unheld.rank), held, unheld)
    spent = unheld.rank.evaluations + held.rank.evaluations
    return best._replace(rank=best.rank._replace(evaluations=spent))


def _or_unpolished(result: Polished, start: Trajectory) -> Polished:
    """The result, or a static `start` if that is better. Only at a kink is a start converged."""
    refiner, certificate = result.refiner, result.certificate
    plain, xp = refiner.certify(start), namespace(certificate, start)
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


def _is_at_kink(refiner: Refiner, trajectory: Trajectory, certificate: Certificate) -> Any:
    if not count_of("watched", refiner.model.ending.functions):
        return np.False_
    goal = refiner.transcription.goal
    weights = np.ones(1) if goal is None else goal.weights
    return is_unimprovable_kink(refiner.model, trajectory.free, certificate.sizes, weights)
