"""Match a run's measurements, and their noise, with what the model predicts."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...problems._layout import Layout
from ...problems._numbers import as_numbers
from ._experiment import Experiment


def columns_of(measured: Any) -> Float[np.ndarray, "samples columns"]:
    parts = measured.values() if isinstance(measured, Mapping) else [measured]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def labels_of(measured: Mapping[str, Any]) -> list[str]:
    return [
        name + "".join(f"[{i}]" for i in index)
        for name, part in measured.items()
        for index in np.ndindex(part.shape[1:])
    ]


def outputs_measured(
    experiment: Experiment, outputs: Layout, fewest: int
) -> Int[np.ndarray, " columns"]:
    """The output of each column. If either side has no names, they go in order.

    Then there is a column for each output, or for the `fewest` that leave out the algebraic states.
    """
    measured, known = experiment.measured, outputs.labels
    count, where = (
        columns_of(measured).shape[1],
        f"{experiment._source}: " * bool(experiment._source),
    )
    if isinstance(measured, Mapping):
        found = [_place(label, known) for label in labels_of(measured)]
        if None not in found:
            return np.array(found)
        if outputs.names is not None:
            label = labels_of(measured)[found.index(None)]
            near = difflib.get_close_matches(label, known, 1)
            raise ValueError(
                f"{where}the column {label!r} matches no output. The outputs are {known}. "
                + (f"Is it {near[0]!r}? " if near else "")
                + "Rename it, or return it from `observe`"
                + (", or list it in `controls` or `ignore`." if where else ".")
            )
    if count not in (fewest, outputs.size):
        names = f" {labels_of(measured)}" if isinstance(measured, Mapping) else ""
        raise ValueError(
            f"{where}`measured` has {count} column(s){names}, but the model has {outputs.size} "
            f"output(s), {known}, and with no names in common they match by order. Give `observe` "
            "to say what is measured, or name the states."
        )
    return np.arange(count)


def _place(label: str, known: list[str]) -> int | None:
    """A single number may be a scalar on one side, and an array of one on the other."""
    spellings = [label, *[f"{label}[0]"] * (f"{label}[1]" not in known)]
    spellings += [label.removesuffix("[0]")]
    return next((known.index(each) for each in spellings if each in known), None)


def noise_of(
    noise: Any, outputs: Layout, places: Int[np.ndarray, " columns"], labels: list[str]
) -> Float[np.ndarray, " columns"]:
    """The standard deviation of each column, which has these `places` among the outputs."""
    if noise is None:
        return np.ones(places.size)
    if not isinstance(noise, Mapping):
        levels = _as_levels("noise", noise)
        if levels.shape not in ((), (outputs.size,), (places.max() + 1,)):
            raise ValueError(
                f"`noise` has shape {levels.shape}, but the outputs are {outputs.labels}. Give one "
                "number, one for each output, or a dict by name."
            )
        return levels[places] if levels.ndim else np.full(places.size, levels)
    # Outputs with no names of their own take their columns'.
    known, found = outputs.labels, np.full(outputs.size, np.nan)
    for place, label in zip(places, labels, strict=True):
        known[place] = known[place] if outputs.names else label
    for name, given in noise.items():
        own = [i for i, label in enumerate(known) if label == name or label.startswith(f"{name}[")]
        levels = _as_levels(f"noise[{name!r}]", given)
        if not own:
            raise ValueError(f"`noise` names {name!r}, but the outputs are {known}.")
        if levels.size not in (1, len(own)):
            raise ValueError(f"`noise[{name!r}]` has {levels.size} numbers, but needs {len(own)}.")
        found[own] = levels.ravel()
    if missing := [known[place] for place in places if np.isnan(found[place])]:
        raise ValueError(f"`noise` has no entry for {missing}. Give one for all that is measured.")
    return found[places]


def _as_levels(label: str, given: Any) -> np.ndarray:
    levels = as_numbers(label, given)
    if not np.all((levels > 0) & (levels < np.inf)):
        raise ValueError(
            f"`{label}` is a standard deviation, so it must be positive, not {levels}."
        )
    return levels
