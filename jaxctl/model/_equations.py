"""A dynamic model's functions at one instant, under the regime that holds there.

They make up the index-1 system x' = f(t, x, z, u, p), 0 = g(t, x, z, u, p), with the integrands
q' = l(t, x, z, u, p) and the path constraints c(t, x, z, u, p) <= 0. See Biegler, Nonlinear
Programming, 2010, chapter 8.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Vector, joined, take
from ..problems._layout import Layout
from ._function import Function, Inputs, call_all, count_of, size_of
from ._model import FreeValues
from ._regime import BOUND, Regime, Unseen
from ._timeline import Time, Timeline

StateVector = Float[Array, " states"]
ControlVector = Float[Array, " controls"]


class Instant(NamedTuple):
    """All that the functions along a trajectory read. A lone segment has no number.

    `x` may end with algebraic states. The true ones are then sought near those, not near the guess.
    """

    segment: Int[Array, ""] | None
    t: Time
    x: StateVector
    u: ControlVector
    free: FreeValues


class Equations(Timeline):
    """The part of a DynamicModel that evaluates the functions along a trajectory."""

    regimes: tuple[Regime, ...] = eqx.field(kw_only=True)
    state_layout: Layout = eqx.field(kw_only=True, static=True)
    differential_layout: Layout = eqx.field(kw_only=True, static=True)
    control_layout: Layout = eqx.field(kw_only=True, static=True)

    @abc.abstractmethod
    def applied(self, now: Instant) -> ControlVector:
        """The control that the user's functions get."""

    @property
    @abc.abstractmethod
    def integral_count(self) -> int:
        """The integrands, and what the junctions add to the integrals."""

    @property
    def state_count(self) -> int:
        return self.regimes[0].dynamics.size

    @property
    def control_count(self) -> int:
        return self.control_bounds[0].size

    @property
    def running_count(self) -> int:
        return size_of(self.regimes[0].integrands)

    @property
    def algebraic_count(self) -> int:
        return self.state_layout.size - self.state_count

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
    def state_reach(self) -> StateVector:
        """The largest magnitude that its bounds allow each state."""
        count = self.state_count
        sides = [each.state_bounds or (np.full(count, np.inf),) for each in self.regimes]
        return jnp.max(jnp.stack([abs(side[:count]) for pair in sides for side in pair]), axis=0)

    @property
    def path_rows(self) -> list[tuple[int, str]]:
        return [row for regime in self.regimes for row in regime.path_rows]

    @property
    def bounds_differential_state(self) -> Bool[np.ndarray, " rows"]:
        """Which path rows are bounds on a state that cannot jump with the control."""
        return np.isin(
            np.arange(len(self.path_rows)), [row for row, *_ in self.differential_bounds]
        )

    @property
    def differential_bounds(self) -> list[tuple[int, int, int]]:
        """The place of each such row, its state, and its slope by that, which is 1 or -1."""
        sides = [pair for r in self.regimes for pair in zip((-1, 1), r.bounded_states, strict=True)]
        bounds = [(state, sign) for sign, side in sides for state, _ in side]
        rows = zip(np.flatnonzero(self.path_kinds == BOUND).tolist(), bounds, strict=True)
        return [(row, *bound) for row, bound in rows if bound[0] < self.state_count]

    def rates(self, now: Instant, modes: Vector | None = None) -> tuple[StateVector, Vector]:
        """The rates of the state and the integrals, on the branches `modes` of any events."""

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

    def path(self, now: Instant) -> Vector:
        """All that must be `<= 0` at every time. Another regime's rows are -1."""
        sizes = [len(regime.path_rows) for regime in self.regimes]
        return self._side_by_side(now, sizes, -1.0, lambda _, r, at: r.path(at, self.smoothing))

    def unseen(self, now: Instant) -> Unseen:
        """Bounds on what samples may miss. Call it under a `vmap` over the axis SAMPLES."""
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

    def kinks_along(self, now: Instant) -> Vector:
        return self._in_regime(now, lambda _, regime, at: self._kinks(regime.functions, at))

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

    def algebraic_residuals(self, now: Instant) -> Vector:
        """The algebraic residuals alone, with slopes that are finite even as written."""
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

    def first_algebraic_guess(self) -> Vector | None:
        return self.algebraic_guesses()[0] if self.algebraic_count else None

    def with_algebraic_guess(self, guess: Vector) -> Self:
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
