"""The kinds of problem that a user can state."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..model._function import Function, size_of
from ..model._model import Model
from ..model.breakpoints._short_tables import warn_of_short_tables
from ..model.building._relaxing import relaxing_changes
from ..model.building._tracing import Input, Setting, Signature, Tracing
from ..model.building._variables import (
    Variables,
    as_breakpoints,
    check_index_one,
    check_objectives,
    initial_state_of,
    junction_of,
    regime_of,
    schedule_for,
    span_of,
)
from ..model.building._waypoints import as_waypoints, in_order, segments_of
from ..model.features._modes import modes_of, rates_of
from ..tracing._dependence import Source
from ._arguments import Structure, leaves_of
from ._layout import Layout, controls_of
from ._numbers import (
    Free,
    Numbers,
    as_bounds,
    as_duration,
    as_numbers,
    may_be_unbounded,
    warn_if_ambiguous,
)
from ._parts import Algebraic, Constraint, RateLimit, Switching, UserFunction, Waypoint
from ._resources import MeanControl, as_resources

# For each leaf of the times, then of `args`: the first time that is the same Free object.
Ties = tuple[int | None, ...]


class Problem(eqx.Module):
    args: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        # So that a mistake is reported where it was written.
        check_index_one(model_of(self, is_thorough=False)[0])

    def _times(self) -> list[Any]:
        """The times and durations that may be `Free`."""
        return []

    def _model(self, tracing: Tracing, times: list[Any]) -> Model:
        raise NotImplementedError

    def _traced(
        self, stops: Any, is_thorough: bool, *, is_sliding: bool = False, is_blend: bool = False
    ) -> tuple[Model, Structure]:
        times, (leaves, treedef) = self._times(), leaves_of(self.args)
        # A JAX transformation copies each Free, so the ties found at first are made again.
        both, ties = [*times, *leaves], getattr(self, "_ties", ())
        for place, first in enumerate(ties if len(ties) == len(both) else ()):
            if first is not None and all(isinstance(both[i], Free) for i in (place, first)):
                both[place] = both[first]
        times, args = both[: len(times)], jax.tree.unflatten(treedef, both[len(times) :])
        has_modes = is_blend or getattr(self, "switching", None) is not None
        model, structure = Tracing.attempt(
            args,
            times,
            Setting(stops if is_thorough else None, is_sliding, has_modes),
            lambda each: (self._model(each, times), each.structure),
        )
        if is_thorough and not is_blend:
            warn_of_short_tables(model)
        if model.switching is None or not is_thorough:
            return model, structure
        changes = relaxing_changes(self, model) | {"args": args}
        changes["period" if model.is_periodic else "horizon"] = times[-1]
        relaxed = model_of(dataclasses.replace(self, **changes), stops, is_blend=True)[0]
        modes = dataclasses.replace(model.switching, relaxed=relaxed)
        return dataclasses.replace(model, switching=modes), structure


def model_of(
    problem: Any, stops: Any = (), is_thorough: bool = True, **setting: bool
) -> tuple[Model, Structure]:
    """The problem's Model as its functions state it now, and what rebuilds its `args`.

    `stops` are further breakpoints. Unless `is_thorough`, the model lacks all breakpoints, and is
    only fit for checking.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            "`problem` must be a ControlProblem, a PeriodicProblem or a StaticProblem, "
            f"not {type(problem).__name__}."
        )
    return problem._traced(stops, is_thorough, **setting)


def ties_of(times: list[Any], args: Any) -> Ties:
    firsts = {id(time): i for i, time in reversed([*enumerate(times)]) if isinstance(time, Free)}
    ties = tuple(firsts.get(id(leaf)) for leaf in [*times, *leaves_of(args)[0]])
    is_shared = any(first not in (None, place) for place, first in enumerate(ties))
    return ties if is_shared else ()


