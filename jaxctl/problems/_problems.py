"""The three kinds of problem that a user can state."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._arguments import Structure
from ._graph import Function, size_of
from ._models import Model, PeriodicModel, StaticModel, TerminalModel
from ._numbers import (
    Bounds,
    Free,
    Numbers,
    as_bounds,
    as_duration,
    as_numbers,
    as_vector,
    may_be_unbounded,
)
from ._resources import MeanControl, as_resources
from ._tracing import Tracing

UserFunction = Callable[..., Any]
Constraint = UserFunction | Sequence[UserFunction] | None


class Problem(eqx.Module):
    args: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        model_of(self)  # so that a mistake is reported where it was written

    def _model(self, tracing: Tracing) -> Model:
        raise NotImplementedError


def model_of(problem: Any) -> tuple[Any, Structure]:
    """The problem's Model, and what is needed to rebuild its `args`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            "`problem` must be a ControlProblem, a PeriodicProblem or a StaticProblem, "
            f"not {type(problem).__name__}."
        )
    return Tracing.attempt(problem.args, lambda each: (problem._model(each), each.structure))


class ControlProblem(Problem):
    """Minimise `terminal_cost` plus the integral of `running_cost` over `[0, horizon]`.

    `dynamics`, `running_cost`, `path_ineq`, `integral_eq` and `integral_ineq` are called as
    `f(t, x, u, args)`; the terminal functions as `f(t, x, args)`. `*_eq` means `= 0` and `*_ineq`
    means `<= 0`. `x0` is numbers or a function of `args`. Bounds are `(lower, upper)`.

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
    control_bounds: Any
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

    def __post_init__(self) -> None:
        self.x0 = self.x0 if callable(self.x0) else as_vector("x0", self.x0)
        self.horizon = as_duration("horizon", self.horizon)
        self.control_bounds = as_bounds("control_bounds", self.control_bounds)

    def _model(self, tracing: Tracing) -> TerminalModel:
        x0 = tracing.function("x0", self.x0, {}) if callable(self.x0) else as_vector("x0", self.x0)
        shared, along = _dynamic_parts(
            self, tracing, "x0", x0, as_duration("horizon", self.horizon)
        )
        at_end = {"t": (), "x": (x0.size,)}
        running, terminal = (
            () if cost is None else (tracing.function(name, cost, inputs, inputs is along),)
            for name, cost, inputs in (
                ("running_cost", self.running_cost, along),
                ("terminal_cost", self.terminal_cost, at_end),
            )
        )
        if running and terminal and running[0].size != terminal[0].size:
            raise ValueError(
                f"`running_cost` returns {running[0].size} objective(s) but `terminal_cost` "
                f"returns {terminal[0].size}. Give both the same shape, with zeros where needed."
            )
        integral_eq = tracing.optional("integral_eq", self.integral_eq, along, guard=True)
        integral_ineq = tracing.optional("integral_ineq", self.integral_ineq, along, guard=True)
        return TerminalModel(
            **shared,
            integrands=(*running, *integral_eq, *integral_ineq),
            integral_sizes=(size_of(running), size_of(integral_eq), size_of(integral_ineq)),
            terminal_cost=terminal,
            terminal_eq=tracing.optional("terminal_eq", self.terminal_eq, at_end),
            terminal_ineq=tracing.optional("terminal_ineq", self.terminal_ineq, at_end),
        )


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

    def __post_init__(self) -> None:
        self.state_guess = as_vector("state_guess", self.state_guess)
        self.period = as_duration("period", self.period)
        self.control_bounds = as_bounds("control_bounds", self.control_bounds)

    def _model(self, tracing: Tracing) -> PeriodicModel:
        guess, period = (
            as_vector("state_guess", self.state_guess),
            as_duration("period", self.period),
        )
        shared, along = _dynamic_parts(self, tracing, "state_guess", guess, period)
        averages = tracing.function("averages", self.averages, along, guard=True)
        of_means = {"q": (averages.size,)}
        objective = self.objective
        limit = _optional_limit("max_multiplier", self.max_multiplier)
        if isinstance(limit, np.ndarray) and limit == 0:
            raise ValueError("`max_multiplier` must be positive; 1 asks for a stable cycle.")
        return PeriodicModel(
            **shared,
            integrands=(averages,),
            objective=None
            if objective is None
            else tracing.function("objective", objective, of_means),
            average_eq=tracing.optional("average_eq", self.average_eq, of_means),
            average_ineq=tracing.optional("average_ineq", self.average_ineq, of_means),
            max_multiplier=None if isinstance(limit, np.ndarray) and np.isinf(limit) else limit,
        )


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
        self.bounds = as_bounds("bounds", self.bounds)

    def _model(self, tracing: Tracing) -> StaticModel:
        bounds = as_bounds("bounds", self.bounds)
        inputs = {"x": bounds[0].shape}
        tolerance = _optional_limit("eq_tolerance", self.eq_tolerance)
        return StaticModel(
            arguments=tracing.arguments,
            may_be_unbounded=may_be_unbounded(*jax.tree.leaves((bounds, tracing.arguments.free))),
            bounds=Free(*bounds),
            objective=tracing.function("objective", self.objective, inputs),
            eq=tracing.optional("eq", self.eq, inputs),
            ineq=tracing.optional("ineq", self.ineq, inputs),
            eq_tolerance=None if isinstance(tolerance, np.ndarray) and not tolerance else tolerance,
        )


def _optional_limit(name: str, value: Any) -> Numbers | None:
    limit = None if value is None else as_numbers(name, value)
    if limit is not None and (limit.ndim or (isinstance(limit, np.ndarray) and limit < 0)):
        raise ValueError(f"`{name}` must be one number that is not negative, not {limit}.")
    return limit


def _dynamic_parts(
    problem: ControlProblem | PeriodicProblem,
    tracing: Tracing,
    start_name: str,
    start: Numbers | Function,
    duration: Numbers | Free,
) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    """The fields that both dynamic models have, and the inputs of a function along the path."""
    control_bounds = as_bounds("control_bounds", problem.control_bounds)
    along = {"t": (), "x": (start.size,), "u": control_bounds[0].shape}
    dynamics = tracing.function("dynamics", problem.dynamics, along, guard=True)
    if dynamics.size != start.size:
        raise ValueError(
            f"`dynamics` returns shape ({dynamics.size},), but `{start_name}` has shape "
            f"({start.size},). Return one rate for each state."
        )
    state_bounds: Bounds | None = None
    bounded: list[tuple[int, ...]] = [(), ()]
    if problem.state_bounds is not None:
        state_bounds = as_bounds("state_bounds", problem.state_bounds, start.size)
        for which, side in enumerate(state_bounds):
            finite = np.isfinite(side) if isinstance(side, np.ndarray) else np.ones(start.size)
            bounded[which] = tuple(np.flatnonzero(finite).tolist())
    ranges = (
        control_bounds,
        tracing.arguments.free,
        duration if isinstance(duration, Free) else (),
    )
    fields = {
        "arguments": tracing.arguments,
        "may_be_unbounded": may_be_unbounded(*jax.tree.leaves(ranges)),
        "dynamics": dynamics,
        "start": start,
        "duration": duration,
        "control_bounds": control_bounds,
        "path_ineq": tracing.optional("path_ineq", problem.path_ineq, along, guard=True),
        "state_bounds": state_bounds,
        "bounded_states": tuple(bounded),
        "resources": as_resources(problem.resources, control_bounds[0].size),
    }
    return fields, along
