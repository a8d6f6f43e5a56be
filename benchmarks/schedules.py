"""Random linear schedules against their own MILPs, and nonlinear ones against every sequence."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxctl

from .problems import schedules, sequences

LINEAR, SEEDS = 50, 5
# The other MILP stops at this gap, or after so many seconds.
OPTIONS = {"mip_rel_gap": 1e-3, "time_limit": 15}


def _linear(seed):
    plant = schedules.drawn(seed)
    solution = jaxctl.solve(plant.problem(), control=plant.control, progress=False)
    other = schedules.reference(plant, **OPTIONS).fun
    return f"linear, {len(plant.price)} steps", *_compared(solution, other or np.nan)


def _nonlinear(kind, seed):
    case = sequences.varied(kind, seed)
    solution = jaxctl.solve(case.problem(), control=case.control, progress=False)
    return kind, *_compared(solution, case.least_cost())


def _compared(solution, other):
    return bool(solution.success), float(solution.cost - other) / abs(other), float(solution.gap)


def run():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(_linear, seed) for seed in range(LINEAR)]
        runs += [pool.submit(_nonlinear, k, s) for k in sequences.KINDS for s in range(SEEDS)]
        results = [each.result() for each in runs]
    rows = [("problems", "successes", "compared", "worst excess", "best excess", "median gap")]
    for name in sorted({name for name, *_ in results}, key=lambda each: (len(each), each)):
        successes, excesses, gaps = np.array([row for key, *row in results if key == name]).T
        shares = (np.nanmax(excesses), np.nanmin(excesses), np.median(gaps))
        counts = (f"{successes.sum():.0f}/{successes.size}", np.sum(~np.isnan(excesses)))
        rows.append((name, *counts, *(f"{round(100 * each, 3) + 0.0:.3f}%" for each in shares)))
    return rows
