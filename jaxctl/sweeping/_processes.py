"""Share each batch among the processes that `jax.distributed` has joined."""

from typing import Any

import jax
import numpy as np

from .._internals._runtime import gathered
from ..compiling._digest import digest
from ._kernel import Indices
from ._results import Results


def own_share(batch: Indices) -> Indices:
    return _shares(batch)[jax.process_index()]


def _shares(batch: Indices) -> list[Indices]:
    # Neighbouring cases tend to be alike in difficulty, so they are dealt out in turn.
    return [batch[rank :: jax.process_count()] for rank in range(jax.process_count())]


def check_agreement(complaint: str, *values: Any) -> None:
    """Wait for every process, and raise in all of them unless they hold the same values."""
    digests = gathered(np.frombuffer(digest(*values).encode(), np.uint8))
    if np.any(digests != digests[0]):
        raise ValueError(complaint)


def exchange(results: Results, batch: Indices) -> None:
    """Give every process the others' results, as bytes, so that one collective carries them."""
    columns, shares, own = results.columns, _shares(batch), own_share(batch)
    layout = np.dtype([("", column.dtype, column.shape[1:]) for column in columns])
    names, records = layout.names or (), np.zeros(len(shares[0]), layout)
    for name, column in zip(names, columns, strict=True):
        records[name][: len(own)] = column[own]
    everyone = gathered(records.view(np.uint8)).view(layout)
    for share, received in zip(shares, everyone, strict=True):
        results.put(share, [received[name][: len(share)] for name in names])
