"""Timing, and fresh processes to measure in."""

import gc
import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def timed(function, *arguments, **options):
    """The result, and the seconds that it took."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - began


def timed_cold(function, *arguments, **options):
    """The same for a first call, with the collection of the garbage that compiling leaves."""
    result, seconds = timed(function, *arguments, **options)
    return result, seconds + timed(gc.collect)[1]


def best_time(function, repeats=15):
    function()
    return min(timed(function)[1] for _ in range(repeats))


def on_one_core(function, *arguments):
    """The result from a fresh process on one core, and the MB it took beyond its imports."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # inherited, so that no thread pool sees more
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measured, function, *arguments).result()
    finally:
        os.sched_setaffinity(0, cores)


def _measured(function, *arguments):
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["JAXCTL_CACHE_DIR"] = "0"
    before = _megabytes("VmRSS")
    return function(*arguments), _megabytes("VmHWM") - before


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
