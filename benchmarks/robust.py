"""How a RobustProblem's time and memory grow with its cases and its intervals."""

from functools import partial

import numpy as np

import jaxctl

from .measuring import best_time, on_one_core
from .problems.loops import uncertain_pole

# The risk, the cases and the intervals, which are None for the default control.
SIZES = [("mean", count, None) for count in (10, 100, 1000)]
SIZES += [("worst", count, None) for count in (30, 300)]
SIZES += [("mean", 30, intervals) for intervals in (100, 400, 1600)]


def _exact(poles):
    """The mean cost is quadratic in the control, which is a sum of each pole's response."""
    sums = poles[:, None] + poles
    gram = np.where(abs(sums) > 1e-12, np.expm1(sums) / np.where(sums == 0, 1, sums), 1.0)
    return np.exp(poles) @ np.linalg.solve(
        gram + np.eye(poles.size) * poles.size / 10, np.exp(poles)
    )


def _solved(risk, count, intervals):
    """Only the mean cost has a closed form, which a given grid can only approach."""
    poles, control = np.linspace(-1, 1, count), intervals and jaxctl.PiecewiseConstant(intervals)
    problem = jaxctl.RobustProblem(uncertain_pole, poles, risk=risk)
    solve = partial(jaxctl.solve, problem, jaxctl.methods.InteriorPoint(), control=control)
    solution = solve()
    assert solution.success
    error = f"{abs(float(solution.cost) / _exact(poles) - 1):.0e}" if risk == "mean" else ""
    return error, best_time(solve, 2)


def run():
    rows = [("risk", "cases", "intervals", "warm (s)", "memory (MB)", "relative error")]
    for risk, count, intervals in SIZES:
        (error, seconds), memory = on_one_core(_solved, risk, count, intervals)
        sizes = (f"{count:,}", "default" if intervals is None else f"{intervals:,}")
        rows.append((risk, *sizes, f"{seconds:.2f}", f"{memory:.0f}", error))
    return rows
