"""The checks of a replayed trajectory against the stated constraints and the control's bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support._arrays import Vector, finite_or, highest, joined
from ..integration._flow import Flow
from ..model._checks import Checks, Group, linear_allowance, timeless
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model.features.limits._limit import Replayed
from ..transcription._scales import Scales
from ._allowance import allowance
from ._certificate import overshoot
from ._inspection import Peaks
from ._replay import Replay


def ending_checks(
    model: DynamicModel, run: Replay, free: FreeValues, sizes: Scales, peak: Vector
) -> tuple[Vector, Checks]:
    """The objectives, and the checks of the terminal and integral constraints."""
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


def path_checks(
    flow: Flow,
    intervals: ControlInterval,
    free: FreeValues,
    run: Replay,
    sizes: Scales,
    peak: Vector,
    split: int,
) -> tuple[Peaks, Checks]:
    """The path constraints' peaks in each part of each interval, and each one's worst check."""
    model, shape = flow.model, (len(intervals.start), flow.parts, split, sizes.path.size)
    if not sizes.path.size:
        nothing = jnp.zeros((*shape[:2], 0))
        peaks = Peaks(nothing, nothing, jnp.zeros((shape[0], shape[1] + 1, 0)), nothing[:, :1])
        return peaks, timeless(jnp.zeros(0), 0.0)

    def allowed_at(interval: ControlInterval, worst: Vector) -> Vector:
        now = flow.instant(interval, worst[0], worst[1 : 1 + model.state_count], free)
        bounds = np.cumsum([model.state_count, model.control_count])

        def rows(point: Vector) -> Vector:
            x, *rest = jnp.split(point, bounds)
            x = joined(x, worst[1 + x.size :])
            return model.for_tolerances().path(Instant(*now[:2], x, *rest))

        scale = joined(sizes.state, sizes.control, sizes.free)
        return allowance(rows, joined(*now[2:]), scale, joined(peak, jnp.abs(now.u), jnp.abs(free)))

    allowed = jax.vmap(allowed_at)(intervals, run.worst)[:, None]
    allowed = jnp.where(np.isin(np.arange(shape[-1]), model.soft_rows), jnp.inf, allowed)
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


def bound_checks(model: DynamicModel, replayed: Replayed) -> Group:
    intervals, controls = replayed.intervals, replayed.controls
    lower, upper = (side[..., None, :] for side in model.bounds_in(intervals.segment))
    outside = jnp.maximum(lower - controls, controls - upper)
    excess = highest(jnp.where((intervals.width > 0)[:, None, None], outside, 0.0), axis=(0, 1))
    labels = [f"control_bounds ({label})" for label in model.control_layout.labels]
    return labels, timeless(excess, linear_allowance(replayed.control_scale))


def input_checks(model: DynamicModel, free: FreeValues) -> dict[str, Any]:
    """For each keyword, whether its value is valid."""
    checks = {
        "control_bounds": jnp.less_equal(*model.stated_bounds),
        "a Free range": jnp.less_equal(*model.free_bounds),
        model.boundary.time_keyword: model.horizon(free) > 0,
        model.boundary.start_keyword: jnp.isfinite(model.initial_state(free)),
    }
    bounds = [each.state_bounds for each in model.regimes if each.state_bounds is not None]
    if bounds:
        checks["state_bounds"] = joined(*(jnp.less_equal(*pair) for pair in bounds))
    for limit in model.limits:
        checks |= limit.input_checks()
    if len(model.segments) > 1 and model.has_fixed_times:
        checks["a segment's length"] = jnp.diff(model.edges(free)) >= 0
    return checks
