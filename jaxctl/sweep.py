"""`sweep`: many related problems, compiled once and spread over every core, device and process."""

import math
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from ._support._checks import check_count
from ._support._progress import progress_bar
from ._support._threads import Workers
from .compiling._stopping import stoppable
from .controls._classes import Control
from .methods._hybrid import Hybrid
from .methods._method import Method
from .problems._problems import Problem
from .results._solution import Solution
from .sweeping._checkpoint import Checkpoint
from .sweeping._eager import EagerResults, EagerSolver
from .sweeping._kernel import Indices, Kernel, default_batch_size
from .sweeping._processes import check_agreement, own_share, shares_of
from .sweeping._recipe import job_of
from .sweeping._results import Results


def sweep(
    build: Callable[[Any], Problem],
    cases: Any,
    method: Method | Hybrid | None = None,
    *,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    control: Control | None = None,
    integrator: Any = None,
    guess: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
) -> Solution:
    """Solve `build(case)` for each row of `cases`, an array or a pytree of arrays.

    The result is a Solution of NumPy arrays with a leading axis. Each case has its own status, and
    is solved as `solve` would under `jit`: at a fixed resolution, whatever the other cases are.
    With `switching`, each is solved as an eager `solve` would, MILPs included.

    - `batch_size`: how many cases are solved, and saved to the checkpoint, together.
    - `checkpoint`: a directory of finished batches. The same call resumes from it.
    - `guess`, `seed`: as for `solve`, or a batched Solution and an array with one entry a case.

    Ctrl-C returns the finished cases; the others have the status `interrupted`. After
    `jax.distributed.initialize`, make the same call in every process, and each gets all results.
    """
    batch_size = default_batch_size() if batch_size is None else batch_size
    check_count("batch_size", batch_size)
    settings = dict(method=method, control=control, integrator=integrator, guess=guess, seed=seed)
    job, is_distributed = job_of(build, cases, settings), jax.process_count() > 1
    if is_distributed:
        check_agreement(
            "Every process must call sweep with the same `build`, `cases` and settings.",
            job.fingerprint(),
            int(batch_size),
        )
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    if job.is_eager:
        kernel, results = EagerSolver(job, settings), EagerResults(job)
    else:
        kernel = Kernel(job, math.ceil(min(batch_size, job.size) / jax.process_count()))
        results = Results(kernel.blank(), job.structure, job.size)
    if store is not None:
        store.restore(results, kernel)
    if is_distributed:
        check_agreement(
            "`checkpoint` must be one directory that every process can read.", results.is_done
        )
    if jax.process_index():  # the first process writes and reports for all
        store, progress = None, False
    if not results.is_done.all():
        if store is not None:
            store.claim()
        try:
            with stoppable() as stop, progress_bar(progress, job.size, "Sweeping") as bar:
                bar.update(int(results.is_done.sum()))
                _solve_batches(kernel, results.batches_left(batch_size), results, store, bar, stop)
        except KeyboardInterrupt:
            if is_distributed or not results.is_done.any():
                raise
            warnings.warn(
                f"The sweep was interrupted after {results.is_done.sum()} of {job.size} cases. "
                "The others are NaN, with the status 'interrupted'.",
                stacklevel=2,
            )
    return results.solution()


def _solve_batches(
    kernel: Kernel | EagerSolver,
    batches: list[Indices],
    results: Results,
    store: Checkpoint | None,
    bar: Any,
    stop: threading.Event,
) -> None:
    pool = Workers(kernel.threads)

    def start(batch: Indices) -> list[tuple[Indices, Future]]:
        blocks = kernel.blocks(own_share(batch))
        return [(block, pool.submit(kernel.solve, block)) for block in blocks]

    try:
        queued = start(batches[0])
        for batch, following in zip(batches, [*batches[1:], None], strict=True):
            # Queueing one batch ahead keeps the cores busy while this one ends and is saved.
            running, queued = queued, [] if following is None else start(following)
            for block, future in running:
                results.put(block, future.result())
                bar.update(len(block))
            if jax.process_count() > 1:
                results.exchange(shares_of(batch))
                bar.update(len(batch) - len(own_share(batch)))
            if store is not None:
                store.record(results, batch)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
