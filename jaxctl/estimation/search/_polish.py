"""From the search's best ends to one accurate optimum."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._support._arrays import by_precision, take
from ...compiling._loops import repeat
from ...integration._adaptive import ErrorControl
from ...results.fits._parameters import Values
from ..statement._problem import FitProblem
from ._gauss_newton import GaussNewton, Lanes
from ._multistart import Search
from ._objective import Objective
from ._thresholds import THRESHOLDS


class Optimum(NamedTuple):
    objective: Objective
    coordinates: Values
    has_converged: bool

    @property
    def values(self) -> Values:
        return self.objective.problem.parameters.values(self.coordinates)


def rough_objective(problem: FitProblem) -> Objective:
    rows = min(run.ends.size for run in problem.runs)
    trials = THRESHOLDS.rough_trials + THRESHOLDS.spare_trials // rows
    sizes = (np.zeros(problem.runs[batch.runs[0]].model.state_count) for batch in problem.batches)
    return Objective(problem, _control(problem, THRESHOLDS.rough_error, trials), tuple(sizes))


def accurate_objective(objective: Objective, coordinates: Values, cuts: int = 0) -> Objective:
    """The objective for the steps near a point, after so many `cuts` in its error."""
    problem = objective.problem
    rtol, atol = problem.integrator.tolerances or (0.0, 0.0)
    finer, shorter = (factor**cuts for factor in THRESHOLDS.tightening)
    tolerance = max((rtol or by_precision(1e-8, 1e-5)) / finer, by_precision(1e-13, 1e-6))
    control = _control(problem, tolerance, THRESHOLDS.accurate_trials, atol / finer, 1 / shorter)
    measured = objective.with_sizes_at(problem.parameters.values(coordinates[None]))
    return dataclasses.replace(measured, control=control)


def _control(
    problem: FitProblem,
    tolerance: float,
    trials: int,
    least_error: float = 0.0,
    longest: float = 1.0,
) -> ErrorControl:
    if steps := problem.integrator.steps:
        least_error, longest = np.inf, 1 / steps
    numbers = (np.asarray(each, float) for each in (tolerance, least_error, longest))
    return ErrorControl(*numbers, np.asarray(trials + (steps or 0)))  # type: ignore[arg-type]


def candidates_of(search: Search) -> Values:
    """The best ends, which the search's accuracy cannot rank, but not two of one point."""
    ends, parameters = search.ends, search.objective.problem.parameters
    order, roots = np.argsort(ends.loss), np.sqrt(ends.loss)
    limit = (1 + THRESHOLDS.close_losses) * roots.min() + search.objective.resolution
    values, chosen = parameters.values(ends.coordinates), [order[0]]
    for place in order[1:][roots[order[1:]] < limit]:
        distances = np.abs(values[chosen] - values[place]) / parameters.sizes(values[place])
        chosen += [place] * bool(distances.max(axis=1).min() > THRESHOLDS.close_losses)
    return ends.coordinates[chosen[: THRESHOLDS.candidates]]


def polish(objective: Objective, starts: Values) -> Optimum:
    """The best of the minima that `starts` lead to.

    Steps stall where the loss has a kink, as it does when a dead time meets a sample. The others
    must then go on without the parameter that has the kink, so each is held in turn.
    """
    method = GaussNewton(objective, by_precision(1e-12, 1e-6), THRESHOLDS.polishing_steps)
    settled, slots = (
        method._replace(tolerance=by_precision(1e-7, 1e-3)),
        objective.problem.parameters.slots,
    )

    def best_of(lanes: Lanes) -> Lanes:
        return take(lanes, [lanes.loss.argmin()])

    def is_stuck(loop: tuple[Lanes, bool, int]) -> bool:
        lanes, has_gained, passes = loop
        is_open = lanes.has_stalled.all() and not settled.has_converged(lanes).all()
        return bool(is_open and has_gained and passes < THRESHOLDS.most_passes)

    def held_in_turn(loop: tuple[Lanes, bool, int]) -> tuple[Lanes, bool, int]:
        lanes, is_held = loop[0], slots == np.unique(slots)[:, None]
        found = best_of(settled.descend(lanes.coordinates.repeat(len(is_held), 0), is_held))
        noise = np.sqrt(lanes.loss) * objective.resolution
        has_gained = bool(lanes.loss - found.loss > settled.tolerance * lanes.loss + noise)
        return method.descend(found.coordinates) if has_gained else lanes, has_gained, loop[2] + 1

    # A flat valley takes many steps, so they begin at a tolerance between the search's and this.
    midway = np.sqrt(max(1.0, THRESHOLDS.rough_error / float(objective.control.tolerance)))
    starts = settled._replace(objective=objective.loosened(midway)).descend(starts).coordinates
    lanes, has_gained, _ = repeat(
        is_stuck, held_in_turn, (best_of(method.descend(starts)), True, 0)
    )
    has_converged = not has_gained or settled.has_converged(lanes).all()
    return Optimum(objective, lanes.coordinates[0], bool(has_converged))