class ControlProblem(Problem):
    """Minimise `terminal_cost` plus the integral of `running_cost` over the horizon.

    `dynamics`, `running_cost`, `path_ineq`, `integral_eq` and `integral_ineq` are called as
    `f(t, x, u, args)`; the terminal functions as `f(t, x, args)`. `*_eq` means `= 0` and `*_ineq`
    means `<= 0`. `x0` is numbers, a dict of them, or a function of `args`. Bounds are
    `(lower, upper)`, or a dict of such pairs. With no `control_bounds`, `u` is empty, and only what
    is `Free` is sought.

    ```python
    problem = jaxctl.ControlProblem(
        dynamics=lambda t, x, u, args: jnp.array([x[1], u[0]]),
        x0=[1.0, 0.0],
        horizon=jaxctl.Free(0.1, 10.0),
        control_bounds=(-1.0, 1.0),
        terminal_cost=lambda t, x, args: t,
        terminal_eq=lambda t, x, args: x,
    )
    ```
    """

    dynamics: UserFunction
    x0: Any
    horizon: Any
    control_bounds: Any = None
    running_cost: UserFunction | None = eqx.field(default=None, kw_only=True)
    terminal_cost: UserFunction | None = eqx.field(default=None, kw_only=True)
    terminal_eq: Constraint = eqx.field(default=None, kw_only=True)
    terminal_ineq: Constraint = eqx.field(default=None, kw_only=True)
    path_ineq: Constraint = eqx.field(default=None, kw_only=True)
    integral_eq: Constraint = eqx.field(default=None, kw_only=True)
    integral_ineq: Constraint = eqx.field(default=None, kw_only=True)
    state_bounds: Any = eqx.field(default=None, kw_only=True)
    resources: Sequence[MeanControl] | None = eqx.field(default=(), kw_only=True)
    args: Any = eqx.field(default=None, kw_only=True)
    start_time: Any = eqx.field(default=0.0, kw_only=True)
    breakpoints: Any = eqx.field(default=None, kw_only=True)
    waypoints: Sequence[Waypoint] | None = eqx.field(default=(), kw_only=True)
    algebraic: Algebraic | None = eqx.field(default=None, kw_only=True)
    rate_limit: RateLimit | None = eqx.field(default=None, kw_only=True)
    switching: Switching | None = eqx.field(default=None, kw_only=True)
    _ties: Ties = eqx.field(static=True, init=False, repr=False, default=())

    def __post_init__(self) -> None:
        self.x0 = self.x0 if callable(self.x0) else as_start("x0", self.x0)
        self.horizon = as_duration("horizon", self.horizon)
        self.control_bounds = as_control_bounds(self.control_bounds, self.state_bounds)
        if self.control_bounds is None:
            for name in ("resources", "rate_limit", "switching"):
                if getattr(self, name):
                    raise ValueError(f"A problem with no `control_bounds` has no use for `{name}`.")
            check_something_is_free("`control_bounds` is None", self._times(), self.args)
        self._ties = ties_of(self._times(), self.args)

    def _times(self) -> list[Any]:
        return [*_waypoint_times(self), as_duration("horizon", self.horizon)]

    def _model(self, tracing: Tracing, times: list[Any]) -> Model:
        start, variables = _variables(self, tracing, "x0", times[-1])
        along, cost = variables.along, self.running_cost
        running = () if cost is None else (tracing.function("running_cost", cost, along),)
        eq = tracing.optional("integral_eq", self.integral_eq, along)
        ineq = tracing.optional("integral_ineq", self.integral_ineq, along)
        ending = terminal_junction(self, tracing, variables)
        shared = _dynamic_parts(self, tracing, "x0", variables, (*running, *eq, *ineq), times)
        costs = [*running, *ending.cost, *(f for s in shared["segments"] for f in s.junction.cost)]
        model = Model(
            **shared,
            start=start,
            ending=ending,
            objective_count=check_objectives(costs),
            integral_sizes=(size_of(running), size_of(eq), size_of(ineq)),
        )
        return in_order(model, times[:-1])


