"""RODAS, an L-stable Rosenbrock method of order 4 with an embedded one of order 3.

    (I - g h f_y) k_i = g h f(t + c_i h, y + sum_j a_ij k_j) + g sum_j C_ij k_j + g d_i h^2 f_t

It takes one Jacobian a step and no Newton iteration, so it costs little more than an explicit
method on a small model, and nobody has to know whether the model is stiff. The last stage is both
the last correction and the error estimate.

Hairer and Wanner, "Solving Ordinary Differential Equations II", 1996, section IV.7.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support._arrays import Vector, frozen
from .._support._linear import inverse, times
from ._solvers import StatelessSolver

_GAMMA = 0.25
_OFFSETS = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


class Rosenbrock(StatelessSolver):
    def order(self, terms: Any) -> int:
        return 4

    def _advance(
        self, field: Callable[..., Vector], t: Any, dt: Any, y: Vector
    ) -> tuple[Vector, Vector, dict[str, Any]]:
        by_time, jacobian = jax.jacfwd(field, (0, 1))(t, y)
        matrix = jnp.eye(y.size) - _GAMMA * dt * jacobian
        inverted, count = inverse(frozen(matrix)), len(_OFFSETS)

        def stage(stages: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            offset, time_weight, point, coupling, place = row
            slope = field(t + offset * dt, y + times(stages, point)) + time_weight * dt * by_time
            right = _GAMMA * (dt * slope + times(stages, coupling))
            return jnp.where(place, _solved(matrix, inverted, right)[:, None], stages), None

        points, couplings = (
            np.array([np.pad(row, (0, count - len(row))) for row in rows])
            for rows in (_POINTS, _COUPLINGS)
        )
        places = np.eye(count, dtype=bool)
        table: Any = (np.array(_OFFSETS), np.array(_TIME_WEIGHTS), points, couplings, places)
        first = jnp.zeros((y.size, count))
        stages = jax.lax.scan(stage, first, table)[0]
        return y + times(stages, points[-1]) + stages[:, -1], stages[:, -1], {}


@jax.custom_jvp
def _solved(matrix: Array, inverted: Array, right: Vector) -> Vector:
    """`matrix^-1 right`, whose derivative does not pass through the elimination."""
    return _by_columns(inverted, right)


@_solved.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Vector, Vector]:
    (_, inverted, right), (of_matrix, _, of_right) = primals, tangents
    solution = _by_columns(inverted, right)
    return solution, _by_columns(inverted, of_right - _by_columns(of_matrix, solution))


def _by_columns(matrix: Array, vector: Vector) -> Vector:
    """Their product as a sum of columns, which XLA runs up to twice as fast as a reduction."""
    return reduce(jnp.add, (matrix[:, place] * vector[place] for place in range(len(vector))))
