"""Solve one Goal by the interior-point method, and verify the result."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import by_precision, select
from .._compile import jit_glue
from ..methods._hybrid import blank_like
from ..methods._members import Members
from ..methods.gradient._interior_point import InteriorPoint
from ..solving._assembly import dynamic_fields
from ..solving._dynamic import setup_for
from ..solving._guess import designs_of
from ..solving._newton import Effort, Optimum, descend
from ..solving._plan import Request
from ..solving._polish import Setup, polish
from ..solving._static import checked_fields
from ..solving._verify import overruled, sample_counts
from ..transcription._goal import Goal
from ..transcription._single_shooting import SingleShooting
from ..transcription._static import StaticProgram, local_program
from ._archive import Found
from ._batch import over_points

_MOST_PASSES = 3


class Task(NamedTuple):
    """A start is `warm` if it solves a goal nearby."""

    goal: Goal
    start: Any
    warm: Bool[Any, "*tasks"]


Refiner = Callable[[Task], Found]


def refiner_for(request: Request, program: Any, members: Members) -> tuple[Refiner, Any]:
    """A function that solves a batch of tasks, and each member as a start for it."""
    if isinstance(program, StaticProgram):
        shared = (request.stages.refiner, program)
        return partial(over_points, _refine_static, shared), _free_values(program, members)
    assert isinstance(program, SingleShooting)
    # All points share one compiled solver, so the grid has the fixed size of a traced solve.
    setup, grid = setup_for(request._replace(traced=True), program)
    parts, kept_parts = sample_counts(setup.flow, setup.control.intervals, traced=False)
    setup = dataclasses.replace(setup, parts=parts, kept_parts=kept_parts)
    starts = designs_of(program, members, setup.control, grid)
    return partial(over_points, _refine_dynamic, setup), starts


@jit_glue
def _free_values(program: StaticProgram, members: Members) -> Array:
    return jax.vmap(program.free)(members.z)


def _refine_dynamic(setup: Setup, task: Task) -> Found:
    barrier = Effort.of(setup.method, False, task.warm).barrier
    method = dataclasses.replace(setup.method, barrier=barrier)
    setup = dataclasses.replace(setup, method=method, goal=task.goal)
    result = polish(setup, jax.tree.map(lambda leaf: leaf[None], task.start), 1, False, True)
    model, design, report = setup.flow.model, result.outcome.design, result.report
    fields = dynamic_fields(model, design.control_signal(model, setup.control), design.free, report)
    fields |= {
        "replays_open_loop": ~result.restarted,
        "kkt_residual": result.outcome.optimum.iterate.kkt_residual,
    }
    return Found(fields, design, report.sizes.finish.objectives, result.evaluations)


def _refine_static(shared: tuple[InteriorPoint, StaticProgram], task: Task) -> Found:
    method, program = shared

    @jax.jit
    def one_pass(free: Array, warm: Array) -> tuple[Array, Optimum, Array]:
        scale, scales = program.sizes_near(free, jnp.where(warm, by_precision(1e-2, 0.1), 1.0))
        local = local_program(program.model, scale, scales, task.goal)
        optimum = descend(method, Effort.of(method, False, warm), local, local.box.scaled(free))
        return local.free(optimum.z), optimum, scales.objectives

    def unfinished(loop: tuple[Any, ...]) -> Array:
        (_, optimum, _), passes, _, was_warm = loop
        converged = optimum.iterate.kkt_residual <= by_precision(1e-6, 1e-3)
        # A cold pass is scaled for the whole box, which may be far too coarse for its result.
        settled = was_warm & converged | optimum.diverged
        return (passes == 0) | (passes < _MOST_PASSES) & ~settled

    def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        earlier, passes, spent, _ = loop
        first, feasible = passes == 0, earlier[1].is_feasible
        warm = jnp.where(first, task.warm, feasible)
        later = one_pass(jnp.where(first, task.start, earlier[0]), warm)
        lost = ~first & feasible & ~later[1].is_feasible
        return select(lost, earlier, later), passes + 1, spent + later[1].evaluations, warm

    zero = jnp.zeros((), int)
    loop = (blank_like(one_pass, task.start, task.warm), zero, zero, task.warm)
    (free, optimum, scales), _, spent, _ = jax.lax.while_loop(unfinished, advance, loop)

    both = jnp.stack([free, task.start])
    checked = jax.vmap(lambda free: checked_fields(program, free, True))(both)
    valid, (refined, plain) = checked["status"] == "success", checked["cost"]
    # On a function that is not smooth, the start may be the better point.
    worse = jnp.all(plain <= refined) & jnp.any(plain < refined - by_precision(1e-7, 1e-4) * scales)
    undone = ~optimum.diverged & valid[1] & (~valid[0] | worse)
    fields, free = jax.tree.map(lambda leaf: leaf[undone.astype(int)], (checked, both))
    fields["status"] = overruled(fields["status"], optimum.diverged & valid[0], "unbounded")
    fields["kkt_residual"] = jnp.where(undone, jnp.nan, optimum.iterate.kkt_residual)
    return Found(fields, free, scales, spent)
