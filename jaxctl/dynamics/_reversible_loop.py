"""A loop whose length is an array, and which reverse-mode differentiation can still cross."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Int

from .._arrays import take

T = TypeVar("T")

_CHECKPOINTS = 8


def reversible_loop(step: Callable[[Any, T], T], count: Int[Array, ""], first: T) -> T:
    """`lax.fori_loop(0, count, step, first)`, recomputed from a few checkpoints going back."""
    traced = jax.make_jaxpr(step)(count, first)
    structure = jax.tree.structure(first)

    def closed_step(captured: list[Any], index: Any, carry: T) -> T:
        leaves = eval_jaxpr(traced.jaxpr, captured, index, *jax.tree.leaves(carry))
        return jax.tree.unflatten(structure, leaves)

    return _loop((list(traced.consts), first), closed_step, count)


def _run(step: Callable[..., T], captured: list[Any], begin: Any, end: Any, carry: T) -> T:
    return jax.lax.fori_loop(begin, end, lambda index, carry: step(captured, index, carry), carry)


@eqx.filter_custom_vjp
def _loop(inputs: tuple[list[Any], T], step: Callable[..., T], count: Int[Array, ""]) -> T:
    return _run(step, inputs[0], 0, count, inputs[1])


@_loop.def_fwd
def _forward(perturbed: Any, inputs: Any, step: Callable[..., Any], count: Any) -> tuple[Any, Any]:
    captured, first = inputs
    stride = -(-count // _CHECKPOINTS)

    def stretch(carry: Any, begin: Any) -> tuple[Any, Any]:
        return _run(step, captured, begin, jnp.minimum(begin + stride, count), carry), carry

    return jax.lax.scan(stretch, first, stride * jnp.arange(_CHECKPOINTS))


@_loop.def_bwd
def _backward(
    checkpoints: Any,
    cotangent: Any,
    perturbed: Any,
    inputs: Any,
    step: Callable[..., Any],
    count: Any,
) -> Any:
    captured, first = inputs
    stride = -(-count // _CHECKPOINTS)
    varying, fixed = eqx.partition(captured, perturbed[0])

    def undo(done: Any, cotangents: tuple[Any, Any]) -> tuple[Any, Any]:
        index = count - 1 - done
        mark = index // stride
        carry = _run(step, captured, mark * stride, index, take(checkpoints, mark))

        def one_step(varying: Any, carry: Any) -> Any:
            return step(eqx.combine(varying, fixed), index, carry)

        to_captured, to_carry = eqx.filter_vjp(one_step, varying, carry)[1](cotangents[1])
        return jax.tree.map(jnp.add, cotangents[0], to_captured), to_carry

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter((varying, first), eqx.is_inexact_array))
    last = eqx.combine(cotangent, zeros[1])
    return eqx.filter(jax.lax.fori_loop(0, count, undo, (zeros[0], last)), perturbed)
