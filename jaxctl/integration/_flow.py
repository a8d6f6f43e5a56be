"""Integrate a model across control intervals, on steps that straddle no knot or breakpoint.

On an interval that starts at t_k and has the width h, with the position 0 <= s <= 1,

    d(x, q)/ds = h (f, l)(t_k + s h, x, u(s), p),

where q holds the integrals. See Betts, Practical Methods for Optimal Control and Estimation Using
Nonlinear Programming, 2010, for this change of the time variable.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._support._arrays import joined, known, select
from ..compiling._parts import Held
from ..controls._signal import polynomial
from ..model._dynamic import DynamicModel
from ..model._equations import ControlVector, Instant, StateVector
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model._timeline import Time, time_resolution
from ..model.features.limits._limit import Quadrature
from ._events import Events
from ._integrator import Stepper
from ._peaks import between_samples, peak

# Up to this many states, a population runs faster on a tuple of components than on an array.
_MOST_COMPONENTS = 12
# A clipped control is no polynomial, so its means take this many panels of a Gauss rule.
_PANELS = 32
# An implicit step calls the dynamics this many times as often as an explicit one.
_IMPLICIT_CALLS = 5


class Flow(Held):
    """A model with its stepper. Each interval is cut into parts of `stepper.steps` steps.

    There are `samples` even parts, and room to cut just before and just after each of `cuts`
    breakpoints. Time within an interval is the position from 0 to 1 across it. So the knots are
    ordinary parameters of the vector field, and their derivatives need no special treatment.
    """

    model: DynamicModel
    stepper: Stepper
    samples: int = eqx.field(static=True)
    cuts: int = eqx.field(static=True)
    clips: bool = eqx.field(static=True)
    # Whether clipping changes the control by more than rounding.
    overshoots: bool = eqx.field(static=True, default=False)

    @property
    def parts(self) -> int:
        return self.samples + 2 * self.cuts

    @property
    def step_price(self) -> float:
        """A step's cost in explicit steps. An implicit one adds a dense product to each call."""
        if not self.stepper.is_implicit:
            return 1.0
        model = self.model
        return _IMPLICIT_CALLS * (1 + model.state_count**2 / max(model.operation_count, 1))

    def with_steps(self, steps: Any, loop: Any = "forward") -> "Flow":
        return dataclasses.replace(self, stepper=self.stepper.with_steps(steps, loop))

    def with_model(self, model: DynamicModel) -> "Flow":
        return dataclasses.replace(self, model=model)

    def positions(
        self, interval: ControlInterval, split: int = 1
    ) -> Float[Array, " parts*split+1"]:
        """Where across an interval its parts meet, with each part split evenly."""
        if not self.cuts:
            return jnp.asarray(np.linspace(0, 1, self.samples * split + 1))
        times, near = self._breakpoints(interval)
        first = jnp.searchsorted(times, interval.start + 2 * near, side="right")
        following = jax.lax.dynamic_slice(times, [first], [self.cuts])
        inside = following < interval.start + interval.width - 2 * near
        sides = jnp.where(inside, following - interval.start, 0.0) + near * np.array(
            [[-1.0], [1.0]]
        )
        sides = jnp.where(inside, sides / jnp.where(interval.width > 0, interval.width, 1.0), 1.0)
        edges = jnp.sort(joined(np.linspace(0, 1, self.samples + 1), sides))
        return joined(edges[:-1, None] + jnp.diff(edges)[:, None] * np.arange(split) / split, 1.0)

    def instant(
        self, interval: ControlInterval, position: Any, x: StateVector, free: FreeValues
    ) -> Instant:
        return self.instants(interval, free)(position, x)

    def instants(
        self, interval: ControlInterval, free: FreeValues
    ) -> Callable[[Any, StateVector], Instant]:
        clock = self._clock(interval)
        return lambda position, x: clock(position, x, self.control(interval, position), free)

    def control(self, interval: ControlInterval, position: Time | float) -> ControlVector:
        return self._clipped(polynomial(interval.coefficients, position), interval)

    def cross(
        self, x: StateVector, interval: ControlInterval, free: FreeValues
    ) -> tuple[StateVector, Float[Array, " integrals"], Float[Array, "parts states"]]:
        """The state past an interval and any junction, the integrals, and each part's end state."""
        y, states = self._cross(self._pack(x, jnp.zeros(self.model.integral_count)), interval, free)
        return *self._unpack(y), self._stacked(states)

    def roll(
        self, x: StateVector, intervals: ControlInterval, free: FreeValues
    ) -> tuple[Float[Array, "knots states"], Float[Array, " integrals"], Array]:
        """The state at each knot, the integrals, and the state after every part."""

        def advance(y: PyTree, interval: ControlInterval) -> tuple[PyTree, Any]:
            following, states = self._cross(y, interval, free)
            return following, (y[: self.model.state_count], states)

        y = self._pack(x, jnp.zeros(self.model.integral_count))
        y, (starts, states) = jax.lax.scan(advance, y, intervals)
        end, integrals = self._unpack(y)
        return jnp.concatenate([self._stacked(starts), end[None]]), integrals, self._stacked(states)

    def advance(
        self, x: StateVector, intervals: ControlInterval, free: FreeValues
    ) -> tuple[StateVector, Array]:
        """The final state and the integrals."""
        y = self._pack(x, jnp.zeros(self.model.integral_count))
        return self._unpack(
            jax.lax.scan(lambda y, p: (self._cross(y, p, free)[0], None), y, intervals)[0]
        )

    def between(
        self, x: StateVector, interval: ControlInterval, free: FreeValues, begin: Any, end: Any
    ) -> tuple[StateVector, Float[Array, " integrals"]]:
        """The state and the integrals over a stretch of an interval, taken as one part."""
        y = self._pack(x, jnp.zeros(self.model.integral_count))
        return self._unpack(self._stepping(interval, free, False)(y, begin, end - begin))

    def trial(
        self, x: StateVector, interval: ControlInterval, free: FreeValues, begin: Any, size: Any
    ) -> tuple[StateVector, StateVector]:
        """The state after one step within an interval, and the size of its error."""
        y = self._pack(x, jnp.zeros(self.model.integral_count))
        field, events = self._field(interval, free, False)
        y, error = self.stepper.trial(field, begin, size, y, events)
        return self._unpack(y)[0], self._unpack(error)[0]

    def path(
        self,
        x: StateVector,
        later: Float[Array, "parts states"],
        interval: ControlInterval,
        free: FreeValues,
    ) -> Float[Array, "parts+1 rows"]:
        """The path constraints at the start of an interval and after each part.

        A row that is checked between samples gives its peak over the part.
        """
        return self.path_at(
            self.positions(interval), jnp.concatenate([x[None], later]), interval, free
        )

    def path_at(
        self,
        edges: Array,
        states: Float[Array, "edges states"],
        interval: ControlInterval,
        free: FreeValues,
    ) -> Float[Array, "edges rows"]:
        """`path`, for the parts between any positions."""
        model, instant = self.model, self.instants(interval, free)
        sampled = jax.vmap(lambda *at: model.path(instant(*at)))(edges, states)
        if not model.rows_between_samples:
            return sampled
        rates = jax.vmap(lambda *at: model.rates(instant(*at))[0])(edges, states)
        rates = jnp.pad(rates, ((0, 0), (0, states.shape[1] - rates.shape[1])))  # algebraic states

        def over_part(ends: list[Array], row: Array) -> Array:
            edges, states, rates = ends

            def height(share: Array) -> Array:
                length = edges[1] - edges[0]
                x = between_samples(states, interval.width * length * rates, share)
                return model.path(instant(edges[0] + share * length, x))[row]

            return peak(height)

        ends = [jnp.stack([each[:-1], each[1:]], axis=1) for each in (edges, states, rates)]
        rows = np.array(model.rows_between_samples)
        peaks = jax.vmap(jax.vmap(over_part, (None, 0)), (0, None))(ends, jnp.asarray(rows))
        return sampled.at[1:, rows].set(peaks)

    def fewest_steps(self, x: StateVector, interval: ControlInterval, free: FreeValues) -> Time:
        """Roughly the steps that a part needs to be stable, and to keep to the longest step."""
        length, longest = jnp.abs(interval.width) / self.samples, self.stepper.longest_step
        fewest = jnp.zeros(()) if longest is None else length / longest
        if self.stepper.is_implicit:
            return fewest
        return jnp.fmax(fewest, length * self.fastest_rate(x, interval, free) / 4)

    def fastest_rate(self, x: StateVector, interval: ControlInterval, free: FreeValues) -> Array:
        """Gershgorin's bound on the eigenvalues, in units that make each coupling symmetric."""
        now = self.instant(interval, 0.5, x, free)
        jacobian = jax.jacfwd(lambda x: self.model.rates(now._replace(x=x))[0])(x)
        return jnp.max(jnp.sum(jnp.sqrt(jnp.abs(jacobian * jacobian.T)), 1))

    def quadrature(self, interval: ControlInterval, fineness: int = 1) -> Quadrature:
        """A Gauss rule that is exact for the square of the control, unless that is clipped."""
        points, weights = np.polynomial.legendre.leggauss(len(interval.coefficients))
        panels = _PANELS * fineness if self.overshoots else 1
        points = (np.arange(panels)[:, None] + (points + 1) / 2).ravel() / panels
        u = jax.vmap(lambda position: self.control(interval, position))(jnp.asarray(points))
        return known(np.tile(weights / (2 * panels), panels)), u

    def _clipped(self, u: ControlVector, interval: ControlInterval) -> ControlVector:
        if not self.clips:
            return u
        lower, upper = self.model.bounds_in(interval.segment)
        return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))

    def _breakpoints(self, interval: ControlInterval) -> tuple[Array, Array]:
        """The model's breakpoints with infinite ones after them, and their resolution."""
        times = jnp.asarray(self.model.schedule.times)
        reach = jnp.maximum(jnp.abs(interval.start) + interval.width, jnp.abs(times[-1]))
        near = jax.lax.stop_gradient(time_resolution(self.model.start_time, reach))
        return joined(times, np.full(self.cuts + 1, np.inf)), near

    def _clock(self, interval: ControlInterval) -> Any:
        """The function that makes an interval's Instants.

        At an end that lies on a breakpoint, the time is kept on the interval's own side of it.
        """
        limits = None
        if self.model.schedule.times.size:
            times, near = self._breakpoints(interval)
            ends = interval.start + interval.width * np.arange(2)
            following = times[jnp.searchsorted(times, ends - 2 * near)]
            inward = np.array([1.0, -1.0])
            limits = jnp.where(
                following <= ends + 2 * near, following + near * inward, -np.inf * inward
            )

        def at(position: Any, *rest: Any) -> Instant:
            t = interval.start + position * interval.width
            if limits is not None:
                t += jax.lax.stop_gradient(jnp.clip(t, limits[0], limits[1]) - t)
            return Instant(interval.segment, t, *rest)

        return at

    @property
    def _splits(self) -> bool:
        return self.stepper.is_unrolled and self.model.state_count <= _MOST_COMPONENTS

    def _pack(self, x: StateVector, integrals: Float[Array, " integrals"]) -> PyTree:
        return (*x, *integrals) if self._splits else joined(x, integrals)

    def _unpack(self, y: PyTree) -> tuple[StateVector, Float[Array, " integrals"]]:
        count = self.model.state_count
        return self._stacked(y[:count]), self._stacked(y[count:])

    def _stacked(self, components: PyTree) -> Array:
        if not self._splits:
            return components
        return jnp.stack(components, axis=-1) if components else jnp.zeros(0)

    def _stepping(
        self, interval: ControlInterval, free: FreeValues, graded: bool
    ) -> Callable[..., PyTree]:
        """The function that advances the packed state from a position by a length."""
        field, events = self._field(interval, free, graded)
        return lambda y, begin, length: self.stepper.integrate(field, begin, length, y, events)

    def _field(
        self, interval: ControlInterval, free: FreeValues, graded: bool
    ) -> tuple[Callable[..., PyTree], Events | None]:
        """The packed state's rate by the position, and any jumps in it."""
        model, count, clock = self.model, self.model.state_count, self._clock(interval)
        # Taken apart outside the loop, each coefficient is one contiguous array over the members.
        terms = [list(column) for column in interval.coefficients.T] if self._splits else None

        def at(s: Time, y: PyTree) -> Instant:
            position = s * s if graded else s
            if terms is None:
                return clock(position, y[:count], self.control(interval, position), free)
            values = [polynomial(column, position) for column in terms]
            u = jnp.stack(values) if values else jnp.zeros(0)
            return clock(position, self._stacked(y[:count]), self._clipped(u, interval), free)

        def field(s: Time, y: PyTree, modes: Any) -> PyTree:
            pace = 2 * s * interval.width if graded else interval.width
            return jax.tree.map(lambda rate: pace * rate, self._pack(*model.rates(at(s, y), modes)))

        events = None
        if model.switch_count("events"):
            events = Events(
                lambda s, y: model.modes("events", at(s, y)),
                lambda s, y, modes: model.margins("events", at(s, y), modes),
            )
        return field, events

    def _cross(
        self, y: PyTree, interval: ControlInterval, free: FreeValues
    ) -> tuple[PyTree, PyTree]:
        # An implicit solver's steps crowd towards the start, where a jump in the control sets
        # off fast transients. With several parts, the samples must stay where they are.
        model = self.model
        advance = self._stepping(interval, free, self.stepper.is_implicit and self.parts == 1)

        def part(y: PyTree, span: tuple[Any, Any]) -> tuple[PyTree, PyTree]:
            y = advance(y, *span)
            return y, y[: model.state_count]

        if self.parts > 1:
            edges = self.positions(interval)
            y, states = jax.lax.scan(part, y, (edges[:-1], jnp.diff(edges)))
        else:
            y, x = part(y, (0.0, 1.0))
            states = jax.tree.map(lambda leaf: leaf[None], x)
        if model.has_junctions:
            y = self._pack(*self.through_junction(interval, *self._unpack(y), free))
        return y, states

    def through_junction(
        self, interval: ControlInterval, x: StateVector, integrals: Array, free: FreeValues
    ) -> tuple[StateVector, Array]:
        """The state and the integrals after an interval that may close its segment.

        `x` may end with algebraic states, as an Instant's may. The result never does.
        """
        now = self.instant(interval, 1.0, x, free)._replace(t=interval.start + interval.width)
        # Elsewhere the junction's functions may give NaN, which must not reach a derivative.
        moving = (now.t, now.x, now.u, now.free)
        moving = select(interval.closes, moving, jax.lax.stop_gradient(moving))  # type: ignore[arg-type]
        following, impulses = self.model.through_junction(Instant(now.segment, *moving))
        x = x[: self.model.state_count]
        return select(interval.closes, (following, integrals + impulses), (x, integrals))  # type: ignore[arg-type]
