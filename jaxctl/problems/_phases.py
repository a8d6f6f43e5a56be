"""Problems made of consecutive phases."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from ._numbers import as_duration
from ._parts import Algebraic, Constraint, RateLimit, UserFunction
from ._problems import Problem, Ties, as_control_bounds, as_start, check_something_is_free, ties_of
from .limits._switching import Switching


class Phase(eqx.Module):
    """A stretch of time with its own dynamics. With no `control_bounds` it is a coast.

    `end_eq`, `end_ineq` and `jump` are called as `f(t, x, args)` at its end. With a `Free`
    duration, `end_eq` states an event. `jump` gives the next phase's initial state, whose size or
    names may differ. The other keywords are those of `ControlProblem`.
    """

    dynamics: UserFunction
    duration: Any
    control_bounds: Any = None
    running_cost: UserFunction | None = eqx.field(default=None, kw_only=True)
    path_ineq: Constraint = eqx.field(default=None, kw_only=True)
    state_bounds: Any = eqx.field(default=None, kw_only=True)
    end_eq: Constraint = eqx.field(default=None, kw_only=True)
    end_ineq: Constraint = eqx.field(default=None, kw_only=True)
    jump: UserFunction | None = eqx.field(default=None, kw_only=True)
    breakpoints: Any = eqx.field(default=None, kw_only=True)
    algebraic: Algebraic | None = eqx.field(default=None, kw_only=True)
    rate_limit: RateLimit | None = eqx.field(default=None, kw_only=True)
    switching: Switching | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.duration = as_duration("duration", self.duration)
        if self.switching is not None:
            raise ValueError(
                "`switching` does not combine with phases. Give each mode a Phase of its own, or "
                "use a ControlProblem with `waypoints`."
            )
        if self.control_bounds is None and self.rate_limit is not None:
            raise ValueError("A Phase with no `control_bounds` has no use for `rate_limit`.")
        if self.control_bounds is not None:
            self.control_bounds = as_control_bounds(self.control_bounds, self.state_bounds)


class PhasedProblem(Problem):
    """Minimise `terminal_cost` plus the running costs of `phases`, each starting where one ends.

    `solution.phases[i]` has each phase's own times, control and state. In `solution.control` and
    `solution.state`, what a phase lacks is zero during it. If every phase coasts, something must be
    `Free`.
    """

    phases: Sequence[Phase]
    x0: Any
    terminal_cost: UserFunction | None = eqx.field(default=None, kw_only=True)
    terminal_eq: Constraint = eqx.field(default=None, kw_only=True)
    terminal_ineq: Constraint = eqx.field(default=None, kw_only=True)
    args: Any = eqx.field(default=None, kw_only=True)
    start_time: Any = eqx.field(default=0.0, kw_only=True)
    _ties: Ties = eqx.field(static=True, init=False, repr=False, default=())

    def __post_init__(self) -> None:
        phases = self.phases
        if not (
            isinstance(phases, list | tuple)
            and phases
            and all(isinstance(p, Phase) for p in phases)
        ):
            raise TypeError(f"`phases` must be a list of one Phase or more, not {phases!r}.")
        if phases[-1].jump is not None:
            raise ValueError("The last of `phases` has a `jump`, but no phase follows it.")
        if all(phase.control_bounds is None for phase in phases):
            cause = "None of `phases` has `control_bounds`"
            check_something_is_free(cause, self._times(), self.args)
        self.x0 = self.x0 if callable(self.x0) else as_start("x0", self.x0)
        self._ties = ties_of(self._times(), self.args)

    def _times(self) -> list[Any]:
        return [as_duration("duration", phase.duration) for phase in self.phases]
