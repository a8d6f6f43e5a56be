"""Random problems that combine features: is a success ever false, or a derivative wrong?"""

import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import jax

from .judging import KINDS, verdict
from .structures import STRUCTURES

DRAWS = 20


def row(name, seeds=None):
    """The count of each kind of verdict. It prints that, and each verdict that is not right."""
    seeds, began = seeds or range(DRAWS), time.process_time()
    counts = Counter()
    for seed in seeds:
        kind, detail = verdict(name, seed)
        counts[kind] += 1
        if kind != "right" or len(seeds) == 1:
            print(f"  {name} {seed}: {kind}: {detail}", flush=True)
    jax.clear_caches()  # a process may hold only so much compiled code
    print(f"{name}: {dict(counts)}, {time.process_time() - began:.0f} s of CPU time", flush=True)
    call, *features = name.split("-")
    varied = ", ".join(STRUCTURES[name].varied)
    return ", ".join(features), call, varied, len(seeds), *(counts[kind] for kind in KINDS)


def run():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(row, STRUCTURES))
    totals = [sum(column) for column in list(zip(*rows, strict=True))[3:]]
    return [
        ("features", "call", "derivatives by", "drawn", *KINDS),
        *rows,
        ("all", "", "", *totals),
    ]
