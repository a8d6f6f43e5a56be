"""The Model: every kind of problem in the one form that the numerical code works on."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Vector, highest, joined, namespace, take
from ..compiling._parts import Held
from ..problems._arguments import Arguments
from ..problems._layout import Layout
from ..problems._numbers import Bounds, Numbers
from ..problems._resources import MeanControl
from ._function import Function, SmoothingMode, call_all, count_of, labels_of, size_of
from ._regime import BOUND, Functions, Inputs, Regime, Unseen
from .features._modes import Modes, Rates

Time = Float[Array, ""]
StateVector = Float[Array, " states"]
ControlVector = Float[Array, " controls"]
FreeValues = Float[Array, " free"]

# A place on a grid this near a whole number of segments is on their edge.
ON_EDGE = 1e-6
CASES = "cases"


class Evaluation(NamedTuple):
    """Objectives (minimised), equalities (`= 0`) and inequalities (`<= 0`), in the user's units."""

    objectives: Float[Array, "*batch objectives"]
    equalities: Float[Array, "*batch equalities"]
    inequalities: Float[Array, "*batch inequalities"]


class Instant(NamedTuple):
    """All that the functions along a trajectory read. A lone segment has no number.

    `x` may end with algebraic states. The true ones are then sought near those, not near the guess.
    """

    segment: Int[Array, ""] | None
    t: Time
    x: StateVector
    u: ControlVector
    free: FreeValues


class Junction(eqx.Module):
    """What is paid and required at the end of a segment, and how the state jumps there."""

    cost: Functions = ()
    eq: Functions = ()
    ineq: Functions = ()
    jump: Function | None = None

    @property
    def functions(self) -> Functions:
        return (*self.cost, *self.eq, *self.ineq)


class Segment(eqx.Module):
    """A stretch of time under one regime. Its `end` is a number, or a place in the free values.

    It counts from the start of the segment `since`, or if that is None, it is a real time.
    """

    regime: int = eqx.field(static=True)
    end: Numbers | int
    since: int | None = eqx.field(static=True)
    junction: Junction


class Jumps(NamedTuple):
    """The times of the jumps that depend on traced numbers, in no order, and some spare ones.

    One `is_tied` if several jumps meet there that those numbers could part.
    """

    times: Float[Array, " jumps"]
    is_tied: Bool[Array, " jumps"]


class Schedule(eqx.Module):
    """The real times, in order, at which the problem's data jump or bend.

    `crowding[k]` is the most of them within `2 ** -k` of the horizon. They are `pinned` if the
    horizon is known, so that a grid can put its knots on them. If any time is traced there are
    `jumps`, which only `simulate` and a Newton method's own model count among the `times`.
    """

    times: Numbers
    crowding: tuple[int, ...] = eqx.field(static=True)
    is_pinned: bool = eqx.field(static=True)
    jumps: Jumps | None = None


class Cases(eqx.Module):
    """The leaves of `Model.varying` at `places`, with a row for each case.

    The Model itself holds the first case's.
    """

    rows: tuple[Any, ...]
    weights: Float[Array, " cases"]
    places: tuple[int, ...] = eqx.field(static=True)
    is_worst: bool = eqx.field(static=True)

    def risk(self, costs: Float[Array, "cases objectives"]) -> Float[Array, " objectives"]:
        return highest(costs, 0) if self.is_worst else self.weights @ costs


_VARYING = ("arguments", "regimes", "ending", "start", "resources", "max_multiplier")


