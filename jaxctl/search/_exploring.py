"""Run the global method over the whole box."""

import dataclasses
from typing import Any

from .._support._arrays import namespace, on_host
from ..methods._driver import Run, run
from ..methods._members import Members
from ..methods._method import Method
from ..refine import _journal
from ..refine._thresholds import THRESHOLDS
from ..request._request import Affordable, Request
from ..transcription._program import Program
from ..transcription.single_shooting._program import SingleShooting


def explore(request: Request, program: Program, start: Members | None) -> Run | None:
    method = request.stages.explorer
    if method is None:
        return None
    _journal.announce("exploring")
    if isinstance(program, SingleShooting):
        program = program.for_population(method.uses_gradients)
        method = _within_budget(method, program.work)
    return on_host(run(method, program, request.key, start, progress=request.progress))


def _within_budget(method: Method, work: Any) -> Method:
    """`method`, stopped sooner if it is the default and a member takes `work` integration steps.

    It only has to find distinct basins, since Newton steps descend them far sooner.
    """
    if not isinstance(method.stop, Affordable):
        return method
    return dataclasses.replace(
        method, stop=Affordable(namespace(work).asarray(2 + THRESHOLDS.member_steps // work, int))
    )
