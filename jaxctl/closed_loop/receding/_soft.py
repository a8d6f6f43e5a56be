"""Which limits along the path are soft, and at what weights."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._support._arrays import has_tracer, namespace
from ...model._dynamic import DynamicModel
from ...model._labels import as_label
from ...model._regime import BOUND, ROOT
from ...problems._numbers import Numbers, as_numbers


def soft_weights(model: DynamicModel, soft: Any) -> Numbers:
    """Each path row's weight, which is infinite if it is hard. The narrowest name counts."""
    names = [_names_of(kind, label) for kind, label in model.path_rows]
    if isinstance(soft, Mapping):
        given = {name: _as_weight(f"soft[{name!r}]", value) for name, value in soft.items()}
        known = list(dict.fromkeys(name for own in names for name in own))
        if unknown := [name for name in given if name not in known]:
            limits = list(dict.fromkeys(own[0] for own in names if own)) or "none"
            raise ValueError(
                f"`soft` names {unknown}, but the problem's state bounds and path constraints are "
                f"{limits}."
            )
    else:
        weight = np.inf if soft is None else _as_weight("soft", soft)
        given = {"state_bounds": weight, "path_ineq": weight}
    weights = [next((given[name] for name in own if name in given), np.inf) for own in names]
    return namespace(weights).asarray(weights, float)


def rows_left_soft(plant: DynamicModel, own: DynamicModel, weights: Numbers) -> tuple[int, ...]:
    """The plant's path rows that the controller has as soft: by name, and a bound by value too."""
    soft = {row for row, weight in zip(_limits(own), weights, strict=True) if weight < np.inf}
    return tuple(index for index, row in enumerate(_limits(plant)) if row in soft)


def _limits(model: DynamicModel) -> list[tuple[str, float | None]]:
    """Each path row's label, and its value if it is a known bound."""
    regime = model.regimes[0]
    sides = zip(regime.state_bounds or (), regime.bounded_states, strict=False)
    values = iter(
        None if has_tracer(side) else float(side[index]) for side, own in sides for index, _ in own
    )
    return [(label, next(values) if kind == BOUND else None) for kind, label in model.path_rows]


def _names_of(kind: int, label: str) -> list[str]:
    """What a row may be called, from the narrowest name to the widest.

    For `state_bounds[T][2]` those are itself, `T[2]`, `state_bounds[T]`, `T` and `state_bounds`.
    """
    if kind == ROOT:  # the model has no value past it
        return []
    spellings = [as_label(label), *([label.split(", ", 1)[1][:-1]] if kind == BOUND else [])]
    stems = [
        [each[: cut.start()] for cut in re.finditer(r"\[|$", each)][::-1] for each in spellings
    ]
    return [own[depth] for depth in range(len(stems[0])) for own in stems if depth < len(own)]


def _as_weight(keyword: str, value: Any) -> Numbers:
    weight = as_numbers(keyword, value)
    if isinstance(value, bool) or weight.ndim or not (has_tracer(weight) or weight > 0):
        raise ValueError(
            f"`{keyword}` must be one positive weight on the integral of the excess, not {value}."
        )
    return weight
