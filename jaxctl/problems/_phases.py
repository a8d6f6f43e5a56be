"""Problems made of phases in a row."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._support._arrays import namespace
from ..model._function import Function
from ..model._model import Junction, Model, Segment
from ..model.building._tracing import Tracing
from ..model.building._variables import (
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
)
from ..model.features._modes import rates_of
from ._layout import Layout, controls_of
from ._numbers import Bounds, Free, as_duration, may_be_unbounded
from ._parts import Algebraic, Constraint, RateLimit, Switching, UserFunction
from ._problems import (
    Problem,
    Ties,
    as_control_bounds,
    as_start,
    check_something_is_free,
    terminal_junction,
    ties_of,
)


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

    def _model(self, tracing: Tracing, times: list[Any]) -> Model:
        span = span_of(self.start_time, times)
        variables, bounds = self._variables(tracing, span)
        start, _ = initial_state_of(tracing, "x0", self.x0, variables[0].widened)
        count = self._objective_count(tracing, variables)
        regimes, segments, breakpoints = [], [], []
        for index, (phase, own) in enumerate(zip(self.phases, variables, strict=True)):
            with blaming(f"phases[{index}]"):
                cost = phase.running_cost or (lambda *_: jnp.zeros(count))
                running = (tracing.function("running_cost", cost, own.along),) if count else ()
                name = "x0" if not index else "the state that it starts from"
                regimes.append(regime_of(tracing, phase, own, running, name))
                names = [f"phases[{index}].{kind}" for kind in ("cost", "end_eq", "end_ineq")]
                junction = junction_of(
                    tracing, own.at_end, names, None, phase.end_eq, phase.end_ineq
                )
                jump = _jump_of(tracing, phase, own, variables[index + 1]) if phase.jump else None
                breakpoints.append(as_breakpoints(phase.breakpoints))
            end = end_of(tracing, times[index])
            segments.append(
                Segment(index, end, index, Junction((), junction.eq, junction.ineq, jump))
            )
        ending, wide = terminal_junction(self, tracing, variables[-1]), variables[0].wide
        assert wide is not None
        is_fixed, xp = not any(isinstance(time, Free) for time in times), namespace(bounds)
        limits = [
            (p.rate_limit, own.controls, p.rate_limit and controls_of(p.control_bounds)[1])
            for p, own in zip(self.phases, variables, strict=True)
        ]
        return Model(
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
            schedule=schedule_for(
                tracing, regimes, namespace(breakpoints).concatenate(breakpoints), span, is_fixed
            ),
            control_bounds=(xp.min(bounds[0], axis=0), xp.max(bounds[1], axis=0)),
            segment_bounds=bounds,
            state_layout=wide.states,
            differential_layout=wide.differential,
            control_layout=wide.controls,
            phase_layouts=tuple((own.states, own.controls) for own in variables),
            integral_sizes=(count, 0, 0),
            rate_limits=rates_of(limits, wide.controls),
        )

    def _variables(self, tracing: Tracing, span: Any) -> tuple[list[Variables], Bounds]:
        """Each phase's variables within those of all, and each one's control bounds as a row."""
        layout, listed, own_bounds = initial_state_of(tracing, "x0", self.x0)[1], [], []
        for index, phase in enumerate(self.phases):
            with blaming(f"phases[{index}]"):
                controls, pair = controls_of(phase.control_bounds)
                listed.append(Variables.of(layout, phase.algebraic, controls, span))
                own_bounds.append(pair)
                if phase.jump is not None:
                    layout = initial_state_of(tracing, "jump", phase.jump, None, listed[-1].at_end)[
                        1
                    ]
        extras = {
            p.algebraic and frozenset(Layout.like("x", "guess", p.algebraic.guess).parts.items())
            for p in self.phases
        }
        if len(extras) > 1:
            raise ValueError(
                "`algebraic` must have the same states in all `phases`, or be in none."
            )
        differential = Layout.union([each.differential for each in listed], "states")
        steered = [each.controls for each in listed if each.controls.size]
        controls = Layout.union(steered or [listed[0].controls], "controls")
        wide = Variables.of(differential, self.phases[0].algebraic, controls, span)
        variables = [each._replace(wide=wide) for each in listed]
        sides = [
            [
                controls.widened(own.controls, side)
                for own, side in zip(variables, sides, strict=True)
            ]
            for sides in zip(*own_bounds, strict=True)
        ]
        lower, upper = map(namespace(sides).stack, sides)
        return variables, (lower, upper)

    def _objective_count(self, tracing: Tracing, variables: list[Variables]) -> int:
        """Of the running costs, and zero if no phase has one."""
        costs = [
            tracing.function(f"phases[{index}].running_cost", phase.running_cost, own.along)
            for index, (phase, own) in enumerate(zip(self.phases, variables, strict=True))
            if phase.running_cost is not None
        ]
        return check_objectives(costs) if costs else 0


def _jump_of(tracing: Tracing, phase: Phase, own: Variables, following: Variables) -> Function:
    jump = initial_state_of(tracing, "jump", phase.jump, following.widened, own.at_end)[0]
    assert isinstance(jump, Function)
    return jump
