"""The Refiner: the transcription, method and check that a request's local stages share."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .._arrays import by_precision, namespace
from ..compiling._parts import Held
from ..controls._classes import Segments
from ..results._solution import Solution
from ..transcription import _grid
from ..transcription._ensemble import CaseLifting
from ..transcription._lifting import Lifting
from ..transcription._static import StaticTranscription
from ..verification._trajectories import Inspection
from ._guess import grid_of
from ._request import Request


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
    return Refiner(
        (Lifting if model.cases is None else CaseLifting)(
            typical=program.sizes,
            flow=flow.with_steps(1) if controls_error else flow,
            control=control,
            controls_error=controls_error,
            hidden=program.hidden,
        ),
        stages.refiner,
        Inspection.of(flow, control.intervals, is_batched),
        integrator.tolerances or (np.asarray(by_precision(1e-9, 1e-4)), np.zeros(())),
        program.flow.stepper.steps * flow.samples + np.zeros((), int),
        program.signs,
    ), grid


def _first_adaptive_grid(request: Request, spare: int) -> Any:
    """Without a search, it keeps a guess's knots and splits only its long pieces."""
    model, guess = request.model, request.guess
    grid = _grid.first_grid(model, 1)
    if request.stages.explorer is None and isinstance(guess, Solution) and len(model.segments) == 1:
        knots = np.unique(guess.control.knots)  # type: ignore[union-attr]
        knots = (knots - knots[0]) / (knots[-1] - knots[0])
        pieces = np.ceil(np.diff(knots) * _grid.first_intervals(model) - 1e-6).clip(1)
        grid = _grid.default_grid(model, _grid.split(knots, pieces.astype(int)))
    if model.cases is not None:  # idle intervals would cost time in every case
        return np.unique(grid)
    return _grid.padded(grid, _grid.capacity_for(len(np.unique(grid)) - 1 + spare))
