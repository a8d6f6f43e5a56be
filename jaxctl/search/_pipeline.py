"""The one pipeline behind every solve. docs/architecture.md follows it step by step."""

from functools import partial
from typing import Any

import numpy as np

from .._support._arrays import take
from ..compiling._stage import is_precompiling, is_traced
from ..methods._driver import Run
from ..methods._members import Members
from ..refine import _journal
from ..refine._options import repair_budget
from ..refine._polish import polish
from ..refine._refiner import Refiner
from ..refine._refining import refined
from ..refine.repairs._catalogue import Restart, repairs_for
from ..refine.result._conflicts import with_conflicts
from ..refine.result._finding import Finding, Polished, finding_of, provisional
from ..request._guess import start_of
from ..request._request import Request
from ..results._solution import Solution
from ._direct import finish_directly
from ._exploring import explore
from ._multistart import multistart
from ._rounding import over_modes, relaxation_of, route_of, with_bounds
from ._setup import refiner_for, search_program
from ._starts import starts_for
from .scheduling._gap import Bounds
from .scheduling._solving import best_schedule


def find_best_eagerly(request: Request) -> Finding:
    """`find_best`, and again in another way where the check has shown what the search lacked."""
    first = latest = find_best(request)
    restarts = [] if is_precompiling() else repairs_for(request.model, Restart)
    while restart := next((each for each in restarts if each.diagnosis(request, latest)), None):
        _journal.keep(lambda: first)
        with _journal.aside(restart.name):
            request = restart.repair(request, latest)
            latest = find_best(request)
    return latest if latest.fields["status"] == "success" else first


def find_best(request: Request) -> Finding:
    """Estimate the scales, explore the whole box, and refine what that finds."""
    _journal.keep(lambda: _unrefined(request, None), is_searched=False)
    route = route_of(request)
    relaxed = None if route.is_enough else relaxation_of(request, find_best)
    _journal.announce("estimating scales")
    program = over_modes(request, search_program(request), relaxed)
    guess = start_of(request.guess, program)
    explored = None if route.is_enough else explore(request, program, guess)
    if not request.stages.ends_with_newton:
        finding = finish_directly(request, program, guess, explored)
        return with_bounds(request, finding, relaxed, Bounds())
    _keep_explored(request, program, explored)
    refiner, grid = refiner_for(request, program, is_traced(request))
    descended = partial(_descended, request, program, refiner, grid, guess, explored)
    result, budget = (None, 0) if route.is_enough else descended()
    bounds = Bounds()
    if route.by_milp is not None:
        result, bounds = best_schedule(
            refiner, route.by_milp, program, route.is_linear, relaxed, result
        )
        result = result or descended()[0]
        budget = result.evaluations
    assert result is not None
    if not (is_traced(request) or is_precompiling()):
        result = refined(result, budget + repair_budget(request.model))
    return with_bounds(request, with_conflicts(finding_of(result, explored)), relaxed, bounds)


def _descended(
    request: Request,
    program: Any,
    refiner: Refiner,
    grid: Any,
    guess: Members | None,
    explored: Run | None,
) -> tuple[Polished, Any]:
    """The best of several starts, polished and verified, and the evaluations of finding it."""
    starts = starts_for(request, program, refiner, grid, guess, explored)
    screened = multistart(request, refiner, starts, explored)
    _journal.announce("polishing")
    spent = screened.evaluations
    if explored is None and isinstance(request.guess, Solution):
        return polish(refiner, screened.trajectory, np.True_, spent, may_be_far=True), spent
    return refiner.polished(screened, program, explored), spent


def _keep_explored(request: Request, program: Any, explored: Run | None) -> None:
    """From here on, a solve that is stopped has the population's best member to return."""
    if explored is None or is_traced(explored):
        return
    if explored.state.best.violation < np.inf:
        _journal.keep(lambda: _unrefined(request, explored, program))
    if explored.interrupted:
        raise KeyboardInterrupt


def _unrefined(request: Request, explored: Run | None, program: Any = None) -> Finding:
    """For a solve that is stopped early: the best member so far, or else the guess, checked."""
    program = over_modes(request, search_program(request), None) if program is None else program
    refiner, grid = refiner_for(request, program, False)
    starts = starts_for(request, program, refiner, grid, start_of(request.guess, program), explored)
    return provisional(refiner, take(starts, 0), explored, 0)
