"""Verify a fit: simulate each run as `simulate` would, and measure that trajectory."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import by_precision, on_host
from .._support._tolerances import tolerances
from ..compiling._stage import ONCE, kernel
from ..controls._signal import Signal
from ..integration._integrator import Integrator
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..model._function import Function
from ..model._model import FreeValues
from ..problems._layout import Layout
from ..results._solution import Solution
from ..results.fits._comparison import Comparison
from ..results.fits._status import FitStatus, status_of_run
from ..simulate import simulate_signal
from .search._objective import Sensitivity
from .search._polish import Optimum
from .search._shooting import predicted
from .statement._run import Run

# The points of each output's curve, for the plot.
_CURVE_POINTS = 512


class Checked(NamedTuple):
    """The check's result for each run, and the search's linearisation at the same point."""

    optimum: Optimum
    status: FitStatus
    solutions: tuple[Solution, ...]
    comparisons: tuple[Comparison, ...]
    sensitivities: list[Sensitivity]


def checked(optimum: Optimum) -> Checked:
    problem = optimum.objective.problem
    found = [
        Sensitivity(*(a[0] for a in part))
        for part in optimum.objective.sensitivities(optimum.values[None])
    ]
    local, results, misses = optimum.values[problem.parameters.of_runs], {}, {}
    for batch, part in zip(problem.batches, found, strict=True):
        for index, residuals in zip(np.asarray(batch.runs), part.residuals, strict=True):
            run = problem.runs[index]
            results[index] = _simulated(
                run, local[index, run.places], batch.row_count, problem.integrator
            )
            cells = np.ix_(run.rows, np.searchsorted(batch.outputs, run.outputs))
            misses[index] = residuals.reshape(batch.row_count, -1)[cells] - results[index][1].scaled
    solutions, comparisons = zip(*(results[index] for index in sorted(results)), strict=True)
    status = _status(optimum, solutions, comparisons, [misses[index] for index in sorted(misses)])
    return Checked(optimum, status, solutions, comparisons, found)


def _status(
    optimum: Optimum,
    solutions: tuple[Solution, ...],
    comparisons: tuple[Comparison, ...],
    misses: list[np.ndarray],
) -> FitStatus:
    """`misses` are the differences between the search's residuals and the check's."""
    for index, (solution, comparison) in enumerate(zip(solutions, comparisons, strict=True)):
        if (failure := status_of_run(solution.status, comparison, index)) is not None:
            return failure
    norms = np.array([np.linalg.norm(each) for each in misses])
    size = np.sqrt(sum(each.cost for each in comparisons))
    # Exact data leave no residuals to measure by, so the data's own size counts too.
    allowed = (
        tolerances().drift * size + by_precision(1e-7, 1e-4) * optimum.objective.problem.data_size
    )
    if not np.linalg.norm(norms) <= allowed:
        return FitStatus.of("too_coarse", run=np.argmax(np.nan_to_num(norms, nan=np.inf)))
    return FitStatus.of("success" if optimum.has_converged else "not_converged")


def _simulated(
    run: Run, free: Any, rows: int, integrator: Integrator
) -> tuple[Solution, Comparison]:
    """Arrays are padded to so many `rows`, so that the runs of a batch share compiled code."""
    experiment = run.experiment
    knots = np.unique(np.append(experiment.start_time, run.ends))
    knots = np.pad(knots, (0, rows + 1 - knots.size), "edge")
    control = Signal._unbounded(knots, run.polynomials(knots))
    # The search's own method suits stiff and other models alike, so the check's must too.
    is_stiff = integrator.stiff is not False
    solution = simulate_signal(
        run.model,
        run.structure,
        control,
        free,
        dataclasses.replace(integrator, stiff=is_stiff),
        None,
    )
    count, even = run.rows.size, np.linspace(knots[0], knots[-1], _CURVE_POINTS)
    times = np.append(np.pad(experiment.times, (0, rows - count), "edge"), even)
    states = on_host(solution.state)._flat(times)  # type: ignore[union-attr]
    outputs = _outputs(
        run.model.as_written(), run.observe, free, times, states, run.inputs_at(times)
    )
    is_reached = np.isfinite(solution.violation) | (times <= np.asarray(solution.status._time))
    outputs = np.where(is_reached[:, None], np.asarray(outputs, float)[:, run.outputs], np.nan)
    comparison = Comparison(
        experiment.times,
        run.measured,
        outputs[:count],
        run.noise,
        even,
        outputs[rows:],
        tuple(run.labels),
        _layout_of(experiment.measured),
    )
    return dataclasses.replace(
        solution, cost=jax.device_put(np.asarray(comparison.cost))
    ), comparison


@kernel(ONCE)
def _outputs(
    model: DynamicModel,
    observe: Function,
    free: FreeValues,
    times: Float[Array, " times"],
    states: Float[Array, "times states"],
    inputs: Float[Array, "times controls"],
) -> Float[Array, "times outputs"]:
    return jax.vmap(lambda t, x, u: predicted(model, observe, Instant(None, t, x, u, free)))(
        times, states, inputs
    )


def _layout_of(measured: Any) -> Layout:
    parts = measured if isinstance(measured, dict) else {None: measured}
    shapes = tuple(np.shape(part)[1:] for part in parts.values())
    return Layout("y", None if None in parts else tuple(parts), shapes, (False,) * len(shapes))  # type: ignore[arg-type]
