"""Check a closed loop's control against the plant's limits, which its controller may not know."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import highest, joined, largest, positive_or, take
from ..compiling._stage import ONCE, kernel
from ..controls._signal import Signal, polynomial
from ..integration._flow import ControlInterval, Flow
from ..integration._integrator import Stepper
from ..model._model import FreeValues, Model
from ..problems._numbers import Bounds
from ..results._solution import Solution
from ..verification._allowance import linear_allowance
from ..verification._certificate import Checks, overruled, overshoot
from ..verification._controls import resource_checks

# Where each piece of a fed-back control is compared with the bounds.
_POSITIONS = np.linspace(0, 1, 9)


@kernel(ONCE)
def policy_verdict(
    plant: Model, limits: Bounds, control: Signal, free: FreeValues, flown: Solution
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
    of_means, means = resource_checks(
        flow, ControlInterval(starts, widths, control.coefficients, None, None), scale
    )
    checks = Checks(*map(joined, _worst(outside, starts, scale), means))
    return _verdict(flown, labels + of_means, checks)


@kernel(ONCE)
def rate_verdict(
    plant: Model,
    times: Float[Array, " samples"],
    held: Float[Array, "samples controls"],
    interval: Float[Array, ""],
    flown: Solution,
) -> dict[str, Any]:
    """The same for `rate_limit`, which bounds the change from one held control to the next."""
    rates = plant.rate_limits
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
    return _verdict(flown, labels, checks)


def _scale_of(values: Float[Array, "times controls"]) -> Float[Array, " controls"]:
    return positive_or(largest(values, 0), 1.0)


def _worst(
    excess: Float[Array, "times rows"], times: Float[Array, " times"], scale: Float[Array, " rows"]
) -> Checks:
    return Checks(highest(excess, 0), linear_allowance(scale), times[jnp.argmax(excess, axis=0)])


def _verdict(flown: Solution, labels: list[str], checks: Checks) -> dict[str, Any]:
    ratios, status = overshoot(checks.excess, checks.allowed), flown.status
    worst = jnp.argmax(ratios)
    status = overruled(
        dataclasses.replace(status, _labels=(*status._labels, *labels)),
        flown.success & (ratios[worst] > 1),
        "infeasible",
        culprit=len(status._labels) + worst,
        amount=checks.excess[worst],
        time=checks.time[worst],
    )
    return {"status": status, "violation": jnp.maximum(flown.violation, jnp.max(checks.excess))}
