"""Share each batch among the processes that `jax.distributed` has joined."""

from typing import Any

import jax
import numpy as np

from .._internals._runtime import gathered
from ..compiling._digest import digest
from ._kernel import Indices


def own_share(batch: Indices) -> Indices:
    return shares_of(batch)[jax.process_index()]


def shares_of(batch: Indices) -> list[Indices]:
    # Neighbouring cases tend to be alike in difficulty, so they are dealt out in turn.
    return [batch[rank :: jax.process_count()] for rank in range(jax.process_count())]


def check_agreement(complaint: str, *values: Any) -> None:
    """Wait for every process, and raise in all of them unless they hold the same values."""
    digests = gathered(np.frombuffer(digest(*values).encode(), np.uint8))
    if np.any(digests != digests[0]):
        raise ValueError(complaint)
