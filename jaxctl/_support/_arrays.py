"""Small array and pytree helpers shared by every layer."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internals._tracers import Tracer

T = TypeVar("T")
Scalar = Float[Array, ""]
Vector = Float[Array, " size"]


def by_precision(double: float, single: float) -> float:
    """Pick a tolerance to match the width of JAX's default float."""
    return double if jax.config.read("jax_enable_x64") else single


def has_tracer(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, so that bookkeeping compiles nothing, and else `jax.numpy`."""
    return jnp if has_tracer(trees) else np


def known(value: Any, dtype: Any = None) -> Any:
    """A NumPy array that stands in for one of JAX's, since making it compiles nothing."""
    return np.asarray(value, dtype)


def on_host(tree: T) -> T:
    """The tree with JAX's arrays as NumPy's. Keys and tracers cannot convert, and stay."""

    def fetched(leaf: Any) -> Any:
        is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
        return np.asarray(leaf) if is_known and not is_key(leaf) else leaf

    return jax.tree.map(fetched, tree)


def frozen(tree: T) -> T:
    """`stop_gradient` on a pytree that may hold things other than arrays."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree
    )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`where` over two pytrees; `condition` lines up with their leading axes."""
    if isinstance(condition, bool | np.bool_ | np.ndarray) and not np.ndim(condition):
        return if_true if condition else if_false

    xp = namespace(condition, if_true, if_false)

    def pick(a: Array, b: Array) -> Array:
        spare = max(np.ndim(a), np.ndim(b)) - np.ndim(condition)
        lined_up = condition[..., *(None,) * spare] if spare and np.ndim(condition) else condition  # type: ignore
        return a if a is b else xp.where(lined_up, a, b)

    return jax.tree.map(pick, if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    if isinstance(index, Tracer):
        tree = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(*trees: T) -> T:
    """Join pytrees along their leading axis."""
    xp = namespace(trees)
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def positive_or(value: Float[Array, "*shape"], fallback: ArrayLike) -> Float[Array, "*shape"]:
    """`value` where it can serve as a scale, and `fallback` elsewhere."""
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


def finite_or(value: Float[Array, "*shape"], fallback: ArrayLike) -> Float[Array, "*shape"]:
    return jnp.where(jnp.isfinite(value), value, fallback)


def highest(values: Any, axis: Any = None, initial: float | None = None) -> Any:
    """`jnp.max` that keeps NaN, which XLA drops on a CPU once there are a few thousand numbers."""
    has_nan = jnp.any(jnp.isnan(values), axis)
    return jnp.where(has_nan, jnp.nan, jnp.max(values, axis, initial=initial))


def largest(values: Float[Array, "*shape"], axis: Any = None) -> Float[Array, "*rest"]:
    """The largest magnitude, and zero for an empty array."""
    return highest(jnp.abs(values), axis, 0.0)


def joined(*vectors: Any) -> Float[Array, " size"]:
    """Arrays end to end; there may be none."""
    parts = [jnp.ravel(vector) for vector in vectors if jnp.size(vector)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def picked(vector: Float[Array, " size"], places: list[int]) -> Float[Array, " places"]:
    """`vector[places]` by slices, which compile to less than a gather."""
    if places == list(range(vector.size)):
        return vector
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return joined(*(vector[run[0] : run[-1] + 1] for run in runs if run.size))


def as_key(seed: Any) -> PRNGKeyArray:
    dtype, shape = getattr(seed, "dtype", None), jnp.shape(seed) if hasattr(seed, "shape") else ()
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        return seed
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed)
    is_usual = jax.config.values["jax_default_prng_impl"] == "threefry2x32"
    if type(seed) is int and 0 <= seed < 2**31 and is_usual:
        return jax.random.wrap_key_data(known([0, seed], np.uint32))
    if isinstance(seed, int) or (
        dtype is not None and jnp.issubdtype(dtype, jnp.integer) and not shape
    ):
        return jax.random.key(seed)
    raise TypeError(f"`seed` must be one integer or one JAX key, not {seed!r}.")


def flattened(record: Any) -> Vector:
    """A record of arrays as one vector, in the order of its fields."""
    return joined(*jax.tree.leaves(record))


def unflattened(sizes: T, vector: Any) -> T:
    """The inverse of `flattened` along the last axis, given a record of the fields' sizes."""
    counts, structure = jax.tree.flatten(sizes)
    return structure.unflatten(jnp.split(vector, np.cumsum(counts)[:-1], axis=-1))


def total_size(sizes: Any) -> int:
    """The length of the vector that a record of these sizes makes."""
    return sum(jax.tree.leaves(sizes))
