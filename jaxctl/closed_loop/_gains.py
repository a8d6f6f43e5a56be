"""Neighbouring-optimal gains: the Riccati equation of the Hamiltonian's second variation.

All is in scaled variables, with coefficients held at the middle of each piece of the trajectory.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import Vector, finite_or, joined, largest, positive_or, select, take
from ..compiling._stage import LOOP, kernel
from ..controls._signal import Signal, polynomial
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..model._model import FreeValues
from ..model.features._periodic import Periodic

Matrix = Float[Array, "rows columns"]

# These weights are shares of the problem's own, which is the Hamiltonian's typical second order.
# An end constraint becomes a penalty,
_CONSTRAINT_WEIGHT = 1e4
# and each state gets a little weight, so that no unstable mode goes unseen. Where the second
# variation is not convex, or the motion is a cycle, it is made convex and gets more.
_LEAST_STATE_WEIGHT, _CONVEX_STATE_WEIGHT = 1e-6, 0.1
# A control's weight never falls below this share of its mean, and below this share of the
# problem's it counts as having none.
_LEAST_CONTROL_SHARE, _NO_WEIGHT = 1e-2, 1e-9
# A scaled control or constraint this near its limit is on it.
_ACTIVE = 1e-4
_MOST_PERIODS = 200
# Where a piece is sampled, to fit a cubic to its course.
_PLACES = (1 / 8, 3 / 8, 5 / 8, 7 / 8)


class Nominal(NamedTuple):
    """A solution's parts. `multipliers` are those of the Model's final rows."""

    control: Signal
    state: Signal
    costate: Signal | None
    free: FreeValues
    integrals: Vector
    multipliers: Vector


class _Variation(NamedTuple):
    """On each piece, `x' = a x + b u`, at the cost of the quadratic form `hessian` in both."""

    a: Matrix
    b: Matrix
    hessian: Matrix
    width: Float[Array, ""]
    # The link at its end: the jump's Jacobian, and the form that it adds.
    jump: Matrix
    toll: Matrix


@kernel(LOOP)
def course_along(model: DynamicModel, nominal: Nominal) -> tuple[Signal, Any]:
    """The control, state and gain as one Signal, and a cycle's closed-loop multipliers."""
    count, knots = model.state_count, nominal.state.knots
    widths, cubics = jnp.diff(knots), nominal.state.coefficients[..., :count]
    times = knots[:-1, None] + widths[:, None] * np.array(_PLACES)
    samples = nominal.control._flat(times.ravel()).reshape(*times.shape, -1)
    spans = (model.control_bounds[1] - model.control_bounds[0]) / 2
    used = positive_or(largest(samples, (0, 1)), positive_or(spans, 1.0))
    scale = joined(positive_or(largest(cubics[:, 0], 0), 1.0), used)

    variation, last, is_saturated, weight = _expanded(model, nominal, scale)
    convex = _convex(variation, _CONVEX_STATE_WEIGHT * weight)
    if model.find(Periodic):
        gains = _periodic_gains(convex, weight * jnp.sum(widths) * jnp.eye(count))
        multipliers = _multipliers(convex, jnp.mean(gains, axis=1))
        # A control on its bound can answer deviations of one sign only, so it answers doubly.
        gains = jnp.where(is_saturated[:, None, :, None], 2 * gains, gains)
    else:
        both = jax.tree.map(lambda *each: jnp.stack(each), (variation, last), (convex, _psd(last)))
        _, options, is_sound = jax.vmap(_swept)(*both)
        gains, multipliers = jnp.where(is_sound[0], *options), None
    gains = (gains * scale[count:, None] / scale[:count]).reshape(len(widths), 2, -1)
    lines = jnp.pad(gains.at[:, 1].add(-gains[:, 0]), ((0, 0), (0, 2), (0, 0)))
    controls = jnp.matmul(
        np.linalg.inv(np.vander(_PLACES, increasing=True)), samples - samples[:, :1]
    )
    coefficients = jnp.concatenate([controls.at[:, 0].add(samples[:, 0]), cubics, lines], axis=2)
    return model.boundary.extended(Signal._unbounded(knots, coefficients)), multipliers


