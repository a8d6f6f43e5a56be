"""A loop whose length is an array, and which reverse-mode differentiation can still cross.

For y_{i+1} = step(i, y_i), the backward pass needs each y_i in reverse order. It recomputes them
from O(log n) checkpoints. See Griewank, "Achieving logarithmic growth of temporal and spatial
complexity in reverse automatic differentiation", 1992.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._internals._jaxprs import Body
from .._support._arrays import take

T = TypeVar("T")

# Checkpoints, or marks, fall at even strides. The state at mark m is kept in the slot numbered by
# the count of ones in m's binary digits. So the slots always hold each mark that results from
# clearing m's lowest ones, and going back costs only a logarithmic factor more.
_SLOTS = 9
_MOST_MARKS = 2 ** (_SLOTS - 1) - 1


def reversible_loop(step: Callable[[Any, T], T], count: Int[Array, ""], first: T) -> T:
    """`lax.fori_loop(0, count, step, first)`, recomputed from a few checkpoints going back."""
    body = Body.tracing(step, count, first)
    structure = jax.tree.structure(first)

    def closed_step(captured: list[Any], index: Any, carry: T) -> T:
        leaves = body._replace(consts=captured)(index, *jax.tree.leaves(carry))
        return jax.tree.unflatten(structure, leaves)

    return _loop((list(body.consts), first), closed_step, count)


def _stride(count: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.maximum(-(-count // _MOST_MARKS), 1)


def _run(
    step: Callable[[Any, T], T], begin: Any, end: Any, stride: Any, carry: T, slots: T
) -> tuple[T, T]:
    """The state at `end`, and the slots as the steps before it leave them."""

    def turn(index: Any, both: tuple[T, T]) -> tuple[T, T]:
        # A state between marks goes to the next slot, which holds nothing that is still needed.
        slot = jnp.bitwise_count(index // stride).astype(int) + (index % stride > 0)
        put = lambda stack, leaf: jax.lax.dynamic_update_index_in_dim(stack, leaf, slot, 0)  # noqa: E731
        return step(index, both[0]), jax.tree.map(put, both[1], both[0])

    return jax.lax.fori_loop(begin, end, turn, (carry, slots))


@eqx.filter_custom_vjp
def _loop(inputs: tuple[list[Any], T], step: Callable[..., T], count: Int[Array, ""]) -> T:
    return jax.lax.fori_loop(0, count, functools.partial(step, inputs[0]), inputs[1])


@_loop.def_fwd
def _forward(perturbed: Any, inputs: Any, step: Callable[..., Any], count: Any) -> tuple[Any, Any]:
    captured, first = inputs
    slots = jax.tree.map(lambda leaf: jnp.zeros((_SLOTS, *leaf.shape), leaf.dtype), first)
    return _run(functools.partial(step, captured), 0, count, _stride(count), first, slots)


@_loop.def_bwd
def _backward(
    slots: Any, cotangent: Any, perturbed: Any, inputs: Any, step: Callable[..., Any], count: Any
) -> Any:
    (captured, first), stride = inputs, _stride(count)
    varying, fixed = eqx.partition(captured, perturbed[0])

    def undo(done: Any, both: tuple[Any, Any]) -> tuple[Any, Any]:
        (cotangents, slots), index = both, count - 1 - done
        # The last mark on the way to both this step and the one just undone.
        mark = (index // stride) & (jnp.minimum(index + 1, count - 1) // stride)
        carry = take(slots, jnp.bitwise_count(mark))
        forward = functools.partial(step, captured)
        carry, slots = _run(forward, mark * stride, index, stride, carry, slots)

        def one_step(varying: Any, carry: Any) -> Any:
            return step(eqx.combine(varying, fixed), index, carry)

        to_captured, to_carry = eqx.filter_vjp(one_step, varying, carry)[1](cotangents[1])
        return (jax.tree.map(jnp.add, cotangents[0], to_captured), to_carry), slots

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter((varying, first), eqx.is_inexact_array))
    last = (zeros[0], eqx.combine(cotangent, zeros[1]))
    return eqx.filter(jax.lax.fori_loop(0, count, undo, (last, slots))[0], perturbed)
