"""Find where functions of the time alone switch, and where they make narrow pulses.

Samples alone would alias a fast train. So each cell of time is bounded between its samples, and
is split for as long as the bounds leave room for something.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._internals._tracers import Tracer, untraced
from ..._support._arrays import by_precision, joined, take
from ..._support._fallback import or_do_without
from ...compiling._stage import LOOP, kernel
from ...tracing._code import enclose
from ...tracing.bounds._intervals import SAMPLES, SHARES, either, last_coefficient
from ...tracing.bounds._switching import strays
from .._function import Function, SmoothingMode

Times = Float[np.ndarray, " times"]
# Each function, with its inputs after the time.
Functions = Sequence[tuple[Function, Sequence[Any]]]

# A search's own steps find what is wider than one of so many cells. It is a prime, so that their
# edges seldom fall on a switch.
_FIRST_CELLS = 1021
_BATCH = 1024
_MOST_BREAKPOINTS = 2_000_000
# What the bounds only suspect is followed down to this share of the horizon.
_NARROWEST = 1e-9
# The breakpoints round a pulse close in on it by this factor.
_GRADING = 8
# Samples miss a curve if their last coefficient is this share of their range.
_ROUGH = 0.01
# Pulses that would take more breakpoints or cells are dense enough for step control to meet them.
_MOST_PULSE_BREAKPOINTS, _MOST_PULSE_CELLS = 512, 65_536


class _Inside(NamedTuple):
    """Whether a switch changes over each cell, or may. And each signal at the samples, and how
    far it may stray from them.
    """

    changes: Bool[Array, " cells"]
    may_change: Bool[Array, " cells"]
    values: Float[Array, "cells samples signals"]
    widths: Float[Array, "cells signals"]


def found_times(functions: Functions, first: float, last: float, near: float) -> Times:
    """The switches, each to far better than `near`, and breakpoints round each narrow pulse."""
    functions = [(f, rest) for f, rest in functions if f.counts.scheduled or f.has_signals]
    # Neither a scheduled switch nor a signal reads a traced number, so any value will do.
    functions = jax.tree.map(
        lambda leaf: np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, Tracer) else leaf,
        functions,
    )
    switches = pulses = np.zeros(0)
    with untraced(), np.errstate(all="ignore"):
        if any(function.counts.scheduled for function, _ in functions):
            edges = np.linspace(first - near, last + near, _FIRST_CELLS + 1)
            switches = _switch_times(functions, edges, near)
        if any(function.has_signals for function, _ in functions):
            inner = switches[(first < switches) & (switches < last)]
            edges = np.union1d(np.linspace(first, last, _FIRST_CELLS + 1), inner)
            pulses = _round_pulses(functions, edges, near)
    return np.union1d(switches, pulses)


def _switch_times(functions: Functions, edges: Times, near: float) -> Times:
    span, (begins, ends) = edges[-1] - edges[0], (edges[:-1], edges[1:])
    while begins.size:
        width = np.max(ends - begins)
        if begins.size > 8 * _MOST_BREAKPOINTS:
            names = " or ".join(f"`{f.name}`" for f, _ in functions if f.counts.scheduled)
            raise ValueError(f"{names} switches over {_MOST_BREAKPOINTS:,} times in the horizon.")
        inside = _inside(functions, begins, ends)
        if width < near / 8:
            return ends[inside.changes]
        kept = inside.changes | (inside.may_change & (width > _NARROWEST * span))
        parts = np.clip(_BATCH // max(np.sum(kept), 1), 4, 64)
        begins, ends = _split(begins[kept], ends[kept], parts)
    return begins


def _round_pulses(functions: Functions, edges: Times, near: float) -> Times:
    """At each width of cell, the ends of each run of cells that holds a part of a pulse."""
    begins, ends, levels, area = edges[:-1], edges[1:], [], 0.0
    narrowest = max(_NARROWEST * (edges[-1] - edges[0]), 4 * _GRADING * near)
    share = by_precision(1e-9, 1e-4)  # of a signal's area, that may go unseen in a cell
    while 0 < begins.size <= _MOST_PULSE_CELLS and np.max(ends - begins) > narrowest:
        # A switch may lie on a cell's edge, and is no pulse.
        inset = np.minimum(near, (ends - begins) / 2)
        inside, lengths = _inside(functions, begins + inset, ends - inset), (ends - begins)[:, None]
        area = np.fmax(area, np.nansum(lengths * np.min(np.abs(inside.values), axis=1), axis=0))
        kept = np.any(lengths * inside.widths > share * area, axis=1)
        # Bounds may suspect a smooth curve, as at 0 / 0. A true pulse shows in samples at last.
        misfit = np.abs(last_coefficient(inside.values))
        rough = np.where(misfit > _ROUGH * np.ptp(inside.values, axis=1), lengths * misfit, 0.0)
        levels.append((begins[kept], ends[kept], rough[kept]))
        begins, ends = _split(begins[kept], ends[kept], _GRADING)
    times = places = np.zeros(0)
    for begins, ends, rough in reversed(levels):  # only now is the whole area known
        places = np.union1d(places, ((begins + ends) / 2)[np.any(rough > share * area, axis=1)])
        kept = np.searchsorted(places, begins) < np.searchsorted(places, ends)
        times = np.union1d(times, np.setxor1d(begins[kept], ends[kept]))
    times = np.setdiff1d(times, edges[[0, -1]])
    return times if times.size <= _MOST_PULSE_BREAKPOINTS else times[:0]


def _split(begins: Times, ends: Times, parts: int) -> tuple[Times, Times]:
    edges = begins[:, None] + (ends - begins)[:, None] * np.linspace(0, 1, parts + 1)
    edges[:, -1] = ends
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _inside(functions: Functions, begins: Times, ends: Times) -> _Inside:
    size = -(-begins.size // _BATCH) * _BATCH
    batches = (np.resize(each, size).reshape(-1, _BATCH) for each in (begins, ends))
    found = [_look_inside(functions, *batch) for batch in zip(*batches, strict=True)]
    return take(jax.tree.map(lambda *each: np.concatenate(each), *found), slice(begins.size))


@kernel(LOOP)
def _look_inside(
    functions: Functions, begins: Float[Array, " cells"], ends: Float[Array, " cells"]
) -> _Inside:
    def at(t: Array) -> tuple[Array, Any, Array, Array]:
        modes, doubts, signals = [], [], []
        for function, rest in functions:
            modes.append(function.modes("scheduled", (t, *rest), SmoothingMode(as_written=True)))
            code, numbers = function.code, function.numbers
            assert code is not None and numbers is not None
            with or_do_without(f"bounds on `{function.name}` between its samples"):
                slots, operations = enclose(code, numbers, [t], rest), code.graph.operations
                doubts += [strays(slots(operations[i].outputs[0])) for i in code.roles.scheduled]
                results = [slots(s) for i in code.roles.signals for s in operations[i].outputs]
                signals += [each for each in results if each.is_real]
        values, widths = (
            joined(*(getattr(s, name) for s in signals)) for name in ("value", "width")
        )
        return jnp.nan_to_num(joined(*modes)), either(doubts), values, widths

    def cell(begin: Array, end: Array) -> _Inside:
        times = (begin + (end - begin) * np.array(SHARES)).at[-1].set(end)
        modes, doubts, values, widths = jax.vmap(at, axis_name=SAMPLES)(times)
        return _Inside(jnp.any(modes != modes[0]), doubts[0], values, jnp.max(widths, axis=0))

    return jax.vmap(cell)(begins, ends)
