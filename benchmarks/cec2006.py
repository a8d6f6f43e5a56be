"""The default solve on the 24 problems of CEC 2006, as pymoo states them."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import pymoo.gradient
from pymoo.problems import get_problem

import jaxctl

SEEDS = 10
# The suite's own rules: equalities hold to this, and a success is this near the best known cost.
TOLERANCE = 1e-4


def in_jaxctl(original):
    def output(name):
        def function(x, args):
            outputs = {}
            pymoo.gradient.activate("jax")
            try:
                original._evaluate(x[None], outputs)
            finally:
                pymoo.gradient.deactivate()
            return jnp.ravel(jnp.asarray(outputs[name]))

        return function

    return jaxctl.StaticProblem(
        output("F"),
        (original.xl, original.xu),
        eq=output("H") if original.n_eq_constr else None,
        ineq=output("G") if original.n_ieq_constr else None,
        eq_tolerance=TOLERANCE,
    )


def row(number):
    original = get_problem(f"g{number}")
    problem = in_jaxctl(original)
    known, costs = float(np.min(original.pareto_front())), []
    for seed in range(SEEDS):
        solution = jaxctl.solve(problem, seed=seed)
        cost, ineq, eq = original.evaluate(np.asarray(solution.x), return_values_of=["F", "G", "H"])
        violation = np.max(np.append(ineq, np.abs(eq) - TOLERANCE), initial=0.0)
        costs.append(cost[0] if solution.success and violation <= 1e-6 else np.inf)
    hits = np.sum(np.array(costs) <= known + TOLERANCE)
    return f"g{number:02}", f"{known:.8g}", f"{min(costs):.8g}", f"{hits}/{SEEDS}"


def run():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return [
            ("problem", "pymoo's best known", "best found", "hits"),
            *pool.map(row, range(1, 25)),
        ]
