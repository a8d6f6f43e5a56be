"""Verification: what a control really does, and whether that meets the problem."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import by_precision, largest, select, take
from .._compile import jit_loop
from ..controls._signal import Signal
from ..dynamics._flow import Flow, Piece
from ..dynamics._replay import Replay, replay
from ..problems._graph import labels_of
from ..problems._models import DynamicModel, FreeValues, PeriodicModel
from ..results._status import Status, code_of
from ..transcription._scales import Scales

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]


class Peaks(NamedTuple):
    """Each path constraint's highest value in each interval, and where across it that falls."""

    height: Float[Array, "intervals rows"]
    position: Float[Array, "intervals rows"]
    at_samples: Float[Array, "intervals samples+1 rows"]


class Report(NamedTuple):
    """`drift` is how far the replay strays from the search's states, over their scales."""

    objectives: Vector
    violation: Scalar
    status: Status
    state: Signal
    integrals: Vector
    multipliers: Array
    peaks: Peaks
    drift: Scalar
    interpolation_error: Scalar
    sizes: Scales


class Checks(NamedTuple):
    """Constraints side by side: by how much each is exceeded, may be exceeded, and when."""

    excess: Vector
    allowed: Vector
    time: Vector


def allowance(scale: Any) -> Any:
    """A millionth of the scale, and of one unit too if the solver can resolve that."""
    return jnp.minimum(
        by_precision(1e-6, 1e-3) * scale, jnp.maximum(1e-6, by_precision(1e-8, 1e-3) * scale)
    )


def timeless(excess: Vector, allowed: Any) -> Checks:
    return Checks(excess, jnp.broadcast_to(allowed, excess.shape), jnp.full_like(excess, jnp.nan))


def judge(objectives: Vector, checks: Checks, labels: list[str]) -> tuple[Scalar, Status]:
    """The violation and the status. `labels` names the checks, then the objectives."""
    ratio = jnp.append(
        checks.excess / checks.allowed, jnp.where(jnp.isfinite(objectives), 0.0, jnp.nan)
    )
    broken = jnp.isnan(ratio) | (ratio == jnp.inf)
    worst = jnp.argmax(jnp.where(broken, jnp.inf, ratio))
    code = jnp.where(ratio[worst] > 1, code_of("infeasible"), code_of("success"))
    code = jnp.where(broken[worst], code_of("not_finite"), code)
    amount, time = (
        jnp.append(part, objectives * jnp.nan)[worst] for part in (checks.excess, checks.time)
    )
    return jnp.max(checks.excess, initial=0.0), Status(code, worst, amount, time, tuple(labels))


def overruled(status: Status, condition: Any, name: str, **details: Any) -> Status:
    """`status`, unless `condition` holds."""
    fields = {"code": code_of(name)} | {f"_{key}": value for key, value in details.items()}
    old = [getattr(status, field) for field in fields]
    new = [
        jnp.where(condition, value, was).astype(was.dtype)
        for value, was in zip(fields.values(), old, strict=True)
    ]
    return eqx.tree_at(lambda status: [getattr(status, field) for field in fields], status, new)


def with_input_checks(status: Status, checks: dict[str, Any]) -> Status:
    """Blame the first input that is not valid. Only traced inputs get this far."""
    valid = jnp.stack([jnp.all(each) for each in checks.values()])
    known = len(status._labels)
    status = Status(
        status.code, status._culprit, status._amount, status._time, (*status._labels, *checks)
    )
    return overruled(status, ~jnp.all(valid), "invalid_input", culprit=known + jnp.argmin(valid))


