"""Problems in the one form that the numerical code works on."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..transcription._program import Evaluation
from ._arguments import Arguments
from ._graph import Function, call_all, labels_of, size_of
from ._numbers import Bounds, Free, Numbers
from ._resources import MeanControl

Time = Float[Array, ""]
StateVector = Float[Array, " states"]
ControlVector = Float[Array, " controls"]
FreeValues = Float[Array, " free"]
Functions = tuple[Function, ...]


class Model(eqx.Module):
    """What all kinds of problem share: `args`, whose `Free` leaves make up the free values."""

    arguments: Arguments
    may_be_unbounded: bool = eqx.field(static=True)

    def _free_ranges(self) -> list[Free]:
        return self.arguments.free

    @property
    def free_bounds(self) -> tuple[FreeValues, FreeValues]:
        ranges = self._free_ranges()
        lower = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(free.lower) for free in ranges)])
        upper = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(free.upper) for free in ranges)])
        return lower, upper

    @property
    def free_count(self) -> int:
        return sum(free.lower.size for free in self._free_ranges())


class StaticModel(Model):
    """Its variables are the free values of `args`, then `x`."""

    bounds: Free
    objective: Function
    eq: Functions
    ineq: Functions
    eq_tolerance: Numbers | None

    def _free_ranges(self) -> list[Free]:
        return [*self.arguments.free, self.bounds]

    @property
    def objective_count(self) -> int:
        return self.objective.size

    def inputs(self, free: FreeValues) -> tuple[Any, ...]:
        return free[free.size - self.bounds.lower.size :], *self.arguments.fill(free)

    def evaluate(self, free: FreeValues) -> Evaluation:
        inputs = self.inputs(free)
        equalities, inequalities = call_all(self.eq, *inputs), call_all(self.ineq, *inputs)
        if self.eq_tolerance is not None:
            # Two smooth rows in place of one absolute value.
            bands = [equalities - self.eq_tolerance, -equalities - self.eq_tolerance]
            equalities, inequalities = jnp.zeros(0), jnp.concatenate([inequalities, *bands])
        return Evaluation(self.objective(*inputs), equalities, inequalities)

    @property
    def constraint_labels(self) -> list[str]:
        eq, ineq = labels_of(self.eq), labels_of(self.ineq)
        return eq + ineq if self.eq_tolerance is None else ineq + eq + eq


class DynamicModel(Model):
    """A state driven by a control, integrals along the way, and constraints on both.

    The free values are those of `args`, then the duration if it is free. `start` is the initial
    state, or for a periodic problem the guess at it.
    """

    dynamics: Function
    start: Numbers | Function
    duration: Numbers | Free
    control_bounds: Bounds
    integrands: Functions
    path_ineq: Functions
    state_bounds: Bounds | None
    bounded_states: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)
    resources: tuple[MeanControl, ...]

    def _free_ranges(self) -> list[Free]:
        duration = [self.duration] if isinstance(self.duration, Free) else []
        return [*self.arguments.free, *duration]

    @property
    def is_periodic(self) -> bool:
        return isinstance(self, PeriodicModel)

    @property
    def state_count(self) -> int:
        return self.dynamics.size

    @property
    def control_count(self) -> int:
        return self.control_bounds[0].size

    @property
    def integral_count(self) -> int:
        return size_of(self.integrands)

    @property
    def objective_count(self) -> int:
        raise NotImplementedError

    def horizon(self, free: FreeValues) -> Time:
        return free[-1] if isinstance(self.duration, Free) else jnp.asarray(self.duration)

    def initial_state(self, free: FreeValues) -> StateVector:
        if isinstance(self.start, Function):
            return self.start(*self.arguments.fill(free))
        return jnp.asarray(self.start)

    def rates(
        self, t: Time, x: StateVector, u: ControlVector, free: FreeValues
    ) -> tuple[StateVector, Float[Array, " integrals"]]:
        """The rates of change of the state and of the integrals."""
        inputs = (t, x, u, *self.arguments.fill(free))
        return self.dynamics(*inputs), call_all(self.integrands, *inputs)

    def path(
        self, t: Time, x: StateVector, u: ControlVector, free: FreeValues
    ) -> Float[Array, " rows"]:
        """All that must be `<= 0` at every time: `path_ineq`, state bounds, and roots' domains."""
        inputs = (t, x, u, *self.arguments.fill(free))
        rows = [call_all(self.path_ineq, *inputs)]
        if self.state_bounds is not None:
            for sign, side, indices in zip(
                (-1, 1), self.state_bounds, self.bounded_states, strict=True
            ):
                for index in indices:  # a traced bound may still turn out to be infinite
                    finite = jnp.isfinite(side[index])
                    excess = sign * (x[index] - jnp.where(finite, side[index], 0.0))
                    rows.append(jnp.where(finite, excess, -1.0)[None])
        rows += [-function.radicands(*inputs) for function in self.along_path]
        return jnp.concatenate(rows)

    def finish(
        self, x: StateVector, integrals: Float[Array, " integrals"], free: FreeValues
    ) -> Evaluation:
        """The objectives, and the constraints at the end, from the final state and integrals."""
        raise NotImplementedError

    @property
    def along_path(self) -> Functions:
        return (self.dynamics, *self.integrands, *self.path_ineq)

    @property
    def path_labels(self) -> list[str]:
        """Labels of the rows of `path` that the user stated; the roots' rows follow them."""
        sides = zip(("lower", "upper"), self.bounded_states, strict=True)
        bounds = [f"state_bounds ({side}, x[{i}])" for side, indices in sides for i in indices]
        return labels_of(self.path_ineq) + bounds

    @property
    def root_labels(self) -> list[str]:
        sizes = ((), (self.state_count,), (self.control_count,))
        shapes = [jax.ShapeDtypeStruct(size, jnp.result_type(float)) for size in sizes]
        return [
            f"a sqrt or fractional power in {function.name}"
            for function in self.along_path
            if function.graph.guarded
            for _ in range(
                eqx.filter_eval_shape(function.radicands, *shapes, *self.arguments.shapes()).size
            )
        ]

    @property
    def path_count(self) -> int:
        return len(self.path_labels) + len(self.root_labels)

    @property
    def finish_labels(self) -> tuple[list[str], list[str], list[str]]:
        """Labels for the three parts of `finish`."""
        raise NotImplementedError


