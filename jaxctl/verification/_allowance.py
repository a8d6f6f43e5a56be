"""By how much a constraint may be exceeded at a point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._support._arrays import Vector, finite_or
from .._support._tolerances import tolerances
from ..transcription._scales import secants


def allowance(
    rows: Callable[[Vector], Vector], point: Vector, scale: Vector, peak: Vector
) -> Vector:
    """For each of `rows`, which must be `<= 0`. `peak` is each variable's largest magnitude.

    Only the rows' values right beside the point count, and of a variable's two sides the gentler.
    So no wall, steep flank or huge value at another time can widen the allowance.
    """
    limits = tolerances()
    values, sides = secants(rows, point, scale)
    if not values.size:
        return values
    gentle = jnp.sum(finite_or(jnp.fmin(sides[0], sides[1]), 0.0), axis=0)
    slopes = finite_or(jax.jacfwd(rows)(point), 0.0)

    def fall_within(reach: Vector) -> Vector:
        """What a move within `reach` would take off each row, by its slope and in fact."""
        moved = jnp.diagonal(jax.vmap(rows)(point - jnp.sign(slopes) * reach))
        return jnp.minimum(jnp.abs(slopes) @ reach, finite_or(values - moved, 0.0))

    reaches = [limits.feasible * scale, limits.rounding * jnp.abs(point) + limits.resolution * peak]
    relative, by_rounding = jax.vmap(fall_within)(jnp.stack(reaches))
    relative = jnp.maximum(relative, limits.feasible * gentle)
    return jnp.maximum(jnp.minimum(relative, limits.feasible), by_rounding)
