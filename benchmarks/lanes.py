"""The share of useful steps in a batch that waits for its slowest case, as one on a GPU does."""

import dataclasses

import numpy as np

import jaxctl
from paper_repro.problems.terminal import pendulum

from .warm_loop import STAGES, first_guess

LANES = 256  # a sweep's default batch on one accelerator
SPREADS = (0.1, 0.5, 2.0)


def run():
    method, control = jaxctl.methods.InteriorPoint(), jaxctl.PiecewiseConstant(STAGES)
    guess = jaxctl.solve(pendulum, method, control=control, guess=first_guess)

    def build(angle):
        return dataclasses.replace(pendulum, x0=[angle, 0.0])

    rows = [("angles", "successes", "mean evaluations", "most", "useful share")]
    for spread in SPREADS:
        angles = 5 + np.linspace(-spread, spread, LANES)
        result = jaxctl.sweep(build, angles, method, control=control, guess=guess)
        mean, most = np.mean(result.evaluations), np.max(result.evaluations)
        successes = f"{np.sum(result.success)}/{LANES}"
        rows.append((f"5 ± {spread:g}", successes, f"{mean:.1f}", most, f"{mean / most:.0%}"))
    return rows
