"""What a control really does, and whether that meets the problem."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import (
    Scalar,
    Vector,
    by_precision,
    finite_or,
    highest,
    joined,
    largest,
    namespace,
    take,
)
from .._support._tolerances import tolerances
from ..compiling._loops import either
from ..compiling._parts import Held
from ..compiling._stage import LOOP, ONCE, kernel
from ..controls._signal import Signal
from ..integration._branches import algebraic_scales, algebraic_states, root_noise
from ..integration._flow import ControlInterval, Flow
from ..integration._sampling import state_signal
from ..model._function import labels_of
from ..model._model import FreeValues, Instant, Model
from ..results._status import Status
from ..transcription._scales import Scales
from ._allowance import allowance, linear_allowance
from ._certificate import (
    Certificate,
    Checks,
    judge,
    overruled,
    overshoot,
    timeless,
    with_input_checks,
)
from ._controls import control_checks
from ._replay import Replay, replay

# Samples over the horizon: for a path constraint or an eager result, and else, as a batch must
# stay small.
_DENSE, _SPARSE = 1024, 96
_MOST_DENSE_CASES = 8
# Enough to show sliding where one side pushes hundreds of times harder than the other.
_SLIDING_STEPS = 2048


class Inspection(Held):
    """The search's flow, with each part `split` for the check, and `kept` for `state(t)`."""

    flow: Flow
    split: int = eqx.field(static=True)
    kept: int = eqx.field(static=True)

    @classmethod
    def of(cls, flow: Flow, intervals: int, is_batched: bool, clips: bool = True) -> "Inspection":
        """A solve's control `clips`, as its Signal does, so rounding cannot cross a bound."""

        def split(total: int, least: int) -> int:
            return 2 ** math.ceil(math.log2(max(total / intervals / flow.parts, least)))

        dense, sparse = split(_DENSE, 4), split(_SPARSE, 1)
        stepper = flow.stepper.with_steps(1)
        flow = Flow(flow.model.as_written(), stepper, flow.samples, flow.cuts, clips, flow.clips)
        if not is_batched and flow.model.case_count <= _MOST_DENSE_CASES:
            return cls(flow, dense, dense)
        return cls(flow, dense if flow.model.path_rows else sparse, sparse)

    def denser(self, factor: int) -> "Inspection":
        return dataclasses.replace(self, split=factor * self.split, kept=factor * self.split)


class Peaks(NamedTuple):
    """The path constraints over each of the search's parts, and at their ends."""

    height: Float[Array, "intervals parts rows"]
    place: Float[Array, "intervals parts rows"]  # as a share of the part
    at_samples: Float[Array, "intervals parts+1 rows"]
    allowed: Float[Array, "intervals 1 rows"]


class Path(NamedTuple):
    """`drift` is how far the replay strays from the search's states, over their scales."""

    state: Signal
    integrals: Vector
    multipliers: Array
    peaks: Peaks
    drift: Scalar
    interpolation_error: Scalar
    is_piecewise: Bool[Array, ""]
    case_costs: Vector | None = None


def certify_trajectory(
    inspection: Inspection,
    intervals: ControlInterval,
    free: FreeValues,
    states: Float[Array, "knots states"],
    sizes: Scales,
    is_piecewise: Any = np.False_,
) -> Certificate:
    """Replay a control from the initial state, or if `is_piecewise` from each of `states`."""
    if inspection.flow.model.cases is not None:
        return _of_every_case(inspection, intervals, free, states, sizes, is_piecewise)
    certificate, (failed_at, x) = _replayed(
        inspection, intervals, free, states, sizes, is_piecewise
    )
    status, xp = certificate.status, namespace(failed_at)
    has_failed = ~xp.isnan(failed_at) & (status != "invalid_input")
    diagnosed = lambda: _diagnosed(inspection, intervals, free, status, failed_at, x)  # noqa: E731
    return certificate._replace(status=either(has_failed, diagnosed, lambda: status))


