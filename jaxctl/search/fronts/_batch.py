"""Apply one compiled function to any number of points."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..._support._arrays import concatenate, take
from ..._support._devices import core_count, is_accelerator
from ..._support._threads import Workers
from ...compiling._loops import each_compiled
from ...compiling._stopping import check_stop

T = TypeVar("T")

_CPU_CHUNK = 16
_ACCELERATOR_CHUNK = 128


def over_points(
    function: Callable[[Any, Any], T], shared: Any, points: Any, may_batch: bool = True
) -> T:
    """`function(shared, point)` along the leading axis of `points`, as NumPy arrays.

    The points go in chunks of a fixed size, so their number never causes a compilation. An
    accelerator takes a chunk at once. A CPU takes its points in turn, so that none waits for the
    slowest, and gives each core a chunk. Without `may_batch`, a `lax.cond` stays a branch.
    """
    check_stop()
    points, on_cpu = jax.device_get(points), not is_accelerator()
    count, size = len(jax.tree.leaves(points)[0]), _CPU_CHUNK if on_cpu else _ACCELERATOR_CHUNK
    workers = min(core_count(), count) if on_cpu else 1
    spans = np.array_split(np.arange(count), workers * -(-count // (size * workers)))

    def chunk(span: np.ndarray) -> T:
        padded, used = take(points, np.resize(span, size)), np.asarray(len(span))
        results = each_compiled(function, shared, padded, (0, used), may_batch)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(span)], results)

    if workers == 1:
        return concatenate(*map(chunk, spans))
    pool = Workers(workers)
    try:
        return concatenate(*pool.map(chunk, spans))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
