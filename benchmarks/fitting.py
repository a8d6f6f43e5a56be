"""The time to the best of five published fits, against SciPy's multi-start."""

import warnings

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from .measuring import on_one_core, timed
from .problems.fits import FITS
from .startup import BASELINE, REPEATS, process_timer

SEEDS, STARTS = 10, 100
COLD = "import jaxctl\nfrom benchmarks.problems.fits import FITS\nassert FITS[{!r}].fit().success"


def is_best(cost, case):
    return cost <= case.best * (1 + 1e-4)


def residuals_of(case):
    """The residuals by SciPy, as a function of the parameters' logarithms."""
    table = np.loadtxt(case.path, delimiter=",", skiprows=2)
    times, measured = np.append(case.start_time, table[:, 0]), table[:, 1:]

    def residuals(logarithms):
        p = dict(zip(case.ranges, np.exp(logarithms).tolist(), strict=True))
        states, report = odeint(
            lambda x, t: case.rates(np, t, x.tolist(), p),
            case.start(p),
            times,
            rtol=1e-8,
            atol=1e-10,
            mxstep=5000,
            full_output=True,
        )
        misfit = (measured - np.transpose(case.outputs(np, states[1:].T))) / (case.noise or 1)
        is_sound = "successful" in report["message"] and np.isfinite(misfit).all()
        return misfit.ravel() if is_sound else np.full(misfit.size, 1e6)

    return residuals


def by_scipy(name):
    case, draw = FITS[name], np.random.default_rng(0)
    residuals, box = residuals_of(case), np.log([*case.ranges.values()]).T
    warnings.simplefilter("ignore")

    def cost_from(start):
        return 2 * least_squares(residuals, start, bounds=box, diff_step=1e-5, ftol=1e-6).cost

    costs, seconds = timed(lambda: [cost_from(draw.uniform(*box)) for _ in range(STARTS)])
    return sum(is_best(cost, case) for cost in costs), seconds


def by_jaxctl(name):
    case = FITS[name]
    case.fit(seed=SEEDS)
    fits, seconds = timed(lambda: [case.fit(seed=seed) for seed in range(SEEDS)])
    return sum(fit.success and is_best(fit.cost, case) for fit in fits), seconds


def run():
    header = ("fit", "jaxctl hits", "jaxctl warm (s)", "SciPy hits", "SciPy (s)")
    rows = [(*header, "jaxctl is faster by", "jaxctl cold (s)", "cold, in baselines")]
    with process_timer() as seconds:
        baseline = min(seconds(BASELINE) for _ in range(REPEATS))
        for name in FITS:
            (hits, total), (others, taken) = (
                on_one_core(f, name)[0] for f in (by_jaxctl, by_scipy)
            )
            ours, theirs = total / max(hits, 1), taken / max(others, 1)
            cold = seconds(COLD.format(name), is_cold=True)
            counts = (f"{hits}/{SEEDS}", f"{ours:.2f}", f"{others}/{STARTS}", f"{theirs:.2f}")
            rows.append(
                (name, *counts, f"{theirs / ours:.2g}", f"{cold:.1f}", f"{cold / baseline:.1f}")
            )
    return rows
