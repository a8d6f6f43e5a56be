"""Run a paper's method from several seeds, and independent runs on every core."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from tqdm import tqdm

import jaxctl

T = TypeVar("T")

# The thesis reports the best of five runs. Every study takes its seeds from zero upwards.
RUNS = 5
# What is dear gets fewer, which keeps all the studies within a quarter of an hour on two cores.
FEWER_RUNS = 3


def in_threads(label: str, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function` of each item, in order. XLA compiles and runs without Python's lock."""
    items = list(items)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        with tqdm(total=len(items), desc=label, file=sys.stderr, leave=False) as bar:
            futures = [pool.submit(function, item) for item in items]
            for future in futures:
                future.add_done_callback(lambda _: bar.update())
            return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def solver(problem: Any, method: Any, control: Any) -> Callable[[int], Any]:
    """A function of the seed. Under jit no search is repeated, which keeps a paper's budget."""
    solve = jax.jit(lambda seed: jaxctl.solve(problem, method, seed=seed, control=control))
    return lambda seed: jax.block_until_ready(solve(seed))


def best_and_median(solutions: Sequence[Any]) -> tuple[Any, Any]:
    """By verified cost, with every `success` ahead of the rest."""
    ranked = sorted(solutions, key=lambda each: (not each.success, float(each.cost)))
    return ranked[0], ranked[len(ranked) // 2]
