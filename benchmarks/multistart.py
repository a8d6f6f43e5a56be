"""Time to the checked value of eight periodic problems, against CasADi from random starts."""

import numpy as np

import jaxctl
from paper_repro.problems.periodic import REFERENCES, TOLERANCES

from .collocation import STAGES, Cycle
from .measuring import on_one_core, timed, timed_cold

# Collocation elements a stage: enough that CasADi's optimum passes the accurate check.
ELEMENTS = {"P1": 1, "P2": 1, "P3": 8, "P5": 1, "P6": 2, "P7": 2, "P9": 1, "P12": 4}
SEEDS = 5
MOST_SECONDS = 20


def target(name):
    checked = REFERENCES[name].checked
    return checked + TOLERANCES.get(name, 1e-4) * abs(checked)


def with_jaxctl(name):
    def trial(seed):
        control = jaxctl.PiecewiseConstant(STAGES)
        solution = jaxctl.solve(REFERENCES[name].problem, control=control, seed=seed)
        return bool(solution.success and solution.cost <= target(name))

    cold = timed_cold(trial, SEEDS)[1]
    return cold, [timed(trial, seed) for seed in range(SEEDS)]


def with_casadi(name):
    cycle, building = timed(Cycle, REFERENCES[name].problem, ELEMENTS[name])

    def trial(seed):
        random, spent = np.random.default_rng(seed), 0.0
        while spent < MOST_SECONDS:
            (cost, point), seconds = timed(cycle.solve_from_random, random)
            spent += seconds
            near = cost <= target(name) + 1e-2 * abs(target(name))
            if near and cycle.verified_cost(point) <= target(name):  # the check is not timed
                return True, spent
        return False, spent

    trials = [trial(seed) for seed in range(SEEDS)]
    return building + trials[0][1], trials


def run():
    columns = ("hits", "warm (s)", "cold (s)", "memory (MB)")
    sides = [f"{side} {column}" for side in ("jaxctl", "CasADi") for column in columns]
    rows, ratios = [("problem", *sides, "jaxctl is faster by")], []
    for name in ELEMENTS:
        cells, times = [], []
        for side in (with_jaxctl, with_casadi):
            (cold, trials), memory = on_one_core(side, name)
            hits, seconds = np.sum(trials, axis=0)
            times.append(seconds / max(hits, 1))
            warm = f"{'' if hits else 'over '}{times[-1]:.2f}"
            cells += [f"{hits:.0f}/{SEEDS}", warm, f"{cold:.1f}", f"{memory:.0f}"]
        ratios.append(times[1] / times[0])
        rows.append((name, *cells, f"{ratios[-1]:.2f}"))
    return [*rows, ("geometric mean", *[""] * 8, f"{np.exp(np.mean(np.log(ratios))):.2f}")]
