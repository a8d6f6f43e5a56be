"""Find each `Free` in the shared `args` and in the runs' own, and give it a place."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...problems._numbers import Free
from ...results.fits._parameters import Parameters
from ._experiment import Experiment


class _Entry(NamedTuple):
    """One number of a Free. `path` leads to the Free, and `indices` into it."""

    path: tuple[Any, ...]
    indices: tuple[int, ...]
    lower: float
    upper: float

    @property
    def name(self) -> str:
        stem = jax.tree_util.keystr(self.path, simple=True, separator=".") or "args"
        return stem + "".join(f"[{i}]" for i in self.indices)


def args_of(experiment: Experiment, shared: Any) -> Any:
    if not experiment.args:
        return shared
    if not isinstance(shared, Mapping | None):
        raise TypeError(
            f"An Experiment's `args` are laid over the shared ones, so those must be a dict, not "
            f"a {type(shared).__name__}."
        )
    return {**(shared or {}), **experiment.args}


def parameters_of(
    args: Any, experiments: Sequence[Experiment]
) -> tuple[Parameters, list[np.ndarray]]:
    """The parameters, and where each run's free values are among the shared ones and its own."""
    shared, places, owned = _entries(args), [], []
    known = {each[:2]: place for place, each in enumerate(shared)}
    for experiment in experiments:
        own, found = [], []
        for entry in _entries(args_of(experiment, args)):
            is_own = experiment.args and entry.path[0].key in experiment.args
            found.append(len(shared) + len(own) if is_own else known[entry[:2]])
            own += [entry] * bool(is_own)
        places.append(np.array(found, int))
        owned.append(own)
    rows, most = [(each.name, *each[2:]) for each in shared], max(map(len, owned))
    for run, own in enumerate(owned):
        rows += [(f"{each.name} (run {run})", *each[2:]) for each in own]
        rows += [("", 0.0, 0.0)] * (most - len(own))
    if not rows:
        raise ValueError("`args` holds nothing to fit. Write Free(lower, upper) for each unknown.")
    names, lower, upper = zip(*rows, strict=True)
    return Parameters(names, np.array(lower), np.array(upper), len(shared), len(owned)), places


def _entries(args: Any) -> list[_Entry]:
    leaves = jax.tree.leaves_with_path(args, is_leaf=lambda leaf: isinstance(leaf, Free))
    return [
        _Entry(path, index, float(leaf.lower[index]), float(leaf.upper[index]))
        for path, leaf in leaves
        if isinstance(leaf, Free)
        for index in np.ndindex(leaf.lower.shape)
    ]
