"""Solve a control or periodic problem: explore, refine, verify."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import by_precision
from .._compile import jit_glue
from ..controls._classes import PiecewiseConstant, Segments
from ..dynamics._integrator import Stepper
from ..methods._driver import Run, progress_bar, run
from ..methods._hybrid import candidates_of
from ..methods._members import Members
from ..methods.gradient._interior_point import InteriorPoint
from ..results._solution import Solution
from ..transcription._design import Design, even_grid
from ..transcription._single_shooting import SingleShooting
from ..transcription._survey import flow_for, survey
from . import _grid, _refinement
from ._assembly import dynamic_fields, solution_of, without_padding
from ._direct import solve_directly
from ._duals import duals_of
from ._guess import designs_of, dynamic_start, free_values_of, grid_of
from ._plan import Request, Stages, within_budget
from ._polish import Polished, Setup, polish
from ._verify import sample_counts

# An implicit step costs about this many explicit ones.
_IMPLICIT_PRICE = 8
# Explicit steps over the horizon below which stiffness is not worth looking into.
_FEW_STEPS = 1200


def solve_dynamic(request: Request) -> tuple[Solution, tuple[Setup, Polished] | None]:
    """The Solution and, if the interior-point method found it, the optimum behind it."""
    program = shooting_program(request)
    solution, optimum = _solve_on(request, program)
    integrator = request.integrator
    may_switch = integrator.solver is None and integrator.stiff is None and not request.traced
    if (
        may_switch
        and not program.flow.stepper.is_implicit
        and solution.status.name in ("integration_failed", "too_coarse")
    ):
        integrator = dataclasses.replace(integrator, stiff=True, steps=None)
        request = request._replace(integrator=integrator)
        if solution.status == "too_coarse" and optimum is not None:
            # The search itself got through, and implicit steps are too dear to repeat it.
            request = request._replace(
                stages=Stages(None, request.stages.refiner, 1), guess=solution
            )
        second = _solve_on(request, shooting_program(request))
        if second[0].success:
            return second
    return solution, optimum


def shooting_program(request: Request) -> SingleShooting:
    """Single shooting with a step count, and if eager a method, that suit the problem."""
    model, integrator, stages = request.model, request.integrator, request.stages
    control = (
        PiecewiseConstant(_grid.FIRST_INTERVALS) if request.control is None else request.control
    )
    is_rough = isinstance(stages.refiner, InteriorPoint)
    accuracy = 1e-2 if is_rough else integrator.rtol or by_precision(1e-6, 1e-4)

    # A local solve from a Solution measures its own scales and steps, so a glance will do.
    is_warm = is_rough and stages.explorer is None and isinstance(request.guess, Solution)
    settings = (np.asarray(accuracy), is_rough, request.key, 8 if is_warm else 32)

    def surveyed(stiff: bool) -> Any:
        stepper = Stepper.of(integrator.solver, stiff)
        return survey(model, control, stepper, integrator.steps, *settings)

    found = surveyed(bool(integrator.stiff))
    if (
        not request.traced
        and integrator.solver is None
        and integrator.stiff is None
        and integrator.steps is None
    ):
        steps = int(found.program.flow.stepper.steps)
        if (
            found.resolved < 0.5
            or steps * found.program.flow.samples * control.intervals > _FEW_STEPS
        ):
            other = surveyed(True)
            cheaper = _IMPLICIT_PRICE * int(other.program.flow.stepper.steps) < steps
            if other.resolved > found.resolved + (-0.1 if cheaper else 0.3):
                found = other
    program, stepper = found.program, found.program.flow.stepper
    if stages.uses_gradients and not isinstance(stepper.steps, int):
        stepper = stepper.with_steps(8 if request.traced else int(stepper.steps))
    return dataclasses.replace(program, flow=program.flow.with_stepper(stepper))


def explore(request: Request, program: SingleShooting, start: Members | None) -> Run:
    method = request.stages.explorer
    assert method is not None
    if not method.uses_gradients and not request.model.is_periodic:
        program = dataclasses.replace(
            program, flow=program.flow.with_stepper(program.flow.stepper.for_population())
        )
    flow, model = program.flow, request.model
    steps = flow.stepper.steps if request.traced else np.asarray(flow.stepper.steps)
    # Finding an orbit takes a few Newton steps, each with a derivative for every state.
    repeats = 2 + 2 * model.state_count if model.is_periodic else 1
    repeats *= _IMPLICIT_PRICE if flow.stepper.is_implicit else 1
    method = within_budget(method, steps * flow.samples * program.control.intervals * repeats)
    return run(method, program, request.key, start, progress=request.progress)


def _solve_on(
    request: Request, program: SingleShooting
) -> tuple[Solution, tuple[Setup, Polished] | None]:
    stages = request.stages
    start = dynamic_start(request.guess, program)
    explored = None if stages.explorer is None else explore(request, program, start)
    if not isinstance(stages.refiner, InteriorPoint) or (
        explored is not None and explored.interrupted
    ):
        return solve_directly(request, program, start, explored), None
    try:
        setup, starts = _starts(request, program, start, explored)
        warm = explored is None and isinstance(request.guess, Solution)
        result = polish(
            setup, starts, stages.candidates, warm, request.traced, stages.rounds, request.key
        )
    except KeyboardInterrupt:
        if explored is None:
            raise
        return solve_directly(
            request, program, start, dataclasses.replace(explored, interrupted=True)
        ), None
    interrupted = False
    if not request.traced:
        setup, result, interrupted = _refined(request, setup, result)
    histories, spent = [result.outcome.optimum.history], result.evaluations
    if explored is not None:
        histories, spent = [explored.history, *histories], spent + explored.state.evaluations
    solution = solution_of(
        polished_fields(setup, result),
        request.structure,
        histories,
        spent,
        request.traced,
        interrupted,
    )
    return solution if request.traced else without_padding(solution, request.control is None), (
        setup,
        result,
    )


def setup_for(request: Request, program: SingleShooting) -> tuple[Setup, Any]:
    """Multiple shooting for the request, and its first grid."""
    model, integrator, control = request.model, request.integrator, request.control
    if control is not None:
        grid = grid_of(request.guess, control)
    elif request.traced:
        control, grid = Segments(_grid.TRACED_INTERVALS), even_grid(_grid.TRACED_INTERVALS)
    else:
        grid = np.linspace(0, 1, _grid.FIRST_INTERVALS + 1)
        if isinstance(request.guess, Solution) and request.guess.control is not None:
            # Keep the guess's knots, and split only its long pieces.
            own = _grid.active(request.guess.control.knots) / float(request.guess.control.knots[-1])
            splits = np.ceil(np.diff(own) * _grid.FIRST_INTERVALS - 1e-6).clip(1).astype(int)
            own = np.append(
                np.concatenate(
                    [
                        np.linspace(a, b, n, endpoint=False)
                        for a, b, n in zip(own[:-1], own[1:], splits, strict=True)
                    ]
                ),
                1.0,
            )
            grid = (
                own
                if request.stages.explorer is None and len(own) <= _grid.CAPACITIES[-1]
                else grid
            )
        grid = _grid.padded(grid)
        control = Segments(len(grid) - 1)
    stepper, accuracy = program.flow.stepper, None
    flow = flow_for(
        model,
        PiecewiseConstant(_grid.FIRST_INTERVALS) if request.control is None else control,
        stepper,
    )
    if integrator.steps is None:
        tolerances = [each for each in (integrator.rtol, integrator.atol) if each is not None]
        accuracy = np.asarray(min(tolerances, default=by_precision(1e-9, 1e-4)), float)
        flow = flow.with_stepper(stepper.with_steps(1))
    method = request.stages.refiner
    assert isinstance(method, InteriorPoint)
    return Setup(
        flow,
        control,
        program.sizes,
        program.signs,
        method,
        accuracy,
        jnp.asarray(stepper.steps * flow.samples, int),
        *sample_counts(flow, control.intervals, request.traced),
    ), grid  # type: ignore[arg-type]


def _starts(
    request: Request, program: SingleShooting, start: Members | None, explored: Run | None
) -> tuple[Setup, Design]:
    setup, grid = setup_for(request, program)
    if explored is not None:
        members = candidates_of(program, explored, start, request.stages.candidates, request.key)
    else:
        members = _alone(program, start)
    designs, guess = designs_of(program, members, setup.control, grid), request.guess
    if isinstance(guess, Solution) and guess.control is not None and guess.state is not None:
        # A Solution brings its own states, which matters where a rollout would be unstable.
        place = min(1, request.stages.candidates - 1)
        free = free_values_of(guess, request.model, designs.free[place])
        sample = Design.sampled if request.traced else _refinement.resampled
        own = sample(setup.control, grid, guess.control, guess.state, free)
        usable = jnp.all(jnp.isfinite(own.states)) & jnp.all(jnp.isfinite(own.values))
        designs = jax.tree.map(
            lambda stack, leaf: stack.at[place].set(jnp.where(usable, leaf, stack[place])),
            designs,
            own,
        )
    return setup, designs


@jit_glue
def _alone(program: SingleShooting, start: Members | None) -> Members:
    z = program.project(jnp.full(program.size, 0.5)) if start is None else start.z
    if program.model.is_periodic:
        return Members.evaluate(program, z, None if start is None else start.memory)[None]
    return Members.unevaluated(program, z)[None]


def _refined(request: Request, setup: Setup, result: Polished) -> tuple[Setup, Polished, bool]:
    width = request.stages.candidates
    steps = [_refinement.error_controlled, _refinement.shorter_cycles]
    steps += [_refinement.finer_grids] * setup.finds_switches + [_refinement.tidied]
    with progress_bar(request.progress, None, "Refining") as bar:
        try:
            for step in steps:
                for level in step(setup, result, width):
                    setup, result = level
                    bar.set_postfix_str(
                        f"cost {float(np.asarray(result.report.objectives)[0]):.8g}", False
                    )
                    bar.update()
        except KeyboardInterrupt:
            return setup, result, True
    return setup, result, False


@jit_glue
def polished_fields(setup: Setup, result: Polished) -> dict[str, Any]:
    model, design = setup.flow.model, result.outcome.design
    fields = dynamic_fields(
        model, design.control_signal(model, setup.control), design.free, result.report
    )
    costate, multipliers = duals_of(setup, result.outcome, result.report.integrals)
    return fields | {
        "replays_open_loop": ~result.restarted,
        "costate": costate,
        "multipliers": multipliers,
        "kkt_residual": result.outcome.optimum.iterate.kkt_residual,
    }
