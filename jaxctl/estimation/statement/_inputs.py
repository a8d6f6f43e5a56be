"""What was applied during a run, as a Signal."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._support._arrays import on_host
from ...closed_loop._policy import Policy
from ...controls._signal import Signal
from ...model._dynamic import DynamicModel
from ...problems._layout import Layout
from ...problems._numbers import as_numbers
from ...request._given_control import control_signal
from ...request._guess import check_single
from ...results._solution import Solution

_HOLDS = ("previous", "linear")


def check_hold(hold: Any) -> None:
    if hold not in _HOLDS:
        raise ValueError(f'`hold` must be "previous" or "linear", not {hold!r}.')


def as_control(given: Any, hold: str, start: float) -> Any:
    """None, a Signal, or a function of time."""
    check_hold(hold)
    if isinstance(given, Policy):
        raise TypeError(
            "`control` must be what the plant received, and a Policy's depends on the model. Give "
            "the recorded inputs as (times, values)."
        )
    if isinstance(given, Solution):
        check_single("control", given)
        if given.control is None:
            raise TypeError("`control` is the Solution of a StaticProblem, which has no control.")
        return on_host(given.control)
    if given is None or callable(given):
        return on_host(given)
    if isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]):
        return _recorded(given[0], given[1], hold, start)
    layout = Layout.like("u", "control", given)
    return _named(np.array([start, start + 1]), layout.pack("control", given)[None, None], layout)


def bounds_for(control: Any, start: float) -> Any:
    """`control_bounds` that bound nothing, and have the control's names and shapes."""
    if control is None:
        return None
    value = control(np.asarray(start))
    if not isinstance(value, Mapping) and not np.size(value):
        return None
    layout = Layout.like("u", "control", value)
    sides = [layout.unpack(np.full(layout.size, side)) for side in (-np.inf, np.inf)]
    return {k: (sides[0][k], sides[1][k]) for k in layout.names} if layout.names else tuple(sides)


def signal_of(control: Any, model: DynamicModel) -> Signal:
    """The control as polynomials that need no clipping."""
    if not model.control_count:
        return Signal._unbounded(model.start_time + np.arange(2.0), np.zeros((1, 1, 0)))
    # Only a curved piece can overshoot its bounds.
    if (
        isinstance(control, Signal)
        and control.coefficients.shape[1] <= 2
        and not control.is_periodic
    ):
        return control
    signal, is_resolved = control_signal(model, control, np.zeros(model.free_count))  # type: ignore[arg-type]
    if not is_resolved:
        raise ValueError(
            "`control` jumps or bends too often to be followed as a function. Give it as "
            "(times, values)."
        )
    return signal


def _recorded(times: Any, values: Any, hold: str, start: float) -> Signal:
    """A missing value is skipped. Of two values at one time, the later row holds from then on."""
    times = as_numbers("control's times", times)
    values = {k: values[k] for k in values.columns} if hasattr(values, "columns") else values
    parts = values.items() if isinstance(values, Mapping) else [(None, values)]
    parts = {name: np.asarray(part, float) for name, part in parts}
    for name, part in parts.items():
        if times.ndim != 1 or part.shape[:1] != times.shape or np.isinf(part).any():
            raise ValueError(
                f"`control` has times of shape {times.shape}, but {name or 'values'} of shape "
                f"{part.shape}. Give a row of finite numbers for each time."
            )
    example = {name: np.zeros(part.shape[1:]) for name, part in parts.items()}
    layout = Layout.like("u", "control", example.get(None, example))
    order = np.arange(times.size)[:: -1 if times[0] > times[-1] else 1]
    order = order[np.argsort(times[order], kind="stable")]
    table = np.hstack([part.reshape(times.size, -1) for part in parts.values()])[order]
    times, knots = times[order], np.unique(times)
    pieces = []
    for label, column in zip(layout.labels, table.T, strict=True):
        own, column = times[~np.isnan(column)], column[~np.isnan(column)]
        if not own.size or own[0] > start:
            raise ValueError(
                f"`control` has no value of {label} at the start, {start:g}. Record one there, or "
                "give the `start_time` at which the state is `x0`."
            )
        pieces.append(_pieces(own, column, knots, hold))
    # The last value holds from its own time on, so it needs a piece too.
    return _named(np.append(knots, knots[-1] + 1 + abs(knots[-1])), np.stack(pieces, -1), layout)


def _pieces(times: np.ndarray, values: np.ndarray, knots: np.ndarray, hold: str) -> np.ndarray:
    """One input's value at each knot and, if linear, its rise up to the next."""
    last = np.maximum(np.searchsorted(times, knots, side="right") - 1, 0)
    if hold == "previous":
        return values[last, None]
    following = np.minimum(last + 1, times.size - 1)
    gap = times[following] - times[last]
    slope = (values[following] - values[last]) / np.where(gap > 0, gap, np.inf)
    rise = slope * np.diff(knots, append=knots[-1])
    return np.stack([values[last] + slope * (knots - times[last]), rise], axis=1)


def _named(knots: np.ndarray, coefficients: np.ndarray, layout: Layout) -> Signal:
    signal = Signal._unbounded(knots, coefficients)
    return signal if layout.is_plain else dataclasses.replace(signal, _layout=layout)
