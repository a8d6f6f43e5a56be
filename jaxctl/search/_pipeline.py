"""The one pipeline behind every solve."""

from typing import Any

import numpy as np

from .._support._arrays import take
from ..compiling._stage import is_precompiling, is_traced
from ..methods._driver import Run
from ..refine import _journal
from ..refine._conflicts import with_conflicts
from ..refine._descent import descend
from ..refine._finding import Finding, Polished, finding_of, provisional
from ..refine._options import options_for, repair_budget
from ..refine._polish import polish, polish_best
from ..refine._refiner import Refiner, refiner_for
from ..refine.repairs._adapting import tidied
from ..refine.repairs._catalogue import REFINEMENTS, RESTARTS
from ..request._guess import start_of
from ..request._request import Request
from ..transcription._trajectory import Trajectory
from ._direct import finish_directly
from ._exploring import explore, search_program
from ._multistart import multistart
from ._rounding import over_modes, relaxation_of, with_relaxed_cost
from ._starts import starts_for


def find_best(request: Request) -> Finding:
    """ScaleEstimate, explore, descend from several starts, then polish and verify the best."""
    _journal.keep(lambda: _unrefined(request, None), is_searched=False)
    relaxed = relaxation_of(request, find_best)
    _journal.announce("surveying")
    program = over_modes(request, search_program(request), relaxed)
    guess = start_of(request.guess, program)
    explored = explore(request, program, guess)
    if not request.stages.ends_with_newton:
        return with_relaxed_cost(
            request, finish_directly(request, program, guess, explored), relaxed
        )

    if explored is not None and not is_traced(explored):
        if explored.state.best.violation < np.inf:
            _journal.keep(lambda: _unrefined(request, explored, program))
        if explored.interrupted:
            raise KeyboardInterrupt
    refiner, grid = refiner_for(request, program, is_traced(request))
    starts = starts_for(request, program, refiner, grid, guess, explored)
    screened = multistart(request, refiner, starts, explored)
    result = polish_best(request, refiner, screened, program, explored)
    if not (request.model.is_static or is_traced(request) or is_precompiling()):
        result = _refined(result, screened.evaluations + repair_budget(request.model))
    return with_relaxed_cost(request, with_conflicts(finding_of(result, explored)), relaxed)


def find_best_eagerly(request: Request) -> Finding:
    """The same, and again in another way where the check has shown what the search lacked."""
    first = latest = find_best(request)
    while not is_precompiling():
        restart = next((each for each in RESTARTS if each.diagnosis(request, latest)), None)
        if restart is None:
            break
        _journal.keep(lambda: first)
        with _journal.aside(restart.name):
            request = restart.repair(request, latest)
            latest = find_best(request)
    return latest if latest.fields["status"] == "success" else first


def _refined(result: Polished, most_evaluations: Any) -> Polished:
    def tried(
        result: Polished, refiner: Refiner, trajectory: Trajectory, **options: Any
    ) -> Polished | None:
        if result.evaluations >= most_evaluations:
            return None
        if result.candidate.ending.has_conflict and _conflict_stands(result, refiner, trajectory):
            return None
        options |= {
            "restores": result.candidate.ending.has_conflict,
            "most_evaluations": most_evaluations,
        }
        return polish(refiner, trajectory, np.True_, result.evaluations, **options)

    for name, diagnosis, repair in REFINEMENTS:
        if diagnosis(result):
            _journal.announce(name)
            result = repair(result, tried)
    _journal.announce("polishing")
    return tidied(result)


def _conflict_stands(result: Polished, refiner: Refiner, trajectory: Trajectory) -> bool:
    """Whether a rough restoration with other shapes fails to halve the violation."""
    options = options_for(refiner, trajectory, True, np.True_)._replace(restores=np.True_)
    rough = descend(refiner, options, trajectory)
    return bool(rough.ending.has_conflict and rough.violation > result.candidate.violation / 2)


def _unrefined(request: Request, explored: Run | None, program: Any = None) -> Finding:
    """For a solve that is stopped early: the best member so far, or else the guess, checked."""
    program = over_modes(request, search_program(request), None) if program is None else program
    refiner, grid = refiner_for(request, program, False)
    starts = starts_for(request, program, refiner, grid, start_of(request.guess, program), explored)
    return provisional(refiner, take(starts, 0), explored, 0)
