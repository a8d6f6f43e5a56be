"""Choose the Program that the global search runs on, and the Refiner that follows it."""

from typing import Any

import numpy as np

from .._support._arrays import by_precision, has_tracer, namespace
from ..compiling._loops import either
from ..compiling._stage import is_traced
from ..controls._classes import Control, PiecewiseConstant, PiecewiseLinear, Segments
from ..integration._flow import Flow
from ..integration._integrator import Stepper
from ..model._feature import Use
from ..model._static import StaticModel
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..refine.refiners._collocation import CollocationRefiner
from ..refine.refiners._dynamic import DynamicRefiner
from ..refine.refiners._static import StaticRefiner
from ..request._guess import grid_of
from ..request._request import Request
from ..results._solution import Solution
from ..transcription import _grid
from ..transcription._grid import first_intervals, flow_for
from ..transcription.collocation._transcription import CollocationTranscription
from ..transcription.shooting._transcription import ShootingTranscription
from ..transcription.single_shooting._scale_estimate import ScaleEstimate, estimate_scales
from ..transcription.staged._jumps import with_traced_breakpoints
from ..transcription.static._program import StaticProgram, StaticTranscription, static_program
from ..verification._inspection import Inspection


def search_program(request: Request) -> Any:
    """The Program over the whole box, with a step count, and if eager a method, that suit it."""
    model, integrator, stages = request.model, request.integrator, request.stages
    if isinstance(model, StaticModel):
        return static_program(model, request.key, not stages.keeps_order)
    is_joined = not model.allows(Use.CONSTANT_SEARCH) and model.allows(Use.LINEAR_SEARCH)
    is_joined &= len(model.regimes) == 1
    control = request.control or (PiecewiseLinear if is_joined else PiecewiseConstant)(
        first_intervals(model)
    )
    is_rough = stages.ends_with_newton
    tolerances = (
        np.asarray(THRESHOLDS.rough_error if is_rough else by_precision(1e-6, 1e-4)),
        np.zeros(()),
    )
    tolerances = tolerances if is_rough else integrator.tolerances or tolerances
    # A local solve from a Solution measures its own scales and steps, so a glance will do.
    is_warm = is_rough and stages.explorer is None and isinstance(request.guess, Solution)
    settings = (
        tolerances,
        is_rough,
        request.key,
        THRESHOLDS.warm_trial_controls if is_warm else THRESHOLDS.trial_controls,
    )

    def estimated(stiff: bool) -> ScaleEstimate:
        stepper = Stepper.of(integrator.solver, stiff, integrator._longest_step)
        return estimate_scales(
            flow_for(model, control, stepper), control, integrator.steps, *settings
        )

    found, traced = estimated(bool(integrator.stiff)), is_traced(request)
    if not traced and (integrator.solver, integrator.stiff, integrator.steps) == (None,) * 3:
        explicit, flow = found, found.program.flow
        steps = flow.stepper.steps * flow.samples * control.intervals
        enough = 0.5 if model.allows(Use.HALF_RESOLVED) else THRESHOLDS.nearly_all
        is_hard = explicit.resolved < enough or steps > THRESHOLDS.stiff_steps
        found = either(is_hard, lambda: _better(explicit, estimated(True)), lambda: explicit)
    program, steps = found.program, found.program.flow.stepper.steps
    if stages.uses_gradients and not isinstance(steps, int):
        steps = THRESHOLDS.traced_steps if traced else max(int(steps), 1)
    return program.with_steps(steps)


def _better(explicit: ScaleEstimate, implicit: ScaleEstimate) -> ScaleEstimate:
    """Implicit steps must resolve about as much for less work, or else far more."""
    steps = [each.program.flow.stepper.steps for each in (explicit, implicit)]
    lead = 0.3 if explicit.program.model.allows(Use.HALF_RESOLVED) else 1 - THRESHOLDS.nearly_all
    lead = -0.1 if implicit.program.flow.step_price * steps[1] < steps[0] else lead
    return implicit if implicit.resolved > explicit.resolved + lead else explicit


