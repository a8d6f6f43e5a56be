"""The kinds of problem that a user can state."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx

from ._arguments import leaves_of
from ._layout import Layout, controls_of
from ._numbers import Free, as_bounds, as_duration, warn_if_ambiguous
from ._parts import (
    Algebraic,
    Constraint,
    RateLimit,
    UserFunction,
    Waypoint,
    as_waypoints,
)
from .limits._resources import MeanControl
from .limits._switching import Switching

# For each time, and then each leaf of `args`, the index of the first time that is the same Free.
Ties = tuple[int | None, ...]


class Problem(eqx.Module):
    args: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        # Tracing the functions at once reports a mistake where it was written. This is the only
        # place where `problems` depends on `model`, so the import is deferred.
        from ..model.building._entry import check_by_tracing

        check_by_tracing(self)

    def _times(self) -> list[Any]:
        """The times and durations that may be `Free`."""
        return []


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
    """Refuse a problem with no control unless it has a `Free` value to find."""
    if not any(isinstance(leaf, Free) and leaf.lower.size for leaf in times + leaves_of(args)[0]):
        raise ValueError(
            f"{cause} and nothing is Free, so there is no control to find and no value either. "
            "Give `control_bounds`, or make a time or an entry of `args` Free(lower, upper)."
        )


def _waypoint_times(problem: ControlProblem | PeriodicProblem) -> list[Any]:
    return [each.time for each in as_waypoints(problem.waypoints)]
