"""Verify a trajectory: integrate its control independently, and check every constraint."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import Scalar, Vector, finite_or, highest, joined, largest, namespace, take
from .._support._eigenvalues import eigenvalues
from .._support._tolerances import tolerances
from ..compiling._loops import either
from ..compiling._stage import LOOP, kernel
from ..controls._signal import Signal
from ..integration._sampling import state_signal
from ..model._checks import Checks
from ..model._dynamic import DynamicModel
from ..model._function import labels_of
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model.features._cases import Cases
from ..model.features.limits._limit import Replayed
from ..transcription._scales import Scales
from ._certificate import Certificate, judge, overruled, with_input_checks
from ._constraints import bound_checks, ending_checks, input_checks, path_checks
from ._diagnosis import diagnosed
from ._inspection import Inspection, Path, Peaks
from ._replay import replay


def certify_trajectory(
    inspection: Inspection,
    intervals: ControlInterval,
    free: FreeValues,
    states: Float[Array, "knots states"],
    sizes: Scales,
    is_piecewise: Any = np.False_,
) -> Certificate:
    """Replay a control from the initial state, or if `is_piecewise` from each of `states`."""
    if isinstance(inspection.flow.model.cases, Cases):
        return _of_every_case(inspection, intervals, free, states, sizes, is_piecewise)
    certificate, (failed_at, x) = _replayed(
        inspection, intervals, free, states, sizes, is_piecewise
    )
    status, xp = certificate.status, namespace(failed_at)
    has_failed = ~xp.isnan(failed_at) & (status != "invalid_input")
    diagnose = partial(diagnosed, inspection, intervals, free, status, failed_at, x)
    return certificate._replace(status=either(has_failed, diagnose, lambda: status))


@kernel(LOOP)
def _of_every_case(
    inspection: Inspection,
    intervals: ControlInterval,
    free: FreeValues,
    states: Float[Array, "knots cases states"],
    sizes: Scales,
    is_piecewise: Bool[Array, ""],
) -> Certificate:
    """The status is the worst case's. The path's state is ordered by component, then by case."""
    model = inspection.flow.model
    assert isinstance(model.cases, Cases)

    def of_case(model: DynamicModel, states: Array) -> Certificate:
        own = inspection.with_model(model)
        return certify_trajectory(own, intervals, free, states, sizes, is_piecewise)

    objectives, violations, statuses, _, paths = model.over_cases(of_case, states.swapaxes(0, 1))
    worst = jnp.argmax(jnp.where(statuses == "success", -1.0, finite_or(violations, jnp.inf)))
    cubics = jnp.moveaxis(paths.state.coefficients, 0, -1)
    cubics, peaks = cubics.reshape(*cubics.shape[:2], -1), paths.peaks
    place = jnp.take_along_axis(peaks.place, jnp.argmax(peaks.height, 0, keepdims=True), 0)[0]
    path = Path(
        model.boundary.extended(Signal._unbounded(paths.state.knots[0], cubics)),
        paths.integrals,
        paths.multipliers[jnp.argmax(largest(paths.multipliers, 1))],
        Peaks(highest(peaks.height, 0), place, highest(peaks.at_samples, 0), peaks.allowed.min(0)),
        highest(paths.drift),
        jnp.zeros(()),  # denser samples of every case would take too much room
        is_piecewise,
        objectives[:, 0],
    )
    cost = model.cases.risk(objectives)
    return Certificate(cost, highest(violations), statuses[worst], sizes, path)


@kernel(LOOP)
def _replayed(
    inspection: Inspection,
    intervals: ControlInterval,
    free: FreeValues,
    states: Float[Array, "knots states"],
    sizes: Scales,
    is_piecewise: Bool[Array, ""],
) -> tuple[Certificate, tuple[Scalar, Vector]]:
    flow, model, split = inspection.flow, inspection.flow.model, inspection.split
    start = model.boundary.start(model, free, states[0])
    starts = jnp.concatenate([start[None], states[1:-1]])
    run = replay(
        flow, intervals, free, starts, is_piecewise, sizes, split, model.boundary.variable_count
    )
    # Restore the exact initial state, which scaling and unscaling have rounded.
    first = joined(start, run.states[0, 0, start.size :])
    run = run._replace(states=run.states.at[0, 0].set(first))
    peak, misses = largest(run.states[..., : start.size], (0, 1)), run.arrivals - states[1:]

    objectives, at_end = ending_checks(model, run, free, sizes, peak)
    objectives += model.limit_cost(intervals, free)
    peaks, along = path_checks(flow, intervals, free, run, sizes, peak, split)
    objective_labels, *ending_labels = model.finish_labels
    multipliers = _floquet_multipliers(run.monodromy)
    controls = jax.vmap(jax.vmap(flow.control, (None, 0)))(intervals, run.positions)
    replayed = Replayed(
        intervals, run.positions, controls, sizes.control, flow.quadrature, multipliers
    )
    now = flow.instant(take(intervals, 0), 0.0, first, free)
    closure = model.boundary.checks(model, now, run.states, run.arrivals[-1], sizes.state)
    groups = [
        ([*ending_labels[0], *ending_labels[1]], at_end),
        ([label for _, label in model.path_rows], along),
        *([] if flow.clips else [bound_checks(model, replayed)]),
        *(each.checks(model, replayed) for each in model.limits),
        *closure,
    ]
    labels = [label for names, _ in groups for label in names]
    checks = Checks(*(joined(*part) for part in zip(*(group for _, group in groups), strict=True)))
    # Blame the orbit only if all else holds: an impossible constraint breaks the orbit too.
    others = len(labels) - sum(len(names) for names, _ in closure)
    excused = (np.arange(len(labels)) >= others) & jnp.any(
        (checks.excess > checks.allowed)[:others]
    )
    blamed = checks._replace(excess=jnp.where(excused, 0.0, checks.excess))
    status = judge(objectives, blamed, labels + objective_labels + _output_labels(model))
    status = overruled(status, (status == "infeasible") & (status._culprit >= others), "no_orbit")
    completed = jnp.isnan(run.failed_at)
    status = overruled(status, ~completed, "integration_failed", time=run.failed_at, culprit=-1)
    # Intervals that do not cover the horizon cannot give a success.
    is_short = jnp.abs(jnp.sum(intervals.width) / model.horizon(free) - 1) > tolerances().feasible
    status = overruled(status, is_short & (status == "success"), "too_coarse", culprit=-1)
    status = with_input_checks(status, input_checks(model, free))

    completed &= status != "invalid_input"
    violation = highest(joined(checks.excess, is_piecewise * largest(misses), 0.0))
    kept = (slice(None), slice(None, None, split // inspection.kept))
    signal = state_signal(flow, intervals, free, run.positions[kept], run.states[kept])
    drift = finite_or(largest(misses / sizes.state), jnp.inf)
    roughness = _interpolation_error(signal, inspection.kept, sizes.state)
    path = Path(signal, run.integrals, multipliers, peaks, drift, roughness, is_piecewise)
    objectives = jnp.where(completed, objectives, jnp.nan)
    violation = jnp.where(completed, violation, jnp.inf)
    certificate = Certificate(objectives, violation, status, sizes, path)
    return certificate, (run.failed_at, run.states[-1, -1])


def _floquet_multipliers(monodromy: Float[Array, "columns states"]) -> Array:
    """The monodromy matrix's eigenvalues, the largest first. Only a cycle has any."""
    if not monodromy.size:
        return jnp.zeros(0, complex)
    multipliers = eigenvalues(finite_or(monodromy, 0.0))
    return multipliers[jnp.argsort(-jnp.abs(multipliers))]


def _output_labels(model: DynamicModel) -> list[str]:
    return [label for regime in model.regimes for label in labels_of(regime.functions)]


def _interpolation_error(signal: Signal, kept: int, scale: Vector) -> Scalar:
    """The spline's scaled error, from the change in its cubic term between pieces of one part."""
    cubic = signal.coefficients[:, 3, : scale.size].reshape(-1, kept, scale.size)
    return largest(jnp.diff(cubic, axis=1) / scale) / 64