class PeriodicProblem(Problem):
    """Minimise `objective(q, args)` over periodic operation, `q` being the mean of `averages`.

    `dynamics`, `averages` and `path_ineq` are called as `f(t, x, u, args)`; `objective`,
    `average_eq` and `average_ineq` as `f(q, args)`, where `q` is always a 1-D array.
    `state_guess` is a rough state from which to look for the orbit. `max_multiplier` bounds the
    moduli of the Floquet multipliers: 1 asks for a stable cycle.
    """

    dynamics: UserFunction
    state_guess: Any
    period: Any
    control_bounds: Any
    averages: UserFunction
    objective: UserFunction | None = eqx.field(default=None, kw_only=True)
    average_eq: Constraint = eqx.field(default=None, kw_only=True)
    average_ineq: Constraint = eqx.field(default=None, kw_only=True)
    path_ineq: Constraint = eqx.field(default=None, kw_only=True)
    state_bounds: Any = eqx.field(default=None, kw_only=True)
    resources: Sequence[MeanControl] | None = eqx.field(default=(), kw_only=True)
    max_multiplier: Any = eqx.field(default=None, kw_only=True)
    args: Any = eqx.field(default=None, kw_only=True)
    start_time: Any = eqx.field(default=0.0, kw_only=True)
    breakpoints: Any = eqx.field(default=None, kw_only=True)
    waypoints: Sequence[Waypoint] | None = eqx.field(default=(), kw_only=True)
    algebraic: Algebraic | None = eqx.field(default=None, kw_only=True)
    rate_limit: RateLimit | None = eqx.field(default=None, kw_only=True)
    switching: Switching | None = eqx.field(default=None, kw_only=True)
    _ties: Ties = eqx.field(static=True, init=False, repr=False, default=())

    def __post_init__(self) -> None:
        self.state_guess = as_start("state_guess", self.state_guess)
        self.period = as_duration("period", self.period)
        if self.control_bounds is None:
            raise TypeError("A PeriodicProblem needs `control_bounds`, a pair (lower, upper).")
        self.control_bounds = as_control_bounds(self.control_bounds, self.state_bounds)
        self._ties = ties_of(self._times(), self.args)

    def _times(self) -> list[Any]:
        return [*_waypoint_times(self), as_duration("period", self.period)]

    def _model(self, tracing: Tracing, times: list[Any]) -> Model:
        start, variables = _variables(self, tracing, "state_guess", times[-1])
        averages = tracing.function("averages", self.averages, variables.along)
        of_means = Signature(("q",), (Input((averages.size,), Source.STATE),))
        names = ("objective", "average_eq", "average_ineq")
        ending = junction_of(tracing, of_means, names, *(getattr(self, n) for n in names))
        if not ending.cost:
            itself = tracing.function(
                "averages", lambda q, _: q, of_means, lambda q: (q, averages.labels)
            )
            ending = type(ending)((itself,), ending.eq, ending.ineq)
        limit = _optional_limit("max_multiplier", self.max_multiplier)
        if isinstance(limit, np.ndarray) and limit == 0:
            raise ValueError("`max_multiplier` must be positive; 1 asks for a stable cycle.")
        shared = _dynamic_parts(self, tracing, "state_guess", variables, (averages,), times)
        costs = [
            *ending.cost,
            *(f for segment in shared["segments"] for f in segment.junction.cost),
        ]
        model = Model(
            **shared,
            start=start,
            ending=ending,
            objective_count=check_objectives(costs),
            is_periodic=True,
            max_multiplier=None if isinstance(limit, np.ndarray) and np.isinf(limit) else limit,
        )
        return in_order(model, times[:-1])


class StaticProblem(Problem):
    """Minimise `objective(x, args)` within `bounds`, with `eq(x, args) = 0`, `ineq(x, args) <= 0`.

    With `eq_tolerance`, equalities become `abs(eq) <= eq_tolerance`. `ineq` may be a list of
    functions, which the index search evaluates in order up to the first that is violated.
    """

    objective: UserFunction
    bounds: Any
    eq: Constraint = eqx.field(default=None, kw_only=True)
    ineq: Constraint = eqx.field(default=None, kw_only=True)
    eq_tolerance: Any = eqx.field(default=None, kw_only=True)
    args: Any = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        warn_if_ambiguous("bounds", self.bounds)
        self.bounds = as_bounds("bounds", self.bounds)

    def _model(self, tracing: Tracing, times: list[Any]) -> Model:
        variables = Free(*as_bounds("bounds", self.bounds))
        tracing.place_of(variables)
        if self.objective is None:
            raise TypeError("`objective` must be a function, objective(x, args), not None.")
        signature = Signature(("x",), (Input(variables.lower.shape, Source.STATE),))
        names = ("objective", "eq", "ineq")
        ending = junction_of(tracing, signature, names, self.objective, self.eq, self.ineq)
        tolerance = _optional_limit("eq_tolerance", self.eq_tolerance)
        return Model(
            tracing.arguments,
            tracing.free_bounds,
            ending,
            objective_count=size_of(ending.cost),
            kink_count=tracing.kink_count,
            may_be_unbounded=may_be_unbounded(*tracing.free_bounds),
            variable_count=variables.lower.size,
            eq_tolerance=None if isinstance(tolerance, np.ndarray) and not tolerance else tolerance,
        )


