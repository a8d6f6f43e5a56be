"""The time to the best of five published fits, against SciPy's multi-start."""

import contextlib
import time
import warnings

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

from .measuring import on_one_core, timed
from .problems.fits import FITS
from .startup import BASELINE, REPEATS, process_timer

SEEDS, STARTS, MOST_SECONDS = 10, 100, 240
# A few of SciPy's starts crawl for minutes, so it gets the best of these limits on their steps.
STEP_LIMITS = (10, 15, 20, 30, 45, 60)
TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}
COLD = "import jaxctl\nfrom benchmarks.problems.fits import FITS\nassert FITS[{!r}].fit().success"


def by_solve_ivp(rates, start, times):
    result = solve_ivp(rates, times[[0, -1]], start, "LSODA", times[1:], **TOLERANCES)
    return result.y if result.success else None


def by_odeint(rates, start, times):
    """The same method, with its loop over the steps in compiled code."""
    options = {"mxstep": 5000, "full_output": True, "tfirst": True}
    states, report = odeint(rates, start, times, **options, **TOLERANCES)
    return states[1:].T if "successful" in report["message"] else None


def by_scipy(name, integrate):
    """The hits, the starts and the seconds. It searches the parameters' logarithms."""
    case, draw, histories, calls = FITS[name], np.random.default_rng(0), [], []
    table, box = np.loadtxt(case.path, delimiter=",", skiprows=2), np.log([*case.ranges.values()]).T
    times, measured = np.append(case.start_time, table[:, 0]), table[:, 1:]

    def residuals(logarithms):
        p = dict(zip(case.ranges, np.exp(logarithms).tolist(), strict=True))

        def rates(t, x):
            if time.perf_counter() > began + MOST_SECONDS:
                raise TimeoutError
            return case.rates(np, t, x.tolist(), p)

        states = integrate(rates, case.start(p), times)
        outputs = np.nan if states is None else np.transpose(case.outputs(np, states))
        misfit = np.ravel((measured - outputs) / (case.noise or 1))
        misfit = misfit if np.isfinite(misfit).all() else np.full(misfit.size, 1e6)
        calls.append((time.perf_counter(), misfit @ misfit))
        return misfit

    warnings.simplefilter("ignore")
    began = time.perf_counter()
    with contextlib.suppress(TimeoutError):
        for start in draw.uniform(*box, (STARTS, box.shape[1])):
            calls[:] = [(time.perf_counter(), np.inf)]
            options = {"diff_step": 1e-5, "ftol": 1e-6, "max_nfev": STEP_LIMITS[-1]}
            least_squares(residuals, start, bounds=box, **options)
            histories.append(np.array(calls))
    scores = (_score(histories, steps * (box.shape[1] + 1), case.best) for steps in STEP_LIMITS)
    return max(scores, key=lambda score: (score[0] / score[2], score[2]))


def _score(histories, most_calls, best):
    """The hits, the starts and the seconds, had each start ended after so many integrations."""
    kept = [history[: most_calls + 1] for history in histories]
    # Its differences are too noisy to follow a flat valley to the end, so near enough counts.
    hits = sum(history[:, 1].min() <= 1.01 * best for history in kept)
    return hits, len(kept), sum(history[-1, 0] - history[0, 0] for history in kept)


def by_jaxctl(name):
    case = FITS[name]
    case.fit(seed=SEEDS)
    fits, seconds = timed(lambda: [case.fit(seed=seed) for seed in range(SEEDS)])
    return sum(fit.success and fit.cost <= 1.0001 * case.best for fit in fits), SEEDS, seconds


def run():
    rows = [("fit", "solver", "hits", "warm (s)", "jaxctl is faster by", "cold, in baselines")]
    with process_timer() as seconds:
        baseline = min(seconds(BASELINE) for _ in range(REPEATS))
        for name in FITS:
            hits, tries, total = on_one_core(by_jaxctl, name)[0]
            ours, cold = total / max(hits, 1), seconds(COLD.format(name), is_cold=True) / baseline
            rows.append((name, "jaxctl", f"{hits}/{tries}", f"{ours:.3g}", "", f"{cold:.1f}"))
            for label, integrate in (("`solve_ivp`", by_solve_ivp), ("`odeint`", by_odeint)):
                hits, tries, total = on_one_core(by_scipy, name, integrate)[0]
                theirs = total / max(hits, 1)
                figures = (f"{hits}/{tries}", f"{theirs:.3g}", f"{theirs / ours:.3g}")
                rows.append(("", f"SciPy, {label}", *figures, ""))
    return rows
