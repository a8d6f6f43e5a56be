"""The `cases` of a sweep or of a RobustProblem, checked."""

import datetime
import numbers
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import errors

from .._internals._tracers import Tracer
from .._support._arrays import is_key
from ._numbers import check_no_clock_time

# Dates and durations are included, so that a list of them is refused just as an array is.
_ENTRIES = (numbers.Number, np.generic, datetime.timedelta, datetime.date)
# What `build` raises if it treats a traced case as a Python number.
NEEDS_A_VALUE = (
    errors.ConcretizationTypeError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)
NOT_TRACEABLE = (
    "`build` is traced once for all the cases, so it cannot pass a case to NumPy, `math`, "
    "float(), int() or a Python `if`. Use jax.numpy, such as jnp.where."
)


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
    return (
        jax.tree.map(
            lambda leaf: leaf if is_key(leaf) or isinstance(leaf, Tracer) else np.asarray(leaf),
            arrays,
        ),
        others,
        lengths.pop(),
    )


def _is_written_out(node: Any) -> bool:
    """Whether this is an array written as a list of numbers, or a list of such rows."""
    if type(node) is list and node and all(type(row) in (list, tuple) for row in node):
        return all(map(_is_written_out, node))
    return type(node) in (list, tuple, range) and all(isinstance(entry, _ENTRIES) for entry in node)


def _as_column(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) or not (_is_written_out(leaf) or hasattr(leaf, "__array__")):
        return leaf
    if isinstance(leaf, tuple) and not leaf:
        return leaf
    try:
        column = np.asarray(leaf)
    except ValueError:
        raise ValueError("`cases` holds a list whose rows differ in length.") from None
    check_no_clock_time("cases", column)
    if column.dtype.kind in "OSU":
        raise TypeError(f"`cases` must hold numbers, but has an array of dtype {column.dtype}.")
    return column
