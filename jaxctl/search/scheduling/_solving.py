"""The search for a schedule within an eager solve."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support._arrays import by_precision, known
from ..._support._tolerances import tolerances
from ...compiling._stage import LOOP, is_precompiling, kernel
from ...controls._classes import PiecewiseConstant
from ...model._dynamic import DynamicModel
from ...model.features.limits._modes import Modes
from ...model.features.limits._rates import with_stepped_rates
from ...refine import _journal
from ...refine._polish import polish
from ...refine.repairs._backoff import backed_off
from ...refine.result._finding import Finding, Polished, provisional
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import MOST_STEPS, Accuracy, Resolution
from ...transcription.shooting._transcription import ShootingTranscription
from ._expansion import Centre, Expansion, expansion_of
from ._gap import Bounds, blended_cost, can_reach_blend, with_gap
from ._grids import centre_on, milp_grid
from ._iteration import Scheduler, Trial
from ._moving import with_movable_switches, with_moved_switches
from ._thresholds import THRESHOLDS
from .enumerating._windows import enumerated

# The expansion rounds kinks over this share of their scales.
_ROUNDING = 1e-3


@dataclasses.dataclass
class _Solver(Scheduler):
    """`margins` tighten the MILP's path rows where a check found a peak between their samples."""

    refiner: Any
    grid: Any
    evaluations: Any
    margins: Any = None

    def __post_init__(self) -> None:
        own, control = self.refiner.transcription, PiecewiseConstant(len(self.grid) - 1)
        model = with_stepped_rates(own.model)
        self._shooting = ShootingTranscription(
            own.typical, own.flow.with_model(model), control, own.hidden, own.controls_error
        )
        self.margins = np.zeros((control.intervals, own.flow.parts + 1, len(model.path_rows)))

    def expanded(self, centre: Centre, adjoints: Any) -> Expansion:
        return _expanded(self._shooting, self.modes, centre, self.margins, adjoints)

    def tried(self, centre: Centre, bounds: Bounds) -> Trial:
        _journal.complete_with(partial(with_gap, bounds))
        if not self.moves_switches:
            trial = self._polished(centre.trajectory, centre)
            if trial.violation and self.model.path_rows:
                self._back_off(trial.result.certificate.path.peaks)
            return trial
        moved, spent = with_moved_switches(self.refiner, self.modes, centre.trajectory)
        self.evaluations += spent
        # Steps from inside leave slivers beside the pins, and of dwells that are best left out.
        tidy = with_movable_switches(
            self.model, self.modes, moved.trajectory, 0, self.refiner.control.intervals
        )
        trial = self._polished(tidy, centre)
        if trial.violation and not moved.rank.violation:  # a sliver was needed after all
            other = self._polished(moved.trajectory, centre)
            return other if other.beats(trial) else trial
        return trial

    def trial_of(self, result: Polished, otherwise: Centre) -> Trial:
        """A result as a trial. If its check lost the state, the next MILP is round `otherwise`."""
        certificate, free = result.certificate, result.candidate.trajectory.free
        violation = float(np.nan_to_num(certificate.violation, nan=np.inf))
        violation = 0.0 if certificate.status._is_feasible else violation
        centre = centre_on(self.grid, self.model, result.signals, free, self.modes.shares_of)
        is_lost = not np.isfinite(centre.trajectory.states).all()
        # Of two that cost much the same, the one that is confirmed counts.
        cost = result.cost + THRESHOLDS.least_gain * abs(result.cost) * (not result.has_succeeded)
        return Trial(violation, cost, otherwise if is_lost else centre, result)

    def _back_off(self, peaks: Any) -> None:
        """Where the samples hold and a peak does not, the MILP too must keep further off."""
        is_between = np.maximum(peaks.at_samples[:, :-1], peaks.at_samples[:, 1:]) <= peaks.allowed
        height = np.where(is_between, peaks.height, np.minimum(peaks.height, 0))
        self.margins = backed_off(
            self.margins, peaks._replace(height=height), self.model.path_kinds
        )[0]

    def _polished(self, start: Trajectory, centre: Centre) -> Trial:
        refiner = self.refiner.with_intervals(len(start.grid) - 1)
        _journal.offer(np.finfo(float).max, np.inf, partial(provisional, refiner, start, None, 0))
        result = polish(refiner, start, np.True_, self.evaluations, may_be_far=True)
        self.evaluations = result.evaluations
        return self.trial_of(result, centre)


