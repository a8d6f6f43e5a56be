"""Turn what a user states of a filter into vectors of deviations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support._arrays import has_tracer, namespace
from ...problems._arguments import leaves_of, split
from ...problems._layout import Layout
from ...problems._numbers import Free, Numbers, as_numbers


def deviations_of(keyword: str, value: Any, layout: Layout) -> Numbers:
    """One number, or numbers laid out like `layout`, as a vector."""
    if not isinstance(value, Mapping):
        if layout.names is not None and as_numbers(keyword, value).ndim:
            raise TypeError(f"`{keyword}` must be one number, or a dict of {list(layout.names)}.")
        value = dict.fromkeys(layout.parts, value)
    elif layout.names is None:
        raise TypeError(f"`{keyword}` is a dict, but `{layout.symbol}` is an array.")
    elif {*value} != {*layout.names}:
        raise ValueError(
            f"`{keyword}` needs the names {list(layout.names)}, but gives {list(value)}."
        )
    halves = [
        _deviations(keyword if name is None else f"{keyword}[{name!r}]", value[name], shape)
        for name, (shape, is_complex) in layout.parts.items()
        for _ in range(1 + is_complex)
    ]
    return namespace(halves).concatenate(halves)


def _deviations(label: str, value: Any, shape: tuple[int, ...]) -> Numbers:
    numbers = as_numbers(label, value)
    if numbers.ndim and numbers.shape != shape:
        raise ValueError(f"`{label}` has shape {numbers.shape}, but needs {shape} or one number.")
    if not has_tracer(numbers) and not np.all((numbers >= 0) & (numbers < np.inf)):
        raise ValueError(
            f"`{label}` is a standard deviation, so must be finite and not negative, not {value}."
        )
    return namespace(numbers).broadcast_to(numbers, shape).ravel()


class Tracking(NamedTuple):
    """`args` with the tracked entries as floats, their places among its numbers, and deviations."""

    args: Any
    places: tuple[int, ...]
    entries: tuple[tuple[Any, int], ...]  # the name and the size of each
    spread: list[Numbers]
    drift: list[Numbers]


def tracking_of(args: Any, track: Any) -> Tracking:
    """An entry of `args` is an item of a dict, or a field of a named tuple or a module."""
    if not isinstance(track, Mapping):
        raise TypeError(f"`track` must be a dict of name: (spread, drift), not {track!r}.")
    leaves, treedef = leaves_of(args)
    if any(isinstance(leaf, Free) for leaf in leaves):
        raise ValueError("An Estimator needs a value for each Free in `args`. `track` can vary it.")
    paths = [path for path, _ in jax.tree.flatten_with_path(args)[0]]
    names = [getattr(p[0], "key", getattr(p[0], "name", None)) if p else None for p in paths]
    is_number = [fixed is None for fixed in split(args)[1].fixed]
    places, spreads, drifts = [], [], []
    for name, pair in track.items():
        label = f"track[{name!r}]"
        if name is None or name not in names:
            known = [each for each in dict.fromkeys(names) if each is not None] or "no names"
            raise ValueError(f"`track` names {name!r}, but `args` has {known}.")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"`{label}` must be a pair (spread, drift), not {pair!r}.")
        for index in (i for i, each in enumerate(names) if each == name):
            leaves[index] = as_numbers(f"args[{name!r}]", leaves[index])
            is_number[index] = True
            places.append(index)
            spreads.append(_deviations(f"{label}[0]", pair[0], leaves[index].shape))
            drifts.append(_deviations(f"{label}[1]", pair[1], leaves[index].shape))
    return Tracking(
        treedef.unflatten(leaves) if track else args,
        tuple(sum(is_number[:index]) for index in places),
        tuple((names[index], leaves[index].size) for index in places),
        spreads,
        drifts,
    )
