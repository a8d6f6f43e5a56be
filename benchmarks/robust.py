"""How a RobustProblem's time and memory grow with its cases."""

import numpy as np

import jaxctl

from .measuring import on_one_core, timed
from .problems.loops import uncertain_pole


def _exact(poles):
    """The mean cost is quadratic in the control, which is a sum of each pole's response."""
    sums = poles[:, None] + poles
    gram = np.where(abs(sums) > 1e-12, np.expm1(sums) / np.where(sums == 0, 1, sums), 1.0)
    return np.exp(poles) @ np.linalg.solve(
        gram + np.eye(poles.size) * poles.size / 10, np.exp(poles)
    )


def _solved(count):
    poles = np.linspace(-1, 1, count)
    problem = jaxctl.RobustProblem(uncertain_pole, poles)
    jaxctl.solve(problem, jaxctl.methods.InteriorPoint())
    solution, seconds = timed(jaxctl.solve, problem, jaxctl.methods.InteriorPoint())
    assert solution.success
    return abs(float(solution.cost) / _exact(poles) - 1), seconds


def run():
    rows = [("cases", "warm (s)", "per case (ms)", "memory (MB)", "relative error")]
    for count in (10, 100, 1000):
        (error, seconds), memory = on_one_core(_solved, count)
        cells = (f"{seconds:.2f}", f"{1e3 * seconds / count:.1f}", f"{memory:.0f}", f"{error:.0e}")
        rows.append((f"{count:,}", *cells))
    return rows
