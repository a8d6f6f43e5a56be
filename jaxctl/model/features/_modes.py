"""What a Model knows of limits on how its control may move: rates, and whole values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import has_tracer, namespace
from ...problems._layout import Layout
from ...problems._numbers import Bounds, Numbers, as_numbers
from ...problems._parts import RateLimit, Switching

# The relaxed problem holds a copy of the dynamics for each mode.
_MOST_MODES = 64


class Rates(eqx.Module):
    """A row for each regime. `initial` and `final` are NaN where the control is free.

    Only the `columns` may be limited. If it `is_stepped`, the control is held over each interval,
    and the limits apply to the steps between them.
    """

    lower: Float[Array, "regimes controls"]
    upper: Float[Array, "regimes controls"]
    initial: Float[Array, "regimes controls"]
    final: Float[Array, "regimes controls"]
    columns: tuple[int, ...] = eqx.field(static=True)
    is_stepped: bool = eqx.field(static=True, default=False)


class Modes(eqx.Module):
    """The controls in `columns` take the values in one row of `table`.

    `relaxed` is the Model in which the modes may be blended.
    """

    min_dwell: Numbers
    columns: tuple[int, ...] = eqx.field(static=True)
    table: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    max_switches: int | None = eqx.field(static=True)
    relaxed: Any = None

    def mask(self, controls: int) -> np.ndarray:
        return np.isin(np.arange(controls), self.columns)

    def rows(self, controls: int) -> Float[np.ndarray, "modes controls"]:
        """The table with a column for every control."""
        rows = np.zeros((len(self.table), controls))
        rows[:, self.columns] = self.table
        return rows

    def weight_columns(self, controls: int) -> list[int]:
        """Where the relaxed control holds the modes' weights. Two modes need only one."""
        count = len(self.table) if len(self.table) > 2 else 1
        return [*self.columns, *range(controls, controls + count)][: max(count, len(self.columns))]

    def weights(self, relaxed: Any, controls: int) -> Any:
        """Each mode's share, from the last axis of the relaxed control."""
        own = relaxed[..., np.array(self.weight_columns(controls))]
        if len(self.table) > 2:
            own = own + 1e-12  # they may all be zero
            return own / own.sum(axis=-1, keepdims=True)
        own = own[..., :1] * (len(self.table) - 1)
        return namespace(own).concatenate([1 - own, own], axis=-1)[..., : len(self.table)]


def rates_of(
    stated: Sequence[tuple[Any, Layout, Any]], wide: Layout, is_periodic: bool = False
) -> Rates | None:
    """From each regime's `rate_limit`, with its own controls and their bounds."""
    if all(limit is None for limit, _, _ in stated):
        return None
    rows = [_rate_row(*each, wide, is_periodic) for each in stated]
    xp = namespace(rows)
    lower, upper, initial, final = (xp.stack(part) for part in zip(*rows, strict=True))
    may_bind = [
        np.ones(wide.size, bool) if has_tracer(part) else np.isfinite(part).any(axis=0)
        for part in (lower, upper, initial, final)
    ]
    columns = tuple(np.flatnonzero(np.any(may_bind, axis=0)).tolist())
    return Rates(lower, upper, initial, final, columns) if columns else None


