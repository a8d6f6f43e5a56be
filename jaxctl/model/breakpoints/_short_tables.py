"""Warn where a function reads a table in time beyond its ends, which JAX does silently."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._internals._jaxprs import KNOWN_PACKAGES
from ..._internals._tracers import untraced
from ..._support._arrays import has_tracer
from ..._support._fallback import or_do_without
from ...compiling._parts import functions_in
from ...compiling._stage import ONCE, kernel
from ...tracing._graph import Graph
from .._dynamic import DynamicModel
from .._feature import Use
from .._function import Function
from ._look_ups import LookUps

Span = tuple[float, float]

_SAMPLES = 1024
# An overrun by this fraction of the horizon is only rounding error, or the final instant.
_NEGLIGIBLE = 1e-6
# Each pass locates a table's end more finely, by a factor of the number of samples.
_PASSES = 3


def warn_of_short_tables(model: DynamicModel, beyond: float = 0.0) -> bool:
    """Warn, and return whether it did. A receding horizon advances by as much as `beyond`."""
    has_warned = False
    is_checked = model.allows(Use.SIMULATION) and _has_known_times(model)
    for function, window, horizon in _windows(model, beyond) if is_checked else ():
        covered = None
        with or_do_without(f"a check of the tables in `{function.name}`"), untraced():
            covered = _covered(function, model, window, horizon)
        if covered is not None:
            has_warned = True
            warnings.warn(
                f"`{function.name}` reads a table in time that covers {covered} the horizon, which "
                f"runs from {horizon[0]:.6g} to {horizon[1]:.6g}. Beyond its ends it gives held, "
                "wrapped, extrapolated or NaN values. Lengthen the table, or if that is meant, say "
                "so with jnp.clip, `%`, or interp's `left` and `right`.",
                stacklevel=_callers_level(),
            )
    return has_warned


def has_unchecked_tables(model: DynamicModel) -> bool:
    """Whether there are look-ups in time that traced numbers keep from being checked."""
    if not model.allows(Use.SIMULATION):
        return False
    for function in functions_in((model.regimes, model.segments, model.ending)):
        graph, given = _graph_and_known_numbers(function, model)
        slots = [
            *range(graph.input_count - len(model.arguments.leaves), graph.input_count),
            *graph.runtime,
        ]
        is_traced = len(given) < len(slots) or not _has_known_times(model)
        if is_traced and LookUps(graph, slots).operations:
            return True
    return False


def _has_known_times(model: DynamicModel) -> bool:
    ranges = () if model.has_fixed_times else model.free_bounds
    return not has_tracer(model.start_time, [each.end for each in model.segments], ranges)


def _windows(model: DynamicModel, beyond: float) -> Iterator[tuple[Function, Span, Span]]:
    """Each function of time, the times at which it may be read, and the whole horizon."""
    ranges: Any = [np.zeros(0)] * 2 if model.has_fixed_times else model.free_bounds
    least, most = (model.start_time + model.edges(side) for side in ranges)
    # An unbounded range has no end to check.
    most = beyond + np.where(np.isfinite(most), most, least)
    horizon, margin = (least[0], most[-1]), _NEGLIGIBLE * (most[-1] - least[0])
    for index, regime in enumerate(model.regimes):
        begin, end = model.phases.edges_of(model, index)
        first, last = least[begin], most[end]
        yield from ((each, (first + margin, last - margin), horizon) for each in regime.functions)
    for place, segment in enumerate(model.segments, 1):
        functions = [*segment.junction.functions, *filter(None, [segment.junction.jump])]
        if place == len(model.segments) and model.boundary.reads_final_state:
            functions += model.ending.functions
        window = np.maximum([least[place] - margin, most[place] - margin], least[0] + margin)
        yield from ((each, (window[0], window[1]), horizon) for each in functions)


def _covered(function: Function, model: DynamicModel, window: Span, horizon: Span) -> str | None:
    """Describe the part of the `horizon` that the first table too short for `window` covers."""
    graph, given = _graph_and_known_numbers(function, model)
    if not LookUps(graph, given).operations:
        return None
    is_short = _overruns(graph, given, np.linspace(*window, _SAMPLES)).any(axis=0)
    if not is_short.any():
        return None

    def is_inside(times: np.ndarray) -> Any:
        return ~_overruns(graph, given, times)[:, np.argmax(is_short)]

    def end_between(inner: Any, outer: Any) -> float:
        for _ in range(_PASSES):
            finer = np.linspace(inner, outer, _SAMPLES)
            place = np.argmin(is_inside(finer))
            inner, outer = finer[max(place - 1, 0)], finer[place]
        return inner if abs(inner) > _NEGLIGIBLE * (horizon[1] - horizon[0]) else 0.0

    times = np.linspace(*horizon, _SAMPLES)
    inside = np.flatnonzero(is_inside(times))
    if not inside.size:
        return "none of"
    first, last = (
        end_between(times[place], times[np.clip(place + step, 0, _SAMPLES - 1)])
        for place, step in ((inside[0], -1), (inside[-1], 1))
    )
    return f"only t = {first:.6g} to {last:.6g} of"


def _graph_and_known_numbers(
    function: Function, model: DynamicModel
) -> tuple[Graph, dict[int, Any]]:
    """The function as it is written, and its known numbers and entries of `args` by their slots."""
    code, runtime, args = function.written, function.written_numbers, model.arguments.leaves
    assert code is not None and runtime is not None
    scalars, arrays = iter(runtime.scalars), iter(runtime.arrays)
    numbers = [next(scalars if is_packed else arrays) for is_packed in code.packed]
    pairs = [
        *enumerate(args, code.graph.input_count - len(args)),
        *zip(code.graph.runtime, numbers, strict=True),
    ]
    return code.graph, {s: each for s, each in pairs if isinstance(each, np.ndarray | np.generic)}


@kernel(ONCE)
def _overruns(
    graph: Graph, given: dict[int, Any], times: Float[Any, " times"]
) -> Bool[Array, "times look_ups"]:
    look_ups = LookUps(graph, given)
    return jax.vmap(lambda t: look_ups.overruns(given, t))(times)


def _callers_level() -> int:
    """The `stacklevel`, for this function's caller, of the nearest frame that is the user's."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in KNOWN_PACKAGES:
        level, frame = level + 1, frame.f_back
    return level
