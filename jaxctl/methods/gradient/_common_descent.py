"""The step that lowers the largest of several linear models.

    minimise over d    max_i (b_i + g_i' d) + |d|^2 / (2 length),    with z + d admissible

Fliege and Svaiter, "Steepest descent methods for multicriteria optimization", 2000.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import positive_or
from ...transcription._program import Point, Program

Rows = Float[Array, " rows"]

_MOST_EXCHANGES = 200
# The duality gap at which to stop, as a share of the decrease.
_GAP = 1e-2


class Descent(NamedTuple):
    """The point reached, each model's weight in the step, and its value there."""

    z: Point
    weights: Rows
    values: Rows


def common_descent(
    program: Program,
    z: Point,
    gradients: Float[Array, "rows variables"],
    offsets: Rows,
    used: Bool[Array, " rows"],
    length: Float[Array, ""],
) -> Descent:
    """Minimise `max(offsets + gradients @ move) + |move|**2 / (2 length)` over the used rows.

    The norm is the L2 one, and `z + move` keeps the bounds and resource limits. The solution is
    the projected step along a convex combination of the gradients, so this quadratic program is
    solved in its dual: weight passes from the lowest model to the highest until they agree.
    """

    def at(weights: Rows) -> Descent:
        moved = program.project(z - length * (weights @ gradients) / program.metric)
        return Descent(moved, weights, jnp.where(used, offsets + gradients @ (moved - z), 0.0))

    def unfinished(loop: tuple[Descent, Int[Array, ""]]) -> Bool[Array, ""]:
        now, count = loop
        mean = now.weights @ now.values
        gap = jnp.max(jnp.where(used, now.values, -jnp.inf)) - mean
        return (gap > _GAP * jnp.abs(mean)) & (count < _MOST_EXCHANGES)

    def exchange(loop: tuple[Descent, Int[Array, ""]]) -> tuple[Descent, Int[Array, ""]]:
        now, count = loop
        high = jnp.argmax(jnp.where(used, now.values, -jnp.inf))
        low = jnp.argmin(jnp.where(now.weights > 0, now.values, jnp.inf))
        shift = jnp.zeros_like(offsets).at[high].add(1).at[low].add(-1)
        # Variables held at a bound do not respond, which allows a longer exchange.
        is_free = (now.z > program.lower) & (now.z < program.upper)
        responses = length * (shift @ gradients) ** 2 / program.metric
        curvature = positive_or(responses @ jnp.where(is_free, 1.0, 1e-6), 1e-30)
        slope = shift @ now.values
        amount = jnp.minimum(slope / curvature, now.weights[low])
        later_slope = shift @ at(now.weights + amount * shift).values
        amount *= jnp.where(later_slope < 0, slope / (slope - later_slope), 1.0)
        return at(now.weights + amount * shift), count + 1

    first = used & (offsets == jnp.max(jnp.where(used, offsets, -jnp.inf)))
    weights = first.astype(offsets.dtype) / jnp.maximum(jnp.sum(first), 1)
    return jax.lax.while_loop(unfinished, exchange, (at(weights), jnp.zeros((), int)))[0]
