"""Find the times at which a problem's data jump or bend, from its switching functions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import has_tracer, joined, namespace
from .._internals._tracers import Tracer, untraced
from ..compiling._stage import LOOP, kernel
from ._function import Function, Reading
from ._model import Schedule
from ._numbers import Numbers

Times = Float[np.ndarray, " times"]

# A prime, so that the first cells do not fall in step with periodic data.
_FIRST_CELLS = 1021
_BATCH = 1024
_MOST_BREAKPOINTS = 2_000_000
# A switching function that only nears zero is followed down to this share of the horizon.
_NARROWEST_DIP = 1e-9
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
    found = _switch_times([each for each in functions if each[0].counts.scheduled], first, last)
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


def _switch_times(functions: list[Any], first: float, last: float) -> Times:
    if not functions:
        return np.zeros(0)
    # A scheduled switch reads no traced number, so any value will do for those.
    functions = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, Tracer) else leaf,
        functions,
    )
    cells, near = _FIRST_CELLS, time_resolution(first, last)
    with untraced():
        while True:
            found = _narrowed(functions, np.linspace(first - near, last + near, cells + 1), near)
            if 2 * found.size < cells:  # else some cells may hold a switch and its return
                return found
            cells = 4 * found.size + 1


def _narrowed(functions: list[Any], edges: Times, near: float) -> Times:
    """Split each cell that holds a switch, or may, until it is far narrower than `near`."""
    span, (begins, ends) = edges[-1] - edges[0], (edges[:-1], edges[1:])
    while begins.size:
        width = np.max(ends - begins)
        if begins.size > 8 * _MOST_BREAKPOINTS:
            names = " or ".join(f"`{function.name}`" for function, _ in functions)
            raise ValueError(f"{names} switches over {_MOST_BREAKPOINTS:,} times in the horizon.")
        size = -(-begins.size // _BATCH) * _BATCH
        batches = (np.resize(each, size).reshape(-1, _BATCH) for each in (begins, ends))
        flags = [_look_inside(functions, *batch) for batch in zip(*batches, strict=True)]
        changes, dips = np.concatenate(flags, axis=1)[:, : begins.size]
        if width < near / 8:
            return ends[changes]
        kept = changes | (dips & (width > _NARROWEST_DIP * span))
        shares = np.linspace(0, 1, np.clip(_BATCH // max(np.sum(kept), 1), 4, 64) + 1)
        inside = begins[kept, None] + (ends - begins)[kept, None] * shares
        inside[:, -1] = ends[kept]
        begins, ends = inside[:, :-1].ravel(), inside[:, 1:].ravel()
    return begins


@kernel(LOOP)
def _look_inside(
    functions: list[Any], begins: Float[Array, " cells"], ends: Float[Array, " cells"]
) -> Bool[Array, "2 cells"]:
    """Whether a mode changes over each cell, and whether a margin could dip to zero within it."""
    reading = Reading(as_written=True)

    def one(begin: Array, end: Array) -> Array:
        times, changes, margins = jnp.stack([begin, (begin + end) / 2, end]), False, []
        for function, rest in functions:

            def modes_at(t: Array, function: Function = function, rest: Any = rest) -> Array:
                return jnp.nan_to_num(function.modes("scheduled", (t, *rest), reading))

            modes = jax.vmap(modes_at)(times)
            changes |= jnp.any(modes != modes[0])
            at = jax.vmap(
                lambda t, f=function, r=rest, m=modes[0]: f.margins(
                    "scheduled", (t, *r), reading, m
                )
            )
            margins.append(lowest_if_convex(*at(times)))
        return jnp.stack([changes, jnp.any(joined(*margins) < 0)])

    return jax.vmap(one, out_axes=1)(begins, ends)


def lowest_if_convex(first: Array, middle: Array, last: Array) -> Array:
    """How low a convex function could fall between three evenly spaced values."""
    return jnp.minimum(jnp.minimum(first, last), 2 * middle - jnp.maximum(first, last))
