"""The one pipeline behind every solve."""

import dataclasses
from typing import Any

from ..compiling._stage import is_rehearsing, is_traced
from ..results._solution import Solution
from . import _adapting, _journal
from ._assembly import Finding, finding_of
from ._direct import finish_directly
from ._exploring import explore, search_program
from ._guess import start_of
from ._multistart import multistart
from ._polish import polish_best
from ._refiner import refiner_for
from ._request import Request, Stages
from ._rounding import over_modes, relaxation_of, with_relaxed_cost
from ._starts import starts_for


def find_best(request: Request) -> Finding:
    """Survey, explore, descend from several starts, then polish and verify the best."""
    relaxed = relaxation_of(request, find_best)
    program = over_modes(request, search_program(request), relaxed)
    guess = start_of(request.guess, program)
    explored = explore(request, program, guess)
    if not request.stages.ends_with_newton:
        return with_relaxed_cost(
            request, finish_directly(request, program, guess, explored), relaxed
        )

    refiner, grid = refiner_for(request, program, is_traced(request))
    starts = starts_for(request, program, refiner, grid, guess, explored)
    screened = multistart(request, refiner, starts, explored)
    result = polish_best(request, refiner, screened, program, explored)
    if not (request.model.is_static or is_traced(request) or is_rehearsing()):
        for improve in _adapting.IMPROVEMENTS:
            result = improve(result)
    return with_relaxed_cost(request, finding_of(result, explored), relaxed)


def find_best_eagerly(request: Request) -> Finding:
    """The same, and again in another way where the check has shown what the search lacked."""
    finding = find_best(request)
    if is_rehearsing():
        return finding
    latest: Finding = finding
    while (following := _swept(request, latest) or _stiff(request, latest)) is not None:
        _journal.keep(lambda: finding)
        request, latest = following, find_best(following)
    return latest if latest.fields["status"] == "success" else finding


def _swept(request: Request, finding: Finding) -> Request | None:
    """The request that watches every moment of each constraint that has slipped between samples."""
    model = request.model
    depths = finding.slips | dict(zip(model.swept_rows, model.swept_depths, strict=True))
    if len(depths) == len(model.swept_rows):
        return None
    rows, values = zip(*sorted(depths.items()), strict=True)
    model = dataclasses.replace(model, swept_rows=rows, swept_depths=values)
    return dataclasses.replace(request, model=model)


def _stiff(request: Request, finding: Finding) -> Request | None:
    """The request with implicit steps, if explicit ones may be what has failed."""
    integrator = request.integrator
    if not (integrator.solver is None and integrator.stiff is None and finding.may_be_stiff):
        return None
    changes: dict[str, Any] = {
        "integrator": dataclasses.replace(integrator, stiff=True, steps=None)
    }
    if finding.fields["status"] == "too_coarse" and request.stages.ends_with_newton:
        # The search itself got through, and implicit steps are too dear to repeat it.
        guess: Solution = finding.solution(request.structure)
        changes |= {"stages": Stages(None, request.stages.refiner, 1), "guess": guess}
    return dataclasses.replace(request, **changes)