class Model(Held):
    """Segments of dynamics joined by links, and an `ending` that gives the final outputs.

    A static problem has no segment, and its ending reads the last `variable_count` free values.
    A cycle's last segment links to its first, and its ending reads the averages. Any other
    ending reads the final time and state.

    The integrals are the running costs, `integral_eq` and `integral_ineq` (of `integral_sizes`),
    or else the averages. What the inner links cost and require follows, as if integrated at once.
    """

    arguments: Arguments
    free_bounds: Bounds
    ending: Junction
    objective_count: int = eqx.field(static=True)
    kink_count: int = eqx.field(static=True)
    may_be_unbounded: bool = eqx.field(static=True)
    smoothing: SmoothingMode = eqx.field(default_factory=lambda: SmoothingMode(as_written=False))

    variable_count: int = eqx.field(static=True, default=0)
    eq_tolerance: Numbers | None = None

    segments: tuple[Segment, ...] = ()
    regimes: tuple[Regime, ...] = ()
    # The initial state, or for a cycle the guess at it.
    start: Any = None
    start_time: Any = None
    schedule: Any = None
    control_bounds: Any = None
    # Narrower bounds for phases, a row each, and the layouts of each one's state and control.
    segment_bounds: Bounds | None = None
    phase_layouts: tuple[tuple[Layout, Layout], ...] = eqx.field(static=True, default=())
    state_layout: Layout = eqx.field(static=True, default=Layout.plain("x", 0))
    differential_layout: Layout = eqx.field(static=True, default=Layout.plain("x", 0))
    control_layout: Layout = eqx.field(static=True, default=Layout.plain("u", 0))
    integral_sizes: tuple[int, int, int] = eqx.field(static=True, default=(0, 0, 0))
    resources: tuple[MeanControl, ...] = ()
    is_periodic: bool = eqx.field(static=True, default=False)
    max_multiplier: Numbers | None = None
    rate_limits: Rates | None = None
    switching: Modes | None = None
    # Under feedback, each segment's bounds on the control. What stands in for the control is then
    # a nominal control, a nominal state and a gain, end to end.
    steered: Bounds | None = None
    cases: Cases | None = None
    # Path rows that a search must watch between its samples too, and how far each was broken there.
    rows_between_samples: tuple[int, ...] = eqx.field(static=True, default=())
    depths_between_samples: tuple[Numbers, ...] = ()

    def as_written(self) -> "Model":
        return dataclasses.replace(self, smoothing=SmoothingMode(as_written=True))

    def for_tolerances(self) -> "Model":
        return dataclasses.replace(
            self, smoothing=SmoothingMode(as_written=True, is_rewritten=True)
        )

    def rounded(self, widths: Vector) -> "Model":
        """The model with its kinks rounded over these widths."""
        return (
            dataclasses.replace(self, smoothing=SmoothingMode(False, widths))
            if widths.size
            else self
        )

    @property
    def varying(self) -> tuple[Any, ...]:
        """What may differ between cases."""
        jumps, junctions = (
            self.schedule and self.schedule.jumps,
            tuple(s.junction for s in self.segments),
        )
        return *(getattr(self, name) for name in _VARYING), jumps, junctions

    def with_varying(self, parts: tuple[Any, ...]) -> "Model":
        pairs = zip(self.segments, parts[-1], strict=True)
        segments = tuple(dataclasses.replace(each, junction=junction) for each, junction in pairs)
        schedule = self.schedule and dataclasses.replace(self.schedule, jumps=parts[-2])
        return dataclasses.replace(
            self, segments=segments, schedule=schedule, **dict(zip(_VARYING, parts, strict=False))
        )

    def of_case(self, row: tuple[Any, ...]) -> "Model":
        if self.cases is None:
            return self
        leaves, treedef = jax.tree.flatten(self.varying)
        for place, leaf in zip(self.cases.places, row, strict=True):
            leaves[place] = leaf
        return dataclasses.replace(self.with_varying(treedef.unflatten(leaves)), cases=None)

    def over_cases(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(model, *arguments)` for each case, with the axis named CASES."""
        assert self.cases is not None
        each = lambda row, *own: function(self.of_case(row), *own)  # noqa: E731
        return jax.vmap(each, axis_name=CASES, axis_size=self.case_count)(
            self.cases.rows, *arguments
        )

    @property
    def case_count(self) -> int:
        return 1 if self.cases is None else self.cases.weights.shape[-1]

    def numbers(self, free: FreeValues) -> tuple[Any, ...]:
        """The numbers in `args`. One that varies has a row for each case."""
        return self.of_case(self.cases.rows if self.cases else ()).arguments.fill(free)

    @property
    def is_static(self) -> bool:
        return not self.segments

    @property
    def free_count(self) -> int:
        return self.free_bounds[0].size

    @property
    def state_count(self) -> int:
        return self.regimes[0].dynamics.size if self.regimes else 0

    @property
    def algebraic_count(self) -> int:
        return self.state_layout.size - self.state_count

    @property
    def control_count(self) -> int:
        return self.control_bounds[0].size if self.regimes else 0

    @property
    def operation_count(self) -> int:
        """Roughly the work of one call of the dynamics."""
        return count_of("operations", [regime.dynamics for regime in self.regimes])

    @property
    def has_kinked_dynamics(self) -> bool:
        functions = [f for each in self.regimes for f in (each.dynamics, each.algebraic) if f]
        return count_of("kinks", functions) > 0

    @property
    def has_timed_path(self) -> bool:
        """Whether a path constraint jumps at a time that is traced."""
        limits = [each for regime in self.regimes for each in regime.path_ineq]
        return self.schedule.jumps is not None and count_of("timed", limits) > 0

    @property
    def running_count(self) -> int:
        return size_of(self.regimes[0].integrands) if self.regimes else 0

    @property
    def integral_count(self) -> int:
        return self.running_count + sum(self._impulse_sizes)

    @property
    def has_junctions(self) -> bool:
        """Whether anything happens at the end of a segment, beyond the ending."""
        return any(self._impulse_sizes) or any(s.junction.jump is not None for s in self.segments)

    @property
    def state_reach(self) -> StateVector:
        """The largest magnitude that its bounds allow each state."""
        count = self.state_count
        sides = [each.state_bounds or (np.full(count, np.inf),) for each in self.regimes]
        return jnp.max(jnp.stack([abs(side[:count]) for pair in sides for side in pair]), axis=0)

    @property
    def has_given_start(self) -> bool:
        return not (callable(self.start) and self.arguments.has_free)

    @property
    def has_fixed_times(self) -> bool:
        return not any(isinstance(segment.end, int) for segment in self.segments)

    def edges(self, free: FreeValues) -> Float[Array, " segments+1"]:
        """How long after the start each segment begins, and the last one ends."""
        xp = namespace(free, self.start_time, [each.end for each in self.segments])
        edges: list[Any] = [0.0]
        for segment in self.segments:
            end = free[segment.end] if isinstance(segment.end, int) else segment.end
            edges.append(
                end + (-self.start_time if segment.since is None else edges[segment.since])
            )
        return xp.stack([xp.asarray(edge, float) for edge in edges])

    def horizon(self, free: FreeValues) -> Time:
        return self.edges(free)[-1]

    def elapsed(self, grid: Float[Array, " knots"], free: FreeValues) -> Float[Array, " knots"]:
        """The time since the start, on a grid from 0 to 1 that gives each segment an equal part."""
        count, edges = len(self.segments), self.edges(free)
        if count == 1:
            return grid * edges[-1]
        xp = namespace(grid, edges)
        segment = self.segments_at(grid)
        begin, end = xp.asarray(edges)[segment], xp.asarray(edges)[segment + 1]
        share = grid * count - segment
        return begin * (1 - share) + end * share

    def segments_at(self, places: Any) -> Any:
        """The segments that hold places on a grid, or that begin there."""
        count, xp = len(self.segments), namespace(places)
        return xp.clip(xp.floor(places * count + ON_EDGE), 0, count - 1).astype(int)

    def bounds_in(self, segments: Any) -> Bounds:
        """The control bounds in a segment, or a row for each of several."""
        if self.segment_bounds is None or segments is None:
            return self.control_bounds
        return take(self.segment_bounds, segments)

    def within_segment_bounds(self, values: Any, places: Any) -> Any:
        """Control values at places on a grid, clipped to their own phases' bounds."""
        if self.segment_bounds is None:
            return values
        bounds = self.bounds_in(self.segments_at(places))
        return namespace(values, bounds).clip(values, *bounds)

    def initial_state(self, free: FreeValues) -> StateVector:
        if isinstance(self.start, Function):
            return self.start(self.arguments.fill(free), self.smoothing)
        return jnp.asarray(self.start)

    def applied(self, now: Instant) -> ControlVector:
        """The control that the user's functions get: fed back if steered, and whole if switched."""
        u = now.u
        if self.steered is not None:
            lower, upper = take(self.steered, 0 if now.segment is None else now.segment)
            x = now.x[: self.state_count]
            nominal, course, gain = jnp.split(u, [lower.size, lower.size + x.size])
            u = nominal + jnp.sum(gain.reshape(lower.size, -1) * (x - course), axis=1)
            u = jnp.clip(u, lower, upper)
        if self.switching is None:
            return u
        rows = self.switching.rows(u.size)
        whole = jnp.clip(jnp.round(jax.lax.stop_gradient(u)), rows.min(axis=0), rows.max(axis=0))
        return jnp.where(self.switching.mask(u.size), whole, u)

    def rates(self, now: Instant, modes: Vector | None = None) -> tuple[StateVector, Vector]:
        """The rates of the state and of the integrals, on the pieces `modes` of any events."""

        def own(index: int, regime: Regime, inputs: Inputs) -> tuple[Vector, Vector]:
            held = None if modes is None else self._own_modes("events", index, modes)
            return regime.rates(inputs, self.smoothing, held)

        if (regime := self._stacked_regime(now)) is not None:
            args = self.arguments.fill(now.free)
            inputs = regime.inputs(now.t, now.x, self.applied(now), args, self.smoothing)
            held = (
                None
                if modes is None
                else modes.reshape(len(self.regimes), -1)[self._regime_of(now)]
            )
            of_state, integrands = regime.rates(inputs, self.smoothing, held)
        else:
            of_state, integrands = self._in_regime(now, own)
        return of_state, joined(integrands, jnp.zeros(self.integral_count - integrands.size))

    def equations(self, now: Instant) -> tuple[StateVector, Vector, Vector]:
        """The rates, the algebraic residuals and the integrands, at the algebraic states in `x`."""
        inputs = self._as_given(now)

        def of(regime: Regime) -> tuple[StateVector, Vector, Vector]:
            rates, integrands = regime.rates(inputs, self.smoothing, None)
            algebraic = [] if regime.algebraic is None else [regime.algebraic]
            return rates, call_all(algebraic, inputs, self.smoothing), integrands

        regime = self.regimes[0] if len(self.regimes) == 1 else self._stacked_regime(now)
        if regime is not None:
            return of(regime)
        return jax.lax.switch(self._regime_of(now), [partial(of, each) for each in self.regimes])

    def algebraic_residuals(self, now: Instant) -> Vector:
        """Those of `equations` alone, with slopes that are finite even as written."""
        inputs = self._as_given(now)
        return self._of_algebraic(now, lambda eq: eq.with_finite_slopes(inputs, self.smoothing))

    def algebraic_terms(self, now: Instant) -> Vector:
        """How large the terms of each algebraic equation are, at the algebraic states in `x`."""
        inputs = self._as_given(now)
        return self._of_algebraic(now, lambda eq: eq.terms(inputs, self.smoothing))

    def algebraic_switches(self, before: Instant, after: Instant) -> Bool[Array, ""]:
        """Whether a switch in the algebraic equations differs between two instants of a segment."""
        inputs = self._as_given(before), self._as_given(after)

        def differs(eq: Function) -> Bool[Array, ""]:
            return jnp.any(
                jnp.not_equal(*(eq.modes("watched", at, self.smoothing) for at in inputs))
            )

        return self._of_algebraic(before, differs)

    def algebraic_guesses(self) -> Float[Array, "segments algebraic"]:
        guesses = [self.regimes[each.regime].algebraic_guess for each in self.segments]
        return jnp.stack([jnp.asarray(guess) for guess in guesses])

    def with_algebraic_guess(self, guess: Vector) -> "Model":
        regimes = tuple(dataclasses.replace(each, algebraic_guess=guess) for each in self.regimes)
        return dataclasses.replace(self, regimes=regimes)

    def _as_given(self, now: Instant) -> Inputs:
        return (now.t, now.x, self.applied(now), *self.arguments.fill(now.free))

    def _of_algebraic(self, now: Instant, function: Callable[[Any], Array]) -> Array:
        branches = [partial(function, each.algebraic) for each in self.regimes]
        if len(branches) == 1:
            return branches[0]()
        return jax.lax.switch(self._regime_of(now), branches)

    def _stacked_regime(self, now: Instant) -> Regime | None:
        """Several regimes that differ only in their numbers share one copy of the code."""
        regimes = [each.only_rates for each in self.regimes]
        if len(regimes) == 1 or len(set(map(jax.tree.structure, regimes))) > 1:
            return None
        return take(jax.tree.map(lambda *each: jnp.stack(each), *regimes), self._regime_of(now))

    def path(self, now: Instant) -> Vector:
        """All that must be `<= 0` at every time. Another regime's rows are -1."""
        sizes = [len(regime.path_rows) for regime in self.regimes]
        return self._side_by_side(now, sizes, -1.0, lambda _, r, at: r.path(at, self.smoothing))

    def unseen(self, now: Instant) -> Unseen:
        """At one of the SAMPLES of a step."""
        sizes = [len(regime.path_rows) for regime in self.regimes]

        def own(index: int, regime: Regime, inputs: Inputs) -> Unseen:
            found = regime.unseen(inputs)
            return found._replace(heights=_padded(found.heights, sizes, index, -np.inf))

        return self._in_regime(now, own)

    def outputs(self, now: Instant) -> Vector:
        """The values of all functions along the trajectory. Another regime's are zero."""
        sizes = [size_of(regime.functions) for regime in self.regimes]
        return self._side_by_side(
            now, sizes, 0.0, lambda _, r, at: call_all(r.functions, at, self.smoothing)
        )

    def observed(self, now: Instant) -> Vector:
        """The state with its algebraic part."""
        return self._in_regime(now, lambda _, __, inputs: inputs[1])

    def switch_count(self, role: str) -> int:
        return sum(regime.switch_count(role) for regime in self.regimes)

    def modes(self, role: str, now: Instant) -> Vector:
        sizes = [regime.switch_count(role) for regime in self.regimes]
        return self._side_by_side(
            now, sizes, 0.0, lambda _, r, at: r.modes(role, at, self.smoothing)
        )

    def margins(self, role: str, now: Instant, modes: Vector) -> Vector:
        def own(index: int, regime: Regime, inputs: Inputs) -> Vector:
            return regime.margins(role, inputs, self.smoothing, self._own_modes(role, index, modes))

        sizes = [2 * regime.switch_count(role) for regime in self.regimes]
        return self._side_by_side(now, sizes, 1.0, own)

    def through_junction(self, now: Instant) -> tuple[StateVector, Vector]:
        """The state after the link that ends `now.segment`, and what it adds to the integrals."""
        inputs = (now.t, self.observed(now), *self.arguments.fill(now.free))

        def through(place: int) -> tuple[StateVector, Vector]:
            def only(kind: str) -> list[Vector]:
                return [
                    call_all(getattr(segment.junction, kind), inputs, self.smoothing)
                    if index == place
                    else jnp.zeros(size_of(getattr(segment.junction, kind)))
                    for index, segment in enumerate(self.segments)
                ]

            junction, is_last = self.segments[place].junction, place == len(self.segments) - 1
            final = inputs[1][self.state_count :][: self._impulse_sizes[-1]] * is_last
            impulses = [jnp.zeros(self.running_count), *only("cost"), *only("eq"), *only("ineq")]
            x = (
                now.x[: self.state_count]
                if junction.jump is None
                else junction.jump(inputs, self.smoothing)
            )
            return x, joined(*impulses, final)

        branches = [lambda place=place: through(place) for place in range(len(self.segments))]
        return branches[0]() if now.segment is None else jax.lax.switch(now.segment, branches)

    def ending_inputs(self, x: StateVector, integrals: Vector, free: FreeValues) -> Inputs:
        args = self.arguments.fill(free)
        if self.is_static:
            return (free[free.size - self.variable_count :], *args)
        if self.is_periodic:
            return (integrals[: self.running_count] / self.horizon(free), *args)
        x = joined(x, integrals[integrals.size - self._impulse_sizes[-1] :])
        return (self.start_time + self.horizon(free), x, *args)

    def finish(self, x: StateVector, integrals: Vector, free: FreeValues) -> Evaluation:
        """The objectives, and the constraints that are not along the path."""
        inputs, ending = self.ending_inputs(x, integrals, free), self.ending
        sizes = [*self.integral_sizes, self.running_count - sum(self.integral_sizes)]
        running, integral_eq, integral_ineq, _, paid, junction_eq, junction_ineq, _ = jnp.split(
            integrals, np.cumsum([*sizes, *self._impulse_sizes[:-1]])
        )
        costs = joined(running, paid, call_all(ending.cost, inputs, self.smoothing))
        objectives = costs.reshape(-1, self.objective_count)
        objectives = objectives[0] if len(objectives) == 1 else jnp.sum(objectives, axis=0)
        eq, ineq = (call_all(each, inputs, self.smoothing) for each in (ending.eq, ending.ineq))
        if self.eq_tolerance is not None:  # two smooth rows in place of one absolute value
            eq, ineq = eq[:0], joined(ineq, eq - self.eq_tolerance, -eq - self.eq_tolerance)
        disorder = -jnp.diff(self.edges(free)) if self._may_be_out_of_order else ()
        return Evaluation(
            objectives,
            joined(eq, integral_eq, junction_eq),
            joined(ineq, integral_ineq, junction_ineq, jnp.asarray(disorder)),
        )

    def evaluate(self, free: FreeValues) -> Evaluation:
        """A static problem's outputs."""
        return self.finish(jnp.zeros(0), jnp.zeros(0), free)

    def kinks_along(self, now: Instant) -> Vector:
        return self._in_regime(now, lambda _, regime, at: self._kinks(regime.functions, at))

    def kinks_at_junctions(self, now: Instant) -> Vector:
        inputs = (now.t, self.observed(now), *self.arguments.fill(now.free))
        return self._kinks([f for each in self.segments for f in each.junction.functions], inputs)

    def kinks_at_end(self, x: StateVector, integrals: Vector, free: FreeValues) -> Vector:
        return self._kinks(self.ending.functions, self.ending_inputs(x, integrals, free))

    @property
    def path_rows(self) -> list[tuple[int, str]]:
        return [row for regime in self.regimes for row in regime.path_rows]

    @property
    def path_kinds(self) -> Int[np.ndarray, " rows"]:
        return np.array([kind for kind, _ in self.path_rows], int)

    @property
    def bounds_differential_state(self) -> Bool[np.ndarray, " rows"]:
        """Which path rows are bounds on a state that cannot jump with the control."""
        rows = self.path_kinds == BOUND
        states = [i for each in self.regimes for side in each.bounded_states for i, _ in side]
        rows[rows] = np.array(states, int) < self.state_count
        return rows

    @property
    def finish_labels(self) -> tuple[list[str], list[str], list[str]]:
        """Labels for the three parts of `finish`."""
        running = labels_of(self.regimes[0].integrands) if self.regimes else []
        costs, equalities, _ = np.cumsum(self.integral_sizes)
        eq, ineq = labels_of(self.ending.eq), labels_of(self.ending.ineq)
        if self.eq_tolerance is not None:
            eq, ineq = [], ineq + eq + eq
        eq += running[costs:equalities] + self._junction_labels("eq")
        ineq += running[equalities : sum(self.integral_sizes)] + self._junction_labels("ineq")
        ineq += ["the order of `waypoints`"] * len(self.segments) * self._may_be_out_of_order
        cost = labels_of(self.ending.cost) or running[:costs] or self._junction_labels("cost")
        return (cost or ["cost"])[: self.objective_count], eq, ineq

    @property
    def _may_be_out_of_order(self) -> bool:
        return any(each.since is None for each in self.segments) and not self.has_fixed_times

    @property
    def _impulse_sizes(self) -> list[int]:
        """Of the inner links' costs, equalities and inequalities, and the last algebraic states."""
        last = self.regimes[self.segments[-1].regime].algebraic if self.regimes else None
        reads_last = last is not None and not self.is_periodic and bool(self.ending.functions)
        sizes = [len(self._junction_labels(kind)) for kind in ("cost", "eq", "ineq")]
        return [*sizes, last.size if last is not None and reads_last else 0]

    def _junction_labels(self, kind: str) -> list[str]:
        return [label for s in self.segments for label in labels_of(getattr(s.junction, kind))]

    def _kinks(self, functions: Any, inputs: Inputs) -> Vector:
        total = jnp.zeros(self.kink_count)
        for each in functions:
            if each.counts.kinks:
                after = self.kink_count - each.first_kink - each.counts.kinks
                total += jnp.pad(each.kinks(inputs, self.smoothing), (each.first_kink, after))
        return total

    def _own_modes(self, role: str, index: int, modes: Vector) -> Vector:
        sizes = [regime.switch_count(role) for regime in self.regimes]
        return modes if len(sizes) == 1 else modes[sum(sizes[:index]) : sum(sizes[: index + 1])]

    def _in_regime(self, now: Instant, function: Callable[[int, Regime, Inputs], Any]) -> Any:
        args, u = self.arguments.fill(now.free), self.applied(now)

        def branch(index: int) -> Any:
            regime = self.regimes[index]
            return function(index, regime, regime.inputs(now.t, now.x, u, args, self.smoothing))

        if len(self.regimes) == 1:
            return branch(0)
        branches = [lambda index=index: branch(index) for index in range(len(self.regimes))]
        return jax.lax.switch(self._regime_of(now), branches)

    def _regime_of(self, now: Instant) -> Int[Array, ""]:
        return jnp.array([segment.regime for segment in self.segments])[now.segment]

    def _side_by_side(
        self, now: Instant, sizes: list[int], filler: float, own: Callable[..., Vector]
    ) -> Vector:
        def padded(index: int, *rest: Any) -> Vector:
            return _padded(own(index, *rest), sizes, index, filler)

        return self._in_regime(now, padded) if sum(sizes) else jnp.zeros(0)


def _padded(own: Vector, sizes: list[int], index: int, filler: float) -> Vector:
    """One regime's rows among those of all, which have these `sizes`."""
    before, after = (np.full(sum(s), filler) for s in (sizes[:index], sizes[index + 1 :]))
    return joined(before, own, after)
