"""Open the files that `save` wrote. docs/files.md specifies the format."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._history import History
from ..controls._signal import Signal
from ..problems._layout import Layout
from ._conflicts import Conflicts
from ._front import Front
from ._record import PhaseLayouts
from ._solution import Solution
from ._status import NAMES, Status, code_of
from .fits._files import fields_in
from .fits._fit import Fit
from .formats._atomic import FilePath, as_path
from .formats._saving import (
    CONFLICT_NAMES,
    CONFLICTS,
    FIT,
    FORMAT_VERSION,
    FRONT,
    HISTORY,
    OPTIONAL,
    REQUIRED,
    SIGNAL_PARTS,
    SIGNALS,
    SOLUTION,
)
from .formats._stored_args import args_in

Entries = Mapping[str, Any]


class _Refusal(ValueError):
    """The file is intact, but this version cannot open it."""


def load(path: FilePath) -> Any:
    """Open the Solution, Front or Fit that `.save(path)` wrote, without the problem's functions.

    The result holds NumPy arrays. A damaged, foreign or newer file raises `ValueError`.
    """
    with as_path("path", path).open("rb") as file:
        try:
            if file.read(2) != b"PK":
                raise _Refusal("is not a jaxctl file, or is damaged: it is not an .npz archive.")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _result_of(archive)
        except _Refusal as refusal:
            raise ValueError(f"`path` {str(path)!r} {refusal}") from None
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # zipfile and NumPy report damage in a dozen ways
            raise ValueError(
                f"`path` {str(path)!r} is damaged or incomplete ({type(error).__name__}: {error}). "
                "Restore it from a copy, or save the result again."
            ) from error


def _result_of(entries: Entries) -> Any:
    if "format_version" not in entries or "kind" not in entries:
        raise _Refusal("is not a jaxctl file, or is damaged: it has no format version or kind.")
    version, kind = int(entries["format_version"]), str(entries["kind"])
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"has format version {version}, which is newer than this jaxctl reads (up to "
            f"{FORMAT_VERSION}). Upgrade jaxctl."
        )
    if version < 1 or kind not in (SOLUTION, FRONT, FIT):
        raise _Refusal(f"is not a jaxctl file: it holds {kind!r} in format version {version}.")
    missing = sorted(set(entries["contents"].tolist()) - set(entries))
    if missing:
        raise ValueError(f"it lacks {', '.join(missing)}")
    if kind == FIT:
        return Fit(*fields_in(entries, _solution_of))
    solution = _solution_of(entries)
    if kind == SOLUTION:
        return solution._with_seconds(json.loads(str(entries.get("seconds", "{}"))))
    return Front(solution)


def _solution_of(entries: Entries) -> Solution:
    fields = {name: entries[name] for name in REQUIRED}
    fields |= {name: _array_or_signal(entries, name) for name in (*OPTIONAL, *SIGNALS)}
    fields["_edges"] = entries.get("edges")
    if "phases" in entries:
        pairs = json.loads(str(entries["phases"]))
        fields["_phases"] = PhaseLayouts(tuple((_layout_of(*x), _layout_of(*u)) for x, u in pairs))
    if "x0/parts" in entries:
        fields["x0"] = (
            fields["state"]._layout.leading(int(entries["x0/parts"])).stored(fields["x0"])
        )
    if "multipliers" in entries:
        fields["multipliers"] = {
            name: _array_or_signal(entries, f"multipliers/{name}")
            for name in entries["multipliers"].tolist()
        }
    structure, numbers = args_in(entries)
    solution = Solution(
        **fields,
        status=_status_of(entries),
        history=History(**{name: entries[f"history/{name}"] for name in HISTORY}),
        _numbers=numbers,
        _structure=structure,
    )
    batch = solution.violation.shape
    if len(numbers) != structure.fixed.count(None) or any(
        leaf.shape[: len(batch)] != batch or leaf.dtype.kind in "SU"
        for leaf in jax.tree.leaves(solution)
    ):
        raise ValueError("its arrays do not fit together")
    return solution


def _array_or_signal(entries: Entries, name: str) -> Any:
    if f"{name}/knots" not in entries:
        return entries.get(name)
    parts = {part: entries[f"{name}/{part}"] for part in SIGNAL_PARTS}
    *_, pieces, _, components = parts["coefficients"].shape
    lengths = [parts[part].shape[-1] for part in ("knots", "lower", "upper")]
    if lengths != [pieces + 1, components, components]:
        raise ValueError(f"the arrays of {name} do not fit together")
    layout = None
    if f"{name}/layout" in entries:
        layout = _layout_of(*json.loads(str(entries[f"{name}/layout"])))
    return Signal(**parts, is_periodic=bool(entries[f"{name}/is_periodic"]), _layout=layout)


def _layout_of(symbol: str, names: Any, shapes: Any, is_complex: Any, cases: int = 0) -> Layout:
    parts = tuple(map(tuple, shapes)), tuple(is_complex)
    return Layout(symbol, names and tuple(names), *parts, cases)


def _status_of(entries: Entries) -> Status:
    names = entries["status/name"]
    unknown = sorted(set(names.ravel().tolist()) - set(NAMES))
    if unknown:
        raise _Refusal(f"holds the status {unknown[0]!r}, from a newer jaxctl. Upgrade jaxctl.")
    culprit, labels = entries["status/culprit"], tuple(entries["status/labels"].tolist())
    codes = np.vectorize(code_of, otypes=[culprit.dtype])(names)
    amount, time = entries["status/amount"], entries["status/time"]
    return Status(codes, culprit, amount, time, labels, _conflicts_of(entries))


def _conflicts_of(entries: Entries) -> Conflicts | None:
    if "conflicts/labels" not in entries:
        return None
    arrays = [entries[f"conflicts/{name}"] for name in CONFLICTS]
    names = [tuple(entries[f"conflicts/{name}"].tolist()) for name in CONFLICT_NAMES]
    if len({*(each.shape[-1] for each in arrays[:-1]), *map(len, names)}) > 1:
        raise ValueError("the arrays of its conflicts do not fit together")
    return Conflicts(*arrays, *names)
