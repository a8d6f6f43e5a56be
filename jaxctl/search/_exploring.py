"""ScaleEstimate a problem, and run the global method on it."""

import dataclasses
from typing import Any

import numpy as np

from .._support._arrays import by_precision, on_host
from ..compiling._loops import either
from ..compiling._stage import is_traced
from ..controls._classes import PiecewiseConstant, PiecewiseLinear
from ..integration._integrator import Stepper
from ..methods._driver import Run, run
from ..methods._members import Members
from ..refine import _journal
from ..request._request import Request, within_budget
from ..results._solution import Solution
from ..transcription._grid import first_intervals, flow_for
from ..transcription.single_shooting._program import SingleShooting
from ..transcription.single_shooting._scale_estimate import ScaleEstimate, estimate_scales
from ..transcription.static._program import static_program

# Explicit steps over the horizon below which stiffness is not worth looking into.
_FEW_STEPS = 1200
# The relative error that will do for a search that only has to find good starts.
_ROUGH = 1e-2
_MEMBERS, _MEMBERS_IF_WARM = 32, 8
# Reverse mode needs a known step count, and a traced survey gives none.
_TRACED_STEPS = 8


def search_program(request: Request) -> Any:
    """The Program over the whole box, with a step count, and if eager a method, that suit it."""
    model, integrator, stages = request.model, request.integrator, request.stages
    if model.is_static:
        return static_program(model, request.key, not stages.keeps_order)
    is_joined = (
        model.rate_limits is not None and model.switching is None and len(model.regimes) == 1
    )
    control = request.control or (PiecewiseLinear if is_joined else PiecewiseConstant)(
        first_intervals(model)
    )
    is_rough = stages.ends_with_newton
    tolerances = (np.asarray(_ROUGH if is_rough else by_precision(1e-6, 1e-4)), np.zeros(()))
    tolerances = tolerances if is_rough else integrator.tolerances or tolerances
    # A local solve from a Solution measures its own scales and steps, so a glance will do.
    is_warm = is_rough and stages.explorer is None and isinstance(request.guess, Solution)
    settings = (tolerances, is_rough, request.key, _MEMBERS_IF_WARM if is_warm else _MEMBERS)

    def estimated(stiff: bool) -> ScaleEstimate:
        stepper = Stepper.of(integrator.solver, stiff, integrator._longest_step)
        return estimate_scales(
            flow_for(model, control, stepper), control, integrator.steps, *settings
        )

    found, traced = estimated(bool(integrator.stiff)), is_traced(request)
    if not traced and (integrator.solver, integrator.stiff, integrator.steps) == (None,) * 3:
        explicit, flow = found, found.program.flow
        steps = flow.stepper.steps * flow.samples * control.intervals
        is_hard = explicit.resolved < 0.5 or steps > _FEW_STEPS
        found = either(is_hard, lambda: _better(explicit, estimated(True)), lambda: explicit)
    program, steps = found.program, found.program.flow.stepper.steps
    if stages.uses_gradients and not isinstance(steps, int):
        steps = _TRACED_STEPS if traced else max(int(steps), 1)
    return with_steps(program, steps)


def _better(explicit: ScaleEstimate, implicit: ScaleEstimate) -> ScaleEstimate:
    """Implicit steps must resolve about as much for less work, or else far more."""
    steps = [each.program.flow.stepper.steps for each in (explicit, implicit)]
    lead = -0.1 if implicit.program.flow.step_price * steps[1] < steps[0] else 0.3
    return implicit if implicit.resolved > explicit.resolved + lead else explicit


def with_steps(program: SingleShooting, steps: Any) -> SingleShooting:
    return dataclasses.replace(program, flow=program.flow.with_steps(steps))


def explore(request: Request, program: Any, start: Members | None) -> Run | None:
    method, model = request.stages.explorer, request.model
    if method is None:
        return None
    _journal.announce("exploring")
    if isinstance(program, SingleShooting):
        flow = program.flow
        if not (method.uses_gradients or model.is_periodic or model.switch_count("events")):
            stepper = flow.stepper.for_population()
            program = dataclasses.replace(program, flow=dataclasses.replace(flow, stepper=stepper))
        # Finding an orbit takes a few Newton steps, each with a derivative for every state.
        repeats = 2 + 2 * model.state_count if model.is_periodic else 1
        repeats *= round(flow.step_price)
        steps = flow.stepper.steps * flow.parts * program.control.intervals * model.case_count
        method = within_budget(method, steps * repeats)
    return on_host(run(method, program, request.key, start, progress=request.progress))
