"""Find where functions of time alone switch, and where they have narrow pulses.

Sampling alone would alias a fast pulse train, so this is an interval branch and bound. A cell of
time of length `h` is subdivided while its bounds allow a switch, or while for some signal `s`

    h * width(s) > tolerance * integral of |s| dt,

where width(s) bounds how far `s` may deviate from the interpolant of its samples.

Reference: Moore, "Interval Analysis", 1966.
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

# The search's own integration steps find any feature wider than one of so many cells. The number is
# prime, so that the cells' edges seldom fall on a switch.
_FIRST_CELLS = 1021
_BATCH = 1024
_MOST_BREAKPOINTS = 2_000_000
# A feature that only the bounds suggest is pursued down to this fraction of the horizon.
_NARROWEST = 1e-9
# The spacing of the breakpoints shrinks towards a pulse by this factor.
_GRADING = 8
# A signal is unresolved if its last Chebyshev coefficient exceeds this fraction of its range.
_UNRESOLVED = 0.01
# Pulses that need more breakpoints or cells than this are dense enough for step control to find.
_MOST_PULSE_BREAKPOINTS = 512
_MOST_PULSE_CELLS = 65_536


class _CellReport(NamedTuple):
    """What the samples and bounds show in each cell.

    A switch `changes` between the samples, or `may_change` according to its bounds. Each signal has
    `values` at the samples, and may deviate from their interpolant by `widths`.
    """

    changes: Bool[Array, " cells"]
    may_change: Bool[Array, " cells"]
    values: Float[Array, "cells samples signals"]
    widths: Float[Array, "cells signals"]


def found_times(functions: Functions, first: float, last: float, near: float) -> Times:
    """The switching times, to well within `near`, and breakpoints round each narrow pulse."""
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
            pulses = _pulse_breakpoints(functions, edges, near)
    return np.union1d(switches, pulses)


def _switch_times(functions: Functions, edges: Times, near: float) -> Times:
    span, (begins, ends) = edges[-1] - edges[0], (edges[:-1], edges[1:])
    while begins.size:
        width = np.max(ends - begins)
        if begins.size > 8 * _MOST_BREAKPOINTS:
            names = " or ".join(f"`{f.name}`" for f, _ in functions if f.counts.scheduled)
            raise ValueError(f"{names} switches over {_MOST_BREAKPOINTS:,} times in the horizon.")
        report = _examined(functions, begins, ends)
        if width < near / 8:
            return ends[report.changes]
        kept = report.changes | (report.may_change & (width > _NARROWEST * span))
        parts = np.clip(_BATCH // max(np.sum(kept), 1), 4, 64)
        begins, ends = _split(begins[kept], ends[kept], parts)
    return begins


def _pulse_breakpoints(functions: Functions, edges: Times, near: float) -> Times:
    """Graded breakpoints: at each level, the ends of each run of cells that overlaps a pulse."""
    begins, ends, levels, area = edges[:-1], edges[1:], [], 0.0
    narrowest = max(_NARROWEST * (edges[-1] - edges[0]), 4 * _GRADING * near)
    # This fraction of a signal's area may be missed in one cell.
    tolerance = by_precision(1e-9, 1e-4)
    while 0 < begins.size <= _MOST_PULSE_CELLS and np.max(ends - begins) > narrowest:
        # The cell is inset, since a switch on its edge is not a pulse.
        inset = np.minimum(near, (ends - begins) / 2)
        report = _examined(functions, begins + inset, ends - inset)
        lengths = (ends - begins)[:, None]
        area = np.fmax(area, np.nansum(lengths * np.min(np.abs(report.values), axis=1), axis=0))
        kept = np.any(lengths * report.widths > tolerance * area, axis=1)
        # Bounds can be wide on a smooth curve, as at 0 / 0. A true pulse eventually shows in the
        # samples.
        misfit = np.abs(last_coefficient(report.values))
        errors = np.where(
            misfit > _UNRESOLVED * np.ptp(report.values, axis=1), lengths * misfit, 0.0
        )
        levels.append((begins[kept], ends[kept], errors[kept]))
        begins, ends = _split(begins[kept], ends[kept], _GRADING)
    times = places = np.zeros(0)
    for begins, ends, errors in reversed(levels):  # Only now is the whole area known.
        places = np.union1d(
            places, ((begins + ends) / 2)[np.any(errors > tolerance * area, axis=1)]
        )
        kept = np.searchsorted(places, begins) < np.searchsorted(places, ends)
        times = np.union1d(times, np.setxor1d(begins[kept], ends[kept]))
    times = np.setdiff1d(times, edges[[0, -1]])
    return times if times.size <= _MOST_PULSE_BREAKPOINTS else times[:0]


def _split(begins: Times, ends: Times, parts: int) -> tuple[Times, Times]:
    edges = begins[:, None] + (ends - begins)[:, None] * np.linspace(0, 1, parts + 1)
    edges[:, -1] = ends
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _examined(functions: Functions, begins: Times, ends: Times) -> _CellReport:
    size = -(-begins.size // _BATCH) * _BATCH
    batches = (np.resize(each, size).reshape(-1, _BATCH) for each in (begins, ends))
    found = [_examine_batch(functions, *batch) for batch in zip(*batches, strict=True)]
    return take(jax.tree.map(lambda *each: np.concatenate(each), *found), slice(begins.size))


@kernel(LOOP)
def _examine_batch(
    functions: Functions, begins: Float[Array, " cells"], ends: Float[Array, " cells"]
) -> _CellReport:
    def at(t: Array) -> tuple[Array, Any, Array, Array]:
        modes, may_switch, signals = [], [], []
        for function, rest in functions:
            modes.append(function.modes("scheduled", (t, *rest), SmoothingMode(as_written=True)))
            code, numbers = function.code, function.numbers
            assert code is not None and numbers is not None
            with or_do_without(f"bounds on `{function.name}` between its samples"):
                slots, operations = enclose(code, numbers, [t], rest), code.graph.operations
                may_switch += [
                    strays(slots(operations[i].outputs[0])) for i in code.roles.scheduled
                ]
                results = [slots(s) for i in code.roles.signals for s in operations[i].outputs]
                signals += [each for each in results if each.is_real]
        values, widths = (
            joined(*(getattr(s, name) for s in signals)) for name in ("value", "width")
        )
        return jnp.nan_to_num(joined(*modes)), either(may_switch), values, widths

    def cell(begin: Array, end: Array) -> _CellReport:
        times = (begin + (end - begin) * np.array(SHARES)).at[-1].set(end)
        modes, may_switch, values, widths = jax.vmap(at, axis_name=SAMPLES)(times)
        return _CellReport(
            jnp.any(modes != modes[0]), may_switch[0], values, jnp.max(widths, axis=0)
        )

    return jax.vmap(cell)(begins, ends)
