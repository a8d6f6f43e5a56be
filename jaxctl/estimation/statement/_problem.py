"""A fit's arguments, checked and traced."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._support._arrays import has_tracer
from ...compiling._stage import is_traced
from ...integration._integrator import Integrator, Stepper, as_integrator
from ...integration._rosenbrock import Rosenbrock
from ...model.building._variables import blaming
from ...request._request import integrator_and_stops
from ...results.fits._parameters import Parameters
from ._batches import Batch, batches_of, with_alike_schedules
from ._experiment import Experiment
from ._loss import Loss
from ._run import Equations, Run
from ._unknowns import args_of, parameters_of


class FitProblem(NamedTuple):
    args: Any
    parameters: Parameters
    runs: list[Run]
    batches: tuple[Batch, ...]
    loss: Loss
    integrator: Integrator

    @property
    def data_size(self) -> float:
        """The root of the sum of the squared measurements, each over its noise."""
        rows = [batch.stacked.rows for batch in self.batches]
        return float(np.sqrt(sum(np.sum((each.measured * each.weights) ** 2) for each in rows)))


def fit_problem(
    dynamics: Any,
    experiments: Any,
    args: Any,
    observe: Any,
    noise: Any,
    loss: Any,
    algebraic: Any,
    integrator: Any,
) -> FitProblem:
    experiments = _as_experiments(experiments)
    if is_traced() or has_tracer(args, noise):
        raise TypeError("`fit` needs known numbers, so jit, vmap and grad do not apply to it.")
    chosen, stops = integrator_and_stops(integrator)
    chosen, equations = as_integrator(chosen), Equations(dynamics, observe, noise, algebraic, stops)
    parameters, places = parameters_of(args, experiments)
    runs = []
    for index, (experiment, own) in enumerate(zip(experiments, places, strict=True)):
        with blaming(f"experiments[{index}]") if len(experiments) > 1 else contextlib.nullcontext():
            runs.append(Run.of(equations, experiment, args_of(experiment, args), own))
    runs = with_alike_schedules(runs)
    is_default = chosen.solver is None and chosen.stiff is not False
    stepper = Stepper.of(Rosenbrock() if is_default else chosen.solver, False, chosen._longest_step)
    count = sum(np.sum(~np.isnan(run.measured)) for run in runs)
    chosen_loss = Loss.of(loss, noise is not None, count, np.sum(parameters.is_free))
    return FitProblem(args, parameters, runs, batches_of(runs, stepper), chosen_loss, chosen)


def _as_experiments(given: Any) -> Sequence[Experiment]:
    if isinstance(given, Experiment):
        return [given]
    listed = list(given) if hasattr(given, "__iter__") else [given]
    if strays := [each for each in listed if not isinstance(each, Experiment)]:
        raise TypeError(
            f"`experiments` must be an Experiment or a list of them, but holds a "
            f"{type(strays[0]).__name__}."
        )
    if not listed:
        raise ValueError("`experiments` is empty. Give at least one Experiment.")
    return listed
