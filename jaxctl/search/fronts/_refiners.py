"""Solve one Goal by the interior-point method, and verify the result."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Bool

from ...methods._members import Members
from ...refine._refiner import Refiner
from ...request._request import Request
from ...transcription._goal import Goal
from .._setup import refiner_for
from .._starts import guessed_start, guesses_states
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
    starts, guessed = refiner.starts(program, members, grid), None
    if guesses_states(request):
        guessed = guessed_start(request, program, refiner, grid)
    return partial(over_points, _solve, refiner), starts, guessed


def _solve(refiner: Refiner, task: Task) -> Found:
    refiner = refiner.with_transcription(goal=task.goal)
    result = refiner.polished_nearby(task.start, task.warm)
    trajectory, certificate = result.candidate.trajectory, result.certificate
    fields = refiner.fields(trajectory, certificate)
    fields["kkt_residual"] = result.candidate.iterate.kkt_residual
    return Found(fields, trajectory, certificate.sizes.finish.objectives, result.evaluations)
