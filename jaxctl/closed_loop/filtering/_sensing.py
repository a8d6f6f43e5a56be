"""Measure a simulated plant with noise, and filter those measurements."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from ..._support._arrays import Scalar, Vector
from ...model._dynamic import DynamicModel
from ...model._function import Function
from ...model._observation import observation_of
from ...problems._arguments import Arguments
from ...problems._layout import Layout
from .._measurement import Order, order_between
from ._filter import Estimate, Filter, observed
from ._step import filter_step


class Seen(NamedTuple):
    estimate: Estimate
    key: PRNGKeyArray


class Sensing(NamedTuple):
    """`sensor` is the filter's own function, on the plant's variables and with its `arguments`.

    `readings` and `controls` turn the plant's order of those into the filter's.
    """

    kalman: Filter
    first: Seen
    sensor: Function
    arguments: Arguments
    readings: Order
    controls: Order

    @classmethod
    def of(
        cls,
        kalman: Filter,
        first: Seen,
        observe: Any,
        readings: Layout,
        plant: DynamicModel,
        args: Any,
    ) -> "Sensing":
        sensor, layout, arguments = observation_of(observe, plant, args)
        orders = (
            order_between(readings, layout, "plant"),
            order_between(kalman.model.control_layout, plant.control_layout, "plant"),
        )
        return cls(kalman, first, sensor, arguments, *orders)

    def updated(self, seen: Seen, plant: DynamicModel, t: Scalar, x: Vector, u: Vector) -> Seen:
        """After a measurement of the plant, which has reached `x` with `u` held."""
        inputs = (t, observed(plant, t, x, u), u, *self.arguments.leaves)
        key, own = jax.random.split(seen.key)
        y = self.sensor(inputs, plant.smoothing)[self.readings]
        y += self.kalman.noise * jax.random.normal(own, y.shape)
        return Seen(filter_step(self.kalman, seen.estimate, t, u[self.controls], y), key)


def true_args(of_plant: Any, assumed: Any) -> Any:
    """What the plant's sensors read: the plant's `args`, and the model's where it has none."""
    if isinstance(of_plant, Mapping) and isinstance(assumed, Mapping):
        return {**assumed, **of_plant}
    return assumed if of_plant is None else of_plant
