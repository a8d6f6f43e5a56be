"""Impossible problems: the time to fail, beside IPOPT's, and whether the true conflict is named."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np

import jaxctl

from .measuring import timed, timed_cold
from .peer import Peer
from .problems.impossible import PROBLEMS

SEEDS, ELEMENTS = range(5), 50


def names_the_conflict(entry, solution):
    named = solution.conflicts.keys()
    is_true = named >= set(entry.causes) and named.isdisjoint(entry.bystanders)
    return solution.status.name == "infeasible" and is_true


def ipopt(problem, goal):
    """Its cost or NaN, and its seconds, from a straight line with the control at its middle."""
    horizon = getattr(problem.horizon, "upper", problem.horizon)
    start, goal = np.asarray(problem.x0), np.asarray(goal)
    guess = SimpleNamespace(
        horizon=float(horizon),
        args=None,
        state=lambda t: start + t / horizon * (goal - start),
        control=lambda t: np.mean(problem.control_bounds, axis=0),
    )
    return timed(Peer(problem, guess, np.maximum(abs(start), abs(goal)).clip(1), ELEMENTS).solve)


def row(name):
    os.environ["JAXCTL_CACHE_DIR"] = "0"
    entry = PROBLEMS[name]
    impossible, solvable = entry.build(entry.impossible), entry.build(entry.solvable)
    cold = timed_cold(jaxctl.solve, impossible)[1]
    jaxctl.solve(solvable)
    failures, successes = (
        [timed(jaxctl.solve, problem, seed=seed) for seed in SEEDS]
        for problem in (impossible, solvable)
    )
    cost, seconds = ipopt(impossible, entry.goal)
    assert np.isnan(cost), f"IPOPT has solved {name}"
    failing, solving = (np.median([each[1] for each in runs]) for runs in (failures, successes))
    solved = sum(bool(solution.success) for solution, _ in successes)
    named = sum(names_the_conflict(entry, solution) for solution, _ in failures)
    times = (f"{cold:.0f}", f"{failing:.2f}", f"{seconds:.2f}", f"{solving:.2f}")
    cells = (name, *times, f"{failing / solving:.1f}", f"{solved}/{len(SEEDS)}")
    print(*cells, named, flush=True)
    return *cells, f"{named}/{len(SEEDS)}"


def run():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(row, PROBLEMS))
    times = ("fails, empty cache (s)", "fails, warm (s)", "IPOPT fails (s)", "neighbour, warm (s)")
    return [("problem", *times, "ratio", "neighbour solved", "true conflict"), *rows]
