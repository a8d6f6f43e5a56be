"""Functions of time that hold their own data, so they can be saved, batched and traced."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float


def polynomial(coefficients: Any, position: Any) -> Any:
    """Horner's rule over the second axis from the end, which runs from the constant term up."""
    value = coefficients[..., -1, :]
    for power in reversed(range(coefficients.shape[-2] - 1)):
        value = value * position + coefficients[..., power, :]
    return value


class Signal(eqx.Module):
    """A piecewise polynomial of time, clipped to `lower` and `upper`.

    Call it with a time to get a vector, or with an array of times to get one row each. `knots`
    runs from 0 to the horizon and holds every time where the signal or a derivative may jump. At
    a jump it takes the later value. Outside that range it repeats if periodic, and else holds.
    """

    knots: Float[Array, "*batch pieces+1"]
    coefficients: Float[Array, "*batch pieces terms components"]
    lower: Float[Array, "*batch components"]
    upper: Float[Array, "*batch components"]
    is_periodic: bool = eqx.field(static=True, default=False)

    def __call__(self, t: ArrayLike) -> Float[Array, "*batch_and_times components"]:
        if self.knots.ndim > 1:
            return jax.vmap(lambda signal: signal(t))(self)
        # An outside integrator calls this thousands of times, and NumPy answers far sooner.
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((self, t)))
        xp: Any = jnp if traced else np
        asked, knots = xp.asarray(t, float), xp.asarray(self.knots)
        end = knots[-1]
        inside = asked % end if self.is_periodic else xp.clip(asked, 0, end)
        t = xp.where((asked < 0) | (asked > end), inside, asked)
        last = xp.sum(knots < end) - 1  # pieces of no length may trail
        piece = xp.clip(xp.searchsorted(knots, t, side="right") - 1, 0, xp.maximum(last, 0))
        width = knots[piece + 1] - knots[piece]
        position = (t - knots[piece]) / xp.where(width > 0, width, 1.0)
        value = polynomial(xp.asarray(self.coefficients)[piece], position[..., None])
        lower, upper = xp.asarray(self.lower), xp.asarray(self.upper)
        return xp.where(value < lower, lower, xp.where(value > upper, upper, value))

    @classmethod
    def through(
        cls,
        times: Float[Array, "intervals samples"],
        values: Float[Array, "intervals samples components"],
        rates: Float[Array, "intervals samples components"],
        is_periodic: bool,
    ) -> "Signal":
        """The cubic Hermite interpolant of samples that include both ends of each interval."""
        widths = jnp.diff(times)[..., None]
        first, rise = values[:, :-1], jnp.diff(values, axis=1)
        leaving, arriving = widths * rates[:, :-1], widths * rates[:, 1:]
        terms = [first, leaving, 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise]
        coefficients = jnp.stack(terms, axis=2).reshape(-1, 4, values.shape[-1])
        knots = jnp.append(times[:, :-1].ravel(), times[-1, -1])
        unbounded = jnp.full(values.shape[-1], jnp.inf, float)
        return cls(knots, coefficients, -unbounded, unbounded, is_periodic)
