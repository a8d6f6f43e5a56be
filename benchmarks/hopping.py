"""What hopping buys: the default against the same search with no rounds of it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxctl
from jaxctl.methods import Hybrid

from .measuring import timed, timed_cold
from .reliability import REFERENCES, SETTINGS, TOLERANCES

NAMES = ("P6", "P12", "P3", "P5", "P7", "P8", "P9", "pendulum", "cart-pole", "heavy-cart")
SEEDS = 10


def row(name):
    problem, checked = REFERENCES[name].problem, REFERENCES[name].checked
    target = checked + TOLERANCES.get(name, 1e-4) * abs(checked)

    def is_hit(method, seed):
        solution = jaxctl.solve(problem, method, seed=seed, **SETTINGS.get(name, {}))
        return bool(solution.success and solution.cost <= target)

    timed_cold(is_hit, Hybrid(), SEEDS)
    cells = []
    for method in (Hybrid(), Hybrid(rounds=0)):
        hits, seconds = zip(*(timed(is_hit, method, seed) for seed in range(SEEDS)), strict=True)
        cells += [f"{sum(hits)}/{SEEDS}", f"{np.median(seconds):.2g}"]
    return name, *cells


def run():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(row, NAMES))
    return [("problem", "hits", "warm (s)", "hits without hopping", "warm without (s)"), *rows]
