"""The checks on a control that need no integration."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import by_precision, highest, joined, largest
from .._support._tolerances import tolerances
from ..integration._flow import ControlInterval, Flow
from ..model._model import Model
from ..model.features._modes import Rates
from ..transcription._scales import Scales
from ._allowance import linear_allowance
from ._certificate import Checks, timeless

Group = tuple[list[str], Checks]
Samples = Float[Array, "intervals samples controls"]

# The quadrature points of a clipped control's mean, over the search's.
_FINENESS = 16


def control_checks(
    flow: Flow, intervals: ControlInterval, positions: Array, sizes: Scales
) -> list[Group]:
    """The labels and checks of each limit on the control, which is sampled at `positions`."""
    model, groups = flow.model, [resource_checks(flow, intervals, sizes.control)]
    controls = jax.vmap(jax.vmap(flow.control, (None, 0)))(intervals, positions)
    # A function's jump is located only to within a sliver, whose values mean nothing.
    is_real = intervals.width > by_precision(1e-12, 1e-6) * jnp.sum(intervals.width)
    if not flow.clips:
        groups.append(_bound_checks(model, intervals, controls, sizes))
    if model.rate_limits is not None and not model.rate_limits.is_stepped:
        times = (intervals.start - intervals.start[0])[:, None] + intervals.width[
            :, None
        ] * positions
        groups.append(_rate_checks(model, intervals, times, controls, is_real, sizes))
    if model.switching is not None:
        groups.append(_mode_checks(model, intervals, controls, is_real))
    return groups


def _bound_checks(
    model: Model, intervals: ControlInterval, controls: Samples, sizes: Scales
) -> Group:
    lower, upper = (side[..., None, :] for side in model.bounds_in(intervals.segment))
    outside = jnp.maximum(lower - controls, controls - upper)
    excess = highest(jnp.where((intervals.width > 0)[:, None, None], outside, 0.0), axis=(0, 1))
    labels = [f"control_bounds ({label})" for label in model.control_layout.labels]
    return labels, timeless(excess, linear_allowance(sizes.control))


def _rate_checks(
    model: Model,
    intervals: ControlInterval,
    times: Array,
    controls: Samples,
    is_real: Array,
    sizes: Scales,
) -> Group:
    """By how much the control outruns its limit between any two times, a jump included."""
    rates = model.rate_limits
    assert rates is not None
    regimes = intervals.segment if len(model.regimes) > 1 else np.zeros(len(times), int)
    u, t = controls.reshape(times.size, -1), times.reshape(-1, 1)

    def of_regime(index: Array, own: Rates) -> Array:
        counts = jnp.repeat(is_real & (regimes == index), times.shape[1])[:, None]
        ends = u[jnp.argmax(counts)], u[-1 - jnp.argmax(counts[::-1])]
        rows = []
        for sign, limit in ((-1, own.lower), (1, own.upper)):
            lead = sign * (u - jnp.where(jnp.isfinite(limit), limit, 0.0) * t)
            least = jax.lax.cummin(jnp.where(counts, lead, jnp.inf))
            excess = highest(jnp.where(counts, lead - least, 0.0), axis=0)
            if model.is_periodic:
                excess = jnp.maximum(excess, sign * (ends[0] - ends[1]))
            rows.append(jnp.where(jnp.isfinite(limit), excess, 0.0))
        for end, wanted in zip(ends, (own.initial, own.final), strict=True):
            rows.append(jnp.where(jnp.isnan(wanted), 0.0, jnp.abs(end - wanted)))
        return jnp.stack(rows)

    excess = highest(jax.vmap(of_regime)(jnp.arange(len(model.regimes)), rates), axis=0)
    labels = [
        f"rate_limit ({kind}, {label})"
        for kind in ("lower", "upper", "initial", "final")
        for label in model.control_layout.labels
    ]
    return labels, timeless(excess.ravel(), jnp.tile(linear_allowance(sizes.control), 4))


def _mode_checks(
    model: Model, intervals: ControlInterval, controls: Samples, is_real: Array
) -> Group:
    modes, horizon = model.switching, jnp.sum(intervals.width)
    assert modes is not None
    values = controls[..., np.array(modes.columns)]
    whole = jnp.round(values[:, values.shape[1] // 2])
    fraction = largest(jnp.where(is_real[:, None, None], values - whole[:, None], 0.0))
    # The last real piece up to each, which at the start of a cycle is the one that ends it.
    latest = jax.lax.cummax(jnp.where(is_real, jnp.arange(is_real.size), -1))
    before = jnp.append(-1, latest[:-1])
    follows = is_real & ((before >= 0) | model.is_periodic)
    switches = follows & jnp.any(whole != whole[jnp.where(before < 0, latest[-1], before)], axis=1)
    count, times = jnp.sum(switches, dtype=float), intervals.start - intervals.start[0]
    last = jax.lax.cummax(jnp.where(switches, times, -jnp.inf))
    origin = last[-1] - horizon if model.is_periodic else 0.0
    dwells = jnp.where(
        switches, times - jnp.maximum(jnp.append(origin, last[:-1]), origin), jnp.inf
    )
    shortest = jnp.min(joined(dwells, jnp.inf if model.is_periodic else horizon - last[-1]))
    most = np.inf if modes.max_switches is None else modes.max_switches
    excess = joined(fraction, count - most, modes.min_dwell - shortest)
    allowed = joined(tolerances().resolution, 0.0, tolerances().rounding * horizon)
    return ["switching (whole values)", "max_switches", "min_dwell"], timeless(excess, allowed)


def resource_checks(
    flow: Flow, intervals: ControlInterval, size: Float[Array, " controls"]
) -> Group:
    resources, names = flow.model.resources, flow.model.control_layout.labels
    if not resources:
        return [], timeless(jnp.zeros(0), 0.0)
    horizon = jnp.sum(intervals.width)
    means = (
        jnp.sum(jax.vmap(lambda interval: flow.resource_use(interval, _FINENESS))(intervals), 0)
        / horizon
    )
    excess = means - jnp.asarray([each.level for each in resources], float)
    excess = jnp.where(
        np.array([each.equals is None for each in resources]), excess, jnp.abs(excess)
    )
    scale = jnp.stack([size[each.index] ** each.power for each in resources])
    labels = [
        f"resources[{i}] (the mean of {names[each.index]}{' ** 2' * (each.power == 2)})"
        for i, each in enumerate(resources)
    ]
    return labels, timeless(excess, linear_allowance(scale))
