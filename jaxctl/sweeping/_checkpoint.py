"""A directory that holds each finished batch as an ordinary Solution file."""

import dataclasses
import json
import re
import warnings
from pathlib import Path

import jax
import numpy as np

from .._arrays import known
from ..problems._problems import model_of
from ..results._atomic import FilePath, as_path, replacing
from ..results._loading import load
from ..results._solution import Solution
from ..simulate import simulate
from ..strategies._guess import free_values_of
from ..verification._tolerances import tolerances
from ._kernel import Indices
from ._recipe import Job
from ._results import Results

_MANIFEST = "sweep.json"
# The first manifests have no version, and their digests of the problem and the settings follow
# classes that no longer exist.
_VERSION = 2
_BATCH_NAME = re.compile(r"cases-(\d+)-(\d+)\.npz")
_MEANINGS = {
    "precision": "another floating-point precision",
    "cases": "other cases",
    "problem": "another problem (`build`)",
    "settings": "other settings (`method`, `control`, `integrator`, `guess` or `seed`)",
}


class Checkpoint:
    """Opening one changes nothing on disk, and refuses the directory of another sweep."""

    def __init__(self, path: FilePath, job: Job):
        self._directory, self._job = as_path("checkpoint", path), job
        self._fingerprint, self._is_old = job.fingerprint(), False
        if self._directory.exists() and not self._directory.is_dir():
            raise self._refusal("is a file, but a checkpoint is a directory")
        self._check_manifest()

    def restore(self, results: Results) -> None:
        for path, cases in self._batches():
            try:
                batch = load(path)
            except ValueError as error:
                warnings.warn(f"Solving a checkpoint's batch again: {error}", stacklevel=3)
                continue
            if self._is_old:
                self._check_old(batch, cases)
            leaves = jax.tree.leaves(_relabelled(batch, results.labels))
            if not results.fits(leaves, len(cases)) or np.any(cases >= len(results.is_done)):
                raise self._refusal(f"holds {path.name}, whose arrays do not fit this sweep")
            results.put(cases, leaves)

    def claim(self) -> None:
        """Mark the directory as this sweep's. An unwritable one fails here, before any solving."""
        self._check_manifest()
        with replacing(self._directory / _MANIFEST) as file:
            file.write(json.dumps(self._fingerprint | {"version": _VERSION}, indent=2).encode())

    def record(self, results: Results, batch: Indices) -> None:
        self._check_manifest()  # another sweep may have claimed the directory at the same moment
        results.part(batch).save(self._directory / f"cases-{batch[0]:08}-{batch[-1]:08}.npz")

    def _batches(self) -> list[tuple[Path, Indices]]:
        paths = sorted(self._directory.glob("cases-*.npz"))
        named = ((path, _BATCH_NAME.fullmatch(path.name)) for path in paths)
        return [(path, np.arange(int(name[1]), int(name[2]) + 1)) for path, name in named if name]

    def _check_manifest(self) -> None:
        manifest = self._directory / _MANIFEST
        if not manifest.exists():
            if self._batches():
                raise self._refusal(f"holds batches, but no {_MANIFEST} to say of which sweep")
            return
        try:
            saved = json.loads(manifest.read_bytes())
            changed = [name for name, value in self._fingerprint.items() if saved[name] != value]
            self._is_old = "version" not in saved
            changed = [
                name for name in changed if not self._is_old or name in ("precision", "cases")
            ]
        except (ValueError, TypeError, KeyError):
            raise self._refusal(f"has a {_MANIFEST} that is damaged or foreign") from None
        if changed:
            changed = ["precision"] if "precision" in changed else changed
            reasons = " and ".join(_MEANINGS[name] for name in changed)
            raise self._refusal(f"was written for {reasons}")

    def _check_old(self, batch: Solution, cases: Indices) -> None:
        """Evaluate one saved answer on today's problem, which must give the saved cost."""
        for index in np.flatnonzero(batch.success & (cases < self._job.size))[:1]:
            problem, saved = self._job.problem_of(int(cases[index])), batch[index]
            model = model_of(problem)[0].as_written()
            if model.is_static:
                free = free_values_of(saved, model, known(np.zeros(model.free_count)))
                cost = model.evaluate(free).objectives[0]
            else:
                cost = simulate(problem, saved).cost
            if not np.isclose(cost, saved.cost, rtol=tolerances().cost, atol=tolerances().gap):
                raise self._refusal(f"was written for {_MEANINGS['problem']}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self._directory)!r} {reason}. It is left as it was; give another "
            "path, or delete it to start again."
        )


def _relabelled(batch: Solution, labels: tuple[str, ...]) -> Solution:
    """The batch with its culprits numbered as in `labels`."""
    status = batch.status
    places = np.array([labels.index(label) if label in labels else -1 for label in status._labels])
    culprit = np.where(status._culprit < 0, status._culprit, places[status._culprit])
    status = dataclasses.replace(status, _culprit=culprit.astype(status._culprit.dtype))
    return dataclasses.replace(batch, status=status)
