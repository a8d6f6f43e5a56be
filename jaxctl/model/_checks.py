"""Constraints as verification reports them: how far each is exceeded, and how far it may be."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._support._arrays import Vector
from .._support._tolerances import tolerances


class Checks(NamedTuple):
    """Constraints side by side: by how much each is exceeded, may be exceeded, and when."""

    excess: Vector
    allowed: Vector
    time: Vector


def timeless(excess: Vector, allowed: Any) -> Checks:
    return Checks(excess, jnp.broadcast_to(allowed, excess.shape), jnp.full_like(excess, jnp.nan))


# The labels of some checks, and those checks.
Group = tuple[list[str], Checks]


def linear_allowance(scale: Vector) -> Vector:
    """How far a variable may pass a limit that is of about its own `scale`."""
    limits = tolerances()
    return jnp.maximum(limits.feasible * jnp.minimum(scale, 1.0), limits.rounding * scale)
