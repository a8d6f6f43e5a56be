"""Typical sizes of a problem's quantities, measured so that they change with the units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import by_precision, positive_or
from ..problems._models import DynamicModel
from ._program import Evaluation

Vector = Float[Array, " size"]

_NUDGE = 0.02


class Scales(NamedTuple):
    state: Vector
    control: Vector
    free: Vector
    integral: Vector
    path: Vector
    finish: Evaluation


def response(function: Callable[[Vector], Vector], point: Vector, scale: Vector) -> Vector:
    """How much each output moves when every input moves by its scale.

    Secants are blind to a constant offset, see curvature at a stationary point, and need no
    derivative.
    """
    nudges = _NUDGE * jnp.diag(scale)
    values = jax.vmap(function)(point + jnp.concatenate([0 * point[None], nudges, -nudges]))
    change = jnp.nan_to_num(jnp.abs(values[1:] - values[0]), nan=0.0, posinf=0.0)
    rounding = by_precision(1e-6, 1e-2) * jnp.nan_to_num(jnp.abs(values[0]), posinf=0.0)
    return jnp.maximum(jnp.sum(change, axis=0) / (2 * _NUDGE), rounding)


def variable_scale(
    size: Vector, lower: Vector, upper: Vector, width: Vector, floor: Float[Array, ""] | float
) -> Vector:
    """Twice a variable's size, between `floor` times the width of its search range and its bounds.

    A variable that rests on a bound of zero is not small by nature, so its floor is higher.
    """
    floor = jnp.where((lower < 0) & (upper > 0), floor, jnp.maximum(floor, 1e-4)) * width
    scale = jnp.where(size > 0, jnp.minimum(jnp.maximum(2 * size, floor), upper - lower), width)
    return positive_or(scale, positive_or(size, 1.0))


def scaled_bounds(lower: Vector, upper: Vector, scale: Vector) -> tuple[Vector, Vector]:
    """Bounds over a scale. A fixed variable gets a dummy range, and its value is ignored."""

    def divided(side: Vector, if_fixed: float) -> Vector:
        finite = jnp.isfinite(side)  # keep infinity out of the arithmetic, for derivatives' sake
        side = jnp.where(finite, jnp.where(finite, side, 0.0) / scale, jax.lax.stop_gradient(side))
        return jnp.where(lower == upper, if_fixed, side)

    return divided(lower, -1.0), divided(upper, 1.0)


def split_like(vector: Vector, like: Evaluation) -> Evaluation:
    objectives, equalities = like.objectives.shape[-1], like.equalities.shape[-1]
    return Evaluation(*jnp.split(vector, [objectives, objectives + equalities], axis=-1))


def measure(
    model: DynamicModel,
    knots: Float[Array, " knots"],
    states: Float[Array, "knots states"],
    controls: Float[Array, "intervals controls"],
    free: Vector,
    variables: tuple[Vector, Vector, Vector],
) -> Scales:
    """The scales of all outputs along one trajectory, given those of state, control and `free`."""
    count, widths = model.state_count, jnp.diff(knots)

    def along(t: Array, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        def outputs(point: Vector) -> Vector:
            x, u, free = jnp.split(point, [count, count + model.control_count])
            return jnp.concatenate([model.rates(t, x, u, free)[1], model.path(t, x, u, free)])

        point = jnp.concatenate([x, u, free])
        return outputs(point), response(outputs, point, jnp.concatenate(variables))

    middle = (knots[:-1] + widths / 2, (states[:-1] + states[1:]) / 2, controls)
    values, responses = jax.vmap(along)(*middle)
    integrals = widths @ jnp.nan_to_num(values[:, : model.integral_count])
    integral = positive_or(widths @ responses[:, : model.integral_count], jnp.abs(integrals))
    path = jnp.max(responses[:, model.integral_count :], axis=0)

    def finish(point: Vector) -> Evaluation:
        return model.finish(*jnp.split(point, [count, count + model.integral_count]))

    point = jnp.concatenate([states[-1], integrals, free])
    scale = jnp.concatenate([variables[0], integral, variables[2]])
    final = response(lambda point: jnp.concatenate(finish(point)), point, scale)
    final = split_like(positive_or(final, 1.0), jax.eval_shape(finish, point))
    return Scales(*variables, positive_or(integral, 1.0), positive_or(path, 1.0), final)
