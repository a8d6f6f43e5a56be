"""The tolerance of a constraint `g(z) <= 0` at one point, which adapts to the constraint's units.

    fall(r)   = min(|g'(z)| . r, g(z) - g(z - sign(g'(z)) r))    what a move within r takes off g
    relative  = max(fall(feasible * scale), feasible * slope)
    allowance = max(min(relative, feasible), fall(rounding * |z| + resolution * peak))

`slope` sums, over the scaled variables, the smaller of each one's two one-sided secants.
`feasible`, `rounding` and `resolution` are fields of `Tolerances`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._support._arrays import Vector, finite_or
from .._support._tolerances import tolerances
from ..transcription._scales import secants


def allowance(
    rows: Callable[[Vector], Vector], point: Vector, scale: Vector, peak: Vector
) -> Vector:
    """The tolerance of each of `rows`. `peak` is each variable's largest magnitude.

    It uses only values right beside the point, and the gentler of each variable's two sides. So
    neither a jump, a steep slope on one side, nor a huge value at another time can widen it.
    """
    limits = tolerances()
    values, sides = secants(rows, point, scale)
    if not values.size:
        return values
    gentle = jnp.sum(finite_or(jnp.fmin(sides[0], sides[1]), 0.0), axis=0)
    slopes = finite_or(jax.jacfwd(rows)(point), 0.0)

    def fall_within(reach: Vector) -> Vector:
        """How far a move within `reach` lowers each row: the lesser of predicted and actual."""
        moved = jnp.diagonal(jax.vmap(rows)(point - jnp.sign(slopes) * reach))
        return jnp.minimum(jnp.abs(slopes) @ reach, finite_or(values - moved, 0.0))

    reaches = [limits.feasible * scale, limits.rounding * jnp.abs(point) + limits.resolution * peak]
    relative, by_rounding = jax.vmap(fall_within)(jnp.stack(reaches))
    relative = jnp.maximum(relative, limits.feasible * gentle)
    return jnp.maximum(jnp.minimum(relative, limits.feasible), by_rounding)
