"""Step across jumps in a vector field by ending a step on each.

On one branch the field is smooth, and its margins m(s, y) are positive. If a margin falls from m_0
to m_1 <= 0 over a step h, the step is tried again with the secant length h m_0 / (m_0 - m_1), until
it ends just past the jump. See Shampine and Thompson, "Event location for ordinary differential
equations", 2000.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._support._arrays import Scalar, Vector, by_precision, select

# Each jump takes at least this many secant steps. The later ones make its time's derivative exact.
_LEAST_SECANTS = 3
# One call may spend this many trial steps on jumps. Past that the state is sliding along a surface,
# and plain steps follow it to first order.
_MOST_TRIALS = 96


class Events(NamedTuple):
    """The branches that the field is on at `(s, y)`, and the margins to given branches' edges."""

    modes: Callable[[Any, PyTree], Vector]
    margins: Callable[[Any, PyTree, Vector], Vector]


class _Progress(NamedTuple):
    position: Scalar
    y: PyTree
    size: Scalar
    secants: Int[Array, ""]
    trials: Int[Array, ""]
    is_finished: Bool[Array, ""]


def across_events(
    step: Callable[[Any, Any, PyTree, Vector], PyTree],
    events: Events,
    loop: Callable[..., Any],
    span: tuple[Any, Any, Any],
    y: PyTree,
) -> PyTree:
    """Integrate over `span`, which is a start, an end and the longest step.

    `step(s, size, y, modes)` keeps to one branch of the field, so it is smooth. Derivatives pass
    through the secants that find each jump, and so include the jump's own movement.
    """
    start, end, longest = span
    overshoot = by_precision(1e-9, 1e-4) * longest

    def advance(progress: _Progress) -> _Progress:
        s, size, modes = (
            progress.position,
            progress.size,
            events.modes(progress.position, progress.y),
        )
        y = step(s, size, progress.y, modes)
        before, after = events.margins(s, progress.y, modes), events.margins(s + size, y, modes)
        falls = (after <= 0) & (after < before)
        share = jnp.min(jnp.where(falls, before / jnp.where(falls, before - after, 1.0), 1.0))
        crosses = jnp.any(events.modes(s + size, y) != modes) & jnp.any(falls) & (size > 0)
        is_on_jump = (progress.secants >= _LEAST_SECANTS) & ((1 - share) * size <= 2 * overshoot)
        taken = ~crosses | is_on_jump | (progress.trials >= _MOST_TRIALS)

        left = end - s - size
        following = jnp.where(left < longest + overshoot, left, longest)
        # To step back from just past the end could undo a jump there, which would then count twice.
        following -= jax.lax.stop_gradient(jnp.minimum(following, 0.0))
        is_finished = (progress.secants == 0) & (left <= overshoot / 4) | jnp.isnan(left)
        # Between two breakpoints that only rounding tells apart, a step may fail to move.
        is_finished |= (s + size == s) & (s + following == s)
        moved = _Progress(
            s + size, y, following, 0 * progress.secants, progress.trials, is_finished
        )
        shortened = progress._replace(
            size=jnp.maximum(share, 0.0) * size + overshoot / 2,
            secants=progress.secants + 1,
            trials=progress.trials + 1,
        )
        return select(taken, moved, shortened)

    zero, no = jnp.zeros((), int), jnp.zeros((), bool)
    first = _Progress(jnp.asarray(start, float), y, jnp.asarray(longest, float), zero, zero, no)
    return loop(lambda progress: ~progress.is_finished, advance, first).y
