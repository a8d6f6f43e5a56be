"""Why the checking integration stopped: sliding, a lost root, or an output that is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support._arrays import Scalar, Vector, by_precision, finite_or, take
from ..compiling._stage import ONCE, kernel
from ..integration._flow import Flow
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model.features._algebraic import algebraic_states
from ..results._status import Status
from ._certificate import overruled
from ._constraints import input_checks
from ._inspection import Inspection

# So many steps detect sliding even where the field on one side of the surface is hundreds of times
# stronger than on the other.
_SLIDING_STEPS = 2048


@kernel(ONCE)
def diagnosed(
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
    # The integration stops just short of the bad point, so probe a little ahead too.
    ahead = np.array([0, 1e-12, 1e-9, 1e-6, 1e-3]) * by_precision(1, 10)
    points = jax.vmap(lambda ds: flow.instant(interval, position + ds, x + ds * rate, free))(ahead)
    broken = ~jnp.isfinite(jax.vmap(model.outputs)(points))
    probe, output = jnp.divmod(jnp.argmax(broken.ravel()), broken.shape[1])
    culprit = len(status._labels) - len(input_checks(model, free)) - broken.shape[1] + output
    if model.algebraic_count:
        now = take(points, probe)
        is_lost = jnp.any(jnp.isnan(algebraic_states(model, now)))
        culprit = jnp.where(
            is_lost & jnp.all(jnp.isfinite(model.algebraic_residuals(now))), -2, culprit
        )
    time += interval.width * jnp.asarray(ahead)[probe]
    return overruled(status, jnp.any(broken), "not_finite", culprit=culprit, time=time)


def _rates(model: DynamicModel, now: Instant) -> Vector:
    """The rates for a short extrapolation. Algebraic states only select the branch, so get zero."""
    return jnp.pad(model.rates(now)[0], (0, model.algebraic_count))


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
