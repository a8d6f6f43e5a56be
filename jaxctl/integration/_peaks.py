"""The highest value of a path constraint between two samples, as a smooth function of both.

    peak = max of c(x(s)) over 0 <= s <= 1,

where x(s) is the cubic Hermite interpolant of the two samples. Nested grids find the maximiser, and
one Newton step s - c' / c'' gives it the derivatives of the implicit function theorem.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import Scalar, by_precision

Ends = Float[Array, "2 states"] | Sequence[Float[Array, " states"]]

# Each zoom samples this many even steps to each side, and then narrows to one step round the best.
_STEPS = 4


def between_samples(states: Ends, slopes: Ends, share: Any) -> Float[Array, "*shares states"]:
    """The cubic through two states, whose slopes are by the share of the way between them."""
    change = states[1] - states[0]
    early, late = slopes[0] - change, slopes[1] - change
    bend = share * (1 - share) * ((1 - share) * early - share * late)
    return (1 - share) * states[0] + share * states[1] + bend


def peak(height: Callable[[Scalar], Scalar]) -> Scalar:
    """The highest value from 0 to 1.

    Zooming finds the place. Derivatives pass through one Newton step from there, so that they
    include the place's own movement.
    """
    zooms, offsets = by_precision(18, 8), np.linspace(-1, 1, 2 * _STEPS + 1)

    def zoom(centre: Scalar, reach: Scalar) -> tuple[Scalar, None]:
        places = jnp.clip(centre + reach * offsets, 0.0, 1.0)
        return places[jnp.argmax(jax.lax.stop_gradient(jax.vmap(height)(places)))], None

    reaches = 0.5 / float(_STEPS) ** np.arange(zooms)
    place = jax.lax.scan(zoom, jnp.full((), 0.5, float), jnp.asarray(reaches))[0]

    def slope(at: Scalar) -> Scalar:
        return jax.jvp(height, (at,), (jnp.ones_like(at),))[1]

    rise, bend = jax.jvp(slope, (place,), (jnp.ones_like(place),))
    # Comparing values locates a smooth maximum to only half the digits.
    is_smooth_peak = (jnp.abs(rise) < -bend * reaches[-1] ** 0.5) & (place > 0) & (place < 1)
    bend = jax.lax.stop_gradient(jnp.where(is_smooth_peak, bend, -1.0))
    return height(place - jnp.where(is_smooth_peak, rise / bend, 0.0))
