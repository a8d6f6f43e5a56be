"""The model of a PhasedProblem, which has a regime and a segment for each phase."""

from typing import Any

import jax.numpy as jnp

from ..._support._arrays import namespace
from ...problems._layout import Layout, controls_of
from ...problems._numbers import Bounds, Free, may_be_unbounded
from ...problems._phases import Phase, PhasedProblem
from .._dynamic import DynamicModel
from .._function import Function
from .._model import Junction
from .._timeline import Segment
from ..features._phases import Phases
from ..features.limits._limit import Statement
from ._limits import limits_of
from ._tracing import Tracing
from ._variables import (
    Variables,
    as_breakpoints,
    blaming,
    check_objectives,
    end_of,
    initial_state_of,
    junction_of,
    regime_of,
    schedule_for,
    span_of,
    terminal_junction,
)


def phased_model(problem: PhasedProblem, tracing: Tracing, times: list[Any]) -> DynamicModel:
    span = span_of(problem.start_time, times)
    variables, bounds = _variables(problem, tracing, span)
    start, _ = initial_state_of(tracing, "x0", problem.x0, variables[0].widened)
    count = _objective_count(problem, tracing, variables)
    regimes, segments, breakpoints, parts = [], [], [], []
    for index, (phase, own) in enumerate(zip(problem.phases, variables, strict=True)):
        with blaming(f"phases[{index}]"):
            cost = phase.running_cost or (lambda *_: jnp.zeros(count))
            running = (tracing.function("running_cost", cost, own.along),) if count else ()
            name = "x0" if not index else "the state that it starts from"
            regimes.append(regime_of(tracing, phase, own, running, name))
            names = [f"phases[{index}].{kind}" for kind in ("cost", "end_eq", "end_ineq")]
            end = junction_of(tracing, own.at_end, names, None, phase.end_eq, phase.end_ineq)
            jump = _jump_of(tracing, phase, own, variables[index + 1]) if phase.jump else None
            breakpoints.append(as_breakpoints(phase.breakpoints))
        junction = Junction((), end.eq, end.ineq, jump)
        segments.append(Segment(index, end_of(tracing, times[index]), index, junction))
        parts.append((phase, *controls_of(phase.control_bounds)))
    ending, wide = terminal_junction(problem, tracing, variables[-1]), variables[0].wide
    assert wide is not None
    is_fixed, xp = not any(isinstance(time, Free) for time in times), namespace(bounds)
    breakpoints = namespace(breakpoints).concatenate(breakpoints)
    return DynamicModel(
        tracing.arguments,
        tracing.free_bounds,
        ending,
        objective_count=check_objectives([*regimes[0].integrands, *ending.cost]),
        kink_count=tracing.kink_count,
        may_be_unbounded=may_be_unbounded(*bounds, *tracing.free_bounds),
        segments=tuple(segments),
        regimes=tuple(regimes),
        start=start,
        start_time=span[0],
        schedule=schedule_for(tracing, regimes, breakpoints, span, is_fixed),
        control_bounds=(xp.min(bounds[0], axis=0), xp.max(bounds[1], axis=0)),
        segment_bounds=bounds,
        state_layout=wide.states,
        differential_layout=wide.differential,
        control_layout=wide.controls,
        phases=Phases(tuple((own.states, own.controls) for own in variables)),
        integral_sizes=(count, 0, 0),
        limits=limits_of(Statement(parts, wide.controls, wraps=False)),
    )


def _variables(
    problem: PhasedProblem, tracing: Tracing, span: Any
) -> tuple[list[Variables], Bounds]:
    """Each phase's Variables within the union of all, and its control bounds as one row."""
    layout, listed, own_bounds = initial_state_of(tracing, "x0", problem.x0)[1], [], []
    for index, phase in enumerate(problem.phases):
        with blaming(f"phases[{index}]"):
            controls, pair = controls_of(phase.control_bounds)
            listed.append(Variables.of(layout, phase.algebraic, controls, span))
            own_bounds.append(pair)
            if phase.jump is not None:
                layout = initial_state_of(tracing, "jump", phase.jump, None, listed[-1].at_end)[1]
    extras = {
        p.algebraic and frozenset(Layout.like("x", "guess", p.algebraic.guess).parts.items())
        for p in problem.phases
    }
    if len(extras) > 1:
        raise ValueError("`algebraic` must have the same states in all `phases`, or be in none.")
    differential = Layout.union([each.differential for each in listed], "states")
    controlled = [each.controls for each in listed if each.controls.size]
    controls = Layout.union(controlled or [listed[0].controls], "controls")
    wide = Variables.of(differential, problem.phases[0].algebraic, controls, span)
    variables = [each._replace(wide=wide) for each in listed]
    sides = [
        [controls.widened(own.controls, side) for own, side in zip(variables, sides, strict=True)]
        for sides in zip(*own_bounds, strict=True)
    ]
    lower, upper = map(namespace(sides).stack, sides)
    return variables, (lower, upper)


def _objective_count(problem: PhasedProblem, tracing: Tracing, variables: list[Variables]) -> int:
    """How many objectives the running costs have, or zero if no phase has a running cost."""
    costs = [
        tracing.function(f"phases[{index}].running_cost", phase.running_cost, own.along)
        for index, (phase, own) in enumerate(zip(problem.phases, variables, strict=True))
        if phase.running_cost is not None
    ]
    return check_objectives(costs) if costs else 0


def _jump_of(tracing: Tracing, phase: Phase, own: Variables, following: Variables) -> Function:
    jump = initial_state_of(tracing, "jump", phase.jump, following.widened, own.at_end)[0]
    assert isinstance(jump, Function)
    return jump
