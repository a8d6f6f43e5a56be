"""A Fit as the entries of a file, and back. docs/files.md specifies the format."""

import collections
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ...problems._layout import Layout
from .._solution import Solution
from ..formats._atomic import FilePath
from ..formats._saving import FIT, entries_of, write
from ..formats._stored_args import args_in, entries_of_args
from ._comparison import Comparison
from ._estimates import Estimates, Spread
from ._parameters import Parameters
from ._record import FitRecord, Placement
from ._status import FitStatus

Entries = Mapping[str, Any]

# These names are the format. If an attribute is renamed, its entry must keep the old name.
_PARAMETERS = ("names", "lower", "upper", "shared", "runs")
_SPREADS, _SPREAD = ("spread", "of_draws"), ("common", "own")
_NUMBERS = ("freedom", "rise", "has_noise", "is_huber")
_DATA = ("times", "measured", "predicted", "noise", "curve_times", "curve")


def save(fit: FitRecord, path: FilePath) -> None:
    estimates = fit._estimates
    entries = {"status/name": fit.status.name, "status/message": fit.status._message}
    entries |= {f"parameters/{name}": getattr(estimates.parameters, name) for name in _PARAMETERS}
    entries |= {name: getattr(estimates, name) for name in ("values", "is_undetermined", *_NUMBERS)}
    entries |= {f"{s}/{p}": getattr(getattr(estimates, s), p) for s in _SPREADS for p in _SPREAD}
    entries |= _of_placement(fit._placements[0])
    runs = zip(fit.solutions, fit._comparisons, fit._placements[1:], strict=True)
    for index, (solution, data, placement) in enumerate(runs):
        own = {name: getattr(data, name) for name in (*_DATA, "labels")} | _of_placement(placement)
        own["layout"] = json.dumps([data.layout.names, data.layout.shapes])
        entries |= {f"run {index}/{name}": entry for name, entry in own.items()}
        simulated = entries_of(jax.device_get(solution))
        entries |= {f"solution {index}/{name}": entry for name, entry in simulated.items()}
    write(entries, path, FIT)


def fields_in(entries: Entries, solution_of: Callable[[Entries], Solution]) -> tuple[Any, ...]:
    """The fields of a FitRecord."""
    folders = collections.defaultdict(dict)
    for path in entries:
        folder, _, name = path.partition("/")
        folders[folder][name] = entries[path]
    names, lower, upper, shared, runs = (folders["parameters"][name] for name in _PARAMETERS)
    estimates = Estimates(
        Parameters(tuple(names.tolist()), lower, upper, int(shared), int(runs)),
        entries["values"],
        entries["is_undetermined"],
        **{name: Spread(*(folders[name][part] for part in _SPREAD)) for name in _SPREADS},
        **{name: entries[name].item() for name in _NUMBERS},
    )
    if (
        not names.shape
        == lower.shape
        == upper.shape
        == estimates.values.shape
        == estimates.std.shape
    ):
        raise ValueError("its arrays do not fit together")
    own = [folders[f"run {index}"] for index in range(runs)]
    return (
        FitStatus.of(str(entries["status/name"]), str(entries["status/message"])),
        tuple(solution_of(folders[f"solution {index}"]) for index in range(runs)),
        tuple(map(_comparison_in, own)),
        estimates,
        tuple(map(_placement_in, [entries, *own])),
    )


def _of_placement(placement: Placement) -> dict[str, Any]:
    is_free = {"args/is_free": np.array(placement.is_free, bool)}
    return entries_of_args(placement.structure, placement.numbers) | is_free


def _placement_in(entries: Entries) -> Placement:
    return Placement(*args_in(entries), tuple(entries["args/is_free"].tolist()))


def _comparison_in(entries: Entries) -> Comparison:
    names, shapes = json.loads(str(entries["layout"]))
    layout = Layout("y", names and tuple(names), tuple(map(tuple, shapes)), (False,) * len(shapes))
    return Comparison(
        **{name: entries[name] for name in _DATA},
        labels=tuple(entries["labels"].tolist()),
        layout=layout,
    )
