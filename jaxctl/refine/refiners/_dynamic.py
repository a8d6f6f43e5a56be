"""How a dynamic problem is refined by multiple shooting, and what collocation shares of that."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._support._arrays import Scalar, by_precision, known, largest, namespace, select, take
from ...compiling._loops import either
from ...controls._classes import Control, Segments
from ...integration._flow import Flow
from ...methods._driver import Run
from ...methods._members import Members
from ...methods._state import State
from ...model._dynamic import DynamicModel
from ...model._feature import Use
from ...model._function import SmoothingMode
from ...model._regime import ROOT
from ...model.features._signs import has_strayed
from ...nlp._blocks import group_shape
from ...request._guess import trajectory_of_solution
from ...request._matched import MatchedGuess
from ...results._solution import Solution
from ...transcription._scales import Scales
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import MOST_STEPS, Margins, Scaling, stored_resolution
from ...transcription.staged._jumps import (
    moving_with_breakpoints,
    unfollowed_jumps,
    with_traced_breakpoints,
)
from ...verification._certificate import Certificate, Claim, confirmed
from ...verification._inspection import Inspection
from ...verification._trajectories import certify_trajectory
from .._candidate import Candidate, ErrorEstimate, Examined, Screened
from .._newton import newton_run, sizes_of
from .._options import SolverOptions, least_floor, warm_barrier
from .._polish import polish
from .._refiner import Fields, Integration, Refiner
from .._thresholds import THRESHOLDS
from ..repairs._review import Review
from ..result._fields import fields_of, named, sampled_fields
from ..result._finding import Polished
from ..result._sensitivity import shifted_optimum
from ._error_estimate import estimate_of
from ._moves import neighbours
from ._rollouts import resampled, rolled_out


class DynamicRefiner(Refiner):
    """`tolerances` are the integration's `(rtol, atol)`, and `typical_steps` are those that a trial
    control takes in an interval. An orbit that crosses zero against `signs` is out of reach.
    """

    inspection: Inspection
    tolerances: Any
    typical_steps: Any
    signs: Any

    has_dynamics: ClassVar[bool] = True
    cold_floor: ClassVar[float] = 0.1

    @property
    def control(self) -> Control:
        return self.transcription.control

    def with_intervals(self, count: int) -> Self:
        """For an eager solve whose default control has another number of intervals."""
        if count == self.control.intervals:
            return self
        inspection = Inspection.of(self.transcription.flow, count, is_batched=False)
        finer = self.with_transcription(control=Segments(count))
        return dataclasses.replace(finer, inspection=inspection)

    def starts(self, program: Any, members: Members, grid: Any, aimed: int = 0) -> Trajectory:
        starts, control = rolled_out(program, members, aimed), self.control
        return (
            resampled(program, starts, control, grid) if isinstance(control, Segments) else starts
        )

    def with_guess(self, starts: Trajectory, guess: Any, grid: Any, place: int) -> Trajectory:
        is_own = np.arange(len(starts.free)) == place
        if isinstance(guess, MatchedGuess):
            own = guess.laid_over(self.model, self.control, take(starts, place))
        elif isinstance(guess, Solution) and self.model.allows(Use.RESAMPLED_GUESS):
            # A Solution brings its own states, which matters where a rollout would be unstable.
            own = trajectory_of_solution(guess, self.model, self.control, grid, starts.free[place])
            xp = namespace(starts, guess)
            is_own = is_own & xp.all(xp.isfinite(own.states)) & xp.all(xp.isfinite(own.values))
        else:
            return starts
        return select(is_own, take(own, None), starts)

    @property
    def may_hop(self) -> bool:
        return self.model.allows(Use.CONTROL_MOVES)

    def neighbours(
        self, best: Candidate, pool: Trajectory, key: PRNGKeyArray, number: Any, is_repeat: Any
    ) -> Trajectory:
        return neighbours(self.model, self.control, best.trajectory, pool, key, number)

    def hop_options(
        self, screening: SolverOptions, best: Candidate, usual_work: Any
    ) -> SolverOptions:
        """A hop gets a few times the work of a good start."""
        xp, accuracy = namespace(screening, best, usual_work), screening.accuracy
        most = 4 * best.most_steps * self.transcription.flow.parts
        most = xp.clip(most, 64, accuracy.resolution.most_steps)
        return screening._replace(
            max_work=xp.clip(3 * usual_work, screening.max_work / 8, screening.max_work),
            accuracy=accuracy._replace(resolution=accuracy.resolution._replace(most_steps=most)),
        )

    def integration(self, start: Trajectory, is_screening: bool, xp: Any) -> Integration:
        flow, typical, count = (
            self.transcription.flow,
            self.transcription.typical,
            len(start.grid) - 1,
        )
        target_error = self.tolerances[0] + self.tolerances[1] / xp.max(typical.state)
        most, steps = MOST_STEPS, THRESHOLDS.final_work * MOST_STEPS
        if is_screening:
            # A start that needs far more steps than the trial controls has strayed, and ends there.
            most = xp.maximum(8 * self.typical_steps, 256)
            steps = THRESHOLDS.screening_work * xp.maximum(self.typical_steps, 64)
            # A mesh's estimate sums the sizes of errors, most of which cancel or die away.
            rough = 1e-3 if self.is_meshed else by_precision(1e-4, 1e-3)
            target_error = xp.maximum(target_error, rough)
        groups = xp.ceil(xp.sum(xp.diff(start.grid) > 0) / group_shape(count)[1])
        work = steps * groups * flow.parts / flow.samples
        return Integration(target_error, most, _first_margins(flow, count, typical), work)

    def solved(
        self, options: SolverOptions, start: Trajectory, earlier: Any, may_grow: bool
    ) -> Candidate:
        return newton_run(self, options, start)

    def examined(
        self, program: Any, scaling: Scaling, state: State, trajectory: Trajectory, residual: Scalar
    ) -> Examined:
        model, typical = self.model, self.transcription.typical.state
        at_limit, spent = self._knots_at_limit(program, scaling, state, trajectory)
        is_suspect = has_strayed(trajectory.states, self.signs, typical)
        if not model.allows(Use.UNSETTLED_RESULTS):
            is_suspect |= ~(residual < THRESHOLDS.unsettled_residual)
        # Between its samples, a run may have slipped past a limit that guards a pole of the model.
        if model.path_rows and not model.kink_count:
            is_suspect |= ~(state.carry.kkt_residual < THRESHOLDS.adrift_residual)
        # On the scales of a start that blew up, any miss looks small where the run ends.
        peak = largest(trajectory.states.reshape(-1, typical.size), 0)
        shrunk = jnp.max(scaling.sizes.state / jnp.maximum(peak, typical))
        return Examined(
            has_knot_at_limit=jnp.any(at_limit) & self.transcription.finds_switches,
            most_steps=program.most_steps_used(state.best.memory),
            spent_knots=spent,
            is_suspect=is_suspect,
            inflation=jnp.fmax(shrunk / THRESHOLDS.harmless_shrinking, 1.0),
        )

    def _knots_at_limit(
        self, program: Any, scaling: Scaling, state: State, trajectory: Trajectory
    ) -> tuple[Bool[Array, " intervals"], Any]:
        """The knots that have used all their reach and should go on, and those that need not."""
        rest, reach = (side[:, 0] for side in scaling.stages[:2])
        return (jnp.abs(trajectory.grid[:-1] - rest) > 0.99 * reach) & (reach > 0), None

    def polished(self, screened: Screened, program: Any, explored: Run | None) -> Polished:
        start, restores = screened.trajectory, screened.has_conflict
        is_warm, spent = screened.is_feasible | restores, screened.evaluations
        return polish(self, start, is_warm, spent, dense=screened.dense, restores=restores)

    def polished_nearby(self, start: Trajectory, is_warm: Any) -> Polished:
        """A nearby goal's control is a good start, but its switches and scales may be far off."""
        barrier = self.method.barrier
        barrier = jnp.where(is_warm, jnp.minimum(barrier, warm_barrier()), barrier)
        gentle = dataclasses.replace(self, method=dataclasses.replace(self.method, barrier=barrier))
        return polish(gentle, start, jnp.asarray(False), estimates_error=False)

    def certify(self, trajectory: Trajectory, is_piecewise: Any = np.False_) -> Certificate:
        sizes = sizes_of(self.transcription, trajectory, known(least_floor()))
        intervals, (*_, free, states) = trajectory.intervals(self.model, self.control), trajectory
        return certify_trajectory(self.inspection, intervals, free, states, sizes, is_piecewise)

    def judged(self, candidate: Candidate, certificate: Certificate, claim: Claim) -> Certificate:
        certificate, path = confirmed(certificate, claim), certificate.path
        if ROOT not in self.model.path_kinds:
            return certificate
        # A root's argument may dip below zero between samples. Only the extended roots show where.
        extended = dataclasses.replace(self.model, smoothing=SmoothingMode(as_written=False))
        lenient = dataclasses.replace(self, inspection=self.inspection.with_model(extended))
        has_dipped = candidate.is_feasible & (certificate.status == "not_finite")
        peaks = either(
            has_dipped, lambda: lenient.certify(candidate.trajectory).path.peaks, lambda: path.peaks
        )
        return certificate._replace(path=path._replace(peaks=peaks))

    @property
    def review(self) -> type[Review]:
        return Review

    def error_estimate(self, candidate: Candidate, certificate: Certificate) -> ErrorEstimate:
        return estimate_of(self.transcription, candidate, certificate)

    def fields(self, trajectory: Trajectory, certificate: Certificate) -> Fields:
        control = trajectory.control_signal(self.model, self.control)
        return fields_of(self.model, trajectory.free, control, certificate)

    def surrogate(self, model: DynamicModel, optimum: Candidate) -> Fields:
        model = with_traced_breakpoints(model, self.transcription.is_adaptive)
        transcription, scaling = self.transcription.with_model(model), optimum.scaling
        if transcription.is_adaptive:
            scaling = scaling._replace(stages=moving_with_breakpoints(model, scaling.stages))
        program = transcription.program(scaling, stored_resolution())
        memory = program.for_exact_hessians(optimum.memory)
        z, cost = shifted_optimum(
            program, lambda z: program.evaluate_at(z, memory), optimum._replace(memory=memory)
        )
        moved = program.trajectory(z)
        control, free = moved.control_signal(model, self.control), moved.free
        if model.allows(Use.STATE_DERIVATIVES):
            samples = program.sampled(z, memory, self.inspection.kept)
            intervals = moved.intervals(model, self.control)
            fields = sampled_fields(program.flow, control, intervals, free, *samples)
        else:
            fields = {
                "control": named(control, model.control_layout),
                "horizon": model.horizon(free),
            }
            fields = jax.tree.map(jnp.asarray, fields | {"_numbers": model.numbers(free)})
        return fields | {
            "cost": cost,
            "zero": unfollowed_jumps(transcription, scaling.stages, moved),
        }

    @property
    def is_explicit(self) -> bool:
        return not self.transcription.flow.stepper.is_implicit


def _first_margins(flow: Flow, intervals: int, typical: Scales) -> Margins:
    is_kept_clear = (flow.model.path_kinds == ROOT) & (not flow.model.allows(Use.ROOTS_AT_ZERO))
    return (
        np.zeros((intervals, flow.parts + 1, 1))
        + is_kept_clear * THRESHOLDS.root_clearance * typical.path
    )
