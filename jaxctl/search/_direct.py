"""Finish a solve whose methods work on the search's own Program, as all but Newton methods do."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._support._arrays import namespace, on_host, take
from .._support._tolerances import tolerances
from ..compiling._loops import over_rows
from ..compiling._stage import LOOP, ONCE, is_precompiling, is_traced, kernel
from ..methods._driver import Run, run
from ..methods._members import Members
from ..methods._method import Method
from ..refine import _journal
from ..refine._candidate import Rank
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..refine.repairs._backoff import backed_off
from ..refine.result._finding import Finding
from ..request._request import Request
from ..transcription._program import Program
from ..transcription._trajectory import Trajectory
from ..verification._certificate import Certificate, Claim, confirmed
from ._setup import refiner_for
from ._starts import candidates_of


def finish_directly(
    request: Request, program: Any, guess: Members | None, explored: Run | None
) -> Finding:
    """Run the local method if there is one, verify, and if eager repair what the check finds."""
    stages, key, refiner = (
        request.stages,
        request.key,
        refiner_for(request, program, is_traced(request))[0],
    )
    runs, spent = [], 0

    def add(result: Run, evaluations: Any = None) -> None:
        nonlocal spent
        runs.append(on_host(result))
        spent += runs[-1].state.evaluations if evaluations is None else evaluations
        _journal.keep(lambda: conclude()[0])
        if result.interrupted:
            raise KeyboardInterrupt

    def conclude() -> tuple[Finding, Certificate]:
        trajectory, certificate = checked(refiner, program, runs[-1].state.best)
        fields, histories = (
            refiner.fields(trajectory, certificate),
            [each.history for each in runs],
        )
        return Finding(
            fields, histories, spent, None, refiner.is_explicit, trajectory.free
        ), certificate

    if explored is not None:
        add(explored)
    if stages.refiner is not None and explored is not None and stages.candidates > 1:
        starts = candidates_of(program, explored, guess, stages.candidates, key)
        results = over_rows(_run_from, (stages.refiner, program, key), starts, 0, stages.candidates)
        add(take(results, _ranks(results).best()), results.state.evaluations.sum())
    elif stages.refiner is not None:
        start = guess if explored is None else explored.state.best
        add(run(stages.refiner, program, key, start, progress=request.progress))
    finding, certificate = conclude()
    for _ in range(0 if is_traced(request) or is_precompiling() else THRESHOLDS.most_retries):
        if certificate.status != "too_coarse":
            break
        program = repaired(program, *remedies(program, certificate))
        last: Any = stages.refiner or stages.explorer
        add(run(last, program, key, runs[-1].state.best, progress=request.progress))
        finding, certificate = conclude()
    return finding


@kernel(LOOP)
def _run_from(shared: tuple[Method, Program, PRNGKeyArray], start: Members) -> Run:
    return run(*shared, start)


def _ranks(results: Run) -> Rank:
    best, spent = results.state.best, results.state.evaluations
    violation = namespace(best).where(best.violation < tolerances().feasible, 0.0, best.violation)
    return Rank(violation, best.cost, spent, spent)


@kernel(ONCE)
def _trajectory_of(program: Any, point: Members) -> Trajectory:
    trajectory = program.trajectory(point.z, point.memory)
    return trajectory._replace(free=jnp.clip(trajectory.free, *program.model.free_bounds))


def checked(refiner: Refiner, program: Any, point: Members) -> tuple[Trajectory, Certificate]:
    """A point of the search's Program as a trajectory, with its Certificate."""
    trajectory = _trajectory_of(program, point)
    certificate = refiner.certify(trajectory)
    errors = abs(certificate.objectives - point.objectives) / certificate.sizes.finish.objectives
    return trajectory, confirmed(
        certificate, Claim(point.violation <= tolerances().feasible / 10, errors.max())
    )


def remedies(program: Any, certificate: Certificate) -> tuple[Array, Any]:
    """The margins that a check calls for, and whether it calls for more steps instead."""
    margins, overshoots = backed_off(
        program.margins, certificate.path.peaks, program.model.path_kinds
    )
    return margins, ~overshoots | (certificate.path.drift > tolerances().feasible)


def repaired(program: Any, margins: Any, is_coarse: Any) -> Any:
    if is_coarse:
        return program.with_steps(THRESHOLDS.more_steps * program.flow.stepper.steps)
    return dataclasses.replace(program, margins=np.asarray(margins))
