"""Stepping across jumps ends, however short the span."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxctl.integration._events import Events, across_events


def test_a_span_of_a_few_rounding_errors_ends():
    def counting(unfinished, advance, first):
        """Its result is the count of turns, up to a limit."""
        turns, last = jax.lax.while_loop(
            lambda now: unfinished(now[1]) & (now[0] < 1000),
            lambda now: (now[0] + 1, advance(now[1])),
            (0, first),
        )
        return last._replace(y=turns)

    def turns(start, length, steps):
        events = Events(lambda s, y: jnp.zeros(1), lambda s, y, modes: jnp.ones(1))
        span = (start, start + length, length / steps)
        return across_events(lambda s, size, y, modes: y, events, counting, span, jnp.zeros(()))

    ulp = np.spacing(0.7)
    grid = np.meshgrid(0.7 + ulp * np.arange(2), ulp * np.arange(12), [1, 2, 3, 4, 6, 64])
    assert jax.vmap(turns)(*map(np.ravel, grid)).max() < 100
