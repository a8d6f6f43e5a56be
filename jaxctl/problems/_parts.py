"""Optional parts of a problem: waypoints, algebraic states and rate limits."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._support._arrays import has_tracer
from ._layout import Layout
from ._numbers import Free, as_numbers, as_scalar

UserFunction = Callable[..., Any]
Constraint = UserFunction | Sequence[UserFunction] | None


class Waypoint(eqx.Module):
    """A cost and constraints, each `f(t, x, args)`, at an inner `time`, which may be `Free`."""

    time: Any
    eq: Constraint = eqx.field(default=None, kw_only=True)
    ineq: Constraint = eqx.field(default=None, kw_only=True)
    cost: UserFunction | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        as_scalar("Waypoint's time", self.time.lower if isinstance(self.time, Free) else self.time)
        self.time = self.time if isinstance(self.time, Free) else as_scalar("time", self.time)
        if self.eq is None and self.ineq is None and self.cost is None:
            raise ValueError("A Waypoint needs at least one of `eq`, `ineq` and `cost`.")


class Algebraic(eqx.Module):
    """Algebraic states, which `eq(t, x, u, args) = 0` fixes at every time (an index-1 DAE).

    They follow the differential states in `x`, or join its dict. Newton's method looks for them
    from `guess`, which thus picks the branch at the start. A result must keep to that branch.
    """

    eq: UserFunction
    guess: Any

    def __post_init__(self) -> None:
        if any(Layout.like("x", "guess", self.guess).is_complex):
            raise TypeError("Algebraic's `guess` must be real.")
        if isinstance(self.guess, Mapping):  # JAX would sort a plain dict.
            self.guess = OrderedDict(self.guess)


class RateLimit(eqx.Module):
    """Hard bounds on du/dt, and optionally the control's first and last values.

    Each is one number for all the controls, one for each, or a dict that names some. A control
    with a finite limit is continuous; give another one infinite limits to let it jump.
    """

    lower: Any
    upper: Any
    initial: Any = None
    final: Any = None

    def __check_init__(self) -> None:
        if isinstance(self.lower, Mapping) or isinstance(self.upper, Mapping):
            return  # The problem checks these, once it knows the names.
        lower, upper = (as_numbers("RateLimit", side) for side in (self.lower, self.upper))
        fit = lower.shape == upper.shape or 0 in (lower.ndim, upper.ndim)
        if fit and not has_tracer(lower, upper) and np.any(lower > upper):
            raise ValueError(f"RateLimit is crossed: `lower` {lower} is above `upper` {upper}.")


def as_waypoints(waypoints: Any) -> list[Waypoint]:
    listed = [] if waypoints is None else waypoints
    listed = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not all(isinstance(each, Waypoint) for each in listed):
        raise TypeError(f"`waypoints` must be a list of Waypoint, not {waypoints!r}.")
    return listed
