"""The models of the problems that have no phases: terminal, periodic and static ones."""

from typing import Any

import numpy as np

from ...problems._layout import controls_of
from ...problems._numbers import Free, Numbers, as_bounds, as_optional_limit, may_be_unbounded
from ...problems._problems import ControlProblem, PeriodicProblem, StaticProblem
from ...tracing.nonsmooth._dependence import Source
from .._dynamic import DynamicModel
from .._function import Function, Functions, size_of
from .._model import Junction
from .._static import StaticModel
from ..features._boundary import Boundary, InitialValue
from ..features._periodic import Periodic
from ..features.limits._limit import Statement
from ._limits import limits_of
from ._tracing import Input, Signature, Tracing
from ._variables import (
    Variables,
    as_breakpoints,
    check_objectives,
    initial_state_of,
    junction_of,
    regime_of,
    schedule_for,
    span_of,
    terminal_junction,
)
from ._waypoints import in_order, segments_of

Dynamic = ControlProblem | PeriodicProblem


def terminal_model(problem: ControlProblem, tracing: Tracing, times: list[Any]) -> DynamicModel:
    start, variables = _variables(problem, tracing, "x0", times[-1])
    along, cost = variables.along, problem.running_cost
    running = () if cost is None else (tracing.function("running_cost", cost, along),)
    eq = tracing.optional("integral_eq", problem.integral_eq, along)
    ineq = tracing.optional("integral_ineq", problem.integral_ineq, along)
    ending = terminal_junction(problem, tracing, variables)
    shared = _shared(problem, tracing, InitialValue(), variables, (*running, *eq, *ineq), times)
    costs = [*running, *ending.cost, *(f for s in shared["segments"] for f in s.junction.cost)]
    model = DynamicModel(
        **shared,
        start=start,
        ending=ending,
        objective_count=check_objectives(costs),
        integral_sizes=(size_of(running), size_of(eq), size_of(ineq)),
    )
    return in_order(model, times[:-1])


def periodic_model(problem: PeriodicProblem, tracing: Tracing, times: list[Any]) -> DynamicModel:
    start, variables = _variables(problem, tracing, "state_guess", times[-1])
    averages = tracing.function("averages", problem.averages, variables.along)
    of_means = Signature(("q",), (Input((averages.size,), Source.STATE),))
    names = ("objective", "average_eq", "average_ineq")
    ending = junction_of(tracing, of_means, names, *(getattr(problem, n) for n in names))
    if not ending.cost:
        means = tracing.function(
            "averages", lambda q, _: q, of_means, lambda q: (q, averages.labels)
        )
        ending = Junction((means,), ending.eq, ending.ineq)
    boundary = Periodic(variables.differential.size)
    shared = _shared(problem, tracing, boundary, variables, (averages,), times)
    costs = [*ending.cost, *(f for segment in shared["segments"] for f in segment.junction.cost)]
    model = DynamicModel(
        **shared, start=start, ending=ending, objective_count=check_objectives(costs)
    )
    return in_order(model, times[:-1])


def static_model(problem: StaticProblem, tracing: Tracing, times: list[Any]) -> StaticModel:
    variables = Free(*as_bounds("bounds", problem.bounds))
    tracing.place_of(variables)
    if problem.objective is None:
        raise TypeError("`objective` must be a function, objective(x, args), not None.")
    signature = Signature(("x",), (Input(variables.lower.shape, Source.STATE),))
    names = ("objective", "eq", "ineq")
    ending = junction_of(tracing, signature, names, problem.objective, problem.eq, problem.ineq)
    tolerance = as_optional_limit("eq_tolerance", problem.eq_tolerance)
    return StaticModel(
        tracing.arguments,
        tracing.free_bounds,
        ending,
        objective_count=size_of(ending.cost),
        kink_count=tracing.kink_count,
        may_be_unbounded=may_be_unbounded(*tracing.free_bounds),
        variable_count=variables.lower.size,
        eq_tolerance=None if isinstance(tolerance, np.ndarray) and not tolerance else tolerance,
    )


def _span(problem: Dynamic, tracing: Tracing, duration: Any) -> Any:
    return span_of(problem.start_time, [np.inf if tracing.setting.is_sliding else duration])


def _variables(
    problem: Dynamic, tracing: Tracing, keyword: str, duration: Any
) -> tuple[Numbers | Function, Variables]:
    start, layout = initial_state_of(tracing, keyword, getattr(problem, keyword))
    span, controls = _span(problem, tracing, duration), controls_of(problem.control_bounds)[0]
    return start, Variables.of(layout, problem.algebraic, controls, span)


def _shared(
    problem: Dynamic,
    tracing: Tracing,
    boundary: Boundary,
    variables: Variables,
    integrands: Functions,
    times: list[Any],
) -> dict[str, Any]:
    """The fields that the models of terminal and periodic problems have in common."""
    span = _span(problem, tracing, times[-1])
    controls, bounds = controls_of(problem.control_bounds)
    regimes = (regime_of(tracing, problem, variables, integrands, boundary.start_keyword),)
    segments = segments_of(tracing, problem.waypoints, variables, times, span)
    breakpoints = as_breakpoints(problem.breakpoints)
    is_fixed = not any(isinstance(time, Free) for time in times)
    statement = Statement([(problem, controls, bounds)], controls, bool(boundary.variable_count))
    return {
        "boundary": boundary,
        "limits": limits_of(statement),
        "arguments": tracing.arguments,
        "free_bounds": tracing.free_bounds,
        "kink_count": tracing.kink_count,
        "may_be_unbounded": may_be_unbounded(*bounds, *tracing.free_bounds),
        "segments": segments,
        "regimes": regimes,
        "start_time": span[0],
        "schedule": schedule_for(tracing, regimes, breakpoints, span, is_fixed),
        "control_bounds": bounds,
        "state_layout": variables.states,
        "differential_layout": variables.differential,
        "control_layout": controls,
    }
