"""An optimal control problem, in the one form that every dynamic problem is traced into.

    minimise    phi(T, x(T), p) + integral of l dt + the junctions' costs
    subject to  the equations and path constraints of each segment,
                equalities and inequalities at each junction and at the end,
                the boundary condition, and the limits.

The variables are the control u(t) and the free values p, which may include times. This is the
multiphase problem of Betts, Practical Methods for Optimal Control and Estimation Using Nonlinear
Programming, 2010, chapter 4.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support._arrays import Scalar, Vector, joined, take, unflattened
from ..problems._numbers import Bounds, Numbers
from ._equations import ControlVector, Equations, Instant, StateVector
from ._feature import Feature
from ._function import Function, Inputs, call_all, labels_of, size_of
from ._interval import ControlInterval
from ._model import Evaluation, FreeValues, Labels
from .features._algebraic import AlgebraicStates
from .features._boundary import Boundary, InitialValue
from .features._cases import OneCase
from .features._phases import OnePhase
from .features.limits._limit import Limit

T = TypeVar("T")
L = TypeVar("L", bound=Limit)


class Integrals(NamedTuple):
    """The parts of the vector of integrals, in order.

    The junctions' costs and constraints are added to it as impulses. The algebraic states at the
    end are carried in the same way, if the ending reads them.
    """

    cost: Any
    equalities: Any
    inequalities: Any
    averages: Any
    junction_cost: Any
    junction_equalities: Any
    junction_inequalities: Any
    final_algebraic: Any


class DynamicModel(Equations):
    """Segments of dynamics that are joined by junctions, and the features that act on them.

    `start` is the initial state, a function of `args` that gives it, or for a cycle a guess at it.
    `integral_sizes` counts the running costs, `integral_eq` and `integral_ineq`.
    """

    start: Any = eqx.field(kw_only=True)
    integral_sizes: tuple[int, int, int] = eqx.field(kw_only=True, static=True, default=(0, 0, 0))
    boundary: Boundary = eqx.field(kw_only=True, default=InitialValue())
    phases: OnePhase = eqx.field(kw_only=True, default=OnePhase())
    cases: OneCase = eqx.field(kw_only=True, default=OneCase())
    limits: tuple[Limit, ...] = eqx.field(kw_only=True)
    # Under feedback, these are each segment's bounds on the control. What stands in for the control
    # is then a nominal control, a nominal state and a gain, end to end.
    feedback_bounds: Bounds | None = eqx.field(kw_only=True, default=None)
    # A search checks these path rows between its samples too, because they were violated there. The
    # depths are the sizes of those violations.
    rows_between_samples: tuple[int, ...] = eqx.field(kw_only=True, static=True, default=())
    depths_between_samples: tuple[Numbers, ...] = eqx.field(kw_only=True, default=())
    # Verification reports how far these path rows are exceeded, but does not fail them.
    soft_rows: tuple[int, ...] = eqx.field(kw_only=True, static=True, default=())

    @property
    def features(self) -> tuple[Feature, ...]:
        algebraic = [AlgebraicStates()] * bool(self.algebraic_count)
        return self.boundary, *self.limits, self.cases, self.phases, *algebraic

    def with_limit(self, kind: type[L], limit: L | None) -> Self:
        """The model with its limit of a kind replaced, or left out."""
        limits = [limit if isinstance(each, kind) else each for each in self.limits]
        return dataclasses.replace(self, limits=tuple(each for each in limits if each is not None))

    @property
    def transition_size(self) -> int:
        """The entries of the state's transition matrix, if a limit reads it, and else zero."""
        return self.state_count**2 * any(each.reads_transition for each in self.limits)

    @property
    def has_constraints(self) -> bool:
        others = self.path_rows or self.limits or self.boundary.variable_count
        return super().has_constraints or bool(others)

    @property
    def variable_kinds(self) -> int:
        return self.state_layout.size + self.control_count + self.free_count

    @property
    def case_count(self) -> int:
        return self.cases.count

    def over_cases(self, function: Callable[..., T], *rows: Any) -> T:
        """`function(model, *rows)` for each case. With `OneCase` no array has an axis for that."""
        return self.cases.each(self, function, *rows)

    def numbers(self, free: FreeValues) -> tuple[Any, ...]:
        return self.cases.stacked(self).arguments.fill(free)

    @property
    def has_given_start(self) -> bool:
        return not (callable(self.start) and self.arguments.has_free)

    def initial_state(self, free: FreeValues) -> StateVector:
        if isinstance(self.start, Function):
            return self.start(self.arguments.fill(free), self.smoothing)
        return jnp.asarray(self.start)

    def applied(self, now: Instant) -> ControlVector:
        u = now.u
        if self.feedback_bounds is not None:
            lower, upper = take(self.feedback_bounds, 0 if now.segment is None else now.segment)
            x = now.x[: self.state_count]
            nominal, nominal_state, gain = jnp.split(u, [lower.size, lower.size + x.size])
            u = nominal + jnp.sum(gain.reshape(lower.size, -1) * (x - nominal_state), axis=1)
            u = jnp.clip(u, lower, upper)
        for limit in self.limits:
            u = limit.applied(u)
        return u

    @property
    def integral_count(self) -> int:
        return sum(self._integral_parts)

    @property
    def has_junctions(self) -> bool:
        """Whether anything happens at the end of a segment, beyond the ending."""
        has_jumps = any(each.junction.jump is not None for each in self.segments)
        return self.integral_count > self.running_count or has_jumps

    def through_junction(self, now: Instant) -> tuple[StateVector, Vector]:
        """The state after the junction that ends `now.segment`, and what the integrals gain."""
        inputs = (now.t, self.observed(now), *self.arguments.fill(now.free))

        def through(place: int) -> tuple[StateVector, Vector]:
            def only(kind: str) -> list[Vector]:
                return [
                    call_all(getattr(segment.junction, kind), inputs, self.smoothing)
                    if index == place
                    else jnp.zeros(size_of(getattr(segment.junction, kind)))
                    for index, segment in enumerate(self.segments)
                ]

            jump, is_last = self.segments[place].junction.jump, place == len(self.segments) - 1
            final = inputs[1][self.state_count :][: self._integral_parts.final_algebraic] * is_last
            gains = [jnp.zeros(self.running_count), *only("cost"), *only("eq"), *only("ineq")]
            x = now.x[: self.state_count] if jump is None else jump(inputs, self.smoothing)
            return x, joined(*gains, final)

        branches = [lambda place=place: through(place) for place in range(len(self.segments))]
        return branches[0]() if now.segment is None else jax.lax.switch(now.segment, branches)

    def kinks_at_junctions(self, now: Instant) -> Vector:
        inputs = (now.t, self.observed(now), *self.arguments.fill(now.free))
        return self._kinks([f for each in self.segments for f in each.junction.functions], inputs)

    def ending_inputs(self, x: StateVector, integrals: Vector, free: FreeValues) -> Inputs:
        x = joined(x, integrals[integrals.size - self._integral_parts.final_algebraic :])
        own = self.boundary.ending_inputs(self, x, integrals[: self.running_count], free)
        return (*own, *self.arguments.fill(free))

    def finish(self, x: StateVector, integrals: Vector, free: FreeValues) -> Evaluation:
        cost, eq, ineq = super().finish(x, integrals, free)
        parts = unflattened(self._integral_parts, integrals)
        costs = joined(parts.cost, parts.junction_cost, cost).reshape(-1, self.objective_count)
        disorder = -jnp.diff(self.edges(free)) if self._may_be_out_of_order else ()
        return Evaluation(
            costs[0] if len(costs) == 1 else jnp.sum(costs, axis=0),
            joined(eq, parts.equalities, parts.junction_equalities),
            joined(ineq, parts.inequalities, parts.junction_inequalities, jnp.asarray(disorder)),
        )

    def limit_cost(self, intervals: ControlInterval, free: FreeValues) -> Scalar | float:
        """What the limits add to the objective, which `finish` leaves out."""
        return self.as_objective(sum(each.cost(intervals) for each in self.limits), free)

    def as_objective(self, cost: Scalar | float, free: FreeValues) -> Scalar | float:
        """A cost that is paid once in the horizon. A cycle's objective is a mean."""
        if isinstance(cost, int | float):  # nothing is charged, and nothing need be compiled
            return cost
        return cost / self.boundary.integral_weight(self.horizon(free))

    @property
    def finish_labels(self) -> Labels:
        cost, eq, ineq = super().finish_labels
        running = labels_of(self.regimes[0].integrands)
        costs, equalities, inequalities = np.cumsum(self.integral_sizes)
        eq += running[costs:equalities] + self._junction_labels("eq")
        ineq += running[equalities:inequalities] + self._junction_labels("ineq")
        ineq += ["the order of `waypoints`"] * len(self.segments) * self._may_be_out_of_order
        cost = cost or running[:costs] or self._junction_labels("cost") or ["cost"]
        return cost[: self.objective_count], eq, ineq

    @property
    def free_labels(self) -> list[str]:
        labels = super().free_labels
        for index, segment in enumerate(self.segments):
            if isinstance(segment.end, int):
                labels[segment.end] = self.phases.time_label(self, index)
        return labels

    @property
    def _may_be_out_of_order(self) -> bool:
        return any(each.since is None for each in self.segments) and not self.has_fixed_times

    @property
    def _integral_parts(self) -> Integrals:
        """The size of each part."""
        is_read = self.boundary.reads_final_state and bool(self.ending.functions)
        last = self.regimes[self.segments[-1].regime].algebraic
        return Integrals(
            *self.integral_sizes,
            self.running_count - sum(self.integral_sizes),
            *(len(self._junction_labels(kind)) for kind in ("cost", "eq", "ineq")),
            final_algebraic=last.size if last is not None and is_read else 0,
        )

    def _junction_labels(self, kind: str) -> list[str]:
        return [label for s in self.segments for label in labels_of(getattr(s.junction, kind))]
