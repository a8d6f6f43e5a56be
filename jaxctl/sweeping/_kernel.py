"""The compiled function that solves a block of cases on this process's devices."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from .._support._arrays import take
from .._support._devices import AXIS, core_count, is_accelerator, local_mesh
from ..batching._refilling import ITEMS_PER_LANE, LEAST_LANES
from ..compiling._loops import each
from ..compiling._stage import WIDE, kernel
from ..results._solution import Solution
from ._recipe import Job, Recipe, Rows, Shared

Indices = Int[np.ndarray, " cases"]

# A CPU's block has room for this many cases, enough to hide the cost of the call.
_CPU_WIDTH = 16
# Blocks for each thread in a batch, so that slow cases even out.
_BLOCKS_PER_THREAD = 4
_CPU_BATCH = 256


def _thread_count() -> int:
    """A compiled solve uses one core, so a lone CPU device is called from one thread a core."""
    return 1 if is_accelerator() or jax.local_device_count() > 1 else core_count()


def default_batch_size() -> int:
    """It depends only on the devices, since every process must arrive at the same number."""
    if is_accelerator():
        return LEAST_LANES * ITEMS_PER_LANE * jax.device_count()
    return max(_CPU_BATCH * jax.process_count(), _CPU_WIDTH * jax.device_count())


class Kernel:
    """Solves blocks of a job's cases, for a process that gets up to `share` cases of a batch.

    A CPU takes a block's cases in turn, so none waits for the slowest, and one program serves
    every batch size with the same bits. An accelerator takes them as one batch, and refills its
    lanes.
    """

    def __init__(self, job: Job, share: int):
        mesh, self._vectorised = local_mesh(), is_accelerator()
        self.threads, self._devices, self._rows = _thread_count(), mesh.size, job.rows
        self._width = math.ceil(share / mesh.size) if self._vectorised else _CPU_WIDTH
        self._shared, self._recipe = job.shared, job.recipe
        if mesh.size > 1:
            self._shared = jax.device_put(job.shared, NamedSharding(mesh, PartitionSpec()))

    def blank(self) -> Solution:
        """A block in which nothing is solved, which gives the shapes of the results."""
        return solve_block(*self.arguments(np.zeros(0, int))[0])

    def blocks(self, cases: Indices) -> list[Indices]:
        size = self._width * self._devices
        if self.threads > 1:
            size = min(size, math.ceil(len(cases) / (_BLOCKS_PER_THREAD * self.threads)))
        return [cases[start : start + size] for start in range(0, len(cases), max(size, 1))]

    def solve(self, block: Indices) -> list[np.ndarray]:
        """The leaves of the block's Solution."""
        arguments, used = self.arguments(block)
        return [np.asarray(leaf)[used] for leaf in jax.tree.leaves(solve_block(*arguments))]

    def arguments(self, block: Indices) -> tuple[tuple[Any, ...], np.ndarray]:
        """The block dealt evenly to the devices and padded, and which places hold its cases."""
        counts = np.array([len(part) for part in np.array_split(block, self._devices)], np.int32)
        used = (np.arange(self._width) < counts[:, None]).ravel()
        places = np.full(used.size, block[0] if len(block) else 0)
        places[used] = block
        return (self._recipe, self._shared, take(self._rows, places), counts), used


@kernel(WIDE)
def solve_block(
    recipe: Recipe, shared: Shared, rows: Rows, counts: Int[Array, " devices"]
) -> Solution:
    def on_one_device(shared: Shared, rows: Rows, count: Int[Array, "1"]) -> Solution:
        return each(lambda row: recipe.solve(shared, row), rows, 0, count[0])

    mesh, whole, split = local_mesh(), PartitionSpec(), PartitionSpec(AXIS)
    if mesh.size == 1:
        return on_one_device(shared, rows, counts)
    # `check_vma` would refuse the solver's loops, whose carries start equal on every device and
    # then differ.
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )
    return spread(shared, rows, counts)