@jit_loop
def verify(
    flow: Flow,
    pieces: Piece,
    free: FreeValues,
    states: Float[Array, "knots states"],
    sizes: Scales,
    restart: Bool[Array, ""],
    parts: int,
    kept_parts: int,
) -> Report:
    """Replay a control, sampling `parts` points an interval and keeping `kept_parts` of them."""
    model, horizon = flow.model, flow.model.horizon(free)
    start = states[0] if model.is_periodic else model.initial_state(free)
    scales = (sizes.state, sizes.integral)
    run = replay(
        flow, pieces, free, states[:-1].at[0].set(start), restart, scales, parts, model.is_periodic
    )
    positions = jnp.arange(parts + 1) / parts
    controls = jax.vmap(lambda piece: jax.vmap(lambda s: flow.control(piece, s))(positions))(pieces)

    def at(t: Scalar, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        return model.rates(t, x, u, free)[0], model.path(t, x, u, free)

    rates, path = jax.vmap(jax.vmap(at))(run.times, run.states, controls)
    real = (pieces.width > 0)[:, None]
    peaks = _peaks(jnp.where(real[..., None], path, -jnp.inf), flow.samples)
    end = run.states[-1, -1]
    objectives, equalities, inequalities = model.finish(end, run.integrals, free)
    misses = run.states[:, -1] - states[1:]

    objective_labels, equality_labels, inequality_labels = model.finish_labels
    stated = len(model.path_labels)
    highest = jnp.argmax(peaks.height, axis=0)
    peak_times = pieces.start[:, None] + pieces.width[:, None] * peaks.position
    lower, upper = model.control_bounds
    outside = jnp.where(real[..., None], jnp.maximum(lower - controls, controls - upper), 0.0)
    groups = [
        (equality_labels, timeless(jnp.abs(equalities), allowance(sizes.finish.equalities))),
        (inequality_labels, timeless(inequalities, allowance(sizes.finish.inequalities))),
        (
            model.path_labels + model.root_labels,
            Checks(
                jnp.max(peaks.height, axis=0),
                allowance(sizes.path),
                peak_times[highest, np.arange(sizes.path.size)],
            ),
        ),
        (
            [f"control_bounds (u[{i}])" for i in range(model.control_count)],
            timeless(jnp.max(outside, axis=(0, 1)), allowance(sizes.control)),
        ),
        _resource_checks(flow, pieces, horizon, sizes),
    ]
    multipliers = jnp.zeros(0, complex)
    if isinstance(model, PeriodicModel):
        multipliers = jnp.linalg.eigvals(jnp.nan_to_num(run.monodromy, posinf=0.0, neginf=0.0))
        multipliers = multipliers[jnp.argsort(-jnp.abs(multipliers))]
        if model.max_multiplier is not None:
            excess = jnp.abs(multipliers[:1]) - model.max_multiplier
            groups.append((["max_multiplier"], timeless(excess, by_precision(1e-7, 1e-3))))
        # A state that only drifts misses by all of its travel, however large it has been made.
        travel = jnp.sum(jnp.abs(jnp.diff(run.states, axis=1)), axis=(0, 1))
        allowed = jnp.minimum(
            allowance(sizes.state), 1e-2 * travel + by_precision(1e-9, 1e-4) * sizes.state
        )
        closure = timeless(jnp.abs(end - start), allowed)
        groups.append(([f"x[{i}]" for i in range(model.state_count)], closure))
    labels = [label for names, _ in groups for label in names]
    checks = Checks(*map(jnp.concatenate, zip(*(group for _, group in groups), strict=True)))
    # Blame the orbit only if all else holds: an impossible constraint breaks the orbit too.
    others = len(labels) - model.state_count * model.is_periodic
    excused = (np.arange(len(labels)) >= others) & jnp.any(
        (checks.excess > checks.allowed)[:others]
    )
    along = labels_of(model.along_path)
    _, status = judge(
        objectives,
        checks._replace(excess=jnp.where(excused, 0.0, checks.excess)),
        labels + objective_labels + along,
    )
    status = overruled(status, (status == "infeasible") & (status._culprit >= others), "no_orbit")

    undefined = path[..., stated:] > allowance(sizes.path[stated:])
    undefined = jnp.any(undefined, axis=2) | jnp.any(jnp.isnan(path), axis=2)
    trouble, found, culprit, time = _find_nan(flow, pieces, free, run, undefined & real)
    culprit += len(labels) + len(objective_labels)
    status = overruled(
        status, ~jnp.isnan(run.failed_at), "integration_failed", time=run.failed_at, culprit=-1
    )
    status = overruled(status, trouble & found, "not_finite", culprit=culprit, time=time)
    status = with_input_checks(status, _input_checks(model, free))

    completed = jnp.isnan(run.failed_at) & (status != "invalid_input")
    violation = jnp.maximum(jnp.max(checks.excess), jnp.where(restart, largest(misses), 0.0))
    kept = (slice(None), slice(None, None, parts // kept_parts))
    return Report(
        objectives=jnp.where(completed, objectives, jnp.nan),
        violation=jnp.where(completed, jnp.maximum(violation, 0.0), jnp.inf),
        status=status,
        state=Signal.through(run.times[kept], run.states[kept], rates[kept], model.is_periodic),
        integrals=run.integrals,
        multipliers=multipliers,
        peaks=peaks,
        drift=jnp.nan_to_num(largest(misses / sizes.state), nan=jnp.inf, posinf=jnp.inf),
        interpolation_error=_interpolation_error(run, rates, sizes.state),
        sizes=sizes,
    )


def _peaks(path: Float[Array, "intervals parts+1 rows"], samples: int) -> Peaks:
    """The top of the parabola through every three neighbouring values, where it lies among them."""
    parts = path.shape[1] - 1
    before, middle, after = path[:, :-2], path[:, 1:-1], path[:, 2:]
    bend, slope = before - 2 * middle + after, (after - before) / 2
    inside = jnp.abs(slope) < -bend
    offset = jnp.where(inside, -slope / bend, 0.0)
    heights = jnp.concatenate(
        [path, jnp.where(inside, middle + slope * offset / 2, middle)], axis=1
    )
    index = jnp.arange(parts + 1.0)[:, None]
    places = jnp.concatenate([index + jnp.zeros_like(path), index[1:-1] + offset], axis=1)
    highest = jnp.argmax(heights, axis=1, keepdims=True)
    position = jnp.take_along_axis(places, highest, axis=1)[:, 0] / parts
    return Peaks(jnp.max(heights, axis=1), position, path[:, :: parts // samples])


def _resource_checks(
    flow: Flow, pieces: Piece, horizon: Scalar, sizes: Scales
) -> tuple[list[str], Checks]:
    resources = flow.model.resources
    # Sixteen times the search's quadrature points, which matters only for a clipped control.
    means = jnp.sum(jax.vmap(lambda piece: flow.resource_use(piece, 16))(pieces), axis=0) / horizon
    excess = means - jnp.asarray([each.level for each in resources], float)
    excess = jnp.where(
        np.array([each.equals is None for each in resources], bool), excess, jnp.abs(excess)
    )
    scale = jnp.asarray([sizes.control[each.index] ** each.power for each in resources], float)
    labels = [
        f"resources[{i}] (the mean of u[{each.index}]{' ** 2' * (each.power == 2)})"
        for i, each in enumerate(resources)
    ]
    return labels, timeless(excess, allowance(scale))


def _find_nan(
    flow: Flow,
    pieces: Piece,
    free: FreeValues,
    run: Replay,
    undefined: Bool[Array, "intervals samples"],
) -> tuple[Bool[Array, ""], Bool[Array, ""], Int[Array, ""], Scalar]:
    """Whether there is trouble, whether an output is not finite there, which one, and when."""
    model = flow.model
    first = jnp.argmax(undefined.ravel())
    sampled = (run.times.ravel()[first], run.states.reshape(-1, model.state_count)[first])
    at_sample = jnp.any(undefined) & ~(sampled[0] > run.failed_at)
    time, x = select(at_sample, sampled, (run.failed_at, run.states[-1, -1]))
    piece = take(
        pieces, jnp.where(at_sample, first // run.times.shape[1], jnp.sum(pieces.start <= time) - 1)
    )
    arguments = model.arguments.fill(free)

    def outputs(t: Scalar, x: Vector) -> Vector:
        u = flow.control(piece, (t - piece.start) / piece.width)
        return jnp.concatenate([each.as_written(t, x, u, *arguments) for each in model.along_path])

    # A failed integration stops up to one sample short of the trouble, so look ahead too.
    rate = jnp.nan_to_num(outputs(time, x)[: x.size], posinf=0.0, neginf=0.0)
    ahead = piece.width / (run.times.shape[1] - 1) * jnp.array([0, 1e-9, 1e-6, 1e-3, 0.5, 1, 2])
    broken = ~jnp.isfinite(jax.vmap(lambda dt: outputs(time + dt, x + dt * rate))(ahead))
    trouble = at_sample | ~jnp.isnan(run.failed_at)
    probe, output = jnp.divmod(jnp.argmax(broken.ravel()), broken.shape[1])
    return trouble, jnp.any(broken), output, time + ahead[probe]


def _input_checks(model: DynamicModel, free: FreeValues) -> dict[str, Any]:
    checks = {
        "control_bounds": jnp.less_equal(*model.control_bounds),
        "a Free range": jnp.less_equal(*model.free_bounds),
        "period" if model.is_periodic else "horizon": model.horizon(free) > 0,
        "state_guess" if model.is_periodic else "x0": jnp.isfinite(model.initial_state(free)),
    }
    if model.state_bounds is not None:
        checks["state_bounds"] = jnp.less_equal(*model.state_bounds)
    return checks


def _interpolation_error(run: Replay, rates: Array, scale: Vector) -> Scalar:
    """Estimated from how well every other sample predicts those between."""
    span = (run.times[:, 2::2] - run.times[:, :-2:2])[..., None]
    mean = (run.states[:, :-2:2] + run.states[:, 2::2]) / 2
    predicted = mean + span * (rates[:, :-2:2] - rates[:, 2::2]) / 8
    return largest((predicted - run.states[:, 1:-1:2]) / scale) / 16


def confirmed(report: Report, feasible: Any, cost_error: Scalar, diverged: Any) -> Report:
    """Compare the report with what the search believed; `cost_error` is scaled."""
    status = report.status
    strays = ~(cost_error <= by_precision(1e-5, 1e-3)) | (report.drift > by_precision(1e-4, 1e-2))
    status = overruled(status, (status == "success") & strays, "too_coarse", culprit=-1)
    status = overruled(status, feasible & (status == "infeasible"), "too_coarse")
    status = overruled(status, diverged & (report.status == "success"), "unbounded")
    return report._replace(status=status)


def sample_counts(flow: Flow, intervals: int, traced: bool) -> tuple[int, int]:
    """How many parts of each interval to check, and how many to keep for `state(t)`.

    A batch must stay small, so a traced solve keeps few, and checks no more unless it must.
    """

    def parts(total: int, least: int) -> int:
        return 2 ** math.ceil(math.log2(max(total / intervals, least)))

    dense, sparse = parts(1024, 4 * flow.samples), parts(96, 1)
    if not traced:
        return dense, dense
    return dense if flow.model.path_count else sparse, sparse