def _expanded(
    model: DynamicModel, nominal: Nominal, scale: Vector
) -> tuple[_Variation, Matrix, Bool[Array, "pieces controls"], Array]:
    """The regularised variation, the final form, the controls on a bound, and the usual weight."""
    count, free, knots = model.state_count, nominal.free, nominal.state.knots
    cubics, widths = nominal.state.coefficients[..., :count], jnp.diff(knots)
    middles, horizon, x_scale = knots[:-1] + widths / 2, model.horizon(free), scale[:count]
    end = jnp.sum(cubics[jnp.sum(knots < knots[-1]) - 1], axis=0)
    segments = jnp.sum(middles[:, None] >= model.start_time + model.edges(free)[1:-1], axis=1)

    def final(x: Vector, integrals: Vector) -> Vector:
        return joined(*model.finish(x * x_scale, integrals, free))

    weights, point = joined(1.0, nominal.multipliers), (end / x_scale, nominal.integrals)
    by_state, by_integrals = jax.jacfwd(final, (0, 1))(*point)
    prices = weights @ by_integrals * model.boundary.integral_weight(horizon)
    is_equality = np.arange(weights.size) <= len(model.finish_labels[1])
    is_held = (is_equality | (jnp.abs(weights) > 0)) & (np.arange(weights.size) > 0)

    def penalty(rows: Matrix, values: Vector) -> Matrix:
        norms = jnp.linalg.norm(rows, axis=1)
        is_active = is_held & (is_equality | (values > -_ACTIVE * norms)) & (norms > 0)
        rows = jnp.where(is_active[:, None], rows / norms[:, None], 0.0)
        return _CONSTRAINT_WEIGHT * rows.T @ rows

    def on_interval(t: Array, cubic: Matrix, segment: Array, closes: Array, width: Array) -> tuple:
        now = Instant(
            segment if len(model.segments) > 1 else None,
            t,
            polynomial(cubic, 0.5),
            nominal.control._flat(t),
            free,
        )
        costate = jnp.zeros(count) if nominal.costate is None else nominal.costate._flat(t)

        def hamiltonian(point: Vector) -> tuple[Array, Vector]:
            x, u = jnp.split(point * scale, [count])
            rates, integrands = model.rates(now._replace(x=x, u=u))
            return costate @ rates + prices @ integrands, rates / x_scale

        def slopes(point: Vector) -> tuple[Any, Vector]:
            gradient, rates = jax.grad(hamiltonian, has_aux=True)(point)
            return (gradient, rates), gradient

        (hessian, jacobian), gradient = jax.jacfwd(slopes, has_aux=True)(joined(*now[2:4]) / scale)
        lower, upper = model.bounds_in(now.segment)
        gap = jnp.minimum(now.u - lower, upper - now.u) / scale[count:]
        junction = (jnp.eye(count), jnp.zeros((count, count)), jnp.zeros((count, count)))
        if model.has_junctions:

            def through(x: Vector) -> tuple[Vector, Vector]:
                following, impulses = model.through_junction(
                    now._replace(t=t + width / 2, x=x * x_scale)
                )
                return following / x_scale, impulses

            x = jnp.sum(cubic, axis=0) / x_scale
            jump, impulses = jax.jacfwd(through)(x)
            toll = jax.hessian(lambda x: prices @ through(x)[1])(x)
            held = penalty(by_integrals @ impulses, by_integrals @ through(x)[1])
            junction = select(closes, (jump, toll, held), junction)
        return jacobian, hessian, gradient[count:], gap < _ACTIVE, lower == upper, *junction

    closes = jnp.diff(segments, append=segments[-1]) > 0
    pieces = jax.vmap(on_interval)(middles, cubics, segments, closes, widths)
    jacobian, hessian, pull, is_saturated, is_fixed, jump, toll, held = pieces
    jacobian, hessian, pull = (finite_or(each, 0.0) for each in (jacobian, hessian, pull))
    curvature = jax.hessian(lambda x: weights @ final(x, point[1]))(point[0])

    # On a bound, the price of leaving it stands in for the curvature that a control may lack.
    pull, diagonal = jnp.abs(pull) * is_saturated, jnp.diagonal(hessian, axis1=1, axis2=2)
    usual = widths @ jnp.abs(diagonal) / horizon
    weight = jnp.sum(usual) + jnp.sum(widths @ pull) / horizon + largest(curvature) / horizon
    weight = positive_or(weight, 1.0)
    has_own = usual[count:] > _NO_WEIGHT * weight
    least = jnp.where(has_own, _LEAST_CONTROL_SHARE * usual[count:], weight)
    extra = jnp.maximum(least - diagonal[:, count:], 0.0) + pull
    extra = jnp.pad(extra, ((0, 0), (count, 0)), constant_values=_LEAST_STATE_WEIGHT * weight)
    hessian += extra[:, None] * jnp.eye(scale.size)
    a, b = jnp.split(jacobian, [count], axis=2)
    b = jnp.where(is_fixed[..., None, :], 0.0, b)
    variation = _Variation(a, b, hessian, widths, jump, toll + weight * horizon * held)
    last = curvature + weight * horizon * penalty(by_state, final(*point))
    return variation, finite_or(last, 0.0), is_saturated, weight


