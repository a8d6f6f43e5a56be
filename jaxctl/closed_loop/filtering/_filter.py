"""What the steps of an extended Kalman filter share, and what each hands to the next.

    dx = f(t, x, u, p) dt + dw,    dp = dv,    y = h(t, x, u, p) + e,

where p holds the tracked entries of `args`, w and v are independent random walks, and e is white.
The filter's mean is (x, p). See Jazwinski, Stochastic Processes and Filtering Theory, 1970.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._support._arrays import Scalar, Vector, joined
from ..._support._linear import Square
from ...compiling._parts import Held
from ...model._dynamic import DynamicModel
from ...model._equations import Instant
from ...model._function import Function
from ...model._model import Junction
from ...model._regime import Regime
from ...model.building._waypoints import without_waypoints
from ...problems._arguments import Arguments
from ...problems._numbers import Bounds


class Estimate(NamedTuple):
    t: Scalar
    mean: Vector
    covariance: Square
    algebraic: Vector  # near the algebraic states, so that they keep to their branch


class Filter(Held):
    """`tracked` are places among the numbers of `args`. `noise` and `drift` are deviations."""

    model: DynamicModel
    sensor: Function
    noise: Vector
    drift: Vector
    state_bounds: Bounds
    tracked: tuple[int, ...] = eqx.field(static=True)

    def numbers_at(self, mean: Vector) -> tuple[Any, ...]:
        """The numbers of `args`, with the tracked ones from `mean`."""
        numbers, first = list(self.model.arguments.leaves), self.model.state_count
        for place in self.tracked:
            old = numbers[place]
            numbers[place] = mean[first : first + old.size].reshape(old.shape).astype(old.dtype)
            first += old.size
        return tuple(numbers)

    def model_at(self, mean: Vector) -> DynamicModel:
        return with_numbers(self.model, self.numbers_at(mean))


def with_numbers(model: DynamicModel, numbers: tuple[Any, ...]) -> DynamicModel:
    return dataclasses.replace(model, arguments=Arguments(numbers, model.arguments.places))


def only_motion(model: DynamicModel) -> DynamicModel:
    """The model without its costs and limits."""
    own = model.regimes[0]
    regime = Regime(own.dynamics, (), (), None, ((), ()), own.algebraic, own.algebraic_guess)
    return dataclasses.replace(
        without_waypoints(model),
        regimes=(regime,),
        ending=Junction(),
        integral_sizes=(0, 0, 0),
        limits=(),
    )


def observed(model: DynamicModel, t: Scalar, x: Vector, u: Vector) -> Vector:
    """The state with its algebraic part, at which `x` may end with a guess."""
    return model.observed(Instant(None, t, x, u, jnp.zeros(0)))


def with_algebraic(model: DynamicModel, mean: Vector, algebraic: Vector) -> Vector:
    return joined(mean[: model.state_count], algebraic)


def bounds_of(model: DynamicModel) -> Bounds:
    """The bounds on the differential states."""
    count, stated = model.state_count, model.regimes[0].state_bounds
    lower, upper = stated or (np.full(count, -np.inf), np.full(count, np.inf))
    return lower[:count], upper[:count]
