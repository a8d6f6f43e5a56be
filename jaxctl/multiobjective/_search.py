"""Find a front: explore, refine, verify."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import take
from .._compile import jit_glue
from ..controls._classes import Control, PiecewiseLinear
from ..methods._driver import progress_bar, run
from ..methods._members import Members
from ..methods._method import with_start
from ..methods.gradient._interior_point import InteriorPoint
from ..methods.index._index_search import IndexSearch
from ..problems._models import StaticModel
from ..results._front import Front
from ..results._history import History, joined
from ..results._solution import Solution
from ..results._status import code_of
from ..solving._dynamic import explore, shooting_program
from ..solving._guess import dynamic_start, static_start
from ..solving._plan import Request, Stages
from ..transcription._program import Program
from ..transcription._single_shooting import SingleShooting
from ..transcription._static import static_program
from ._charting import Chart
from ._direct import GRIDS, Finish, best_members
from ._refiners import refiner_for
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


def find_front(request: Request, plan: Plan) -> Front:
    explorer, refiner = request.stages.explorer, request.stages.refiner
    # The index search promises to call each function only where the earlier constraints hold.
    probe = not isinstance(explorer, IndexSearch)
    program = _local_program(request, probe)
    members, spent, histories, interrupted = _population(request, plan, program)
    members = jax.device_get(members)

    with progress_bar(request.progress, None, "Refining") as bar:
        if isinstance(refiner, InteriorPoint) and not interrupted:
            refine, starts = refiner_for(request, program, members)
            starts, scales = jax.device_get((starts, program.scales.objectives))
            chart = Chart(refine, members, starts, plan.matrix, scales, plan.points, bar.update)
            interrupted = _was_interrupted(chart.run)
            if chart.archive.found is not None:
                spent += int(chart.archive.found.evaluations.sum())
                fields = chart.archive.front(plan.points, chart.placed)
                return _front_of(request, fields, histories, spent, interrupted)
        refines = refiner is not None and not interrupted
        chosen = best_members(members, plan.matrix, plan.points, spare=refines)
        finish = Finish(request, program, take(members, chosen), bar.update)
        interrupted = interrupted or (refines and _was_interrupted(finish.refine))
        fields = finish.verify(plan.matrix, probe, may_retry=not interrupted).front(plan.points)
    return _front_of(request, fields, histories, spent + finish.evaluations, interrupted)


def _was_interrupted(work: Any) -> bool:
    with contextlib.suppress(KeyboardInterrupt):
        work()
        return False
    return True


def _local_program(request: Request, probe: bool) -> Any:
    if isinstance(request.model, StaticModel):
        return static_program(request.model, request.key, probe)
    refiner = request.stages.refiner
    if request.control is None and not isinstance(refiner, InteriorPoint | None):
        request = request._replace(control=PiecewiseLinear(GRIDS[0]))
    return shooting_program(request)


def _start(request: Request, program: Any) -> Members | None:
    is_static = isinstance(request.model, StaticModel)
    return (static_start if is_static else dynamic_start)(request.guess, program)


def _population(request: Request, plan: Plan, program: Any) -> _Population:
    """The global stage's last members, as points of `program`; with no such stage, samples."""
    explorer, refiner = request.stages.explorer, request.stages.refiner
    if explorer is None:
        start = _start(request, program)
        alone = start is not None and not isinstance(refiner, InteriorPoint)
        count = 1 if alone else max(_SAMPLES, plan.points)
        return _Population(_sampled(program, start, count, request.key), count, [])

    is_static, searched = isinstance(request.model, StaticModel), program
    if plan.global_control is not None and not is_static:
        # Marking it as followed by InteriorPoint asks for the rough accuracy of a global stage.
        stages = Stages(explorer, InteriorPoint(), 0)
        searched = shooting_program(request._replace(control=plan.global_control, stages=stages))
    start = _start(request, searched)
    if plan.embedded_steps:
        assert refiner is not None
        searched = Embedded(searched, program, refiner, plan.embedded_steps)
        start = None if start is None else Members.unevaluated(searched, start.z)
    if isinstance(searched, SingleShooting):
        explored = explore(request, searched, start)
    else:
        explored = run(explorer, searched, request.key, start, progress=request.progress)
    members, history = explored.state.members, explored.history
    members = members if members.z.ndim > 1 else members[None]
    if searched is not program:
        members = carried_members(searched, program, members)
    price = 1 + plan.embedded_steps
    history = dataclasses.replace(history, evaluations=price * np.asarray(history.evaluations))
    spent = price * int(explored.state.evaluations)
    return _Population(members, spent, [history], explored.interrupted)


@jit_glue
def _sampled(program: Program, start: Members | None, count: int, key: PRNGKeyArray) -> Members:
    z = jax.vmap(program.project)(with_start(program.sample(key, count), start))
    return Members.evaluate(program, z, None if start is None else start.memory)


def _front_of(
    request: Request,
    fields: dict[str, Any],
    histories: list[History],
    evaluations: int,
    interrupted: bool,
) -> Front:
    count = len(fields["cost"])
    if interrupted:
        code = np.full_like(fields["status"].code, code_of("interrupted"))
        fields = fields | {"status": dataclasses.replace(fields["status"], code=code)}
    shared = {"history": joined(histories, traced=False), "evaluations": np.asarray(evaluations)}
    fields = fields | jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), shared)
    return Front(Solution(**jax.device_put(fields), _structure=request.structure))
