"""A stated `rate_limit`, checked against the controls."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._support._arrays import has_tracer, namespace
from .._layout import Layout
from .._numbers import Bounds, Numbers, as_numbers
from .._parts import RateLimit


def rate_row(
    limit: Any, layout: Layout, bounds: Bounds, wide: Layout, wraps: bool
) -> list[Numbers]:
    """One phase's `lower`, `upper`, `initial` and `final`, over all phases' `wide` controls."""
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
        if wraps and np.any(abs(own["initial"] - own["final"]) > 0):
            raise ValueError("`rate_limit`: a cycle's `initial` and `final` must be equal.")
    if wraps:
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
