"""Solve a static problem: explore, refine, verify."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import by_precision, select
from .._compile import jit_glue, jit_loop
from ..methods._driver import run
from ..methods._hybrid import best_of, blank_like, candidates_of, refine_all
from ..methods._members import Members
from ..methods.gradient._interior_point import InteriorPoint
from ..methods.index._index_search import IndexSearch
from ..problems._graph import size_of
from ..problems._models import FreeValues, StaticModel
from ..results._solution import Solution
from ..transcription._goal import Goal
from ..transcription._program import Evaluation
from ..transcription._static import StaticProgram, local_program, static_program
from ._assembly import solution_of
from ._guess import static_start
from ._newton import Effort, Optimum, descend, scaled_violation
from ._plan import Request
from ._verify import allowance, judge, overruled, timeless, with_input_checks


class StaticOutcome(NamedTuple):
    """An optimum, with the scales that rebuild the Program that it solves."""

    free: FreeValues
    optimum: Optimum
    scale: FreeValues
    scales: Evaluation


def solve_static(request: Request) -> tuple[Solution, StaticOutcome | None]:
    """The Solution and, if the interior-point method found it, the optimum behind it."""
    model, stages, key = request.model, request.stages, request.key
    # The index search promises to call each function only where the earlier constraints hold.
    probe = not isinstance(stages.explorer, IndexSearch)
    program = static_program(model, key, probe)
    start = static_start(request.guess, program)
    runs, outcome = [], None
    if stages.explorer is not None:
        runs.append(run(stages.explorer, program, key, start, progress=request.progress))
    histories, spent = [each.history for each in runs], sum(each.state.evaluations for each in runs)
    interrupted = bool(runs) and runs[0].interrupted
    best = runs[0].state.best if runs else start
    if stages.refiner is None or interrupted:
        assert best is not None
        fields = checked_fields(program, program.free(best.z), probe)
    elif isinstance(stages.refiner, InteriorPoint):
        starts = (
            candidates_of(program, runs[0], start, stages.candidates, key).z
            if runs
            else None
            if start is None
            else start.z[None]
        )
        fields, outcome, more = _polished(stages.refiner, program, starts, best if runs else None)
        histories, spent = [*histories, outcome.optimum.history], spent + more
    else:
        if runs and stages.candidates > 1:
            result, more = refine_all(
                stages.refiner,
                program,
                candidates_of(program, runs[0], start, stages.candidates, key),
                key,
            )
        else:
            result = run(stages.refiner, program, key, best, progress=request.progress)
            more, interrupted = result.state.evaluations, result.interrupted
        fields = checked_fields(program, program.free(result.state.best.z), probe)
        histories, spent = [*histories, result.history], spent + more
    return solution_of(
        fields, request.structure, histories, spent, request.traced, interrupted
    ), outcome


@jit_loop
def polish_static(
    method: InteriorPoint,
    program: StaticProgram,
    starts: Float[Array, "starts free"],
    goal: Goal | None = None,
) -> tuple[StaticOutcome, Array]:
    """Screen the starts, then refine the best twice, rescaling round it each time."""
    count = len(starts)

    @jax.jit
    def one_pass(starts: Array, screening: Array, warm: Array) -> tuple[StaticOutcome, Array]:
        effort = Effort.of(method, screening, warm)

        def refine(free: FreeValues) -> StaticOutcome:
            floor = jnp.where(warm, effort.floor, 1.0)
            scale, scales = program.sizes_near(free, floor)
            local = local_program(program.model, scale, scales, goal)
            # A large constraint must hold to a millionth of a unit too, not only of its scale.
            largest_row = jnp.max(jnp.append(scales.equalities, scales.inequalities), initial=1.0)
            tighter = jnp.clip(by_precision(100.0, jnp.inf) / largest_row, 1e-4, 1.0)
            own = effort._replace(tolerance=effort.tolerance * jnp.where(warm, tighter, 1.0))
            optimum = descend(method, own, local, local.box.scaled(free))
            # Scales from a start on a steep slope can make any miss look small where it ends.
            found = local.free(optimum.z)
            miss = scaled_violation(
                program.model.evaluate(found), program.sizes_near(found, floor)[1]
            )
            optimum = optimum._replace(violation=jnp.fmax(optimum.violation, miss))
            return StaticOutcome(found, optimum, scale, scales)

        span = jnp.asarray(0), jnp.where(screening, count, 1)
        best, ranks = best_of(refine, lambda each: each.optimum.rank(), starts, *span)
        return best, jnp.sum(ranks.evaluations)

    def advance(index: Any, loop: tuple[Any, ...]) -> tuple[Any, ...]:
        earlier, spent = loop
        first = jnp.asarray(index == 0)
        outcome, more = one_pass(
            jnp.where(first, starts, earlier.free),
            first & (count > 1),
            ~first & earlier.optimum.is_feasible,
        )
        slack = by_precision(1e-4, 1e-2) * (
            earlier.scales.objectives[0]
            if goal is None
            else goal.scale(earlier.scales.objectives)[0]
        )
        lost = earlier.optimum.is_feasible & ~(
            outcome.optimum.is_feasible & (outcome.optimum.cost <= earlier.optimum.cost + slack)
        )
        return select(~first & (lost | earlier.optimum.diverged), earlier, outcome), spent + more

    yes = jnp.asarray(True)
    return jax.lax.fori_loop(0, 3, advance, blank_like(one_pass, starts, yes, yes))


@jit_loop
def _polished(
    method: InteriorPoint, program: StaticProgram, starts: Array | None, explored: Members | None
) -> tuple[dict[str, Any], StaticOutcome, Array]:
    starts = jnp.full((1, program.size), 0.5) if starts is None else starts
    outcome, spent = polish_static(method, program, jax.vmap(program.free)(starts))
    fields = checked_fields(program, outcome.free, True) | duals_of(program.model, outcome)
    runaway = outcome.optimum.diverged & (fields["status"] == "success")
    fields["status"] = overruled(fields["status"], runaway, "unbounded")
    if explored is not None:
        # On a function that is not smooth, the search alone may have done better.
        plain = checked_fields(program, program.free(explored.z), True)
        margin = by_precision(1e-7, 1e-4) * outcome.scales.objectives[0]
        better = (
            (plain["status"] == "success")
            & ~runaway
            & ((fields["status"] != "success") | (plain["cost"] < fields["cost"] - margin))
        )
        better |= (fields["status"] == "not_finite") & (plain["status"] != "not_finite")
        unknown = jax.tree.map(lambda leaf: leaf * jnp.nan, duals_of(program.model, outcome))
        fields = select(better, plain | unknown, fields)
    return fields, outcome, spent


def duals_of(model: StaticModel, outcome: StaticOutcome) -> dict[str, Any]:
    scales, iterate = outcome.scales, outcome.optimum.iterate
    sizes = jnp.append(scales.equalities, scales.inequalities)
    values = iterate.multipliers[: sizes.size] * scales.objectives[0] / sizes
    if model.eq_tolerance is None:
        eq, ineq = jnp.split(values, [size_of(model.eq)])
    else:
        ineq, above, below = jnp.split(values, np.cumsum([size_of(model.ineq), size_of(model.eq)]))
        eq = above - below
    multipliers = {name: value for name, value in (("eq", eq), ("ineq", ineq)) if value.size}
    return {"multipliers": multipliers, "kkt_residual": iterate.kkt_residual}


@jit_glue
def checked_fields(program: StaticProgram, free: FreeValues, probe: bool) -> dict[str, Any]:
    """Evaluate the point afresh and judge it. Without `probe`, stop at a violated constraint."""
    model = program.model
    free = jnp.clip(free, *model.free_bounds)
    if probe:
        values, scales = model.evaluate(free), program.sizes_near(free, by_precision(1e-3, 1e-2))[1]
        excess = jnp.append(jnp.abs(values.equalities), values.inequalities)
        objectives, allowed = (
            values.objectives,
            allowance(jnp.append(scales.equalities, scales.inequalities)),
        )
        labels = model.constraint_labels
    else:
        objectives, excess = _in_order(program, program.box.scaled(free))
        allowed, labels = (
            by_precision(1e-9, 1e-5),
            [label for each in (*model.ineq, *model.eq) for label in each.labels],
        )
    unevaluated = jnp.any(excess > allowed) & (not probe)
    violation, status = judge(
        jnp.where(unevaluated, 0.0, objectives),
        timeless(excess, allowed),
        labels + model.objective.labels,
    )
    return {
        "cost": objectives[0] if objectives.size == 1 else objectives,
        "violation": violation,
        "status": with_input_checks(status, {"bounds": jnp.less_equal(*model.free_bounds)}),
        "_numbers": tuple(map(jnp.asarray, model.arguments.fill(free))),
        "x": model.inputs(free)[0],
    }


def _in_order(program: StaticProgram, z: Array) -> tuple[Array, Array]:
    holds, rows = jnp.asarray(True), [jnp.zeros(0)]
    for block in program.ordered_constraints():
        rows.append(jax.lax.cond(holds, block, lambda z, block=block: blank_like(block, z), z))
        holds &= jnp.all(rows[-1] <= by_precision(1e-9, 1e-5))
    unknown = jnp.full(program.model.objective_count, jnp.nan, float)
    objectives = jax.lax.cond(holds, lambda: program.objectives(z), lambda: unknown)
    return objectives, jnp.concatenate(rows)
