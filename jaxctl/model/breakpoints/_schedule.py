"""The times of a problem's jumps, kinks and pulses: the stated ones, and those that are found."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._internals._tracers import Tracer
from ..._support._arrays import frozen, has_tracer, namespace
from ...problems._numbers import Numbers
from .._function import Function
from .._timeline import Jumps, Schedule, coincidence, time_resolution
from ._scanning import found_times
from ._timing import jumps_of

Times = Float[np.ndarray, " times"]

_LEVELS = 24
# `Schedule.crowding` fixes shapes in compiled code. Up to so many breakpoints are counted as
# coincident, so that they can move without a recompilation.
_FEW = 4


def schedule_of(
    functions: Sequence[tuple[Function, Sequence[Any]]],
    stated: Numbers,
    span: tuple[Any, Any],
    is_fixed: bool,
) -> Schedule:
    """The `stated` breakpoints, and those of `functions`, which come with inputs after `t`."""
    is_known, jumps = not has_tracer(span), None
    if not is_known or np.isfinite(span[1]):
        jumps = jumps_of(functions, *span, time_resolution(*span))
        if jumps is None and has_tracer(span, stated) and stated.size:
            jumps = Jumps(np.zeros(0), np.zeros(0, bool))  # type: ignore[arg-type]
    if not (is_known and np.isfinite(span[1])):
        return Schedule(namespace(stated).sort(stated), (stated.size,) * _LEVELS, False, jumps)
    first, last = map(float, span)
    found = found_times(functions, first, last, time_resolution(first, last))
    if isinstance(stated, Tracer):
        crowding = tuple(count + stated.size for count in _crowding(found, last - first))
        # A stated time that coincides with a known switch cannot move it, so it has no derivative.
        is_found = jnp.abs(stated[:, None] - found) <= coincidence(first, last)
        stated = jnp.where(jnp.any(is_found, axis=1), frozen(stated), stated)
        return Schedule(jnp.sort(jnp.append(found, stated)), crowding, False, jumps)
    times, near = np.sort(np.append(found, stated)), coincidence(first, last)
    # A breakpoint at either end is kept, since there too each side must be evaluated separately.
    times = times[(np.diff(times, prepend=-np.inf) > near) & (first <= times + near)]
    times = times[times <= last + near]
    inner = times[(first + near < times) & (times < last - near)]
    return Schedule(times, _crowding(inner, last - first), is_fixed, jumps)


def _crowding(times: Times, length: float) -> tuple[int, ...]:
    """For each level `k`, the most `times` within any window of `length / 2**k`."""
    if times.size <= _FEW:
        return (times.size,) * _LEVELS
    counts = [
        np.max(np.searchsorted(times, times + length / 2**level) - np.arange(times.size), initial=0)
        for level in range(_LEVELS)
    ]
    return tuple(map(int, counts))
