"""Neighbouring-optimal gains: the Riccati equation of the Hamiltonian's second variation.

With A = f_x, B = f_u, Q = H_xx, S = H_ux and R = H_uu along the solution,

    -dP/dt = A' P + P A + Q - (S + B' P)' R^-1 (S + B' P),    P(T) = the final Hessian,
    du = K dx,    K = -R^-1 (S + B' P).

At a phase junction with Jacobian J, P becomes J' P J plus the junction's Hessian. For a cycle, the
sweep repeats until P is periodic. All variables are scaled, and the coefficients are held at their
values in the middle of each interval of the state's spline.

Bryson and Ho, "Applied Optimal Control", 1975.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import Vector, finite_or, joined, largest, positive_or, select, take
from .._support._eigenvalues import eigenvalues
from ..compiling._stage import LOOP, kernel
from ..controls._signal import Signal, polynomial
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..model._model import FreeValues
from ..model.features._periodic import Periodic

Matrix = Float[Array, "rows columns"]

# These four are multiples of the problem's weight, the typical size of the Hamiltonian's Hessian.
# An active end constraint becomes a quadratic penalty of this weight.
_CONSTRAINT_WEIGHT = 1e4
# Each state gets this weight, so that every unstable mode is detectable.
_LEAST_STATE_WEIGHT = 1e-6
# A second variation that is not convex, or is a cycle's, is made convex with this state weight.
_CONVEX_STATE_WEIGHT = 0.1
# A control whose mean weight is below this counts as having none.
_NO_WEIGHT = 1e-9

# A control's weight never falls below this share of its own mean.
_LEAST_CONTROL_SHARE = 1e-2
# A scaled control or constraint this near its limit counts as active.
_ACTIVE = 1e-4
_MOST_PERIODS = 200
# Where the control is sampled in each interval, to fit a cubic to it.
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
    """On each interval, `dx/dt = a x + b u`, at a cost with this `hessian` in `(x, u)`."""

    a: Matrix
    b: Matrix
    hessian: Matrix
    width: Float[Array, ""]
    # The phase junction at its end: the jump's Jacobian, and the Hessian of its cost and penalties.
    jump: Matrix
    junction_hessian: Matrix


@kernel(LOOP)
def nominal_and_gains(model: DynamicModel, nominal: Nominal) -> tuple[Signal, Any]:
    """The control, state and gain as one Signal, and a cycle's closed-loop multipliers."""
    count, knots = model.state_count, nominal.state.knots
    widths, cubics = jnp.diff(knots), nominal.state.coefficients[..., :count]
    times = knots[:-1, None] + widths[:, None] * np.array(_PLACES)
    samples = nominal.control._flat(times.ravel()).reshape(*times.shape, -1)
    spans = (model.control_bounds[1] - model.control_bounds[0]) / 2
    used = positive_or(largest(samples, (0, 1)), positive_or(spans, 1.0))
    scale = joined(positive_or(largest(cubics[:, 0], 0), 1.0), used)

    variation, last, is_saturated, weight = _second_variation(model, nominal, scale)
    convex = _convex(variation, _CONVEX_STATE_WEIGHT * weight)
    if model.find(Periodic):
        gains = _periodic_gains(convex, weight * jnp.sum(widths) * jnp.eye(count))
        multipliers = _multipliers(convex, jnp.mean(gains, axis=1))
        # A saturated control can correct deviations of one sign only, so its gain is doubled.
        gains = jnp.where(is_saturated[:, None, :, None], 2 * gains, gains)
    else:
        both = jax.tree.map(lambda *each: jnp.stack(each), (variation, last), (convex, _psd(last)))
        _, options, is_sound = jax.vmap(_riccati_sweep)(*both)
        gains, multipliers = jnp.where(is_sound[0], *options), None
    gains = (gains * scale[count:, None] / scale[:count]).reshape(len(widths), 2, -1)
    lines = jnp.pad(gains.at[:, 1].add(-gains[:, 0]), ((0, 0), (0, 2), (0, 0)))
    controls = jnp.matmul(
        np.linalg.inv(np.vander(_PLACES, increasing=True)), samples - samples[:, :1]
    )
    coefficients = jnp.concatenate([controls.at[:, 0].add(samples[:, 0]), cubics, lines], axis=2)
    return model.boundary.extended(Signal._unbounded(knots, coefficients)), multipliers


