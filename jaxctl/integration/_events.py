"""Step across jumps in a vector field by ending a step on each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._support._arrays import Scalar, Vector, by_precision, select

# Secants aimed at each jump. The later ones make the derivative of its time exact.
_LEAST_AIMS = 3
# Trial steps that one call may spend on jumps. Past that the state is sliding along a surface,
# and plain steps follow it to first order.
_MOST_TRIALS = 96


class Events(NamedTuple):
    """The pieces that the field is on at `(s, y)`, and the margins to the ends of given pieces."""

    modes: Callable[[Any, PyTree], Vector]
    margins: Callable[[Any, PyTree, Vector], Vector]


class _Walk(NamedTuple):
    position: Scalar
    y: PyTree
    size: Scalar
    aims: Int[Array, ""]
    trials: Int[Array, ""]
    landed: Bool[Array, ""]


def across_events(
    step: Callable[[Any, Any, PyTree, Vector], PyTree],
    events: Events,
    loop: Callable[..., Any],
    span: tuple[Any, Any, Any],
    y: PyTree,
) -> PyTree:
    """Integrate over `span`, which is a start, an end and the longest step.

    `step(s, size, y, modes)` keeps to one piece of the field, so it is smooth. Derivatives pass
    through the secants that find each jump, and so include the jump's own movement.
    """
    start, end, longest = span
    overshoot = by_precision(1e-9, 1e-4) * longest

    def advance(walk: _Walk) -> _Walk:
        s, size, modes = walk.position, walk.size, events.modes(walk.position, walk.y)
        y = step(s, size, walk.y, modes)
        before, after = events.margins(s, walk.y, modes), events.margins(s + size, y, modes)
        falls = (after <= 0) & (after < before)
        share = jnp.min(jnp.where(falls, before / jnp.where(falls, before - after, 1.0), 1.0))
        crosses = jnp.any(events.modes(s + size, y) != modes) & jnp.any(falls) & (size > 0)
        is_on_it = (walk.aims >= _LEAST_AIMS) & ((1 - share) * size <= 2 * overshoot)
        taken = ~crosses | is_on_it | (walk.trials >= _MOST_TRIALS)

        left = end - s - size
        following = jnp.where(left < longest + overshoot, left, longest)
        # To step back from just past the end could undo a jump there, which would then count twice.
        following -= jax.lax.stop_gradient(jnp.minimum(following, 0.0))
        landed = (walk.aims == 0) & (left <= overshoot / 4) | jnp.isnan(left)
        # Between two breakpoints that only rounding tells apart, a step may fail to move.
        landed |= (s + size == s) & (s + following == s)
        moved = _Walk(s + size, y, following, 0 * walk.aims, walk.trials, landed)
        aimed = walk._replace(
            size=jnp.maximum(share, 0.0) * size + overshoot / 2,
            aims=walk.aims + 1,
            trials=walk.trials + 1,
        )
        return select(taken, moved, aimed)

    zero, no = jnp.zeros((), int), jnp.zeros((), bool)
    first = _Walk(jnp.asarray(start, float), y, jnp.asarray(longest, float), zero, zero, no)
    return loop(lambda walk: ~walk.landed, advance, first).y
