"""The finite range in which a global method looks for each variable.

    value = offset + width * z,  0 <= z <= 1.

Finite bounds give the box directly. An infinite one is replaced by a distance over which the
problem's outputs change by about their own size, so the box does not depend on the units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " variables"]

_OCTAVES = 40


class Box(NamedTuple):
    """`offset + width * z` for `z` from 0 to 1."""

    offset: Vector
    width: Vector

    @classmethod
    def within(cls, lower: Vector, upper: Vector, reach: Vector | float) -> "Box":
        """The bounds, with an infinite one replaced by `reach` beyond the value nearest zero."""
        anchor = jnp.clip(0.0, lower, upper)
        low = jnp.where(jnp.isinf(lower), anchor - reach, lower)
        return cls(low, jnp.where(jnp.isinf(upper), anchor + reach, upper) - low)

    def scaled(self, value: Vector) -> Vector:
        return jnp.where(
            self.width > 0, (value - self.offset) / jnp.where(self.width > 0, self.width, 1), 0.5
        )


def hard_bounds(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The bounds on the scaled variables of `Box.within`."""
    return jnp.where(jnp.isinf(lower), lower, 0.0), jnp.where(jnp.isinf(upper), upper, 1.0)


def natural_reach(
    outputs: Callable[[Vector], tuple[Float[Array, " outputs"], Float[Array, " outputs"]]],
    lower: Vector,
    upper: Vector,
) -> Vector:
    """How far each unbounded variable must move to matter, whatever its units.

    `outputs` gives some values and their sizes. Each value has a distance at which it changes
    by its own size, and the reach is a few times the geometric mean of those distances.
    """
    rest = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, jnp.clip(0.0, lower, upper))
    distances = jnp.append(0.0, 2.0 ** jnp.arange(-_OCTAVES, _OCTAVES))

    def reach(direction: Vector) -> Float[Array, ""]:
        values, sizes = jax.vmap(lambda distance: outputs(rest + distance * direction))(distances)
        changed = ~(jnp.abs(values - values[0]) < sizes[0] / 2)
        counts = (sizes[0] > 0) & jnp.isfinite(sizes[0]) & changed[-1]
        octave = jnp.argmax(changed, axis=0) - _OCTAVES
        return 4 * 2.0 ** (jnp.sum(jnp.where(counts, octave, 0)) / jnp.maximum(jnp.sum(counts), 1))

    return jax.lax.map(reach, jnp.diag(jnp.where(jnp.isinf(upper), 1.0, -1.0)))