class TerminalModel(DynamicModel):
    """Its integrals are the running costs, then `integral_eq`, then `integral_ineq`."""

    integral_sizes: tuple[int, int, int] = eqx.field(static=True)
    terminal_cost: Functions
    terminal_eq: Functions
    terminal_ineq: Functions

    @property
    def objective_count(self) -> int:
        return max(self.integral_sizes[0], size_of(self.terminal_cost), 1)

    def finish(
        self, x: StateVector, integrals: Float[Array, " integrals"], free: FreeValues
    ) -> Evaluation:
        inputs = (self.horizon(free), x, *self.arguments.fill(free))
        costs, equalities, _ = self.integral_sizes
        running, integral_eq, integral_ineq = jnp.split(integrals, [costs, costs + equalities])
        objectives = running if costs else jnp.zeros(self.objective_count)
        for function in self.terminal_cost:
            objectives = objectives + function(*inputs)
        return Evaluation(
            objectives,
            jnp.concatenate([call_all(self.terminal_eq, *inputs), integral_eq]),
            jnp.concatenate([call_all(self.terminal_ineq, *inputs), integral_ineq]),
        )

    @property
    def finish_labels(self) -> tuple[list[str], list[str], list[str]]:
        costs, equalities, _ = self.integral_sizes
        integrals = labels_of(self.integrands)
        return (
            labels_of(self.terminal_cost) or integrals[:costs] or ["cost"],
            labels_of(self.terminal_eq) + integrals[costs : costs + equalities],
            labels_of(self.terminal_ineq) + integrals[costs + equalities :],
        )


class PeriodicModel(DynamicModel):
    """Its integrals are those of `averages`."""

    objective: Function | None
    average_eq: Functions
    average_ineq: Functions
    max_multiplier: Numbers | None

    @property
    def objective_count(self) -> int:
        return self.integral_count if self.objective is None else self.objective.size

    def finish(
        self, x: StateVector, integrals: Float[Array, " integrals"], free: FreeValues
    ) -> Evaluation:
        return self.of_averages(integrals / self.horizon(free), free)

    def of_averages(self, averages: Float[Array, " integrals"], free: FreeValues) -> Evaluation:
        inputs = (averages, *self.arguments.fill(free))
        return Evaluation(
            averages if self.objective is None else self.objective(*inputs),
            call_all(self.average_eq, *inputs),
            call_all(self.average_ineq, *inputs),
        )

    @property
    def finish_labels(self) -> tuple[list[str], list[str], list[str]]:
        objective = self.integrands if self.objective is None else [self.objective]
        return labels_of(objective), labels_of(self.average_eq), labels_of(self.average_ineq)
