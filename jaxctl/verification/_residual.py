"""The optimality residual between the knots, which estimates what a finer control could gain.

By the minimum principle, the optimal control minimises the Hamiltonian at every time. So with the
state and the costate held fixed,

    H(t, v) = costate . f(t, x, v) + nu . integrands(t, x, v)
    gain_k  = integral over interval k of H(t, u(t)) - min_v H(t, v).

Here nu holds the multipliers of the integrals. The minimum is taken over a set of admissible trial
controls, with a penalty on path constraints.

Pontryagin, Boltyanskii, Gamkrelidze and Mishchenko, "The Mathematical Theory of Optimal Processes",
1962.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import Vector, finite_or, largest, positive_or
from .._support._linear import inverse, times
from ..controls._signal import polynomial
from ..integration._flow import Flow
from ..model._equations import Instant
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..nlp._blocks import product, scan_used
from ..transcription.staged._duals import Duals
from ..transcription.staged._records import Samples
from ._certificate import Certificate

# A control's trial moves form a geometric series of this many terms, up to twice its typical
# scale. That is because a control that rests near zero has a tiny scale, yet may have far to go.
_MOVES = 20
# The first move, as a share of the control's own scale.
_LEAST_MOVE = 1e-4
# Each subdivision is sampled at a different offset, so that fast data cannot alias.
_GOLDEN = (5**0.5 - 1) / 2
# The penalty on violating a path constraint is this multiple of its estimated multiplier.
_PENALTY = 1.5
# The finite-difference step for the Hamiltonian's Hessian, as a share of each control's scale.
_PROBE = 1e-2
# So many squarings of a matrix separate two eigenvalues that differ by a billionth of the largest.
_SQUARINGS = 32


def samples_of(
    flow: Flow, intervals: ControlInterval, certificate: Certificate
) -> tuple[Samples, Array]:
    """The verified states at which the residual is sampled, and those at the intervals' ends."""
    cubics = certificate.path.state.coefficients
    cubics = cubics.reshape(len(intervals.start), -1, *cubics.shape[1:])
    shape = cubics.shape[:2]
    offsets = jnp.asarray((np.arange(shape[0] * shape[1]) * _GOLDEN % 1).reshape(shape))
    edges = jax.vmap(lambda interval: flow.positions(interval, shape[1] // flow.parts))(intervals)
    states = jax.vmap(jax.vmap(polynomial))(cubics, offsets)
    return Samples(edges, offsets, cubics[:, :, 0], states), jnp.sum(cubics[:, -1], axis=1)


def grid_gains(
    flow: Flow,
    intervals: ControlInterval,
    free: FreeValues,
    samples: Samples,
    costates: Float[Array, "intervals stretches states"],
    duals: Duals,
    scales: tuple[Vector, Vector],
    total: Callable[[Array], Array],
) -> Float[Array, " intervals"]:
    """The fall in cost that a free control would bring, in each interval.

    `scales` are the control's size here and over the whole search. `total` sums over the cases
    that share the control.
    """
    model, written = flow.model, flow.model.as_written()
    least, most = _LEAST_MOVE * scales[0], 2 * jnp.maximum(*scales)
    lengths = least * (most / least) ** np.linspace(0, 1, _MOVES)[:, None]

    def across(_: None, row: tuple[ControlInterval, Samples, Array, Array]) -> tuple[None, Array]:
        interval, samples, costates, of_path = row
        instant, widths = flow.instants(interval, free), jnp.diff(samples.edges)

        def gain(place: Array, x: Vector, costate: Vector) -> Array:
            now = instant(place, x)

            def outputs(u: Vector) -> tuple[Array, Vector, Vector]:
                rates, integrands = written.rates(now._replace(u=u))
                value = costate @ rates + duals.of_integrals @ integrands
                for limit in model.limits:
                    value += limit.hamiltonian(duals.by_keyword, model.horizon(free), u)
                return value, rates, written.path(now._replace(u=u))

            moves = lengths[:, None] * np.eye(now.u.size)
            if now.u.size > 1:
                bounds = model.bounds_in(now.segment)
                directions = _joint_directions(
                    lambda u: total(outputs(u)[0]), now.u, scales[0], bounds
                )
                moves = jnp.hstack(
                    [moves, jnp.max(lengths / scales[0], 1)[:, None, None] * directions]
                )
            trials = now.u + jnp.concatenate([0 * moves[:1], moves, -moves])
            trials = _allowed(model, interval, place, now, trials)
            return _gain(written, now, outputs, jnp.max(of_path, 0), trials, total)

        places = samples.edges[:-1] + samples.offsets * widths
        return None, interval.width * widths @ jax.vmap(gain)(places, samples.states, costates)

    is_real = intervals.width > 0
    used = jnp.max(is_real * np.arange(1, is_real.size + 1))
    gains = scan_used(across, None, (intervals, samples, costates, duals.of_path), used)[1]
    return jnp.where(is_real, gains, 0.0)


def _allowed(
    model: Any, interval: ControlInterval, place: Array, now: Instant, trials: Array
) -> Array:
    """Trial controls, moved back within their limits."""
    for limit in model.limits:
        trials = limit.admissible(model, interval, place, now.u, trials)
    return jnp.clip(trials, *model.bounds_in(now.segment))


def _joint_directions(
    hamiltonian: Callable[[Vector], Array], u: Vector, scale: Vector, bounds: Any
) -> Float[Array, "2 controls"]:
    """Newton's direction for the Hamiltonian, and the direction of its least curvature.

    Controls may be coupled so tightly that moving one alone gains nothing. Finite differences,
    unlike derivatives, also detect a coupling through a kink.
    """
    step, unit = _PROBE * scale, np.eye(u.size)
    centre = jnp.clip(u, bounds[0] + 2 * step, jnp.maximum(bounds[0], bounds[1] - 2 * step))
    moves = np.stack([a * unit[:, None] + b * unit for a in (1, -1) for b in (1, -1)])
    probes = jnp.clip(centre + step * moves, *bounds).reshape(-1, u.size)
    both, first, second, neither = jax.vmap(hamiltonian)(probes).reshape(moves.shape[:3])
    slope = finite_or(jnp.sum(unit * (both - neither), axis=1), 0.0)
    is_free = ~jnp.where(slope > 0, u < bounds[0] + step, u > bounds[1] - step)
    hessian = finite_or(both - first - second + neither, 0.0)
    hessian /= positive_or(largest(jnp.sum(jnp.abs(hessian), axis=1)), 1.0)
    hessian = jnp.where(is_free & is_free[:, None], hessian, unit)

    def squared(_: Any, power: Array) -> Array:
        power = product(power, power)
        return power / positive_or(largest(power), 1.0)

    power = jax.lax.fori_loop(0, _SQUARINGS, squared, unit - hessian)
    newton = times(inverse(hessian + jnp.finfo(float).eps ** 0.75 * unit), is_free * slope)
    directions = finite_or(jnp.stack([newton, times(power, np.cos(1 + np.arange(u.size)))]), 0.0)
    return scale * directions / positive_or(largest(directions, 1), 1.0)[:, None]


def _gain(model: Any, now: Instant, outputs: Any, mass: Vector, trials: Array, total: Any) -> Array:
    """How far the Hamiltonian falls: summed over single controls, or by a joint move if more."""
    (values, rates, rows), count = jax.vmap(jax.vmap(outputs))(trials), now.u.size
    gains = total(values[0] - values)
    if rows.size:
        # Slopes from the smallest move give a least-squares estimate of each constraint's
        # multiplier.
        gain_slopes, row_slopes = (
            finite_or(a[1, :count] - a[_MOVES + 1, :count], 0.0) for a in (gains, rows)
        )
        multipliers = finite_or(
            jnp.abs(gain_slopes @ row_slopes) / jnp.sum(row_slopes**2, axis=0), 0.0
        )
        gains -= total(_PENALTY * jnp.maximum(rows - jnp.maximum(rows[0], 0.0), 0.0) @ multipliers)
        # Along an active state constraint, the costate is uncertain by one sample's multiplier
        # times the constraint's gradient. A gain within that uncertainty does not count.
        uncertainty = jax.jacfwd(lambda x: mass @ model.path(now._replace(x=x)))(now.x)
        gains -= total(
            jnp.abs((rates - rates[0]) @ finite_or(uncertainty[: model.state_count], 0.0))
        )
    gains = jnp.max(finite_or(gains, 0.0), axis=0, initial=0.0)
    return jnp.max(gains[count:], initial=0.0).clip(jnp.sum(gains[:count]))
