"""`fit`: the parameters with which a model best matches its measurements."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ._support._arrays import as_key
from .estimation._checking import Checked
from .estimation._covariance import estimates_of
from .estimation._pipeline import find_best_fit
from .estimation._profile import profile
from .estimation.statement._experiment import Experiment
from .estimation.statement._guess import guessed_values
from .estimation.statement._problem import FitProblem, fit_problem
from .problems._arguments import Arguments, split
from .problems._parts import Algebraic, UserFunction
from .refine._journal import recorded
from .results.fits._fit import Fit
from .results.fits._record import Placement
from .results.fits._status import FitStatus


def fit(
    dynamics: UserFunction,
    experiments: Experiment | Sequence[Experiment],
    args: Any,
    *,
    observe: UserFunction | None = None,
    noise: Any = None,
    loss: str = "squares",
    algebraic: Algebraic | None = None,
    integrator: Any = None,
    guess: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Find each `Free` in `args`, and in the experiments' own, by a global search, and verify it.

    - `observe(t, x, u, args)`: what is measured; by default the state, or its named parts.
    - `noise`: the standard deviation of the measurements, as one number, one for each output, or a
      dict by name. Without it, one level is estimated from the residuals.
    - `loss`: "squares", or "huber", which outliers move far less.
    - `integrator`: by default a Rosenbrock method with error control, for stiff models and others.
    - `guess`: one more start, as values laid out like `args`, a `Guess(args=)` or an earlier Fit.
    - `algebraic`, `seed`, `progress` and `time_limit` are as for a problem and `solve`.

    ```python
    run = jaxctl.Experiment([1.0, 2.0, 4.0], [0.62, 0.36, 0.14], x0=[1.0])
    fit = jaxctl.fit(lambda t, x, u, args: -args["k"] * x, [run], {"k": jaxctl.Free(1e-3, 1e3)})
    print(fit)
    ```
    """
    problem = fit_problem(dynamics, experiments, args, observe, noise, loss, algebraic, integrator)
    pipeline = partial(
        find_best_fit, problem, guessed_values(guess, problem), as_key(seed), progress
    )
    checked, stopped_by, _ = recorded(pipeline, progress, time_limit)
    return _fit_of(
        problem, checked, checked.status if stopped_by is None else FitStatus.of(stopped_by)
    )


def _fit_of(problem: FitProblem, checked: Checked, status: FitStatus) -> Fit:
    with np.errstate(all="ignore"):
        estimates = estimates_of(checked)
    numbers, structure = split(problem.args)
    parameters = problem.parameters
    shared = Placement.of(structure, Arguments.of(numbers, ())[0], np.arange(parameters.shared))
    own = (
        Placement.of(run.structure, run.model.arguments, places[run.places])
        for run, places in zip(problem.runs, parameters.of_runs, strict=True)
    )
    profiler = partial(profile, checked.optimum, estimates)
    return Fit(status, checked.solutions, checked.comparisons, estimates, (shared, *own), profiler)
