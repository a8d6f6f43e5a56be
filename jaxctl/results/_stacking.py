"""Join Solutions of unlike sizes, as eager solves give them, into one batch."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..controls._signal import Signal
from ..problems._arguments import Structure
from ._conflicts import Conflicts
from ._solution import Solution
from ._status import Status


def stacked(cases: Sequence[Solution | Status], structure: Structure) -> Solution:
    """A case may have only a Status, and is then NaN. At least one must have more."""
    solutions = [each if isinstance(each, Solution) else None for each in cases]
    statuses = [each.status if isinstance(each, Solution) else each for each in cases]
    return _module(solutions, status=_statuses(statuses), _structure=structure)


def _joined(parts: Sequence[Any]) -> Any:
    """Any of the parts may be None."""
    present = [each for each in parts if each is not None]
    if not present:
        return None
    if isinstance(first := present[0], Signal):
        return _signals(parts)
    if isinstance(first, eqx.Module):
        return _module(parts)
    if isinstance(first, Mapping):
        keys = dict.fromkeys(key for each in present for key in each)
        return type(first)({key: _joined([(p or {}).get(key) for p in parts]) for key in keys})  # type: ignore[call-arg]
    if isinstance(first, tuple):
        return tuple(_joined([p and p[place] for p in parts]) for place in range(len(first)))
    return _arrays(parts)


def _module(parts: Sequence[Any], **given: Any) -> Any:
    first = next(each for each in parts if each is not None)
    names = [f.name for f in dataclasses.fields(first) if not f.metadata.get("static")]
    fields = {
        name: _joined([getattr(each, name, None) for each in parts])
        for name in names
        if name not in given
    }
    return dataclasses.replace(first, **fields, **given)


def _arrays(parts: Sequence[Any]) -> np.ndarray:
    """Each is padded to the largest shape, with NaN, or with 0 if it cannot hold that."""
    arrays = {place: np.asarray(each) for place, each in enumerate(parts) if each is not None}
    kind = np.result_type(*{each.dtype for each in arrays.values()})
    shape = np.max([each.shape for each in arrays.values()], axis=0).astype(int)
    result = np.full((len(parts), *shape), np.nan if kind.kind in "fc" else 0, kind)
    for place, array in arrays.items():
        result[place, *map(slice, array.shape)] = array
    return result


def _signals(signals: Sequence[Signal | None]) -> Signal:
    """A signal is padded with pieces of no length at its end, as a traced solve's is."""
    pieces, terms, _ = np.max([each.coefficients.shape for each in signals if each], axis=0)

    def padded(signal: Signal) -> Signal:
        more, higher = np.subtract((pieces, terms), signal.coefficients.shape[:2])
        coefficients = np.pad(signal.coefficients, ((0, 0), (0, higher), (0, 0)))
        return dataclasses.replace(
            signal,
            knots=np.pad(signal.knots, (0, more), mode="edge"),
            coefficients=np.pad(coefficients, ((0, more), (0, 0), (0, 0)), mode="edge"),
        )

    return _module([each and padded(each) for each in signals])


def _statuses(statuses: Sequence[Status]) -> Status:
    """An eager solve leaves out infinite bounds, so cases may differ in their labels."""
    labels = tuple(dict.fromkeys(label for each in statuses for label in each._labels))
    culprits = [
        each._culprit if each._culprit < 0 else labels.index(each._labels[each._culprit])
        for each in statuses
    ]
    return _module(
        statuses,
        _culprit=np.array(culprits, statuses[0]._culprit.dtype),
        _labels=labels,
        _conflicts=_conflicts([each._conflicts for each in statuses]),
    )


def _conflicts(cases: Sequence[Conflicts | None]) -> Conflicts | None:
    def keys_of(conflicts: Conflicts) -> list[tuple[str, str, int]]:
        """A pair of bounds shares its label, so repeats are numbered."""
        seen = Counter[tuple[str, str]]()
        names = zip(conflicts.labels, conflicts.subjects, strict=True)
        return [(*name, seen.update([name]) or seen[name]) for name in names]

    keys = [[] if each is None else keys_of(each) for each in cases]
    places = {key: place for place, key in enumerate(dict.fromkeys(k for own in keys for k in own))}
    if not places:
        return None

    def column(name: str) -> np.ndarray:
        values = _arrays([getattr(each, name, None) for each in cases])
        result = np.zeros((len(cases), len(places)), values.dtype)
        for row, own, given in zip(result, keys, values, strict=True):
            row[[places[key] for key in own]] = given[: len(own)]
        return result

    labels, subjects, _ = zip(*places, strict=True)
    columns = {name: column(name) for name in ("pressures", "values", "scales")}
    return _module(cases, **columns, labels=labels, subjects=subjects)
