"""Check a closed loop's control against the plant's limits, which its controller may not know."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import Scalar, Vector, frozen, highest, joined, largest, positive_or, take
from ..compiling._stage import ONCE, kernel
from ..controls._signal import Signal, polynomial
from ..integration._flow import Flow
from ..integration._integrator import Stepper
from ..model._checks import Checks, linear_allowance
from ..model._dynamic import DynamicModel
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model.features.limits._limit import Replayed
from ..model.features.limits._means import Means
from ..model.features.limits._rates import RateLimits
from ..problems._numbers import Bounds
from ..results._solution import Solution
from ..verification._certificate import overruled, overshoot

# Where the feedback control is compared with the bounds, in each interval.
_POSITIONS = np.linspace(0, 1, 9)


@kernel(ONCE)
def policy_verdict(
    plant: DynamicModel, limits: Bounds, control: Signal, free: FreeValues, closed_loop: Solution
) -> dict[str, Any]:
    """The status and violation once the plant's `control_bounds` and `resources` count too.

    `limits` are the policy's own bounds in each segment.
    """
    starts, widths = control.knots[:-1], jnp.diff(control.knots)
    values = jnp.stack([polynomial(control.coefficients, each) for each in _POSITIONS])
    inner = plant.start_time + plant.edges(free)[1:-1]
    segments = jnp.sum((starts + widths / 2)[:, None] >= inner, axis=1)
    values, (lower, upper) = jnp.clip(values, *take(limits, segments)), plant.bounds_in(segments)
    outside = highest(jnp.maximum(lower - values, values - upper), axis=0)
    outside, scale = jnp.where(widths[:, None] > 0, outside, 0.0), _scale_of(values[0])
    labels = [f"control_bounds ({label})" for label in plant.control_layout.labels]
    flow = Flow(plant, Stepper.of(None, False), 1, 0, True)
    checks = _worst(outside, starts, scale)
    if (means := plant.find(Means)) is not None:
        intervals = ControlInterval(starts, widths, control.coefficients, None, None)
        unused = scale[:0]
        names, own = means.checks(
            plant, Replayed(intervals, unused, unused, scale, flow.quadrature, unused)
        )
        labels, checks = labels + names, Checks(*map(joined, checks, own))
    return _verdict(closed_loop, labels, checks)


def without_means(plant: DynamicModel) -> DynamicModel:
    """The plant without `resources`. `policy_verdict` checks those once the control is known."""
    return plant.with_limit(Means, None)


def following_on(model: DynamicModel, applied: Vector) -> DynamicModel:
    """The model whose rate limit starts from the control last `applied`, NaN if there is none."""
    if (rates := model.find(RateLimits)) is None:
        return model
    initial = jnp.where(jnp.isnan(applied), rates.initial, applied)
    return model.with_limit(RateLimits, dataclasses.replace(rates, initial=initial))


def within_limits(model: DynamicModel, u: Vector, interval: Scalar) -> Vector:
    """Clip the control to its rate limit and its bounds, which a failed plan may violate."""
    if (rates := model.find(RateLimits)) is not None:
        least, most = (rates.initial[0] + side[0] * interval for side in (rates.lower, rates.upper))
        u = jnp.fmin(jnp.fmax(u, least), most)
    return jnp.clip(u, *model.control_bounds)


def with_rate_verdict(
    plant: DynamicModel, times: Any, held: Any, interval: Any, closed_loop: Solution
) -> Solution:
    """The closed loop, checked against the plant's `rate_limit` at its sampling `times`."""
    if plant.find(RateLimits) is None:
        return closed_loop
    return dataclasses.replace(
        closed_loop, **_rate_verdict(*frozen((plant, times, held, interval, closed_loop)))
    )


@kernel(ONCE)
def _rate_verdict(
    plant: DynamicModel,
    times: Float[Array, " samples"],
    held: Float[Array, "samples controls"],
    interval: Float[Array, ""],
    closed_loop: Solution,
) -> dict[str, Any]:
    """`rate_limit` bounds the change from one held control to the next."""
    rates = plant.find(RateLimits)
    assert rates is not None
    changes = jnp.diff(held, axis=0, prepend=rates.initial)
    is_last = (jnp.arange(len(held)) == len(held) - 1)[:, None]
    excess = [
        rates.lower * interval - changes,
        changes - rates.upper * interval,
        jnp.where(is_last, jnp.abs(held - rates.final), 0.0),
    ]
    # An end that is not stated is NaN, and so is free.
    excess = jnp.fmax(jnp.hstack(excess), 0.0)
    labels = [
        f"rate_limit ({kind}, {label})"
        for kind in ("lower", "upper", "final")
        for label in plant.control_layout.labels
    ]
    checks = _worst(excess, times, jnp.tile(_scale_of(held), 3))
    return _verdict(closed_loop, labels, checks)


def _scale_of(values: Float[Array, "times controls"]) -> Float[Array, " controls"]:
    return positive_or(largest(values, 0), 1.0)


def _worst(
    excess: Float[Array, "times rows"], times: Float[Array, " times"], scale: Float[Array, " rows"]
) -> Checks:
    return Checks(highest(excess, 0), linear_allowance(scale), times[jnp.argmax(excess, axis=0)])


def _verdict(closed_loop: Solution, labels: list[str], checks: Checks) -> dict[str, Any]:
    ratios, status = overshoot(checks.excess, checks.allowed), closed_loop.status
    worst = jnp.argmax(ratios)
    status = overruled(
        dataclasses.replace(status, _labels=(*status._labels, *labels)),
        closed_loop.success & (ratios[worst] > 1),
        "infeasible",
        culprit=len(status._labels) + worst,
        amount=checks.excess[worst],
        time=checks.time[worst],
    )
    return {
        "status": status,
        "violation": jnp.maximum(closed_loop.violation, jnp.max(checks.excess)),
    }
