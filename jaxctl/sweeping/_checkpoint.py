"""A directory that holds each finished batch as an ordinary Solution file."""

import functools
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..results._loading import load
from ..results.formats._atomic import FilePath, as_path, replacing
from ._confirming import agrees, replays
from ._kernel import Indices
from ._recipe import Job
from ._results import Results

_MANIFEST = "sweep.json"
# An older manifest's digest of the problem cannot be compared with this version's. In a manifest
# with no version, neither can the digest of the settings.
_VERSION = 5
# The same goes for a problem with integer controls before this version.
_SWITCHING_VERSION = 6
# So many saved cases, evenly spread, are solved again where no digest vouches for the problem.
_CONFIRMED = 32
_BATCH_NAME = re.compile(r"cases-(\d+)-(\d+)\.npz")
_MEANINGS = {
    "precision": "another floating-point precision",
    "cases": "other cases",
    "problem": "another problem (`build`)",
    "settings": "other settings (`method`, `control`, `integrator`, `guess` or `seed`)",
}


class Checkpoint:
    """A sweep's directory. Opening it changes nothing on disk, and refuses another sweep's."""

    def __init__(self, path: FilePath, job: Job):
        self._directory, self._job = as_path("checkpoint", path), job
        self._fingerprint, self._version = job.fingerprint(), self._newest
        if self._directory.exists() and not self._directory.is_dir():
            raise self._refusal("is a file, but a checkpoint is a directory")
        self._check_manifest()

    @property
    def _newest(self) -> int:
        return _SWITCHING_VERSION if self._job.has_modes else _VERSION

    def restore(self, results: Results, kernel: Any) -> None:
        for path, cases in self._batches():
            try:
                batch = load(path)
            except ValueError as error:
                warnings.warn(f"Solving a checkpoint's batch again: {error}", stacklevel=3)
                continue
            if np.any(cases >= len(results.is_done)) or not results.restore(cases, batch):
                raise self._refusal(f"holds {path.name}, whose arrays do not fit this sweep")
        if not self._belongs(results, kernel):
            raise self._refusal(f"was written for {_MEANINGS['problem']}")

    def claim(self) -> None:
        """Mark the directory as this sweep's. An unwritable one fails here, before any solving."""
        self._check_manifest()
        with replacing(self._directory / _MANIFEST) as file:
            file.write(json.dumps(self._fingerprint | {"version": self._newest}, indent=2).encode())

    def record(self, results: Results, batch: Indices) -> None:
        self._check_manifest()  # another sweep may have claimed the directory at the same moment
        if results.knows_shapes:  # or else the batch has only invalid cases, which cost nothing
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
            self._version = int(saved.get("version", 1))
        except (ValueError, TypeError, KeyError):
            raise self._refusal(f"has a {_MANIFEST} that is damaged or foreign") from None
        if self._version < self._newest:
            has_settings = self._version > 1 and not self._job.has_traced_settings
            comparable = ["precision", "cases", *["settings"] * has_settings]
            changed = [name for name in changed if name in comparable]
        if changed:
            changed = ["precision"] if "precision" in changed else changed
            reasons = " and ".join(_MEANINGS[name] for name in changed)
            raise self._refusal(f"was written for {reasons}")

    def _belongs(self, results: Results, kernel: Any) -> bool:
        """Whether the saved successes answer the present problem."""
        if self._version == self._newest and not self._job.runs_python:
            return True
        if not (done := np.flatnonzero(results.is_done)).size:
            return True
        done = done[results.part(done).success]
        sample = done[np.linspace(0, done.size - 1, min(done.size, _CONFIRMED)).astype(int)]
        # A new solve proves nothing if the settings are unknown, or may find a better schedule.
        if self._version == 1 or self._job.has_modes:
            return all(replays(self._job.problem_of(i), results.part(i)) for i in sample)
        for block in kernel.blocks(sample):
            fresh = results.solution_of(kernel.solve(block))
            for place, index in enumerate(block):
                problem = functools.partial(self._job.problem_of, index)
                if not agrees(problem, results.part(index), fresh[place]):
                    return False
        return True

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self._directory)!r} {reason}. It is left as it was; give another "
            "path, or delete it to start again."
        )