def _rate_row(
    limit: Any, layout: Layout, bounds: Bounds, wide: Layout, is_periodic: bool
) -> list[Numbers]:
    if not isinstance(limit, RateLimit | None):
        raise TypeError(f"`rate_limit` must be RateLimit(lower, upper), not {limit!r}.")
    defaults = {"lower": -np.inf, "upper": np.inf, "initial": np.nan, "final": np.nan}
    own = {
        name: _per_control(f"rate_limit.{name}", getattr(limit, name, None), layout, default)
        for name, default in defaults.items()
    }
    if not has_tracer(own["lower"], own["upper"]) and np.any(own["lower"] > own["upper"]):
        raise ValueError(f"`rate_limit` is crossed: {own['lower']} is above {own['upper']}.")
    is_checked = limit is not None and not has_tracer(own["initial"], own["final"], bounds)
    for name in ("initial", "final") if is_checked else ():
        if np.any((own[name] < bounds[0]) | (own[name] > bounds[1]) | np.isinf(own[name])):
            raise ValueError(f"`rate_limit.{name}`, {own[name]}, is outside `control_bounds`.")
        if is_periodic and np.any(abs(own["initial"] - own["final"]) > 0):
            raise ValueError("`rate_limit`: a cycle's `initial` and `final` must be equal.")
    if is_periodic:
        ends = namespace(own["initial"], own["final"]).fmax(own["initial"], own["final"])
        own |= {"initial": ends, "final": ends}
    order = np.full(wide.size, layout.size)
    order[wide.places_of(layout)] = np.arange(layout.size)
    return [namespace(own[name]).append(own[name], defaults[name])[order] for name in defaults]


def _per_control(keyword: str, value: Any, layout: Layout, default: float) -> Numbers:
    """One number for all the controls, one each, or a dict that names some."""
    if value is None:
        return np.full(layout.size, default)
    if not isinstance(value, Mapping):
        parts = [(keyword, value, (layout.size,))]
    else:
        for name in value.keys() - set(layout.names or ()):
            has = list(layout.names) if layout.names else "no names"
            raise ValueError(f"`{keyword}` names {name!r}, but the controls have {has}.")
        pairs = zip(layout.names or (), layout.shapes, strict=False)
        parts = [(f"{keyword}[{name!r}]", value.get(name), shape) for name, shape in pairs]
    flat = []
    for label, part, shape in parts:
        numbers = np.asarray(default) if part is None else as_numbers(label, part)
        if numbers.shape not in ((), shape):
            raise ValueError(f"`{label}` has shape {numbers.shape}, but needs {shape}.")
        flat.append(namespace(numbers).broadcast_to(numbers, shape).ravel())
    return namespace(flat).concatenate(flat)


def modes_of(switching: Any, layout: Layout, bounds: Bounds, rates: Rates | None) -> Modes | None:
    if switching is None:
        return None
    if not isinstance(switching, Switching):
        raise TypeError(f"`switching` must be Switching(controls), not {switching!r}.")
    columns = sorted({place for each in switching.controls for place in _places(each, layout)})
    if has_tracer(bounds):
        raise ValueError("`switching` needs `control_bounds` that are known numbers, not traced.")
    ranges = []
    for column in columns:
        least, most, label = bounds[0][column], bounds[1][column], layout.labels[column]
        if not np.isfinite(most - least) or math.ceil(least) > most:
            raise ValueError(
                f"`switching` lists {label}, whose bounds must be finite and hold a whole value, "
                f"but are {least} and {most}."
            )
        ranges.append(range(math.ceil(least), math.floor(most) + 1))
    if (count := math.prod(map(len, ranges))) > _MOST_MODES:
        raise ValueError(f"`switching` allows {count} modes, but the most is {_MOST_MODES}.")
    limits = () if rates is None else (rates.lower, rates.upper, rates.initial, rates.final)
    if any(not has_tracer(each) and np.isfinite(each[:, columns]).any() for each in limits):
        raise ValueError(
            "`rate_limit` cannot apply to a control that `switching` lists, since that one jumps. "
            "Use `min_dwell`, and leave its rates infinite."
        )
    table = tuple(itertools.product(*ranges))
    return Modes(switching.min_dwell, tuple(columns), table, switching.max_switches)


def _places(control: int | str, layout: Layout) -> Sequence[int]:
    if isinstance(control, str) and control in (layout.names or ()):
        index = (layout.names or ()).index(control)
        return range(sum(layout.sizes[:index]), sum(layout.sizes[: index + 1]))
    if isinstance(control, str) or not 0 <= control < layout.size:
        raise ValueError(f"`switching` lists {control!r}, but the controls are {layout.labels}.")
    return [control]
