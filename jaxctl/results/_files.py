"""Solutions and fronts as versioned .npz files. docs/files.md specifies the format."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced
from ..controls._signal import Signal
from ._atomic import FilePath, as_path, replacing
from ._history import History
from ._solution import Solution
from ._status import NAMES, Status, code_of
from ._stored_args import layout_of, structure_of

FORMAT_VERSION = 1

# These names are the format. If an attribute is renamed, its entry must keep the old name.
_REQUIRED = ("cost", "violation", "evaluations")
_OPTIONAL = (
    "x",
    "horizon",
    "x0",
    "replays_open_loop",
    "averages",
    "floquet_multipliers",
    "kkt_residual",
)
_SIGNALS = ("control", "state", "costate")
_SIGNAL_PARTS = ("knots", "coefficients", "lower", "upper")
_HISTORY = ("cost", "violation", "evaluations", "feasible_share")
_SOLUTION, _FRONT = "jaxctl.Solution", "jaxctl.Front"

Entries = Mapping[str, Any]


class _Refusal(ValueError):
    """The file is intact, but this version cannot open it."""


def save(result: Any, path: FilePath) -> None:
    """Write a Solution or a Front to exactly `path`, replacing any file there in one step."""
    if is_traced(result):
        raise TypeError(
            "A traced result has no numbers yet. Return it from jit or vmap, then save."
        )
    is_solution = isinstance(result, Solution)
    entries = _entries_of(jax.device_get(result if is_solution else result._solutions))
    entries |= {"format_version": FORMAT_VERSION, "kind": _SOLUTION if is_solution else _FRONT}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, contents=sorted(entries), **entries)


def load(path: FilePath) -> Any:
    """Open the Solution or Front that `.save(path)` wrote. The problem's functions are not needed.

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


def _entries_of(solution: Solution) -> dict[str, Any]:
    status = solution.status
    entries = {
        "status/name": status.name,
        "status/culprit": status._culprit,
        "status/amount": status._amount,
        "status/time": status._time,
        "status/labels": np.array(status._labels, str),
        "args/layout": json.dumps(layout_of(solution.args, solution._structure)),
        "args/dtypes": np.array([number.dtype.name for number in solution._numbers], str),
    }
    for index, number in enumerate(solution._numbers):
        # NumPy's files cannot name bfloat16 and its kin, and float32 holds them exactly.
        is_native = number.dtype.isbuiltin == 1
        entries[f"args/{index}"] = number if is_native else number.astype(np.float32)
    entries |= {f"history/{name}": getattr(solution.history, name) for name in _HISTORY}
    values = {name: getattr(solution, name) for name in (*_REQUIRED, *_OPTIONAL, *_SIGNALS)}
    if solution.multipliers is not None:
        values["multipliers"] = np.array(list(solution.multipliers), str)
        values |= {f"multipliers/{name}": each for name, each in solution.multipliers.items()}
    for name, value in values.items():
        if isinstance(value, Signal):
            parts = (*_SIGNAL_PARTS, "is_periodic")
            entries |= {f"{name}/{part}": getattr(value, part) for part in parts}
        elif value is not None:
            entries[name] = value
    return entries


def _result_of(entries: Entries) -> Any:
    if "format_version" not in entries or "kind" not in entries:
        raise _Refusal("is not a jaxctl file, or is damaged: it has no format version or kind.")
    version, kind = int(entries["format_version"]), str(entries["kind"])
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"has format version {version}, which is newer than this jaxctl reads (up to "
            f"{FORMAT_VERSION}). Upgrade jaxctl."
        )
    if version < 1 or kind not in (_SOLUTION, _FRONT):
        raise _Refusal(f"is not a jaxctl file: it holds {kind!r} in format version {version}.")
    missing = sorted(set(entries["contents"].tolist()) - set(entries))
    if missing:
        raise ValueError(f"it lacks {', '.join(missing)}")
    solution = _solution_of(entries)
    if kind == _SOLUTION:
        return solution
    from ._front import Front

    return Front(solution)


def _solution_of(entries: Entries) -> Solution:
    fields = {name: entries[name] for name in _REQUIRED}
    fields |= {name: _array_or_signal(entries, name) for name in (*_OPTIONAL, *_SIGNALS)}
    if "multipliers" in entries:
        fields["multipliers"] = {
            name: _array_or_signal(entries, f"multipliers/{name}")
            for name in entries["multipliers"].tolist()
        }
    structure = structure_of(json.loads(str(entries["args/layout"])))
    numbers = tuple(
        entries[f"args/{index}"].astype(jnp.dtype(name), copy=False)
        for index, name in enumerate(entries["args/dtypes"].tolist())
    )
    solution = Solution(
        **fields,
        status=_status_of(entries),
        history=History(**{name: entries[f"history/{name}"] for name in _HISTORY}),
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
    parts = {part: entries[f"{name}/{part}"] for part in _SIGNAL_PARTS}
    *_, pieces, _, components = parts["coefficients"].shape
    lengths = [parts[part].shape[-1] for part in ("knots", "lower", "upper")]
    if lengths != [pieces + 1, components, components]:
        raise ValueError(f"the arrays of {name} do not fit together")
    return Signal(**parts, is_periodic=bool(entries[f"{name}/is_periodic"]))


def _status_of(entries: Entries) -> Status:
    names = entries["status/name"]
    unknown = sorted(set(names.ravel().tolist()) - set(NAMES))
    if unknown:
        raise _Refusal(f"holds the status {unknown[0]!r}, from a newer jaxctl. Upgrade jaxctl.")
    culprit, labels = entries["status/culprit"], tuple(entries["status/labels"].tolist())
    codes = np.vectorize(code_of, otypes=[culprit.dtype])(names)
    return Status(codes, culprit, entries["status/amount"], entries["status/time"], labels)