@kernel(LOOP)
def _expanded(
    shooting: ShootingTranscription, modes: Modes, centre: Centre, margins: Array, adjoints: Any
) -> Expansion:
    zero, trajectory = jnp.zeros((), int), centre.trajectory
    resolution = Resolution(jnp.asarray(by_precision(1e-9, 1e-5)), zero, zero + MOST_STEPS)
    accuracy = Accuracy(jnp.ones(()), jnp.asarray(_ROUNDING), resolution, margins, zero > 0)
    scaling = shooting.scaling(trajectory, shooting.typical, accuracy)
    # Rows that repeat the last interval's stay on, since with them the inner samples may go.
    margins = jnp.asarray(margins).at[0].set(scaling.stages.margins[0])
    scaling = scaling._replace(stages=scaling.stages._replace(margins=margins))
    program = shooting.program(scaling, shooting.resolution(accuracy))
    z = shooting.point(program, trajectory)
    return expansion_of(program, modes, z, centre.shares, adjoints)


def best_schedule(
    refiner: Any,
    modes: Modes,
    program: Any,
    is_linear: bool,
    relaxed: Finding | None,
    searched: Polished | None,
) -> tuple[Polished | None, Bounds]:
    """The best of the MILPs' schedules and of the one that was `searched` for.

    Where the switches may move, a grid that has no feasible schedule may only be too coarse, so
    finer ones follow.
    """
    _journal.announce("scheduling")
    model, moves = refiner.model, refiner.transcription.is_adaptive
    # Whether this kind needs a MILP shows only in the result, so none is compiled ahead for it.
    if moves and not is_linear and (is_precompiling() or _will_do(searched, relaxed, program)):
        return searched, Bounds()
    best, spent = searched, 0 if searched is None else searched.evaluations
    intervals = THRESHOLDS.least_intervals[not is_linear]
    while True:
        own = milp_grid(model, modes, intervals) if moves else program.grid
        solver = _Solver(model, modes, is_linear, moves, refiner, own, spent)
        centre = _first_centre(model, modes, own, refiner.transcription.typical, relaxed)
        first = None if best is None else solver.trial_of(best, centre)
        trial, bounds = solver.improved(centre, first, THRESHOLDS.most_rounds)
        if trial is None:
            return None, bounds
        if not (moves or is_linear):
            tried = partial(solver.tried, bounds=bounds)
            trial, ranking = enumerated(trial, modes, program, refiner, tried)
            solver.evaluations += ranking
        best, spent, intervals = trial.result, solver.evaluations, 2 * (len(own) - 1)
        is_finest = not moves or intervals > THRESHOLDS.most_intervals or is_precompiling()
        if is_finest or not trial.violation or np.inf in bounds[:2] or _is_infeasible(relaxed):
            return best._replace(evaluations=spent), bounds


def _will_do(searched: Polished | None, relaxed: Finding | None, program: Any) -> bool:
    """Whether a population's schedule is near the blend's cost, or of a kind that it finds well."""
    if searched is None or relaxed is None or not searched.has_succeeded:
        return False
    model, modes = program.model, program.modes
    if program.switches <= THRESHOLDS.few_switches and not model.path_rows:
        return True
    share = tolerances().grid_gain if can_reach_blend(model, modes) else THRESHOLDS.near_gap
    return bool(searched.cost - blended_cost(relaxed) <= share * abs(searched.cost))


def _is_infeasible(relaxed: Finding | None) -> bool:
    return relaxed is not None and bool(relaxed.fields["status"] == "infeasible")


def _first_centre(
    model: DynamicModel, modes: Modes, grid: Any, typical: Any, relaxed: Finding | None
) -> Centre:
    """The relaxed optimum. Without one, as for a linear model, any point of a usual size."""
    count, intervals = model.control_count, len(grid) - 1
    if relaxed is not None and relaxed.optimum is not None and not is_precompiling():
        signals, free = relaxed.optimum.signals, relaxed.optimum.candidate.trajectory.free
        centre = centre_on(grid, model, signals, free, partial(modes.weights, controls=count))
        if all(np.isfinite(each).all() for each in (*centre.trajectory, centre.shares)):
            return centre
    values = np.tile(np.clip(typical.control / 2, *model.control_bounds), (intervals, 1))
    start = typical.state / 2 if callable(model.start) else model.start
    free = np.clip(typical.free / 2, *model.free_bounds)
    trajectory = Trajectory(grid, *map(known, (values, free, np.tile(start, (intervals + 1, 1)))))
    return Centre(trajectory, known(np.full((intervals, len(modes.table)), 1 / len(modes.table))))
