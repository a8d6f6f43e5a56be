"""The paper on the bicriterion index search: three problems at its trial counts."""

import math
from pathlib import Path

import numpy as np

from jaxctl import StaticProblem
from jaxctl.methods import AskTell, IndexSearch

from .problems.bicriterion import REFERENCES
from .report import panels, print_table, save_figure


def main(quick: bool, output: Path) -> None:
    rows = []
    for name in ["spring"] if quick else REFERENCES:
        reference = REFERENCES[name]
        # The paper does not give its reliability, so a second value shows how much it matters.
        variants = [dict(level_step=reference.level_step), {}]
        variants += [] if quick else [dict(level_step=reference.level_step, reliability=5)]
        for settings in variants:
            search = IndexSearch(reference.trials, tolerance=1e-4, **settings)
            trials = run_trials(search, reference.problem)
            counts = (len(trials.x), reference.efficient_points, trials.efficient.sum())
            share = f"{reference.share(trials.objectives):.4f}"
            width = reference.nadir[0] - reference.ideal[0]
            levels = search.level_step and 1 + math.ceil(width / search.level_step)
            rows.append((name, search.level_step, levels, search.reliability, *counts, share))
            if settings is variants[0]:
                _draw(name, trials, output)
    header = ("problem", "level step", "levels", "reliability", "trials", "efficient, published")
    print_table("Bicriterion index search", (*header, "efficient", "hypervolume share"), rows)
    print("\nThe share is of a dense grid's hypervolume. With no level step, every f1 is a level.")


def run_trials(search: IndexSearch, problem: StaticProblem):
    """Drive the search as one would an outside simulator, which gives every trial's index."""
    limits = problem.ineq or []
    session = AskTell(search, problem.bounds, constraints=len(limits), criteria=2)
    while not session.done:
        x, values = session.ask(), []
        for limit in limits:
            values.append(limit(x, problem.args))
            if values[-1] > 0:
                session.tell(constraints=values)
                break
        else:
            session.tell(problem.objective(x, problem.args), constraints=values)
    return session.trials


def _draw(name: str, trials, output: Path) -> None:
    figure, ((space, criteria),) = panels(1, 2)
    feasible = np.isfinite(trials.objectives[:, 0])
    is_line = trials.x.shape[1] == 1
    points = np.column_stack([trials.x, np.arange(len(trials.x))]) if is_line else trials.x
    groups = {
        "infeasible": (~feasible, "silver"),
        "dominated": (feasible & ~trials.efficient, "C0"),
        "efficient": (trials.efficient, "C3"),
    }
    for label, (chosen, colour) in groups.items():
        if chosen.any():
            space.scatter(*points[chosen].T, s=8, color=colour, label=label)
            criteria.scatter(*trials.objectives[chosen].T, s=8, color=colour)
    space.set(xlabel="x1", ylabel="trial" if is_line else "x2", title=f"{name}: trials")
    criteria.set(xlabel="f1", ylabel="f2", title="criteria")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    save_figure(figure, output / f"{name}.png")
