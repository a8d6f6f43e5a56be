"""Typical sizes of a problem's quantities, measured so that they change with the units.

If the inputs v_j have the scales s_j, an output y has the scale

    sum_j |y(v + d s_j e_j) - y(v)| / |d|,

averaged over a small positive and negative d. This is a secant form of scaling by the Jacobian's
rows. See Betts, Practical Methods for Optimal Control and Estimation Using Nonlinear Programming,
2010.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import Vector, by_precision, finite_or, joined, positive_or
from ..integration._flow import Flow
from ..model._equations import Instant
from ..model._interval import ControlInterval
from ..model._model import Evaluation, Model

# An input moves by this share of its scale. With a round number, it would often land on a symmetric
# point that has the same output.
_SECANT_STEP = 0.0197
# A secant this many times steeper than the opposite one has met a steep wall in the function, which
# says nothing about its scale.
_MOST_SECANT_RATIO = 100
# The steep sides of a thin obstacle would give it a scale at which its whole depth looks like
# noise, and rounding its kinks would erase it. So its scale is at most this many times the depth of
# its violation, and the kinks' scales shrink to match.
_MOST_SCALE_PER_DEPTH = 10


class Scales(NamedTuple):
    state: Vector
    control: Vector
    free: Vector
    integral: Vector
    path: Vector
    finish: Evaluation
    kinks: Vector
    # For each path constraint, 1 if the control or a free value moves it, and else 0.
    steerable: Any = None
    # Each objective's magnitude, which a stiff penalty leaves far below its scale.
    cost: Any = None


def secants(
    function: Callable[[Vector], Vector], point: Vector, scale: Vector
) -> tuple[Vector, Float[Array, "2 inputs outputs"]]:
    """The outputs, and how much each moves when one input moves by its scale, up and down.

    Secants ignore a constant offset, detect curvature at a stationary point, and need no
    derivative.
    """
    directions = np.concatenate(
        [np.zeros((1, scale.size)), np.eye(scale.size), -np.eye(scale.size)]
    )
    values = jax.vmap(function)(point + _SECANT_STEP * directions * scale)
    change = jnp.abs(values[1:] - values[0]) / _SECANT_STEP
    return values[0], change.reshape(2, scale.size, values.shape[1])


def response(
    function: Callable[[Vector], Vector], point: Vector, scale: Vector
) -> tuple[Vector, Vector]:
    """The outputs, and how much each moves when every input moves by its scale."""
    return _response(*secants(function, point, scale))


def _response(values: Vector, sides: Array) -> tuple[Vector, Vector]:
    up, down = finite_or(sides, 0.0)
    change = jnp.minimum(
        (up + down) / 2, _MOST_SECANT_RATIO * positive_or(jnp.minimum(up, down), np.inf)
    )
    rounding = by_precision(1e-6, 1e-2) * finite_or(jnp.abs(values), 0.0)
    return values, jnp.maximum(jnp.sum(change, axis=0), rounding)


def variable_scale(
    size: Vector, lower: Vector, upper: Vector, width: Vector, floor: Float[Array, ""] | float
) -> Vector:
    """Twice a variable's size, but at least `floor * width` and at most the gap between its bounds.

    `width` is that of its search range. A variable that rests on a bound of zero is not small by
    nature, so its floor is higher.
    """
    if not size.size:
        return size
    floor = jnp.where((lower < 0) & (upper > 0), floor, jnp.maximum(floor, 1e-4)) * width
    scale = jnp.where(size > 0, jnp.minimum(jnp.maximum(2 * size, floor), upper - lower), width)
    return positive_or(scale, positive_or(size, 1.0))


def scaled_bounds(lower: Vector, upper: Vector, scale: Vector) -> tuple[Vector, Vector]:
    """The bounds divided by `scale`. A fixed variable is ignored, and gets a dummy range."""

    def divided(side: Vector, if_fixed: float) -> Vector:
        finite = jnp.isfinite(side)  # Infinity in the division would make derivatives NaN.
        side = jnp.where(finite, jnp.where(finite, side, 0.0) / scale, jax.lax.stop_gradient(side))
        return jnp.where(lower == upper, if_fixed, side)

    return (divided(lower, -1.0), divided(upper, 1.0)) if scale.size else (scale, scale)


def finish_scales(
    model: Model, point: tuple[Vector, Vector, Vector], scale: tuple[Vector, Vector, Vector]
) -> tuple[Evaluation, Vector, Vector]:
    """The responses of `model.finish` and of its kinks at a state, integrals and free values, and
    the objectives there.
    """

    def outputs(flat: Vector) -> Vector:
        inputs = jnp.split(flat, np.cumsum([each.size for each in point[:2]]))
        return joined(*model.finish(*inputs), model.kinks_at_end(*inputs))

    values, sizes = response(outputs, joined(*point), joined(*scale))
    *finish, kinks = jnp.split(sizes, np.cumsum([len(each) for each in model.finish_labels]))
    return Evaluation(*finish), kinks, values[: finish[0].size]


def measure(
    flow: Flow,
    intervals: ControlInterval,
    states: Float[Array, "knots states"],
    free: Vector,
    variables: tuple[Vector, Vector, Vector],
) -> Scales:
    """The scales of all outputs along one trajectory, given those of state, control and `free`."""
    model, scale = flow.model, joined(*variables)
    count, integrals = model.state_count, model.integral_count

    def responses(function: Callable[[Instant], Vector], position: float, x: Array) -> tuple:
        def at(interval: ControlInterval, x: Vector) -> tuple[Vector, Vector, Array]:
            now = flow.instant(interval, position, x, free)

            def outputs(point: Vector) -> Vector:
                moved = jnp.split(point, [count, count + model.control_count])
                return function(Instant(*now[:2], *moved))

            values, sides = secants(outputs, joined(*now[2:]), scale)
            sizes, is_moved = _response(values, sides)[1], jnp.any(sides[:, count:] != 0, (0, 1))
            for controls in (each.other_controls(now.u) for each in model.limits):
                if controls is None:
                    continue
                others = jax.vmap(lambda u: function(now._replace(u=u)))(controls)
                spread = jnp.max(finite_or(jnp.abs(others - values), 0.0), axis=0)
                sizes, is_moved = sizes + spread, is_moved | (spread > 0)
            return values, sizes, is_moved

        return jax.vmap(at)(intervals, x)

    def along(now: Instant) -> Vector:
        integrands = model.rates(now)[1] if model.running_count else jnp.zeros(integrals)
        return joined(integrands, model.kinks_along(now), model.path(now))

    values, sizes, is_moved = responses(along, 0.5, (states[:-1] + states[1:]) / 2)
    totals = intervals.width @ finite_or(values[:, :integrals], 0.0)
    integral = intervals.width @ sizes[:, :integrals]
    kinks, path = jnp.split(jnp.max(sizes[:, integrals:], axis=0), [model.kink_count])
    if intervals.closes is not None and model.has_junctions:

        def at_junctions(now: Instant) -> Vector:
            return joined(model.through_junction(now)[1], model.kinks_at_junctions(now))

        values, sizes = (
            intervals.closes @ finite_or(v, 0.0)
            for v in responses(at_junctions, 1.0, states[1:])[:2]
        )
        totals, integral = totals + values[:integrals], integral + sizes[:integrals]
        kinks += sizes[integrals:]
    integral = positive_or(integral, jnp.abs(totals))
    finish, at_end, costs = finish_scales(
        model, (states[-1], totals, free), (variables[0], integral, variables[2])
    )
    integral, path, finish, kinks = jax.tree.map(
        lambda size: positive_or(size, 1.0) if size.size else size,
        (integral, path, finish, kinks + at_end),
    )
    if model.rows_between_samples:
        rows = np.array(model.rows_between_samples)
        most = _MOST_SCALE_PER_DEPTH * jnp.stack(model.depths_between_samples)
        kinks *= jnp.min(most / path[rows], initial=1.0)
        path = path.at[rows].min(most)
    steerable = jnp.any(is_moved[:, integrals + model.kink_count :], axis=0).astype(float)
    return Scales(
        *variables, integral, path, finish, kinks, steerable, jnp.abs(finite_or(costs, 0.0))
    )


def geometric_mean(sizes: Float[Array, "samples size"]) -> Float[Array, " size"]:
    """The geometric mean of the positive sizes, or 1 if there are none."""
    usable = sizes > 0
    total = jnp.sum(jnp.log(jnp.where(usable, sizes, 1.0)), axis=0)
    return positive_or(jnp.exp(total / jnp.maximum(jnp.sum(usable, axis=0), 1)), 1.0)
