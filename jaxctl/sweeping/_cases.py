"""Check what varies from case to case: `cases` itself, and perhaps `seed` and `guess`."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..problems._numbers import as_numbers
from ..results._solution import Solution
from ..solving._plan import as_key


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(tree: Any) -> Any:
    """The arrays as NumPy's, which are cheap to slice. Keys have no such form."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)


def split_cases(cases: Any) -> tuple[Any, Any, int]:
    """The arrays of `cases`, its other leaves (such as functions), and the number of cases."""
    cases = jax.tree.map(_as_column, cases, is_leaf=_is_written_out)
    arrays, others = eqx.partition(cases, eqx.is_array_like)
    shapes = {
        f"cases{jax.tree_util.keystr(path)}": np.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(arrays)
    }
    lengths = {shape[0] if shape else 0 for shape in shapes.values()}
    if len(lengths) != 1 or 0 in lengths:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in list(shapes.items())[:8])
        raise ValueError(
            "`cases` must be an array, or a pytree of arrays, with one row for each of at least "
            f"one case, but {found or 'it holds no numbers'}. Stack the cases along a leading "
            "axis, and let `build` close over what they share."
        )
    return on_host(arrays), others, lengths.pop()


def _is_written_out(node: Any) -> bool:
    """Whether this is an array written as a list of numbers, or a list of such rows."""
    if type(node) is list and node and all(type(row) in (list, tuple) for row in node):
        return all(map(_is_written_out, node))
    return type(node) in (list, tuple, range) and all(
        isinstance(entry, numbers.Number | np.generic) for entry in node
    )


def _as_column(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) or not (_is_written_out(leaf) or hasattr(leaf, "__array__")):
        return leaf
    if isinstance(leaf, tuple) and not leaf:
        return leaf
    try:
        column = np.asarray(leaf)
    except ValueError:
        raise ValueError("`cases` holds a list whose rows differ in length.") from None
    if column.dtype.kind in "OSUMm":
        raise TypeError(f"`cases` must hold numbers, but has an array of dtype {column.dtype}.")
    return column


def split_settings(settings: dict[str, Any], count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `solve` that all cases share, and those with one row a case."""
    shared, varying = dict(settings), {}
    seed, guess = shared.pop("seed"), shared.pop("guess")
    seed = np.asarray(seed) if isinstance(seed, list | tuple | range) else seed
    is_raw_key = np.shape(seed) == (2,) and seed.dtype == jnp.uint32
    if np.ndim(seed) and not is_raw_key:
        _check_length("seed", len(seed), count)
        as_key(seed[0])
        varying["seed"] = seed
    else:
        shared["seed"] = as_key(seed)
    if isinstance(guess, Solution) and guess.violation.ndim:
        _check_length("guess", len(guess), count)
        varying["guess"] = guess
    elif guess is None or isinstance(guess, Solution) or callable(guess):
        shared["guess"] = guess
    else:
        shared["guess"] = as_numbers("guess", guess)
    return shared, on_host(varying)


def _check_length(name: str, length: int, count: int) -> None:
    if length != count:
        raise ValueError(
            f"`{name}` has {length} entries, but there are {count} cases. Give one for all the "
            "cases, or one for each."
        )