def _second_variation(
    model: DynamicModel, nominal: Nominal, scale: Vector
) -> tuple[_Variation, Matrix, Bool[Array, "intervals controls"], Array]:
    """The regularised variation, final Hessian, saturated controls, and the problem's weight."""
    count, free, knots = model.state_count, nominal.free, nominal.state.knots
    cubics, widths = nominal.state.coefficients[..., :count], jnp.diff(knots)
    middles, horizon, x_scale = knots[:-1] + widths / 2, model.horizon(free), scale[:count]
    end = jnp.sum(cubics[jnp.sum(knots < knots[-1]) - 1], axis=0)
    segments = jnp.sum(middles[:, None] >= model.start_time + model.edges(free)[1:-1], axis=1)

    def final(x: Vector, integrals: Vector) -> Vector:
        return joined(*model.finish(x * x_scale, integrals, free))

    weights, point = joined(1.0, nominal.multipliers), (end / x_scale, nominal.integrals)
    by_state, by_integrals = jax.jacfwd(final, (0, 1))(*point)
    of_integrals = weights @ by_integrals * model.boundary.integral_weight(horizon)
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
            return costate @ rates + of_integrals @ integrands, rates / x_scale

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
            junction_hessian = jax.hessian(lambda x: of_integrals @ through(x)[1])(x)
            held = penalty(by_integrals @ impulses, by_integrals @ through(x)[1])
            junction = select(closes, (jump, junction_hessian, held), junction)
        return jacobian, hessian, gradient[count:], gap < _ACTIVE, lower == upper, *junction

    closes = jnp.diff(segments, append=segments[-1]) > 0
    by_interval = jax.vmap(on_interval)(middles, cubics, segments, closes, widths)
    jacobian, hessian, control_gradient, is_saturated, is_fixed, jump, junction_hessian, held = (
        by_interval
    )
    jacobian, hessian, control_gradient = (
        finite_or(each, 0.0) for each in (jacobian, hessian, control_gradient)
    )
    curvature = jax.hessian(lambda x: weights @ final(x, point[1]))(point[0])

    # On a bound, the multiplier |H_u| stands in for the curvature that a control may lack.
    control_gradient, diagonal = (
        jnp.abs(control_gradient) * is_saturated,
        jnp.diagonal(hessian, axis1=1, axis2=2),
    )
    usual = widths @ jnp.abs(diagonal) / horizon
    weight = (
        jnp.sum(usual) + jnp.sum(widths @ control_gradient) / horizon + largest(curvature) / horizon
    )
    weight = positive_or(weight, 1.0)
    has_own = usual[count:] > _NO_WEIGHT * weight
    least = jnp.where(has_own, _LEAST_CONTROL_SHARE * usual[count:], weight)
    extra = jnp.maximum(least - diagonal[:, count:], 0.0) + control_gradient
    extra = jnp.pad(extra, ((0, 0), (count, 0)), constant_values=_LEAST_STATE_WEIGHT * weight)
    hessian += extra[:, None] * jnp.eye(scale.size)
    a, b = jnp.split(jacobian, [count], axis=2)
    b = jnp.where(is_fixed[..., None, :], 0.0, b)
    variation = _Variation(a, b, hessian, widths, jump, junction_hessian + weight * horizon * held)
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
    return variation._replace(hessian=hessian, junction_hessian=_psd(variation.junction_hessian))


def _exponential(matrix: Matrix) -> Matrix:
    """The (2, 2) Pade approximant. It keeps invariant subspaces, and no stiffness overflows it."""
    even = jnp.eye(len(matrix)) + matrix @ matrix / 12
    return jnp.linalg.solve(even - matrix / 2, even + matrix / 2)


def _riccati_sweep(variation: _Variation, last: Matrix) -> tuple[Matrix, Array, Bool[Array, ""]]:
    """P at the start, the gains at both ends of each interval, and whether P stayed bounded."""
    count = len(last)

    def back(cost_to_go: Matrix, interval: _Variation) -> tuple[Matrix, Any]:
        (a, b, hessian, width, jump, junction_hessian), following = interval, cost_to_go
        q, s, r = hessian[:count, :count], hessian[count:, :count], hessian[count:, count:]
        direct, steer = jnp.split(jnp.linalg.solve(r, jnp.hstack([s, b.T])), 2, axis=1)
        drift = a - b @ direct
        field = jnp.block([[drift, -b @ steer], [s.T @ direct - q, -drift.T]])
        later = jump.T @ cost_to_go @ jump + junction_hessian
        x, y = jnp.split(_exponential(-width * field) @ jnp.vstack([jnp.eye(count), later]), 2)
        cost_to_go = jnp.linalg.solve(x.T, y.T)
        cost_to_go = (cost_to_go + cost_to_go.T) / 2
        # A constraint's penalty makes the gain at its own time needlessly high, so the gain from
        # the interval's start is held instead.
        is_end = (jnp.all(following == last) | jnp.any(junction_hessian != 0)) & (
            largest(later) > 2 * largest(cost_to_go)
        )
        gains = -direct - steer @ jnp.stack([cost_to_go, jnp.where(is_end, cost_to_go, later)])
        # The determinant of `x` changes sign at a conjugate point, where P is unbounded.
        is_sound = (jnp.linalg.slogdet(x)[0] > 0) & jnp.all(jnp.isfinite(jnp.linalg.cholesky(r)))
        return jnp.where(width > 0, cost_to_go, following), (gains, is_sound | (width == 0))

    first, (gains, is_sound) = jax.lax.scan(back, last, variation, reverse=True)
    return first, gains, jnp.all(is_sound) & jnp.all(jnp.isfinite(gains))


def _periodic_gains(variation: _Variation, cost_to_go: Matrix) -> Array:
    def once_more(search: tuple[Any, ...]) -> tuple[Any, ...]:
        first, gains, _ = _riccati_sweep(variation, search[0])
        return first, gains, largest(first - search[0]) / largest(first), search[3] + 1

    blank = jnp.zeros((len(variation.b), 2, *variation.b.shape[:0:-1]))
    return jax.lax.while_loop(
        lambda search: (search[2] > 1e-6) & (search[3] < _MOST_PERIODS),
        once_more,
        (cost_to_go, blank, jnp.ones(()), jnp.zeros((), int)),
    )[1]


def _multipliers(variation: _Variation, gains: Array) -> Array:
    """The closed loop's Floquet multipliers, the largest first."""

    def onward(matrix: Matrix, index: Array) -> tuple[Matrix, None]:
        interval = take(variation, index)
        return _exponential(
            interval.width * (interval.a + interval.b @ gains[index])
        ) @ matrix, None

    monodromy = jax.lax.scan(onward, jnp.eye(gains.shape[-1]), jnp.arange(len(gains)))[0]
    values = eigenvalues(monodromy)
    return values[jnp.argsort(-jnp.abs(values))]
