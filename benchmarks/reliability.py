"""How often the defaults reach each checked value. SciPy replays every control."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxctl
from paper_repro.problems import constrained, field, periodic, terminal
from tests.oracles import replay

STATIC = constrained.references()
REFERENCES = terminal.REFERENCES | periodic.REFERENCES | field.REFERENCES | STATIC
TOLERANCES = periodic.TOLERANCES | field.TOLERANCES | terminal.TOLERANCES
TOLERANCES |= dict.fromkeys(STATIC.keys() - {"g02"}, 1e-6)
SETTINGS = field.SETTINGS | {
    name: {"control": jaxctl.PiecewiseConstant(20)} for name in periodic.REFERENCES
}


def is_confirmed(name, solution):
    method = "LSODA" if name == "catalyst" else "DOP853"
    replayed = replay(REFERENCES[name].problem, solution, method)
    agrees = abs(replayed.cost / solution.cost - 1) < 1e-6
    return agrees and replayed.violation < 1e-6 and replayed.resource_miss <= 1e-9


def row(name):
    reference, tolerance = REFERENCES[name], TOLERANCES.get(name, 1e-4)
    seeds = 20 if name in STATIC else 3 if name in field.REFERENCES else 10
    costs, refuted = [], 0
    for seed in range(seeds):
        options = SETTINGS.get(name, {})
        solution = jaxctl.solve(reference.problem, seed=seed, **options)
        holds = bool(solution.success) and (name in STATIC or is_confirmed(name, solution))
        refuted += bool(solution.success) and not holds
        costs.append(float(solution.cost) if holds else np.inf)
    hits = np.sum(np.array(costs) <= reference.checked + tolerance * abs(reference.checked))
    figures = (f"{reference.checked:.8g}", f"{min(costs):.8g}", f"{tolerance:.1g}")
    print(name, f"{hits}/{seeds}", *(f"{cost:.8g}" for cost in costs), flush=True)
    return name, *figures, f"{hits}/{seeds}", refuted


def run():
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = list(pool.map(row, REFERENCES))
    return [
        ("problem", "checked", "best found", "tolerance", "hits", "refuted"),
        *rows,
    ]
