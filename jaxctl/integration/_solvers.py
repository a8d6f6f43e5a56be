"""Diffrax solvers for fixed steps, written to give XLA a small or a flat graph.

    k_i = f(t + c_i h, y + h sum_j a_ij k_j),  y_next = y + h sum_i b_i k_i,

with j < i for an explicit method, and j <= i for a diagonally implicit one. See Hairer and Wanner,
Solving Ordinary Differential Equations II, 1996.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._support._linear import inverse, times

Row = tuple[float, ...]


def _add(base: PyTree, factor: Any, change: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a + factor * b, base, change)


class StatelessSolver(diffrax.AbstractSolver):
    """Diffrax's solver protocol, for a method that keeps nothing between steps."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def _advance(
        self, field: Callable[[Any, PyTree], PyTree], t: Any, dt: Any, y: PyTree
    ) -> tuple[PyTree, Any, dict[str, Any]]:
        """The next state, any estimate of its error, and what more an interpolant might use."""
        raise NotImplementedError

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, Any, dict[str, PyTree], None, Any]:
        y1, error, dense = self._advance(lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0)
        return y1, error, {"y0": y0, "y1": y1} | dense, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)


class RungeKutta(StatelessSolver):
    """An explicit Runge-Kutta method, by default the classical one of order 4.

    `rows` holds the coefficients that form each later stage and, last, the result. Unrolled
    stages run fastest over a population. A loop over them holds one copy of the dynamics, and
    so compiles several times sooner once it is differentiated.
    """

    rows: tuple[Row, ...] = eqx.field(
        static=True, default=((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
    )
    accuracy_order: int = eqx.field(static=True, default=4)
    unrolled: bool = eqx.field(static=True, default=False)

    @classmethod
    def like(cls, solver: Any) -> "RungeKutta":
        """The method of one of Diffrax's own explicit solvers, without its error estimate."""
        tableau = solver.tableau
        used = int(np.flatnonzero(tableau.b_sol)[-1]) + 1
        rows = [*tableau.a_lower[: used - 1], tableau.b_sol[:used]]
        return cls(tuple(tuple(map(float, row)) for row in rows), solver.order(None))

    def order(self, terms: Any) -> int:
        return self.accuracy_order

    def _advance(
        self, field: Callable[[Any, PyTree], PyTree], t: Any, dt: Any, y: PyTree
    ) -> tuple[PyTree, None, dict[str, Any]]:
        offsets = [0.0, *map(sum, self.rows[:-1])]
        if self.unrolled:
            slopes, point = [], y
            for offset, row in zip(offsets, self.rows, strict=True):
                slopes.append(field(t + offset * dt, point))
                point = y
                for weight, slope in zip(row, slopes, strict=True):
                    point = _add(point, weight * dt, slope) if weight else point
            return point, None, {}
        if not any(any(row[:-1]) for row in self.rows[:-1]):  # each stage needs the last alone

            def chained(carry: tuple[PyTree, PyTree], numbers: Array) -> tuple[Any, None]:
                slope = field(t + numbers[0] * dt, carry[0])
                return (
                    _add(y, numbers[1] * dt, slope),
                    _add(carry[1], numbers[2] * dt, slope),
                ), None

            table = np.transpose([offsets, [row[-1] for row in self.rows], self.rows[-1]])
            return jax.lax.scan(chained, (y, y), jnp.asarray(table))[0][1], None, {}
        slope = lambda offset, point: field(t + offset * dt, point)  # noqa: E731
        return _loop_over_stages(slope, self.rows, offsets, dt, y), None, {}


class DiagonallyImplicit(StatelessSolver):
    """The L-stable five-stage SDIRK method of order 4 (Hairer and Wanner, section IV.6).

    Each stage takes a fixed number of Newton steps with one frozen Jacobian, so a step is a
    smooth function that is cheap to differentiate. Where Newton's method has not converged, the
    result changes with the step count, and the caller's error control sees that.
    """

    _DIAGONAL: ClassVar[float] = 0.25
    _ROWS: ClassVar[tuple[Row, ...]] = (
        (1 / 2,),
        (17 / 50, -1 / 25),
        (371 / 1360, -137 / 2720, 15 / 544),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4),
    )
    _NEWTON_STEPS: ClassVar[int] = 4

    def order(self, terms: Any) -> int:
        return 4

    def _advance(
        self, field: Callable[[Any, PyTree], PyTree], t: Any, dt: Any, y: PyTree
    ) -> tuple[PyTree, None, dict[str, Any]]:
        reach = self._DIAGONAL * dt
        jacobian = jax.lax.stop_gradient(jax.jacfwd(lambda y: field(t + dt / 2, y))(y))
        chord = inverse(jnp.eye(y.size) - reach * jacobian)

        def slope(offset: Array, base: Float[Array, " size"]) -> Float[Array, " size"]:
            def newton(_: Any, point: Array) -> Array:
                residual = base + reach * field(t + offset * dt, point) - point
                return point + times(chord, residual)

            # The room that an interval keeps for breakpoints makes steps of no length.
            change = jax.lax.fori_loop(0, self._NEWTON_STEPS, newton, y) - base
            return change / jnp.where(reach == 0, 1.0, reach)

        offsets = [self._DIAGONAL + sum(row) for row in ((), *self._ROWS[:-1])]
        return _loop_over_stages(slope, self._ROWS, offsets, dt, y), None, {}


def _loop_over_stages(
    slope: Callable[[Array, Array], Array],
    rows: tuple[Row, ...],
    offsets: list[float],
    dt: Any,
    y: Float[Array, " size"],
) -> Float[Array, " size"]:
    """Keep the partial sum of every later stage, the next one first, and add each slope to all."""
    count = len(rows)
    shares = [[row[stage] for row in rows[stage:]] + [0.0] * stage for stage in range(count)]

    def stage(sums: Array, numbers: tuple[Array, Array]) -> tuple[Array, None]:
        offset, share = numbers
        return jnp.roll(sums, -1, axis=0) + (dt * share)[:, None] * slope(offset, sums[0]), None

    sums = jnp.broadcast_to(y, (count + 1, y.size))
    table = (jnp.asarray(offsets), jnp.asarray(np.pad(shares, ((0, 0), (0, 1)))))
    return jax.lax.scan(stage, sums, table)[0][0]
