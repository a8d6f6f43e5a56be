"""The paper on the two-population genetic algorithm: seven CEC 2006 problems."""

from functools import partial
from pathlib import Path

import numpy as np

import jaxctl
from jaxctl.methods import TwoPopulationGA

from .problems.constrained import references
from .report import panels, print_table, save_figure
from .running import RUNS, in_threads

# The paper's least population, and a fifth of its fewest generations.
FULL = TwoPopulationGA(population=500, max_steps=2000)
QUICK = TwoPopulationGA(population=60, max_steps=300, elite_population=16)
CLOSE = 1e-4


def main(quick: bool, output: Path) -> None:
    method, runs = (QUICK, 2) if quick else (FULL, RUNS)
    shares = {}
    for tolerance in (1e-3, 1e-4):
        chosen = {k: v for k, v in references(tolerance).items() if k == "g11" or not quick}
        problems, rows = [each.problem for each in chosen.values()], []
        results = in_threads("constrained", partial(_solve_each_seed, method, runs), problems)
        for (name, reference), solutions in zip(chosen.items(), results, strict=True):
            costs = _feasible_costs(solutions)
            published = reference.published if tolerance == 1e-3 else None
            found = (costs.min(), np.median(costs), _hits(costs, reference.checked))
            spent = round(np.mean([solution.evaluations for solution in solutions]))
            rows.append((name, published, reference.checked, *found, spent))
            shares.setdefault(name, solutions[0].history.feasible_share)
        header = ("problem", "published", "checked", "best", "median", "hits", "evaluations a run")
        print_table(f"Equalities to {tolerance:g}, {runs} runs each", header, rows)
    print(f"\nA hit is a verified feasible point within {CLOSE:g}, relatively, of `checked`.")
    _draw(shares, output)


def _solve_each_seed(method, runs: int, problem) -> list:
    return [jaxctl.solve(problem, method, seed=seed, progress=False) for seed in range(runs)]


def _feasible_costs(solutions: list) -> np.ndarray:
    return np.array([solution.cost if solution.success else np.inf for solution in solutions])


def _hits(costs: np.ndarray, checked: float) -> str:
    return f"{np.sum(costs <= checked + CLOSE * abs(checked))}/{len(costs)}"


def _draw(shares: dict, output: Path) -> None:
    figure, ((axes,),) = panels(1, 1)
    for name, share in shares.items():
        axes.semilogx(np.arange(1, len(share)), share[1:], label=name)
    axes.set(xlabel="generation", ylabel="feasible share of the free part")
    axes.legend(fontsize="x-small")
    save_figure(figure, output / "feasible_share.png")
