"""Diffrax solvers that estimate their error, and share no formula with those of the search.

The explicit one is a Runge-Kutta pair of orders 5 and 4. The stiff one crosses a step `dt` in n =
1, ..., 6 linearly implicit Euler steps, and extrapolates the results to `h = 0`:

    (I - h f_y) (y_next - y) = h f(t, y) + h^2 f_t,    h = dt / n.

Hairer and Wanner, "Solving Ordinary Differential Equations II", 1996.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support._arrays import Vector, finite_or
from .._support._linear import inverse, times
from ..integration._integrator import Stepper
from ..integration._solvers import RungeKutta, StatelessSolver


class Embedded(StatelessSolver):
    """One of Diffrax's explicit pairs, with a loop over its stages that is quick to compile."""

    pair: Any

    def order(self, terms: Any) -> int:
        return self.pair().order(terms)

    def _advance(self, field: Callable[..., Vector], t: Any, dt: Any, y: Vector) -> tuple:
        tableau = self.pair.tableau
        count = len(tableau.b_sol)
        rows = np.array([np.pad(row, (0, count - len(row))) for row in [[], *tableau.a_lower]])

        def stage(slopes: Array, numbers: tuple[Any, Any, Any]) -> tuple[Array, None]:
            offset, row, place = numbers
            slope = field(t + offset * dt, y + dt * times(slopes, row))
            return jnp.where(place, slope[:, None], slopes), None

        table = (np.append(0, tableau.c), rows, np.eye(count, dtype=bool))
        slopes = jax.lax.scan(stage, jnp.zeros((y.size, count)), table)[0]
        ends = {"first": slopes[:, 0], "last": slopes[:, -1]}
        # These are copied, since JAX caches a long-lived NumPy array in the precision of its first
        # use.
        weights, of_error = np.array(tableau.b_sol), np.array(tableau.b_error)
        return y + dt * times(slopes, weights), dt * times(slopes, of_error), ends


class Extrapolated(StatelessSolver):
    """The linearly implicit Euler method, extrapolated (Hairer and Wanner, section IV.9)."""

    def order(self, terms: Any) -> int:
        return 6

    def _advance(self, field: Callable[..., Vector], t: Any, dt: Any, y: Vector) -> tuple:
        by_time, jacobian = (finite_or(each, 0.0) for each in jax.jacfwd(field, (0, 1))(t, y))
        counts = np.arange(1, self.order(None) + 1)

        def change_over(count: Array) -> Vector:
            size = dt / count
            matrix = inverse(jnp.eye(y.size) - size * jacobian)

            def step(index: Any, change: Vector) -> Vector:
                return change + size * times(
                    matrix, field(t + index * size, y + change) + size * by_time
                )

            return jax.lax.fori_loop(0, count, step, jnp.zeros_like(y))

        def weights(counts: np.ndarray) -> np.ndarray:
            return np.linalg.inv(np.vander(1 / counts, increasing=True))[0]

        changes = jax.lax.map(change_over, counts).T
        change = times(changes, weights(counts))
        # A stiff rate magnifies every error in the state, so the chord stands in for the slopes.
        ends = {"first": change / dt, "last": change / dt}
        return y + change, change - times(changes[:, 1:], weights(counts[1:])), ends


def checking_solver(stepper: Stepper) -> StatelessSolver:
    if stepper.is_implicit:
        return Extrapolated()
    used = stepper.solver
    is_tsit5 = isinstance(used, RungeKutta) and used.rows == RungeKutta.like(diffrax.Tsit5()).rows
    return Embedded(diffrax.Dopri5 if is_tsit5 else diffrax.Tsit5)
