"""A `while` loop that both modes of differentiation can cross.

It is two nested scans of fixed length, which are checkpointed and skip their work once it is done.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .._support._arrays import select

T = TypeVar("T")

# The loop has room for the square of this many iterations, and skips idle ones a block at a time.
_BLOCK = 72


@custom_vmap
def _anywhere(flag: Bool[Array, "*batch"]) -> Bool[Array, ""]:
    """`any`, over a `vmap` too, which would otherwise run both branches of a `cond`."""
    return jnp.any(flag)


@_anywhere.def_vmap
def _(size: int, is_batched: Any, flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag), False


def bounded_loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, whose floats are NaN if it needs more than `_BLOCK ** 2` iterations."""

    def unless_done(work: Callable[[T], T]) -> Callable[[T, None], tuple[T, None]]:
        @jax.checkpoint
        def turn(state: T, _: None) -> tuple[T, None]:
            is_needed = _anywhere(unfinished(jax.lax.stop_gradient(state)))
            return jax.lax.cond(is_needed, work, lambda state: state, state), None

        return turn

    step = unless_done(lambda state: select(unfinished(state), advance(state), state))
    block = unless_done(lambda state: jax.lax.scan(step, state, length=_BLOCK)[0])
    last = jax.lax.scan(block, first, length=_BLOCK)[0]
    spoilt = jnp.where(unfinished(last), jnp.nan, 1.0)
    return jax.tree.map(lambda leaf: leaf * spoilt if leaf.dtype.kind == "f" else leaf, last)
