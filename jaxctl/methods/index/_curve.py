"""A Hilbert curve `y` from the unit interval onto the unit box in `N` dimensions.

    |y(s) - y(t)| <= C |s - t|^(1 / N)

So a Lipschitz function on the box is Hoelder continuous along the curve.

Skilling, "Programming the Hilbert curve", 2004.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def curve_bits(dimension: int) -> int:
    """The finest curve whose nodes one float can tell apart, in bits per coordinate."""
    return jnp.finfo(jnp.result_type(float)).nmant // dimension


def curve_point(position: Float[Array, ""], dimension: int) -> Float[Array, " dimension"]:
    """The point at `position` on a curve that is denser near the faces of the box.

    Optima often lie on a bound, which a uniform curve almost never touches. The map `sin**2`
    squares a point's distance from a face, and raises Lipschitz constants by at most `pi / 2`.
    """
    return jnp.sin(jnp.pi / 2 * _along_polyline(position, dimension)) ** 2


def _along_polyline(position: Float[Array, ""], dimension: int) -> Float[Array, " dimension"]:
    if dimension == 1:
        return position[None]
    bits = curve_bits(dimension)
    segments = 2 ** (bits * dimension) - 1
    segment = jnp.clip(jnp.floor(position * segments), 0, segments - 1)
    ends = segment.astype(int) + jnp.arange(2)
    start, end = jax.vmap(lambda number: curve_node(number, dimension, bits))(ends)
    return (start + (position * segments - segment) * (end - start)) / (2**bits - 1)


def curve_node(number: Int[Array, ""], dimension: int, bits: int) -> Int[Array, " dimension"]:
    """The whole-number coordinates of a node, by Skilling's transposition algorithm."""
    gray = number ^ (number >> 1)
    levels, axes = jnp.arange(bits), jnp.arange(dimension)
    digits = (gray >> (levels * dimension + axes[::-1, None])) & 1
    transposed = jnp.sum(digits << levels, axis=1)

    def orient(level: Int[Array, ""], coordinates: list[Array]) -> list[Array]:
        """Reflect or exchange the finer bits to match the sub-box that this level chose."""
        coordinates, finer = list(coordinates), (1 << level) - 1
        for axis in reversed(range(dimension)):
            reflect = (coordinates[axis] >> level) & 1 == 1
            exchanged = jnp.where(reflect, 0, (coordinates[0] ^ coordinates[axis]) & finer)
            coordinates[axis] ^= exchanged
            coordinates[0] ^= jnp.where(reflect, finer, exchanged)
        return coordinates

    return jnp.stack(jax.lax.fori_loop(1, bits, orient, list(transposed)))
