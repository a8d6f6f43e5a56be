"""Genetic algorithms and fronts against pymoo, and the periodic thesis's 2,000 generations."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import jaxctl
from jaxctl.methods import GeneticAlgorithm
from paper_repro.problems.constrained import references
from paper_repro.problems.periodic import REFERENCES

from .measuring import on_one_core, timed

SEEDS = 5
MEMBERS, GENERATIONS = 100, 200
# Of ZDT1's true front, from the point (1.1, 1.1).
ZDT1_HYPERVOLUME = 1.21 - 1 / 3


def over_seeds(trial):
    """The first call's time, and the median result and time of the later ones."""
    cold = timed(trial, SEEDS)[1]
    return cold, *np.median([timed(trial, seed) for seed in range(SEEDS)], axis=0)


def our_ga():
    problem, method = references()["g02"].problem, GeneticAlgorithm(MEMBERS, GENERATIONS)
    return over_seeds(lambda seed: float(jaxctl.solve(problem, method, seed=seed).cost))


def their_ga():
    problem, budget = get_problem("g2"), ("n_gen", GENERATIONS)
    method = GA(MEMBERS, eliminate_duplicates=False)
    return over_seeds(lambda seed: minimize(problem, method, budget, seed=seed).F[0])


def share(costs):
    return moocore.hypervolume(np.asarray(costs), ref=[1.1, 1.1]) / ZDT1_HYPERVOLUME


def our_front():
    def zdt1(x, args):
        distance = 1 + 9 * jnp.mean(x[1:])
        return jnp.array([x[0], distance - jnp.sqrt(x[0] * distance)])

    problem = jaxctl.StaticProblem(zdt1, (np.zeros(30), 1))
    return over_seeds(lambda seed: share(jaxctl.pareto(problem, points=MEMBERS, seed=seed).costs))


def their_front():
    def trial(seed):
        method = NSGA2(MEMBERS, eliminate_duplicates=False)
        method.setup(get_problem("zdt1"), termination=("n_gen", 1000), seed=seed)
        method.next()
        while method.has_next() and share(method.opt.get("F")) < 0.99:
            method.next()
        return share(method.opt.get("F"))

    return over_seeds(trial)


def thesis_ga(name):
    method, control = GeneticAlgorithm(20, 2000), jaxctl.PiecewiseConstant(20)
    # Under jit the search is not repeated on finer steps, so the budget is exactly the thesis's.
    solve = jax.jit(
        lambda seed: jaxctl.solve(REFERENCES[name].problem, method, control=control, seed=seed).cost
    )
    return over_seeds(lambda seed: float(solve(seed)))


def run():
    rows = [("work", "solver", "result", "warm (s)", "cold (s)", "memory (MB)", "faster by")]

    def add(work, solver, function, *arguments, against=None):
        (cold, result, warm), memory = on_one_core(function, *arguments)
        cells = (f"{result:.4f}", f"{warm:.3g}", f"{cold:.1f}", f"{memory:.0f}")
        rows.append((work, solver, *cells, f"{against / warm:.1f}" if against else ""))
        return warm

    work = "g02, 20,000 evaluations: cost"
    add(work, "`GeneticAlgorithm`", our_ga, against=add(work, "pymoo GA", their_ga))
    work = "ZDT1, 100 points: share of the hypervolume"
    add(work, "`pareto`", our_front, against=add(work, "pymoo NSGA-II", their_front))
    for name in ("P1", "P4"):
        add(f"{name}, 2,000 generations of 20: cost", "`GeneticAlgorithm`", thesis_ga, name)
    return rows
