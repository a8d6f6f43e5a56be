"""The compiled function that solves a block of cases on this process's devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from .._arrays import take
from .._compile import compiler_options
from .._devices import AXIS, core_count, local_mesh
from ..results._solution import Solution
from ._recipe import Job, Recipe, Rows, Shared

Indices = Int[np.ndarray, " cases"]

# A CPU's block has room for this many cases, enough to hide the cost of the call.
_CPU_WIDTH = 16
# Blocks for each thread in a batch, so that slow cases even out.
_BLOCKS_PER_THREAD = 4
_DEFAULT_BATCH = 256


def _is_vectorised() -> bool:
    return jax.default_backend() != "cpu"


def _thread_count() -> int:
    """A compiled solve uses one core, so a lone CPU device is called from one thread a core."""
    return 1 if _is_vectorised() or jax.local_device_count() > 1 else core_count()


def default_batch_size() -> int:
    """It reads nothing but the devices, since every process must arrive at the same number."""
    if _is_vectorised():
        return _DEFAULT_BATCH * jax.device_count()
    return max(_DEFAULT_BATCH * jax.process_count(), _CPU_WIDTH * jax.device_count())


class Kernel:
    """Solves blocks of a job's cases, for a process that gets up to `share` cases of a batch.

    A CPU takes a block's cases in turn, so none waits for the slowest, and one program serves
    every batch size with the same bits. An accelerator takes them all at once.
    """

    def __init__(self, job: Job, share: int):
        mesh, self._vectorised = local_mesh(), _is_vectorised()
        self.threads, self._devices, self._rows = _thread_count(), mesh.size, job.rows
        self._width = math.ceil(share / mesh.size) if self._vectorised else _CPU_WIDTH
        self._shared = jax.device_put(job.shared, NamedSharding(mesh, PartitionSpec()))
        self._function = _compiled(job.recipe, mesh, self._vectorised)

    def traced(self) -> Any:
        return self._function.trace(*self._arguments(np.zeros(0, int))[0])

    def compile(self) -> None:
        """Compile once, before the threads each would."""
        if self.threads > 1:
            self.solve(np.zeros(0, int))

    def blocks(self, cases: Indices) -> list[Indices]:
        size = self._width * self._devices
        if self.threads > 1:
            size = min(size, math.ceil(len(cases) / (_BLOCKS_PER_THREAD * self.threads)))
        return [cases[start : start + size] for start in range(0, len(cases), max(size, 1))]

    def solve(self, block: Indices) -> list[np.ndarray]:
        """The leaves of the block's Solution."""
        arguments, used = self._arguments(block)
        return [np.asarray(leaf)[used] for leaf in jax.tree.leaves(self._function(*arguments))]

    def _arguments(self, block: Indices) -> tuple[tuple[Any, ...], np.ndarray]:
        """The block dealt evenly to the devices and padded, and which places hold its cases."""
        counts = np.array([len(part) for part in np.array_split(block, self._devices)], np.int32)
        used = (np.arange(self._width) < counts[:, None]).ravel()
        # Padding repeats a case of the block, so that it adds no iterations under vmap.
        places = np.full(used.size, block[0] if len(block) else 0)
        places[used] = block
        return (self._shared, take(self._rows, places), counts), used


@functools.lru_cache(maxsize=16)
def _compiled(recipe: Recipe, mesh: Any, vectorised: bool) -> Any:
    solve_one = jax.jit(lambda shared, row: recipe.solve(shared, row))

    def at_once(shared: Shared, rows: Rows, count: Int[Array, "1"]) -> Solution:
        return jax.vmap(solve_one, (None, 0))(shared, rows)

    def in_turn(shared: Shared, rows: Rows, count: Int[Array, "1"]) -> Solution:
        def turn(index: Any, solved: Solution) -> Solution:
            solution = solve_one(shared, take(rows, index))
            return jax.tree.map(lambda column, leaf: column.at[index].set(leaf), solved, solution)

        shapes = solve_one.eval_shape(shared, take(rows, 0))
        blank = jax.tree.map(lambda leaf: jnp.zeros((_CPU_WIDTH, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, count[0], turn, blank)

    solve_block: Callable[..., Solution] = at_once if vectorised else in_turn
    if mesh.size > 1:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        # The solver's loops start from constants and go on to vary, which the check would refuse.
        solve_block = jax.shard_map(
            solve_block, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
        )
    level = 0 if jax.config.read("jax_disable_most_optimizations") else 2
    return jax.jit(solve_block, compiler_options=compiler_options(level))
