"""Take in a measurement, and keep the estimate within the state's bounds.

The readings' errors are independent, so they are taken in one by one, all linearised at the
prediction. With a row H of dh/dm and the variance r, Joseph's form keeps P positive semidefinite:

    K = P H' / (H P H' + r),    m <- m + K (y - h),    P <- (I - K H) P (I - K H)' + r K K'.

A state outside its bounds then moves to the likeliest one within them, which is the nearest in the
metric of the inverse covariance. See Simon, "Kalman filtering with state constraints", 2010.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._support._arrays import Vector, by_precision, joined, positive_or, select
from ..._support._linear import Square, inverse, times
from ...problems._numbers import Bounds
from ._filter import Estimate, Filter, observed, with_algebraic
from ._transition import Transition


def corrected(kalman: Filter, prior: Estimate, u: Vector, y: Vector) -> Estimate:
    def expected(mean: Vector) -> tuple[Vector, Vector]:
        model = kalman.model_at(mean)
        x = observed(model, prior.t, with_algebraic(model, mean, prior.algebraic), u)
        readings = kalman.sensor((prior.t, x, u, *model.arguments.leaves), model.smoothing)
        return readings, readings

    def take_in(old: tuple[Vector, Square], row: tuple[Array, ...]) -> tuple[tuple, None]:
        (mean, covariance), (slope, innovation, variance, is_given) = old, row
        shared = times(covariance, slope)
        total = slope @ shared + variance
        gain = shared / jnp.where(total <= 0, jnp.inf, total)
        kept = jnp.eye(mean.size) - jnp.outer(gain, slope)
        new = (
            mean + gain * (innovation - slope @ (mean - prior.mean)),
            Transition(kept, variance * jnp.outer(gain, gain)).applied(covariance),
        )
        return select(is_given, new, old), None

    slopes, values = jax.jacfwd(expected, has_aux=True)(prior.mean)
    is_given = jnp.isfinite(y)
    rows = (slopes, jnp.where(is_given, y - values, 0.0), kalman.noise**2, is_given)
    mean, covariance = jax.lax.scan(take_in, (prior.mean, prior.covariance), rows)[0]
    # The tracked entries stay. If the plant is truly past a bound, they go on learning that.
    count = kalman.model.state_count
    x = _projected(mean[:count], covariance[:count, :count], kalman.state_bounds)
    return prior._replace(mean=joined(x, mean[count:]), covariance=covariance)


def _projected(x: Vector, covariance: Square, bounds: Bounds) -> Vector:
    """An active-set method, which changes the first state that is wrongly held or wrongly free."""
    lower, upper = bounds
    deviations = jnp.sqrt(positive_or(jnp.diagonal(covariance), 1.0))
    # The ridge lets a state with no variance of its own move alone.
    ridge = by_precision(1e-10, 1e-5) * jnp.eye(x.size)
    correlations = covariance / deviations / deviations[:, None] + ridge

    def outside(point: Vector) -> Vector:
        return 1.0 * (point > upper) - (point < lower)

    def exchange(search: tuple[Array, ...]) -> tuple[Array, ...]:
        _, sides, wanted, turns = search
        first = jnp.argmax(sides != wanted)
        sides = sides.at[first].set(wanted[first])
        is_held, target = sides != 0, jnp.where(sides > 0, upper, lower)
        held = jnp.where(is_held & is_held[:, None], correlations, jnp.eye(x.size))
        forces = times(inverse(held), jnp.where(is_held, x - target, 0.0) / deviations)
        point = jnp.where(is_held, target, x - deviations * times(correlations, forces))
        wanted = jnp.where(is_held, sides * (sides * forces >= 0), outside(point))
        return point, sides, wanted, turns + 1

    def unfinished(search: tuple[Array, ...]) -> Array:
        # Each state seldom changes more than twice, and clipping mends what a cut leaves.
        return jnp.any(search[1] != search[2]) & (search[3] < 4 * x.size)

    first = (x, jnp.zeros_like(x), outside(x), jnp.zeros((), int))
    point = jax.lax.while_loop(unfinished, exchange, first)[0]
    return jnp.where(point < lower, lower, jnp.where(point > upper, upper, point))
