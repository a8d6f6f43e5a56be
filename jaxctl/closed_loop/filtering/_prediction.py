"""Carry an estimate forward in time, with the control held.

    m' = f(t, m, u),    P' = A P + P A' + W,    A = df/dm along the mean.

The verifier's stiff integration gives the mean, and `_transition.py` the covariance from samples
of A. A step is accepted if the covariances of orders 6 and 4 agree, and the linearised system
reproduces the mean. The second test notices a pulse that lies between the samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import (
    Scalar,
    Vector,
    by_precision,
    finite_or,
    frozen,
    joined,
    largest,
    positive_or,
    select,
    take,
)
from ...integration._flow import Flow
from ...integration._integrator import Stepper
from ...model._interval import ControlInterval
from ...model._timeline import coincidence
from ...verification._replay import replay, unmeasured_scales
from .._switch_times import with_switch_times
from ._filter import Estimate, Filter, with_algebraic
from ._transition import STRETCHES, Transition, across

_MOST_STEPS = 10_000


class _Progress(NamedTuple):
    estimate: Estimate
    length: Scalar  # of the next trial step
    steps: Int[Array, ""]
    has_failed: Bool[Array, ""]


def predicted(kalman: Filter, start: Estimate, t: Scalar, u: Vector) -> Estimate:
    """The estimate at `t`, which is NaN if the dynamics cannot be integrated that far."""
    model = kalman.model_at(start.mean)
    model = with_switch_times(model, model.regimes[0].functions, start.t, t)
    flow = Flow(model, Stepper.of(None, stiff=True), 1, 0, False)
    near = coincidence(start.t, t)
    stops = jnp.append(model.schedule.times, t)
    stops = jnp.where(stops < t - near, stops, t)
    # A step this short may straddle a jump in A, where no length would meet the tolerance.
    shortest = jnp.maximum(by_precision(1e-9, 1e-5) * (t - start.t), near)
    # A variance that has decayed by more than this needs no relative accuracy.
    floor = by_precision(1e-6, 1e-3) * jnp.diagonal(start.covariance)

    def attempt(now: _Progress) -> _Progress:
        begin = now.estimate.t
        stop = jnp.min(jnp.where(stops > begin + near, stops, t))
        end = jnp.where(begin + now.length < stop - near, begin + now.length, stop)
        later, error = _step(kalman, flow, now.estimate, end, u, floor)
        length, is_lost = frozen(end - begin), ~jnp.all(jnp.isfinite(later.mean))
        is_accepted = (error <= 1) | (jnp.minimum(length, now.length) <= shortest)
        change = jnp.clip(0.8 * finite_or(frozen(error), jnp.inf) ** (-1 / 5), 0.1, 5.0)
        return _Progress(
            select(is_accepted, later, now.estimate),
            jnp.maximum(length * change, frozen(shortest)),
            now.steps + 1,
            is_lost | (now.steps >= _MOST_STEPS),
        )

    whole = jnp.full((), jnp.inf, float)
    last = jax.lax.while_loop(
        lambda now: (now.estimate.t < t) & ~now.has_failed,
        attempt,
        _Progress(start, whole, jnp.zeros((), int), jnp.zeros((), bool)),
    )
    unknown = jnp.where(last.has_failed | ~(t >= start.t - near), jnp.nan, 0.0)
    _, mean, covariance, algebraic = last.estimate
    return Estimate(t, mean + unknown, covariance + unknown, algebraic)


def _step(
    kalman: Filter, flow: Flow, now: Estimate, end: Scalar, u: Vector, floor: Vector
) -> tuple[Estimate, Scalar]:
    """The estimate at `end`, and its error as a share of the tolerance."""
    model, free, count = flow.model, jnp.zeros(0), flow.model.state_count
    x, deviations = now.mean[:count], jnp.sqrt(jnp.abs(jnp.diagonal(now.covariance)))[:count]
    scale = frozen(positive_or(jnp.abs(x) + deviations, 1.0))
    interval = ControlInterval(now.t[None], (end - now.t)[None], u[None, None], None, None)
    sizes = unmeasured_scales(model, scale, jnp.ones_like(u), free)
    near = now.algebraic if model.algebraic_count else None
    run = replay(flow, interval, free, x[None], False, sizes, STRETCHES, 0, near)
    states = jnp.where(jnp.isnan(run.failed_at), run.states[0], jnp.nan)

    systems = _linearised(kalman, flow, take(interval, 0), now.mean, states)
    results = across(systems, jnp.append(kalman.drift**2, 0.0), end - now.t)
    covariance, rougher = (
        Transition(each.matrix[:-1, :-1], each.noise[:-1, :-1]).applied(now.covariance)
        for each in results
    )
    tolerance, spread = by_precision(1e-6, 1e-3), jnp.sqrt(jnp.diagonal(covariance) + floor)
    spread = positive_or(spread, jnp.inf)
    error = largest((covariance - rougher) / spread / spread[:, None]) / tolerance
    arrival = states[-1, :count]
    missed = (x + results[0].matrix[:count, -1] - arrival) / (scale + jnp.abs(arrival))
    later = Estimate(end, joined(arrival, now.mean[count:]), covariance, states[-1, count:])
    return later, jnp.maximum(error, largest(missed) / tolerance**0.5)


def _linearised(
    kalman: Filter,
    flow: Flow,
    interval: ControlInterval,
    mean: Vector,
    states: Float[Array, "samples observed"],
) -> Float[Array, "samples size+1 size+1"]:
    """At each sample, the matrix of the affine system for (m - mean, 1)."""
    count, instant = flow.model.state_count, flow.instants(interval, jnp.zeros(0))

    def at(position: Scalar, observed: Vector) -> Array:
        def rates(point: Vector) -> tuple[Vector, Vector]:
            model = kalman.model_at(point)
            value = model.rates(instant(position, with_algebraic(model, point, observed[count:])))
            return value[0], value[0]

        point = joined(observed[:count], mean[count:])
        jacobian, value = jax.jacfwd(rates, has_aux=True)(point)
        rows = jnp.column_stack([jacobian, value - jacobian @ (point - mean)])
        return jnp.pad(rows, ((0, mean.size + 1 - count), (0, 0)))

    return jax.vmap(at)(jnp.asarray(np.linspace(0, 1, STRETCHES + 1)), states)
