"""A directory that holds each finished batch as an ordinary Solution file."""

import json
import re
import warnings
from pathlib import Path

import jax
import numpy as np

from ..results._atomic import FilePath, as_path, replacing
from ..results._files import load, save
from ._kernel import Indices
from ._results import Results

_MANIFEST = "sweep.json"
_BATCH_NAME = re.compile(r"cases-(\d+)-(\d+)\.npz")
_MEANINGS = {
    "precision": "another floating-point precision",
    "cases": "other cases",
    "problem": "another problem (`build`)",
    "settings": "other settings (`method`, `control`, `integrator`, `guess` or `seed`)",
}


class Checkpoint:
    """Opening one changes nothing on disk, and refuses the directory of another sweep."""

    def __init__(self, path: FilePath, fingerprint: dict[str, str]):
        self._directory, self._fingerprint = as_path("checkpoint", path), fingerprint
        if self._directory.exists() and not self._directory.is_dir():
            raise self._refusal("is a file, but a checkpoint is a directory")
        self._check_manifest()

    def restore(self, results: Results) -> None:
        for path, cases in self._batches():
            try:
                leaves = jax.tree.leaves(load(path))
            except ValueError as error:
                warnings.warn(f"Solving a checkpoint's batch again: {error}", stacklevel=3)
                continue
            if not results.fits(leaves, len(cases)) or np.any(cases >= len(results.is_done)):
                raise self._refusal(f"holds {path.name}, whose arrays do not fit this sweep")
            results.put(cases, leaves)

    def claim(self) -> None:
        """Mark the directory as this sweep's. An unwritable one fails here, before any solving."""
        self._check_manifest()
        with replacing(self._directory / _MANIFEST) as file:
            file.write(json.dumps(self._fingerprint, indent=2).encode())

    def record(self, results: Results, batch: Indices) -> None:
        self._check_manifest()  # another sweep may have claimed the directory at the same moment
        save(results.part(batch), self._directory / f"cases-{batch[0]:08}-{batch[-1]:08}.npz")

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
        except (ValueError, TypeError, KeyError):
            raise self._refusal(f"has a {_MANIFEST} that is damaged or foreign") from None
        if changed:
            changed = ["precision"] if "precision" in changed else changed
            reasons = " and ".join(_MEANINGS[name] for name in changed)
            raise self._refusal(f"was written for {reasons}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self._directory)!r} {reason}. It is left as it was; give another "
            "path, or delete it to start again."
        )
