"""Products, scans and maps over stacks of small dense blocks, which may end in padding."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import select
from .._support._devices import is_accelerator

T = TypeVar("T")

# On a CPU, the model is called at this many points at once, which fills the vector registers and
# still fits the cache.
GROUP_SIZE = 8
# Up to this inner dimension, a sum of products that XLA fuses is faster than a call of BLAS.
_MOST_FUSED = 12


class Block(NamedTuple):
    """The Jacobian of some rows, and the Hessian of their weighted sum. Linear rows have None."""

    jacobian: Float[Array, "*points rows inputs"]
    hessian: Float[Array, "*points inputs inputs"] | Any


def product(
    left: Float[Array, "*stack rows inner"], right: Float[Array, "*stack inner columns"]
) -> Float[Array, "*stack rows columns"]:
    if left.shape[-1] > _MOST_FUSED:
        # XLA would fold a transposition into the product, which then takes ten times as long.
        return jax.lax.optimization_barrier(left) @ right
    terms = (left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1]))
    return sum(terms, jnp.zeros((*left.shape[:-1], right.shape[-1])))


def group_shape(count: int, size: int = GROUP_SIZE) -> tuple[int, int]:
    """The number and size of the groups for `count` blocks. An accelerator uses one group."""
    size = count if is_accelerator() else min(count, size)
    return -(-count // size), size


def grouped(array: Array, size: int = GROUP_SIZE) -> Array:
    groups, size = group_shape(len(array), size)
    if groups * size > len(array):
        array = jnp.concatenate([array, jnp.repeat(array[-1:], groups * size - len(array), axis=0)])
    return array.reshape(groups, size, *array.shape[1:])


def ungrouped(array: Array, count: int) -> Array:
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])[:count]


def scan_used(
    advance: Callable[[T, Any], tuple[T, Any]],
    first: T,
    rows: Any,
    used: Any,
    reverse: bool = False,
) -> tuple[T, Any]:
    """`lax.scan` over the first `used` rows, or over all if that is None. The others give zeros.

    Meshes are padded so that they share compiled code, and this keeps the padding cheap. Reverse
    mode can differentiate it only if `used` is None.
    """
    if used is None:
        return jax.lax.scan(advance, first, rows, reverse=reverse)
    rows, step = jax.tree.map(jnp.asarray, rows), jax.jit(lambda *each: advance(*each))
    count = len(jax.tree.leaves(rows)[0])

    def turn(done: Array, loop: tuple[T, Any]) -> tuple[T, Any]:
        # An unsigned index spares the test for a negative one.
        place = (used - 1 - done if reverse else done).astype(np.uint32)
        row = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, place, 0, False), rows)
        (carry, results), put = step(loop[0], row), jax.lax.dynamic_update_index_in_dim
        return carry, jax.tree.map(lambda stack, leaf: put(stack, leaf, place, 0), loop[1], results)

    # Since `step` is jitted, the loop reuses the trace that finds its shapes.
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    shapes = step.eval_shape(first, like)[1]
    blank = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(used), used, turn, (first, blank))


def scan_groups(
    advance: Callable[[T, Any], tuple[T, Any]], first: T, rows: Any, used: Any, size: int = 1
) -> tuple[T, Any]:
    """`scan_used`, where `advance` takes and gives a group of rows at a time."""
    count = len(jax.tree.leaves(rows)[0])
    groups = None if used is None else -(-used // group_shape(count, size)[1])
    rows = jax.tree.map(lambda leaf: grouped(leaf, size), rows)
    last, results = scan_used(advance, first, rows, groups)
    return last, jax.tree.map(lambda leaf: ungrouped(leaf, count), results)


def each(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.vmap` over a group, which is moved to the last axis so that derivatives vectorise."""

    def mapped(*rows: Any) -> T:
        if len(jax.tree.leaves(rows)[0]) == 1:
            results = function(*jax.tree.map(lambda leaf: leaf[0], rows))
            return jax.tree.map(lambda leaf: leaf[None], results)
        results = jax.vmap(function, -1, -1)(*jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    return mapped


def map_used(function: Callable[..., T], rows: tuple[Any, ...], used: Any, size: int = 1) -> T:
    """`jax.vmap(function)(*rows)`. Past the first `used` rows, the results are zeros."""

    def of_group(_: None, group: tuple[Any, ...]) -> tuple[None, T]:
        places, results = group[0], each(function)(*group[1:])
        if used is None or places.size == 1:
            return None, results
        return None, _masked(places < used, results)

    places = jnp.arange(len(jax.tree.leaves(rows)[0]))
    return scan_groups(of_group, None, (places, *rows), used, size)[1]


def map_all(function: Callable[..., T], rows: tuple[Any, ...], used: Any) -> T:
    """A `map_used` that reverse mode can differentiate. It computes the padding too."""
    results, count = jax.vmap(function)(*rows), len(jax.tree.leaves(rows)[0])
    return results if used is None else _masked(jnp.arange(count) < used, results)


def _masked(is_used: Array, results: T) -> T:
    return select(is_used, results, jax.tree.map(jnp.zeros_like, results))
