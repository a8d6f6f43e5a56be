"""How often the defaults reach each checked value. SciPy replays every control."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxctl
from paper_repro.problems import constrained, field, periodic, terminal
from tests.oracles import replay

from .measuring import timed

STATIC = constrained.references()
REFERENCES = terminal.REFERENCES | periodic.REFERENCES | field.REFERENCES | STATIC
TOLERANCES = periodic.TOLERANCES | field.TOLERANCES | terminal.TOLERANCES
TOLERANCES |= dict.fromkeys(STATIC.keys() - {"g02"}, 1e-6)
SETTINGS = field.SETTINGS | {
    name: {"control": jaxctl.PiecewiseConstant(20)} for name in periodic.REFERENCES
}


def row(name):
    reference, tolerance = REFERENCES[name], TOLERANCES.get(name, 1e-4)
    seeds = 20 if name in STATIC else 3 if name in field.REFERENCES else 10
    costs, times = [], []
    for seed in range(seeds):
        options = SETTINGS.get(name, {})
        solution, seconds = timed(jaxctl.solve, reference.problem, seed=seed, **options)
        cost = float(solution.cost) if solution.success else np.inf
        if solution.success and name not in STATIC:
            replayed = replay(
                reference.problem, solution, "LSODA" if name == "catalyst" else "DOP853"
            )
            assert replayed.violation < 1e-6 and abs(replayed.cost / cost - 1) < 1e-6, (name, seed)
        costs.append(cost)
        times.append(seconds)
    hits = np.sum(np.array(costs) <= reference.checked + tolerance * abs(reference.checked))
    figures = (f"{reference.checked:.8g}", f"{min(costs):.8g}", f"{tolerance:.1g}")
    return name, *figures, f"{hits}/{seeds}", f"{np.median(times):.2g}"


def run():
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=4
    ) as pool:
        rows = list(pool.map(row, REFERENCES))
    return [("problem", "checked", "best found", "tolerance", "hits", "median time (s)"), *rows]
