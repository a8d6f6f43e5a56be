"""Finish a dynamic solve whose methods work on single shooting, as all but InteriorPoint do."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import by_precision
from .._compile import jit_loop
from ..methods._driver import Run, run
from ..methods._hybrid import candidates_of, refine_all
from ..methods._members import Members
from ..results._solution import Solution
from ..transcription._lifting import sizes_along
from ..transcription._single_shooting import SingleShooting
from ._assembly import dynamic_fields, solution_of, without_padding
from ._backoff import Margins, backed_off
from ._plan import Request
from ._verify import confirmed, overruled, sample_counts, verify

_MOST_RETRIES = 5


def solve_directly(
    request: Request, program: SingleShooting, start: Members | None, explored: Run | None
) -> Solution:
    stages, key, progress = request.stages, request.key, request.progress
    runs = [] if explored is None else [explored]
    spent = sum(each.state.evaluations for each in runs)
    if stages.refiner is not None and not (explored and explored.interrupted):
        if explored is None or stages.candidates == 1:
            runs.append(
                run(
                    stages.refiner,
                    program,
                    key,
                    explored.state.best if explored else start,
                    progress=progress,
                )
            )
            spent += runs[-1].state.evaluations
        else:
            best, more = refine_all(
                stages.refiner,
                program,
                candidates_of(program, explored, start, stages.candidates, key),
                key,
            )
            runs, spent = [*runs, best], spent + more
    counts = sample_counts(program.flow, program.control.intervals, request.traced)
    fields, margins, is_coarse = checked_fields(program, runs[-1].state.best, *counts)
    for _ in range(0 if request.traced else _MOST_RETRIES):
        if runs[-1].interrupted or fields["status"].name != "too_coarse":
            break
        flow, stepper = program.flow, program.flow.stepper
        if is_coarse:
            flow, margins = (
                flow.with_stepper(stepper.with_steps(4 * stepper.steps)),
                program.margins,
            )
        program = dataclasses.replace(program, flow=flow, margins=margins)
        last = stages.refiner or stages.explorer
        assert last is not None
        runs.append(run(last, program, key, runs[-1].state.best, progress=progress))
        spent += runs[-1].state.evaluations
        fields, margins, is_coarse = checked_fields(program, runs[-1].state.best, *counts)
    histories = [each.history for each in runs]
    solution = solution_of(
        fields, request.structure, histories, spent, request.traced, runs[-1].interrupted
    )
    return solution if request.traced else without_padding(solution, merge=False)


@jit_loop
def checked_fields(
    program: SingleShooting, point: Members, parts: int, kept_parts: int
) -> tuple[dict[str, Any], Margins, Array]:
    """A point's verified fields, the margins it calls for, and whether it needs more steps."""
    model, control = program.model, program.control
    design = program.design(point.z, point.memory)
    sizes = sizes_along(model, control, design, program.sizes, by_precision(1e-6, 1e-3))
    pieces = design.pieces(model, control)
    report = verify(
        program.flow,
        pieces,
        design.free,
        design.states,
        sizes,
        jnp.asarray(False),
        parts,
        kept_parts,
    )
    error = jnp.max(jnp.abs(report.objectives - point.objectives) / sizes.finish.objectives)
    feasible = point.violation <= by_precision(1e-7, 1e-3)
    report = confirmed(report, feasible, error, False)
    status = report.status
    status = overruled(status, jnp.isfinite(point.cost) & (status == "no_orbit"), "too_coarse")
    margins, overshoots = backed_off(program.margins, report)
    is_coarse = ~overshoots | (report.drift > by_precision(1e-6, 1e-3))
    fields = dynamic_fields(
        model, design.control_signal(model, control), design.free, report._replace(status=status)
    )
    return fields, margins, is_coarse