def as_start(keyword: str, start: Any) -> Any:
    """An initial state, checked. A dict keeps its order, which JAX would otherwise sort."""
    layout = Layout.like("x", keyword, start)
    return layout.stored(layout.pack(keyword, start))


def as_control_bounds(bounds: Any, state_bounds: Any) -> Any:
    warn_if_ambiguous("control_bounds", bounds)
    warn_if_ambiguous("state_bounds", state_bounds)
    if bounds is None:
        return None
    return OrderedDict(bounds) if isinstance(bounds, Mapping) else controls_of(bounds)[1]


def check_something_is_free(cause: str, times: list[Any], args: Any) -> None:
    """For a problem with no control."""
    if not any(isinstance(leaf, Free) and leaf.lower.size for leaf in times + leaves_of(args)[0]):
        raise ValueError(
            f"{cause} and nothing is Free, so there is no control to find and no value either. "
            "Give `control_bounds`, or make a time or an entry of `args` Free(lower, upper)."
        )


def terminal_junction(problem: Any, tracing: Tracing, variables: Variables) -> Any:
    names = ("terminal_cost", "terminal_eq", "terminal_ineq")
    return junction_of(tracing, variables.at_end, names, *(getattr(problem, n) for n in names))


def _optional_limit(name: str, value: Any) -> Numbers | None:
    limit = None if value is None else as_numbers(name, value)
    if limit is not None and (limit.ndim or (isinstance(limit, np.ndarray) and limit < 0)):
        raise ValueError(f"`{name}` must be one number that is not negative, not {limit}.")
    return limit


def _waypoint_times(problem: ControlProblem | PeriodicProblem) -> list[Any]:
    return [each.time for each in as_waypoints(problem.waypoints)]


def _span(problem: ControlProblem | PeriodicProblem, tracing: Tracing, duration: Any) -> Any:
    length = np.inf if tracing.setting.is_sliding else duration
    return span_of(problem.start_time, [length])


def _variables(
    problem: ControlProblem | PeriodicProblem, tracing: Tracing, keyword: str, duration: Any
) -> tuple[Numbers | Function, Variables]:
    start, layout = initial_state_of(tracing, keyword, getattr(problem, keyword))
    span = _span(problem, tracing, duration)
    controls = controls_of(problem.control_bounds)[0]
    return start, Variables.of(layout, problem.algebraic, controls, span)


def _dynamic_parts(
    problem: ControlProblem | PeriodicProblem,
    tracing: Tracing,
    keyword: str,
    variables: Variables,
    integrands: tuple[Function, ...],
    times: list[Any],
) -> dict[str, Any]:
    """The fields that the Models of terminal and periodic problems have alike."""
    span, bounds = _span(problem, tracing, times[-1]), controls_of(problem.control_bounds)[1]
    regimes = (regime_of(tracing, problem, variables, integrands, keyword),)
    segments = segments_of(tracing, problem.waypoints, variables, times, span)
    breakpoints = as_breakpoints(problem.breakpoints)
    is_fixed = not any(isinstance(time, Free) for time in times)
    controls, is_periodic = variables.controls, isinstance(problem, PeriodicProblem)
    rates = rates_of([(problem.rate_limit, controls, bounds)], controls, is_periodic)
    return {
        "rate_limits": rates,
        "switching": modes_of(problem.switching, controls, bounds, rates),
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
        "control_layout": variables.controls,
        "resources": as_resources(problem.resources, variables.controls.size),
    }
