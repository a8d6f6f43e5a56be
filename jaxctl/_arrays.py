"""Small array and pytree helpers shared by every layer."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

T = TypeVar("T")


def by_precision(double: float, single: float) -> float:
    """Pick a tolerance to match the width of JAX's default float."""
    return double if jnp.result_type(float) == jnp.float64 else single


def is_traced(*trees: Any) -> bool:
    """Whether we are under `jit`, or any leaf is under `vmap` or `grad`."""
    leaves = [jax.lax.iota(jnp.int32, 1), *jax.tree.leaves(trees)]
    return any(isinstance(leaf, Tracer) for leaf in leaves)


def frozen(tree: T) -> T:
    """`stop_gradient` on a pytree that may hold things other than arrays."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree
    )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees; `condition` lines up with their leading axes."""

    def pick(a: Array, b: Array) -> Array:
        spare = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * spare), a, b)

    return jax.tree.map(pick, if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(*trees: T) -> T:
    """Join pytrees along their leading axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def positive_or(value: Float[Array, "*shape"], fallback: ArrayLike) -> Float[Array, "*shape"]:
    """`value` where it can serve as a scale, and `fallback` elsewhere."""
    return jnp.where(jnp.isfinite(value) & (value > 0), value, fallback)


def largest(values: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The largest magnitude, and zero for an empty array."""
    return jnp.max(jnp.abs(values), initial=0.0)
