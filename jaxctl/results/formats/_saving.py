"""Solutions and fronts as versioned .npz files. docs/files.md specifies the format."""

import dataclasses
import json
from typing import Any

import jax
import numpy as np

from ..._support._arrays import has_tracer
from ...controls._signal import Signal
from .._record import Record
from ._atomic import FilePath, replacing
from ._stored_args import entries_of_args

FORMAT_VERSION = 1

# These names are the format. If an attribute is renamed, its entry must keep the old name.
REQUIRED = ("cost", "violation", "evaluations")
OPTIONAL = (
    "x",
    "horizon",
    "x0",
    "replays_open_loop",
    "averages",
    "floquet_multipliers",
    "kkt_residual",
    "relaxed_cost",
    "gap",
    "case_costs",
)
SIGNALS = ("control", "state", "costate")
SIGNAL_PARTS = ("knots", "coefficients", "lower", "upper")
HISTORY = ("cost", "violation", "evaluations", "feasible_share")
CONFLICTS, CONFLICT_NAMES = ("pressures", "values", "scales", "is_at_start"), ("labels", "subjects")
SOLUTION, FRONT, FIT = "jaxctl.Solution", "jaxctl.Front", "jaxctl.Fit"


def save(result: Record, path: FilePath, kind: str) -> None:
    """Write a Solution, or a Front's, to exactly `path`, replacing any file there in one step."""
    if has_tracer(result):
        raise TypeError(
            "A traced result has no numbers yet. Return it from jit or vmap, then save."
        )
    seconds = {"seconds": json.dumps(result._seconds)} if result._seconds else {}
    write(entries_of(jax.device_get(result)) | seconds, path, kind)


def write(entries: dict[str, Any], path: FilePath, kind: str) -> None:
    entries = entries | {"format_version": FORMAT_VERSION, "kind": kind}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, contents=sorted(entries), **entries)


def entries_of(solution: Record) -> dict[str, Any]:
    status = solution.status
    entries = {
        "status/name": status.name,
        "status/culprit": status._culprit,
        "status/amount": status._amount,
        "status/time": status._time,
        "status/labels": np.array(status._labels, str),
        **entries_of_args(solution._structure, solution._numbers),
    }
    if (conflicts := status._conflicts) is not None:
        entries |= {f"conflicts/{name}": getattr(conflicts, name) for name in CONFLICTS}
        entries |= {f"conflicts/{n}": np.array(getattr(conflicts, n), str) for n in CONFLICT_NAMES}
    entries |= {f"history/{name}": getattr(solution.history, name) for name in HISTORY}
    values = {name: getattr(solution, name) for name in (*REQUIRED, *OPTIONAL, *SIGNALS)}
    values["edges"] = solution._edges
    if solution._phases is not None:
        values["phases"] = json.dumps(
            [[*map(dataclasses.astuple, pair)] for pair in solution._phases.pairs]
        )
    if solution.state is not None and solution.state._layout is not None:
        layout, values["x0"] = solution._start
        values["x0/parts"] = len(layout.shapes)
    if solution.multipliers is not None:
        values["multipliers"] = np.array(list(solution.multipliers), str)
        values |= {f"multipliers/{name}": each for name, each in solution.multipliers.items()}
    for name, value in values.items():
        if isinstance(value, Signal):
            parts = (*SIGNAL_PARTS, "is_periodic")
            entries |= {f"{name}/{part}": getattr(value, part) for part in parts}
            if value._layout is not None:
                entries[f"{name}/layout"] = json.dumps(dataclasses.astuple(value._layout))
        elif value is not None:
            entries[name] = value
    return entries
