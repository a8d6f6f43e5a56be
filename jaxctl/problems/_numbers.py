"""Turn what users write as numbers into checked arrays."""

import datetime
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._internals._tracers import Tracer

# Concrete numbers stay in NumPy, so that they can still be inspected under `jit`.
Numbers = Float[Any, "..."]
Bounds = tuple[Numbers, Numbers]

# Other solvers spell infinity as 1e19 or 1e20.
_AS_GOOD_AS_INFINITE = 1e19


def as_numbers(name: str, value: Any) -> Numbers:
    """A float array with no NaN. Tracers pass unchecked; the solve's status covers them."""
    leaves = jax.tree.leaves(value, is_leaf=lambda leaf: leaf is None or isinstance(leaf, Free))
    if any(isinstance(leaf, Free) for leaf in leaves):
        raise TypeError(
            f"`{name}` cannot hold Free. Put Free in `args`, `horizon` or `period`; for a free "
            "initial state, make `x0` a function of `args`."
        )
    check_no_clock_time(name, *leaves)
    try:
        if any(leaf is None or isinstance(leaf, str) or np.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError
        if any(isinstance(leaf, Tracer) for leaf in leaves):
            return jnp.asarray(value, float)
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a real number or a rectangular array of them, not {value!r}."
        ) from None
    if np.isnan(numbers).any():
        raise ValueError(f"`{name}` contains NaN: {numbers}. Give a number in every place.")
    return numbers


def check_no_clock_time(name: str, *values: Any) -> None:
    """Refuse dates and durations, which NumPy would turn into counts of their storage unit."""
    for value in values:
        kind = getattr(getattr(value, "dtype", None), "kind", "O")
        if kind == "O" and hasattr(value, "__array__") and not isinstance(value, jax.Array):
            value = np.asarray(value)  # Some pandas containers have no dtype, or one of their own.
            kind = value.dtype.kind
            check_no_clock_time(name, *(e for e in value.flat if kind == "O" and not np.ndim(e)))
        if kind in "mM" or isinstance(value, datetime.timedelta | datetime.date | datetime.time):
            raise TypeError(
                f"`{name}` must be plain numbers in your model's unit of time, not a timedelta or "
                f"datetime ({getattr(value, 'dtype', type(value).__name__)}). Convert it: for "
                "hours, write duration / np.timedelta64(1, 'h'), or (date - start) / "
                "np.timedelta64(1, 'h')."
            )


def as_vector(name: str, value: Any) -> Numbers:
    """A finite, non-empty 1-D array; a scalar is a vector of one."""
    numbers = as_numbers(name, value)
    if numbers.ndim > 1 or numbers.size == 0:
        raise ValueError(f"`{name}` must be a non-empty 1-D array, but has shape {numbers.shape}.")
    if isinstance(numbers, np.ndarray) and np.isinf(numbers).any():
        raise ValueError(f"`{name}` must be finite, not {numbers}.")
    return numbers.reshape(-1)


def as_range(name: str, lower: Any, upper: Any) -> Bounds:
    """Two arrays of one shape, with `lower <= upper`."""
    lower, upper = as_numbers(name, lower), as_numbers(name, upper)
    if lower.shape != upper.shape and lower.ndim and upper.ndim:
        raise ValueError(
            f"`{name}`: lower has shape {lower.shape} but upper has shape {upper.shape}. "
            "Give both the same length."
        )
    if not (isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)):
        lower, upper = jnp.broadcast_arrays(lower, upper)
        return lower, upper
    lower, upper = (
        np.where(np.abs(side) >= _AS_GOOD_AS_INFINITE, np.copysign(np.inf, side), side)
        for side in np.broadcast_arrays(lower, upper)
    )
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"`{name}` is reversed or empty: lower {lower} is not below upper {upper}. "
            "Write (lower, upper), with all the lower bounds first."
        )
    return lower, upper


def as_bounds(name: str, bounds: Any, size: int | None = None) -> Bounds:
    """A `(lower, upper)` pair of vectors; scalars are repeated to `size`, if that is known."""
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a pair (lower, upper), not {bounds!r}.") from None
    if lower is None or upper is None:
        raise TypeError(f"`{name}` holds None. Write -jnp.inf or jnp.inf for a missing bound.")
    lower, upper = as_range(name, lower, upper)
    if lower.ndim == 0:
        return lower.repeat(size or 1), upper.repeat(size or 1)
    if lower.ndim > 1 or lower.size == 0 or size not in (None, lower.size):
        wanted = "a non-empty 1-D array" if size is None else f"shape ({size},)"
        raise ValueError(f"`{name}` has shape {lower.shape} on each side, but needs {wanted}.")
    return lower, upper


def warn_if_ambiguous(name: str, bounds: Any) -> None:
    """Warn if `bounds` could be SciPy's `[(lower, upper), ...]` as well as `[lowers, uppers]`."""
    if type(bounds) is not list or [type(row) for row in bounds] != [tuple, tuple]:
        return
    if not all(len(row) == 2 and all(map(np.isscalar, row)) for row in bounds):
        return
    (a, b), (c, d) = bounds
    if a <= b and c <= d and a <= c and b <= d and b != c:
        warnings.warn(
            f"`{name}` {bounds} is read as (lower, upper), so the ranges are {[(a, c), (b, d)]}. "
            f"For a range in each tuple, as in SciPy, write ({[a, c]}, {[b, d]}). To keep this "
            f"reading without the warning, write ({[a, b]}, {[c, d]}).",
            stacklevel=6,
        )


def may_be_unbounded(*sides: Any) -> bool:
    return any(isinstance(side, Tracer) or np.isinf(side).any() for side in sides)


class Free(eqx.Module):
    """A decision variable between `lower` and `upper`.

    Use it as a time or a duration, or as a leaf of `args`, where it may be an array. One object
    given both as a time and in `args` is one variable. Other repeats in `args` are independent.
    """

    lower: Numbers
    upper: Numbers

    def __init__(self, lower: Any, upper: Any):
        self.lower, self.upper = as_range("Free", lower, upper)


def as_duration(name: str, value: Any) -> Numbers | Free:
    """A positive scalar, or a `Free` one."""
    duration = value if isinstance(value, Free) else as_numbers(name, value)
    least = duration.lower if isinstance(duration, Free) else duration
    if least.ndim:
        raise ValueError(
            f"`{name}` must be one number, but has shape {least.shape}. It is a length of "
            "time; to let it vary, write Free(lower, upper)."
        )
    if isinstance(least, np.ndarray) and not 0 < least < np.inf:
        raise ValueError(f"`{name}` must be positive and finite, but can be as low as {least}.")
    return duration


def as_scalar(name: str, value: Any) -> Numbers:
    number = as_numbers(name, value)
    if number.ndim or (isinstance(number, np.ndarray) and np.isinf(number)):
        raise ValueError(f"`{name}` must be one finite number, not {value!r}.")
    return number


def as_optional_limit(name: str, value: Any) -> Numbers | None:
    limit = None if value is None else as_numbers(name, value)
    if limit is not None and (limit.ndim or (isinstance(limit, np.ndarray) and limit < 0)):
        raise ValueError(f"`{name}` must be one number that is not negative, not {limit}.")
    return limit
