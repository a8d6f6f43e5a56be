"""The Refiner: the transcription, method and check that a request's local stages share."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .._support._arrays import by_precision, has_tracer, namespace
from ..compiling._parts import Held
from ..controls._classes import Segments
from ..integration._flow import Flow
from ..request._guess import grid_of
from ..request._request import Request
from ..results._solution import Solution
from ..transcription import _grid
from ..transcription.collocation._transcription import CollocationTranscription
from ..transcription.shooting._transcription import ShootingTranscription
from ..transcription.staged._jumps import with_traced_breakpoints
from ..transcription.static._program import StaticTranscription
from ..verification._trajectories import Inspection

# An element is about as accurate as so many of the survey's steps. Those may be short only to be
# stable or for a trial that crashes, so a first mesh has at most so many elements an interval.
_STEPS_PER_ELEMENT, _MOST_FIRST_ELEMENTS = 4, 2
# Explicit shooting is the faster up to the first number of states, and past the second. But not if
# it needs a step for every so many states, or with path constraints so many steps an interval.
_FEW_STATES, _MANY_STATES, _STATES_PER_STEP, _MANY_STEPS = 4, 32, 8, 32


class Refiner(Held):
    """What stays fixed while designs on one grid are refined and checked.

    `tolerances` are the integration's `(rtol, atol)`, and `typical_steps` the survey's steps in
    an interval. An orbit that crosses zero against `signs` is out of the plant's reach.
    """

    transcription: Any
    method: Any
    inspection: Inspection | None = None
    tolerances: Any = None
    typical_steps: Any = None
    signs: Any = None
    keeps_order: bool = eqx.field(static=True, default=False)

    @property
    def model(self) -> Any:
        return self.transcription.model

    @property
    def control(self) -> Any:
        return None if self.model.is_static else self.transcription.control

    @property
    def is_meshed(self) -> bool:
        """Whether Newton steps go by collocation."""
        return isinstance(self.transcription, CollocationTranscription)

    def with_transcription(self, **changes: Any) -> "Refiner":
        return dataclasses.replace(
            self, transcription=dataclasses.replace(self.transcription, **changes)
        )


def refiner_for(
    request: Request, program: Any, is_batched: bool, is_fixed: bool = False
) -> tuple[Refiner, Any]:
    """The refiner for a request, and its first grid. A batch's grid is fixed too."""
    model, stages, integrator = request.model, request.stages, request.integrator
    if model.is_static:
        transcription = StaticTranscription(program.sizes, program.model)
        return Refiner(
            transcription,
            stages.refiner,
            keeps_order=stages.keeps_order and not stages.ends_with_newton,
        ), None
    control, flow = program.control, program.flow
    grid, controls_error = program.grid, stages.ends_with_newton and integrator.steps is None
    if stages.ends_with_newton:
        model = with_traced_breakpoints(model, request.control is None)
    if stages.ends_with_newton and request.control is None:
        spare = 0 if model.switching is None else program.switches
        if is_batched or is_fixed:
            grid = _grid.first_grid(model, 2)
            grid = namespace(grid).append(grid, np.ones(spare))
        else:
            grid = _first_adaptive_grid(request, spare)
        control = Segments(len(grid) - 1)
        flow = _grid.flow_for(model, control, flow.stepper)
    elif stages.ends_with_newton:
        grid = grid_of(request.guess, model, control)
        if model is not request.model:
            flow = _grid.flow_for(model, control, flow.stepper)
    steps = program.flow.stepper.steps * program.flow.samples + np.zeros((), int)
    shared = {"typical": program.sizes, "control": control, "hidden": program.hidden}
    shared["flow"] = flow.with_steps(1) if controls_error else flow
    if controls_error and _suits_collocation(request, flow, control, program.flow.stepper.steps):
        each = namespace(steps).minimum(steps / _STEPS_PER_ELEMENT, _MOST_FIRST_ELEMENTS)
        density = each * program.control.intervals
        is_padded = (
            isinstance(control, Segments)
            and model.switching is None
            and not (is_batched or is_fixed)
        )
        transcription = CollocationTranscription(**shared, density=density, is_padded=is_padded)
        target_error = by_precision(4e-7, 1e-4)
    else:
        transcription = ShootingTranscription(**shared, chooses_steps=controls_error)
        target_error = by_precision(1e-9, 1e-4)
    return Refiner(
        transcription,
        stages.refiner,
        Inspection.of(flow, control.intervals, is_batched),
        integrator.tolerances or (np.asarray(target_error), np.zeros(())),
        program.flow.stepper.steps * flow.samples + np.zeros((), int),
        program.signs,
    ), grid


def _suits_collocation(request: Request, flow: Flow, control: Any, steps: Any) -> bool:
    """`steps` are the survey's, in each part of an interval."""
    model, count = request.model, request.model.state_count
    if request.integrator.solver is not None or model.max_multiplier is not None:
        return False
    # A jump that moves through the mesh would break the order of the elements that it crosses.
    moves = control.free_knots or isinstance(control, Segments) or not model.has_fixed_times
    if model.switch_count("events") or (flow.cuts and moves):
        return False
    if flow.stepper.is_implicit or model.algebraic_count:
        return True
    # An element's work grows with the cube of the states, and an explicit step's with the square.
    is_dear = not has_tracer(steps) and bool(steps > 1 + count / _STATES_PER_STEP)
    is_default = isinstance(control, Segments)
    if count > _FEW_STATES:
        return is_dear or (is_default and count <= _MANY_STATES)
    # Each pass that holds a path constraint between its samples repeats all the steps.
    is_repeated = is_default and bool(model.path_rows)
    return is_dear and is_repeated and bool(steps * flow.samples >= _MANY_STEPS)


def _first_adaptive_grid(request: Request, spare: int) -> Any:
    """Without a search, it keeps a guess's knots and splits only its long pieces."""
    model, guess = request.model, request.guess
    grid = _grid.first_grid(model, 1)
    if request.stages.explorer is None and isinstance(guess, Solution) and len(model.segments) == 1:
        knots = np.unique(guess.control.knots)  # type: ignore[union-attr]
        knots = (knots - knots[0]) / (knots[-1] - knots[0])
        subdivisions = np.ceil(np.diff(knots) * _grid.first_intervals(model) - 1e-6).clip(1)
        grid = _grid.default_grid(model, _grid.split(knots, subdivisions.astype(int)))
    if model.cases is not None:  # idle intervals would cost time in every case
        return np.unique(grid)
    return _grid.padded(grid, _grid.capacity_for(len(np.unique(grid)) - 1 + spare))
