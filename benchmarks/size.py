"""Time and memory of a local solve, as the intervals and the states grow in number."""

import jax.numpy as jnp
import numpy as np

import jaxctl

from .measuring import on_one_core, timed


def cascade(t, x, u, args):
    return jnp.concatenate([u, x[:-1]]) - x - x**3


def cascade_problem(states):
    return jaxctl.ControlProblem(
        cascade, np.ones(states), 5, (-1, 1), running_cost=lambda t, x, u, args: x @ x + u @ u
    )


def measure(states, intervals):
    problem = cascade_problem(states)

    def solve():
        control = jaxctl.PiecewiseConstant(intervals)
        solution = jaxctl.solve(problem, jaxctl.methods.InteriorPoint(), control=control)
        assert solution.success, solution.status
        return len(solution.history)

    return timed(solve)[1], *timed(solve)


def run():
    rows = [("states", "intervals", "iterations", "warm (s)", "cold (s)", "memory (MB)")]
    for states in (5, 50):
        for intervals in (100, 1000):
            (cold, steps, warm), memory = on_one_core(measure, states, intervals)
            rows.append((states, intervals, steps, f"{warm:.2f}", f"{cold:.1f}", f"{memory:.0f}"))
    return rows
