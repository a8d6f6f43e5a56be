"""Solve one Goal by the interior-point method, and verify the result."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool

from ..._support._arrays import by_precision
from ...methods._members import Members
from ...refine._finding import result_fields
from ...refine._polish import or_unpolished, polish
from ...refine._refiner import Refiner, refiner_for
from ...request._request import Request
from ...transcription._goal import Goal
from .._starts import guessed_start, guesses_states, trajectories_of
from ._archive import Found
from ._batch import over_points


class Task(NamedTuple):
    """A start is `warm` if it solves a goal nearby."""

    goal: Goal
    start: Any
    warm: Bool[Any, "*tasks"]


Solver = Callable[[Task], Found]


def solver_for(request: Request, program: Any, members: Members) -> tuple[Solver, Any, Any]:
    """A function that solves a batch of tasks, each member as a start, and any guessed start."""
    # All points share one compiled solver, so the grid has the fixed size of a traced solve.
    refiner, grid = refiner_for(request, program, is_batched=False, is_fixed=True)
    starts, guessed = trajectories_of(program, members, refiner.control, grid, 0), None
    if guesses_states(request):
        guessed = guessed_start(request, program, refiner.control, grid)
    return partial(over_points, _solve, refiner), starts, guessed


def _solve(refiner: Refiner, task: Task) -> Found:
    refiner = refiner.with_transcription(goal=task.goal)
    if refiner.model.is_static:
        result = or_unpolished(
            polish(refiner, task.start, task.warm, estimates_error=False), task.start
        )
    else:
        # A nearby goal's control is a good start, but its switches and scales may be far off.
        barrier = refiner.method.barrier
        barrier = jnp.where(task.warm, jnp.minimum(barrier, by_precision(1e-5, 1e-4)), barrier)
        refiner = dataclasses.replace(
            refiner, method=dataclasses.replace(refiner.method, barrier=barrier)
        )
        result = polish(refiner, task.start, jnp.asarray(False), estimates_error=False)
    trajectory, certificate = result.candidate.trajectory, result.certificate
    fields = result_fields(refiner, trajectory, certificate)
    fields["kkt_residual"] = result.candidate.iterate.kkt_residual
    return Found(fields, trajectory, certificate.sizes.finish.objectives, result.evaluations)