def _psd(matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 0.0)[..., None, :]) @ vectors.mT


def _convex(variation: _Variation, state_weight: Array) -> _Variation:
    """Each block made convex, with no term that couples the state to the control."""
    count, hessian = variation.a.shape[-1], variation.hessian
    of_state = _psd(hessian[:, :count, :count]) + state_weight * jnp.eye(count)
    of_control = hessian[:, count:, count:] * jnp.eye(hessian.shape[-1] - count)
    hessian = jax.vmap(jax.scipy.linalg.block_diag)(of_state, of_control)
    return variation._replace(hessian=hessian, toll=_psd(variation.toll))


def _exponential(matrix: Matrix) -> Matrix:
    """The (2, 2) Pade approximant. It keeps invariant subspaces, and no stiffness overflows it."""
    even = jnp.eye(len(matrix)) + matrix @ matrix / 12
    return jnp.linalg.solve(even - matrix / 2, even + matrix / 2)


def _swept(variation: _Variation, last: Matrix) -> tuple[Matrix, Array, Bool[Array, ""]]:
    """The first form, the gains at both ends of each piece, and whether no form blew up."""
    count = len(last)

    def back(form: Matrix, piece: _Variation) -> tuple[Matrix, Any]:
        (a, b, hessian, width, jump, toll), following = piece, form
        q, s, r = hessian[:count, :count], hessian[count:, :count], hessian[count:, count:]
        direct, steer = jnp.split(jnp.linalg.solve(r, jnp.hstack([s, b.T])), 2, axis=1)
        drift = a - b @ direct
        field = jnp.block([[drift, -b @ steer], [s.T @ direct - q, -drift.T]])
        later = jump.T @ form @ jump + toll
        x, y = jnp.split(_exponential(-width * field) @ jnp.vstack([jnp.eye(count), later]), 2)
        form = jnp.linalg.solve(x.T, y.T)
        form = (form + form.T) / 2
        # A constraint's penalty makes the gain at its own time needlessly high, so it holds.
        is_end = (jnp.all(following == last) | jnp.any(toll != 0)) & (
            largest(later) > 2 * largest(form)
        )
        gains = -direct - steer @ jnp.stack([form, jnp.where(is_end, form, later)])
        is_sound = (jnp.linalg.slogdet(x)[0] > 0) & jnp.all(jnp.isfinite(jnp.linalg.cholesky(r)))
        return jnp.where(width > 0, form, following), (gains, is_sound | (width == 0))

    first, (gains, is_sound) = jax.lax.scan(back, last, variation, reverse=True)
    return first, gains, jnp.all(is_sound) & jnp.all(jnp.isfinite(gains))


def _periodic_gains(variation: _Variation, form: Matrix) -> Array:
    def once_more(search: tuple[Any, ...]) -> tuple[Any, ...]:
        first, gains, _ = _swept(variation, search[0])
        return first, gains, largest(first - search[0]) / largest(first), search[3] + 1

    blank = jnp.zeros((len(variation.b), 2, *variation.b.shape[:0:-1]))
    return jax.lax.while_loop(
        lambda search: (search[2] > 1e-6) & (search[3] < _MOST_PERIODS),
        once_more,
        (form, blank, jnp.ones(()), jnp.zeros((), int)),
    )[1]


def _multipliers(variation: _Variation, gains: Array) -> Array:
    def onward(matrix: Matrix, index: Array) -> tuple[Matrix, None]:
        piece = take(variation, index)
        return _exponential(piece.width * (piece.a + piece.b @ gains[index])) @ matrix, None

    monodromy = jax.lax.scan(onward, jnp.eye(gains.shape[-1]), jnp.arange(len(gains)))[0]
    values = jnp.linalg.eigvals(monodromy)
    return values[jnp.argsort(-jnp.abs(values))]