@kernel(LOOP)
def _of_every_case(
    inspection: Inspection,
    intervals: ControlInterval,
    free: FreeValues,
    states: Float[Array, "knots cases states"],
    sizes: Scales,
    is_piecewise: Bool[Array, ""],
) -> Certificate:
    """The status is the worst case's. In the path's state, the cases of each component adjoin."""
    model = inspection.flow.model
    assert model.cases is not None

    def of_case(model: Model, states: Array) -> Certificate:
        own = dataclasses.replace(inspection, flow=inspection.flow.with_model(model))
        return certify_trajectory(own, intervals, free, states, sizes, is_piecewise)

    objectives, violations, statuses, _, paths = model.over_cases(of_case, states.swapaxes(0, 1))
    worst = jnp.argmax(jnp.where(statuses == "success", -1.0, finite_or(violations, jnp.inf)))
    cubics = jnp.moveaxis(paths.state.coefficients, 0, -1)
    cubics, peaks = cubics.reshape(*cubics.shape[:2], -1), paths.peaks
    place = jnp.take_along_axis(peaks.place, jnp.argmax(peaks.height, 0, keepdims=True), 0)[0]
    path = Path(
        Signal._unbounded(paths.state.knots[0], cubics, model.is_periodic),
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
    start = states[0] if model.is_periodic else model.initial_state(free)
    starts = jnp.concatenate([start[None], states[1:-1]])
    run = replay(flow, intervals, free, starts, is_piecewise, sizes, split, model.is_periodic)
    # The first sample is to be free of the scaling's rounding.
    first = joined(start, run.states[0, 0, start.size :]) if model.algebraic_count else start
    run = run._replace(states=run.states.at[0, 0].set(first))
    peak, misses = largest(run.states[..., : start.size], (0, 1)), run.arrivals - states[1:]

    objectives, at_end = _ending_checks(model, run, free, sizes, peak)
    peaks, along = _path_checks(flow, intervals, free, run, sizes, peak, split)
    objective_labels, *ending_labels = model.finish_labels
    groups = [
        ([*ending_labels[0], *ending_labels[1]], at_end),
        ([label for _, label in model.path_rows], along),
        *control_checks(flow, intervals, run.positions, sizes),
    ]
    multipliers = jnp.zeros(0, complex)
    if model.is_periodic:
        multipliers = jnp.linalg.eigvals(finite_or(run.monodromy, 0.0))
        multipliers = multipliers[jnp.argsort(-jnp.abs(multipliers))]
        if model.max_multiplier is not None:
            excess = jnp.abs(multipliers[:1]) - model.max_multiplier
            groups.append((["max_multiplier"], timeless(excess, tolerances().multiplier)))
        groups.append((model.state_layout.labels[: start.size], _closure(run, start, sizes)))
        if model.algebraic_count:
            names = model.state_layout.labels[start.size :]
            groups.append((names, _branch_closure(flow, intervals, free, run, groups[-1][1])))
    labels = [label for names, _ in groups for label in names]
    checks = Checks(*(joined(*part) for part in zip(*(group for _, group in groups), strict=True)))
    # Blame the orbit only if all else holds: an impossible constraint breaks the orbit too.
    others = len(labels) - model.state_layout.size * model.is_periodic
    excused = (np.arange(len(labels)) >= others) & jnp.any(
        (checks.excess > checks.allowed)[:others]
    )
    blamed = checks._replace(excess=jnp.where(excused, 0.0, checks.excess))
    status = judge(objectives, blamed, labels + objective_labels + _output_labels(model))
    status = overruled(status, (status == "infeasible") & (status._culprit >= others), "no_orbit")
    completed = jnp.isnan(run.failed_at)
    status = overruled(status, ~completed, "integration_failed", time=run.failed_at, culprit=-1)
    # Nothing may be vouched for beyond what was integrated.
    is_short = jnp.abs(jnp.sum(intervals.width) / model.horizon(free) - 1) > tolerances().feasible
    status = overruled(status, is_short & (status == "success"), "too_coarse", culprit=-1)
    status = with_input_checks(status, _input_checks(model, free))

    completed &= status != "invalid_input"
    violation = highest(joined(checks.excess, is_piecewise * largest(misses), 0.0))
    kept = (slice(None), slice(None, None, split // inspection.kept))
    signal = state_signal(flow, intervals, free, run.positions[kept], run.states[kept])
    drift = finite_or(largest(misses / sizes.state), jnp.inf)
    roughness = _interpolation_error(signal, inspection.kept, sizes.state)
    path = Path(signal, run.integrals, multipliers, peaks, drift, roughness, is_piecewise)
    objectives, violation = (
        jnp.where(completed, objectives, jnp.nan),
        jnp.where(completed, violation, jnp.inf),
    )
    return Certificate(objectives, violation, status, sizes, path), (
        run.failed_at,
        run.states[-1, -1],
    )


def _ending_checks(
    model: Model, run: Replay, free: FreeValues, sizes: Scales, peak: Vector
) -> tuple[Vector, Checks]:
    parts = (run.arrivals[-1], run.integrals, free)
    objectives, equalities, inequalities = model.finish(*parts)
    excess = joined(jnp.abs(equalities), inequalities)
    if not excess.size:
        return objectives, timeless(excess, 0.0)

    def rows(point: Vector) -> Vector:
        inputs = jnp.split(point, np.cumsum([each.size for each in parts[:2]]))
        _, eq, ineq = model.for_tolerances().finish(*inputs)
        return joined(jnp.where(equalities < 0, -eq, eq), ineq)

    scale = joined(sizes.state, sizes.integral, sizes.free)
    allowed = allowance(rows, joined(*parts), scale, joined(peak, sizes.integral, jnp.abs(free)))
    return objectives, timeless(excess, allowed)


def _path_checks(
    flow: Flow,
    intervals: ControlInterval,
    free: FreeValues,
    run: Replay,
    sizes: Scales,
    peak: Vector,
    split: int,
) -> tuple[Peaks, Checks]:
    model, shape = flow.model, (len(intervals.start), flow.parts, split, sizes.path.size)
    if not sizes.path.size:
        nothing = jnp.zeros((*shape[:2], 0))
        return Peaks(
            nothing, nothing, jnp.zeros((shape[0], shape[1] + 1, 0)), nothing[:, :1]
        ), timeless(jnp.zeros(0), 0.0)

    def allowed_at(interval: ControlInterval, worst: Vector) -> Vector:
        now = flow.instant(interval, worst[0], worst[1 : 1 + model.state_count], free)
        bounds = np.cumsum([model.state_count, model.control_count])

        def rows(point: Vector) -> Vector:
            x, *rest = jnp.split(point, bounds)
            x = joined(x, worst[1 + x.size :]) if model.algebraic_count else x
            return model.for_tolerances().path(Instant(*now[:2], x, *rest))

        scale = joined(sizes.state, sizes.control, sizes.free)
        return allowance(rows, joined(*now[2:]), scale, joined(peak, jnp.abs(now.u), jnp.abs(free)))

    allowed = jax.vmap(allowed_at)(intervals, run.worst)[:, None]
    highest = jnp.argmax(run.heights.reshape(shape), axis=2, keepdims=True)
    height, place = (
        jnp.take_along_axis(each.reshape(shape), highest, 2)[:, :, 0]
        for each in (run.heights, run.places)
    )
    edges, sampled = run.positions[:, ::split, None], run.states[:, ::split]
    at_samples = jax.vmap(flow.path, (0, 0, 0, None))(
        sampled[:, 0], sampled[:, 1:], intervals, free
    )
    share = finite_or((place - edges[:, :-1]) / jnp.diff(edges, axis=1), 0.0)

    times = intervals.start[:, None, None] + intervals.width[:, None, None] * place
    columns = [
        jnp.broadcast_to(each, height.shape).reshape(-1, shape[-1])
        for each in (height, allowed, times)
    ]
    ratio = overshoot(*columns[:2])
    worst = jnp.argmax(
        jnp.where(jnp.max(ratio, axis=0) > 1, ratio, columns[0]), axis=0, keepdims=True
    )
    checks = Checks(*(jnp.take_along_axis(each, worst, 0)[0] for each in columns))
    return Peaks(height, share, at_samples, allowed), checks


def _closure(run: Replay, start: Vector, sizes: Scales) -> Checks:
    """A state that only drifts misses by all of its travel, however large it has been made."""
    travel = jnp.sum(jnp.abs(jnp.diff(run.states[..., : start.size], axis=1)), axis=(0, 1))
    allowed = 1e-2 * travel + tolerances().gap * sizes.state
    return timeless(
        jnp.abs(run.arrivals[-1] - start), jnp.minimum(linear_allowance(sizes.state), allowed)
    )


def _branch_closure(
    flow: Flow, intervals: ControlInterval, free: FreeValues, run: Replay, closure: Checks
) -> Checks:
    """Once the state's `closure` holds, the branch that a cycle ends on must be its first one."""
    count, first = flow.model.state_count, run.states[0, 0]
    now = flow.instant(take(intervals, 0), 0.0, first, free)
    again = algebraic_states(
        flow.model, now._replace(x=joined(first[:count], run.states[-1, -1, count:]))
    )
    peak = largest(run.states[..., count:], (0, 1))
    excess = finite_or(jnp.abs(again - first[count:]), peak)
    excess = jnp.where(jnp.all(closure.excess <= closure.allowed), excess, 0.0)
    noise = root_noise(algebraic_scales(flow.model, now))
    return timeless(excess, tolerances().feasible * peak + noise)


def _output_labels(model: Model) -> list[str]:
    return [label for regime in model.regimes for label in labels_of(regime.functions)]


@kernel(ONCE)
def _diagnosed(
    inspection: Inspection,
    intervals: ControlInterval,
    free: FreeValues,
    status: Status,
    time: Scalar,
    x: Vector,
) -> Status:
    """Blame sliding, a lost root or an output that is not finite, where the integration stopped."""
    flow, model = inspection.flow, inspection.flow.model
    interval = take(
        intervals, jnp.maximum(jnp.sum((intervals.start <= time) & (intervals.width > 0)) - 1, 0)
    )
    position = (time - interval.start) / interval.width
    rate = interval.width * finite_or(_rates(model, flow.instant(interval, position, x, free)), 0.0)
    status = overruled(
        status,
        _slides(flow, interval, position, x, free),
        "integration_failed",
        time=time,
        culprit=-2,
    )
    # It stops just short of the trouble, so look ahead too.
    ahead = np.array([0, 1e-12, 1e-9, 1e-6, 1e-3]) * by_precision(1, 10)
    points = jax.vmap(lambda ds: flow.instant(interval, position + ds, x + ds * rate, free))(ahead)
    broken = ~jnp.isfinite(jax.vmap(model.outputs)(points))
    probe, output = jnp.divmod(jnp.argmax(broken.ravel()), broken.shape[1])
    culprit = len(status._labels) - len(_input_checks(model, free)) - broken.shape[1] + output
    if model.algebraic_count:
        now = take(points, probe)
        is_lost = jnp.any(jnp.isnan(algebraic_states(model, now)))
        culprit = jnp.where(
            is_lost & jnp.all(jnp.isfinite(model.algebraic_residuals(now))), -2, culprit
        )
    time += interval.width * jnp.asarray(ahead)[probe]
    return overruled(status, jnp.any(broken), "not_finite", culprit=culprit, time=time)


def _rates(model: Model, now: Instant) -> Vector:
    """For a short look ahead. Algebraic states only pick the branch, so they need not move."""
    rates = model.rates(now)[0]
    return jnp.pad(rates, (0, model.algebraic_count)) if model.algebraic_count else rates


def _slides(
    flow: Flow, interval: ControlInterval, position: Scalar, x: Vector, free: FreeValues
) -> Array:
    """Whether tiny Euler steps from here cross a switching surface again and again."""
    model, size = flow.model, by_precision(1e-8, 1e-5)
    if not model.switch_count("watched"):
        return jnp.zeros((), bool)

    def step(x: Vector, place: Scalar) -> tuple[Vector, Vector]:
        now = flow.instant(interval, place, x, free)
        return x + size * interval.width * _rates(model, now), model.modes("watched", now)

    last, modes = jax.lax.scan(step, x, position + size * np.arange(_SLIDING_STEPS))
    changes = jnp.diff(modes, axis=0)
    returns = jnp.minimum(jnp.sum(changes > 0, axis=0), jnp.sum(changes < 0, axis=0))
    return jnp.any(returns > 1) & jnp.all(jnp.isfinite(last))


def _input_checks(model: Model, free: FreeValues) -> dict[str, Any]:
    checks = {
        "control_bounds": jnp.less_equal(*model.segment_bounds or model.control_bounds),
        "a Free range": jnp.less_equal(*model.free_bounds),
        "period" if model.is_periodic else "horizon": model.horizon(free) > 0,
        "state_guess" if model.is_periodic else "x0": jnp.isfinite(model.initial_state(free)),
    }
    bounds = [each.state_bounds for each in model.regimes if each.state_bounds is not None]
    if bounds:
        checks["state_bounds"] = joined(*(jnp.less_equal(*pair) for pair in bounds))
    if model.rate_limits is not None:
        checks["rate_limit"] = model.rate_limits.lower <= model.rate_limits.upper
    if model.switching is not None:
        checks["min_dwell"] = model.switching.min_dwell >= 0
    if len(model.segments) > 1 and model.has_fixed_times:
        checks["a segment's length"] = jnp.diff(model.edges(free)) >= 0
    return checks


def _interpolation_error(signal: Signal, kept: int, scale: Vector) -> Scalar:
    """From the change in the cubic term between neighbouring pieces of one part."""
    cubic = signal.coefficients[:, 3, : scale.size].reshape(-1, kept, scale.size)
    return largest(jnp.diff(cubic, axis=1) / scale) / 64
