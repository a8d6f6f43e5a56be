"""The times at which a problem's data jump, bend or pulse: the stated ones, and those found."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import has_tracer, namespace
from .._internals._tracers import Tracer
from ._function import Function
from ._model import Schedule
from ._numbers import Numbers
from ._scanning import found_times

Times = Float[np.ndarray, " times"]

_LEVELS = 24
# Crowding shapes compiled code. So few breakpoints count as together, and may then move freely.
_FEW = 4


def time_resolution(first: Any, last: Any) -> Any:
    """A breakpoint is known to far better than this, and times this near it count as on it."""
    xp = namespace(first, last)
    return 64 * float(jnp.finfo(float).eps) * xp.maximum(xp.abs(first), xp.abs(last))


def schedule_of(
    functions: Sequence[tuple[Function, Sequence[Any]]],
    stated: Numbers,
    span: tuple[Any, Any],
    is_fixed: bool,
) -> Schedule:
    """The `stated` breakpoints, and those of `functions`, which come with inputs after `t`."""
    if has_tracer(span) or not np.isfinite(span[1]):
        return Schedule(namespace(stated).sort(stated), (stated.size,) * _LEVELS, False)
    first, last = map(float, span)
    found = found_times(functions, first, last, time_resolution(first, last))
    if isinstance(stated, Tracer):
        crowding = tuple(count + stated.size for count in _crowding(found, last - first))
        return Schedule(jnp.sort(jnp.append(found, stated)), crowding, False)
    times, near = np.sort(np.append(found, stated)), 4 * time_resolution(first, last)
    # One at either end is kept, since there too each side must be evaluated on its own.
    times = times[(np.diff(times, prepend=-np.inf) > near) & (first <= times + near)]
    times = times[times <= last + near]
    inner = times[(first + near < times) & (times < last - near)]
    return Schedule(times, _crowding(inner, last - first), is_fixed)


def _crowding(times: Times, length: float) -> tuple[int, ...]:
    if times.size <= _FEW:
        return (times.size,) * _LEVELS
    counts = [
        np.max(np.searchsorted(times, times + length / 2**level) - np.arange(times.size), initial=0)
        for level in range(_LEVELS)
    ]
    return tuple(map(int, counts))
