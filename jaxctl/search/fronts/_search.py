"""Find a front: explore, refine, verify."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._history import History, end_to_end
from ..._support._arrays import take
from ..._support._progress import progress_bar
from ...compiling._stage import ONCE, kernel
from ...compiling._stopping import deadline
from ...controls._classes import Control, PiecewiseLinear
from ...methods._members import Members
from ...methods._method import with_start
from ...methods.gradient._interior_point import InteriorPoint
from ...model._feature import Use
from ...request._guess import start_of
from ...request._request import Request, Stages
from ...results._front import Front
from ...results._solution import Solution
from ...results._status import code_of
from ...transcription._program import Program
from .._exploring import explore
from .._rounding import over_modes
from .._setup import search_program
from ._charting import Chart
from ._direct import GRIDS, Finish, best_members
from ._refiners import solver_for
from ._spacing import Points
from ._transdimensional import Embedded, carried_members

_SAMPLES = 64


class Plan(NamedTuple):
    """What `pareto` asks for beyond a Request."""

    points: int
    matrix: Points
    global_control: Control | None = None
    embedded_steps: int = 0


class _Population(NamedTuple):
    members: Members
    evaluations: int
    histories: list[History]
    interrupted: bool = False


def find_front(request: Request, plan: Plan, time_limit: float | None) -> Front:
    stages = request.stages
    with (
        deadline(time_limit) as has_passed,
        progress_bar(request.progress, None, "Refining") as bar,
    ):
        program = _local_program(request)
        members, spent, histories, interrupted = _population(request, plan, program)

        def front_of(fields: dict[str, Any], more: int) -> Front:
            stopped_by = ("time_limit" if has_passed() else "interrupted") if interrupted else None
            return _front_of(request, fields, histories, spent + more, stopped_by)

        if stages.ends_with_newton and not interrupted:
            solve, starts, guessed = solver_for(request, program, members)
            scales = program.scales.objectives
            chart = Chart(solve, members, starts, plan.matrix, scales, plan.points, bar.update)
            interrupted = _was_interrupted(lambda: chart.run(guessed))
            if chart.archive.found is not None:
                fields = chart.archive.front(plan.points, chart.placed)
                return front_of(fields, int(chart.archive.found.evaluations.sum()))
        refines = stages.refiner is not None and not interrupted
        chosen = best_members(members, plan.matrix, plan.points, spare=refines)
        finish = Finish(request, program, take(members, chosen), bar.update)
        interrupted = interrupted or (refines and _was_interrupted(finish.refine))
        with deadline(None):
            archive = finish.verify(plan.matrix, may_retry=not interrupted)
        return front_of(archive.front(plan.points), finish.evaluations)


def _was_interrupted(work: Any) -> bool:
    with contextlib.suppress(KeyboardInterrupt):
        work()
        return False
    return True


def _local_program(request: Request) -> Any:
    is_direct = request.stages.refiner is not None and not request.stages.ends_with_newton
    if request.control is None and is_direct:
        request = dataclasses.replace(request, control=PiecewiseLinear(GRIDS[0]))
    return over_modes(request, search_program(request), None)


def _population(request: Request, plan: Plan, program: Any) -> _Population:
    """The global stage's last members, as points of `program`; with no such stage, samples."""
    explorer, refiner = request.stages.explorer, request.stages.refiner
    if explorer is None:
        start = start_of(request.guess, program)
        alone = start is not None and not request.stages.ends_with_newton
        count = 1 if alone else max(_SAMPLES, plan.points)
        return _Population(_sampled(program, start, count, request.key), count, [])

    searched = program
    if plan.global_control is not None and request.model.allows(Use.CONTROL_GRID):
        # A search that InteriorPoint follows gets the rough accuracy that suits a global stage.
        stages = Stages(explorer, InteriorPoint(), 0)
        searched = search_program(
            dataclasses.replace(request, control=plan.global_control, stages=stages)
        )
    start = start_of(request.guess, searched)
    if plan.embedded_steps:
        assert refiner is not None
        searched = Embedded(searched, program, refiner, plan.embedded_steps)
        start = None if start is None else Members.unevaluated(searched, start.z)
    explored = explore(request, searched, start)
    assert explored is not None
    members, history = explored.state.members, explored.history
    members = members if members.z.ndim > 1 else members[None]
    if searched is not program:
        members = carried_members(searched, program, members)
    evaluations_each = 1 + plan.embedded_steps
    history = dataclasses.replace(
        history, evaluations=evaluations_each * np.asarray(history.evaluations)
    )
    spent = evaluations_each * int(explored.state.evaluations)
    return _Population(members, spent, [history], explored.interrupted)


@kernel(ONCE)
def _sampled(program: Program, start: Members | None, count: int, key: PRNGKeyArray) -> Members:
    z = jax.vmap(program.project)(with_start(program.sample(key, count), start))
    return Members.evaluate(program, z, None if start is None else start.memory)


def _front_of(
    request: Request,
    fields: dict[str, Any],
    histories: list[History],
    evaluations: int,
    stopped_by: str | None,
) -> Front:
    count = len(fields["cost"])
    if stopped_by is not None:
        code = np.full_like(fields["status"].code, code_of(stopped_by))
        fields = fields | {"status": dataclasses.replace(fields["status"], code=code)}
    shared = {
        "history": end_to_end(histories, traced=False),
        "evaluations": np.asarray(evaluations),
    }
    fields = fields | jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), shared)
    return Front(Solution(**jax.device_put(fields), _structure=request.structure))