def refiner_for(
    request: Request, program: Any, is_batched: bool, is_fixed: bool = False
) -> tuple[Refiner, Any]:
    """The refiner for a request, and its first grid. A batch's grid is fixed too."""
    stages, integrator = request.stages, request.integrator
    if isinstance(program, StaticProgram):
        transcription = StaticTranscription(program.sizes, program.model)
        keeps_order = stages.keeps_order and not stages.ends_with_newton
        return StaticRefiner(transcription, stages.refiner, keeps_order), None
    control, flow, grid = program.control, program.flow, program.grid
    if stages.ends_with_newton:
        control, flow, grid = _newton_grid(request, program, is_batched or is_fixed)
    controls_error = stages.ends_with_newton and integrator.steps is None
    steps = program.flow.stepper.steps + np.zeros((), int)
    shared = {"typical": program.sizes, "control": control, "hidden": program.hidden}
    shared["flow"] = flow.with_steps(1) if controls_error else flow
    if controls_error and _suits_collocation(request, flow, control, steps):
        each = steps * program.flow.samples / THRESHOLDS.steps_per_element
        each = namespace(steps).minimum(each, THRESHOLDS.most_first_elements)
        is_padded = isinstance(control, Segments) and flow.model.allows(Use.LOCAL_KNOTS)
        transcription = CollocationTranscription(
            **shared,
            density=each * program.control.intervals,
            is_padded=is_padded and not (is_batched or is_fixed),
        )
        kind, target_error = CollocationRefiner, by_precision(4e-7, 1e-4)
    else:
        transcription = ShootingTranscription(**shared, chooses_steps=controls_error)
        kind, target_error = DynamicRefiner, by_precision(1e-9, 1e-4)
    return kind(
        transcription,
        stages.refiner,
        inspection=Inspection.of(flow, control.intervals, is_batched),
        tolerances=integrator.tolerances or (np.asarray(target_error), np.zeros(())),
        typical_steps=steps * flow.samples,
        signs=program.signs,
    ), grid


def _newton_grid(request: Request, program: Any, is_fixed: bool) -> tuple[Control, Flow, Any]:
    """The control of the Newton stage, with its flow and its first grid."""
    model = with_traced_breakpoints(request.model, request.control is None)
    control, flow, spare = program.control, program.flow, program.spare_knots
    if request.control is not None:
        flow = flow if model is request.model else _grid.flow_for(model, control, flow.stepper)
        return control, flow, grid_of(request.guess, model, control)
    if is_fixed:
        grid = _grid.first_grid(model, 2)
        grid = namespace(grid).append(grid, np.ones(spare))
    else:
        grid = _first_adaptive_grid(request, spare)
    control = Segments(len(grid) - 1)
    return control, _grid.flow_for(model, control, flow.stepper), grid


def _suits_collocation(request: Request, flow: Flow, control: Any, steps: Any) -> bool:
    """`steps` are those of the scale estimate, in each part of an interval."""
    model, count = request.model, request.model.state_count
    if request.integrator.solver is not None or not model.allows(Use.COLLOCATION):
        return False
    # A jump that moves through the mesh would break the order of the elements that it crosses.
    moves = control.free_knots or isinstance(control, Segments) or not model.has_fixed_times
    if model.switch_count("events") or (flow.cuts and moves):
        return False
    if flow.stepper.is_implicit or not model.allows(Use.SHOOTING_BY_CHOICE):
        return True
    # An element's work grows with the cube of the states, and an explicit step's with the square.
    is_dear = not has_tracer(steps) and bool(steps > 1 + count / THRESHOLDS.states_per_step)
    is_default = isinstance(control, Segments)
    if count > THRESHOLDS.few_states:
        return is_dear or (is_default and count <= THRESHOLDS.many_states)
    # Each pass that holds a path constraint between its samples repeats all the steps.
    is_repeated = is_default and bool(model.path_rows)
    return is_dear and is_repeated and bool(steps * flow.samples >= THRESHOLDS.many_steps)


def _first_adaptive_grid(request: Request, spare: int) -> Any:
    """Without a search, it keeps a guess's knots and splits only its long intervals."""
    model, guess = request.model, request.guess
    grid = _grid.first_grid(model, 1)
    if request.stages.explorer is None and isinstance(guess, Solution) and len(model.segments) == 1:
        knots = np.unique(guess.control.knots)  # type: ignore[union-attr]
        knots = (knots - knots[0]) / (knots[-1] - knots[0])
        subdivisions = np.ceil(np.diff(knots) * _grid.first_intervals(model) - 1e-6).clip(1)
        grid = _grid.default_grid(model, _grid.split(knots, subdivisions.astype(int)))
    if not model.allows(Use.PADDED_GRID):
        return np.unique(grid)
    return _grid.padded(grid, _grid.capacity_for(len(np.unique(grid)) - 1 + spare))
