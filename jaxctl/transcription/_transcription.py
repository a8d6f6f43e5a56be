"""What a Newton method's Program is built from, for any kind of Model."""

import abc
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Scalar, namespace
from ..compiling._parts import Held
from ..model._labels import Movable
from ..model._model import FreeValues, Model
from ._goal import Goal
from ._program import Point, Program
from ._scales import Scales
from ._trajectory import Trajectory

Margins = Float[Array, "intervals parts+1 rows"]


MOST_STEPS = 2048


class Resolution(NamedTuple):
    """The scaled error to aim for over the horizon, and the steps that an interval may take."""

    target_error: Float[Array, ""]
    fewest_steps: Int[Array, ""]
    most_steps: Int[Array, ""]


class Accuracy(NamedTuple):
    """How closely a Program follows its Model. These change between passes without recompiling."""

    floor: Scalar  # No variable's scale falls below this share of its typical one.
    rounding: Scalar  # Kinks are rounded over this share of their scales.
    resolution: Resolution
    margins: Margins  # These tighten the path constraints. An infinite one switches its row off.
    moves_switches: Bool[Array, ""]
    mesh: Any = None  # Only collocation has a mesh.
    held_knots: Bool[Array, " knots"] | None = None  # These never move, even beside a switch.


class Scaling(NamedTuple):
    """With its Transcription, all that is needed to build a Program again."""

    sizes: Scales
    rounding: Scalar
    stages: Any
    mesh: Any = None


class Transcription(Held):
    """Builds a Program round one trajectory, scaled by that trajectory's own sizes.

    `typical` holds the sizes over the whole search, and a `goal` makes one objective of several.
    """

    typical: Scales
    goal: Goal | None = eqx.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # a type checker would count an AbstractVar among a subclass's fields
        model: ClassVar[Any]
    else:
        model: eqx.AbstractVar[Model]

    @property
    @abc.abstractmethod
    def is_small(self) -> bool:
        """Whether a Newton step takes less time than a call from Python."""

    @property
    def price(self) -> float:
        """Roughly the operations of a Newton step, for each unit of its Program's work."""
        return 0

    @property
    def reads_model(self) -> bool:
        """Whether `scaling` or `point` call the user's functions."""
        return False

    def resolution(self, accuracy: Accuracy) -> Resolution:
        return accuracy.resolution

    @abc.abstractmethod
    def with_model(self, model: Any) -> Self: ...

    def movable_rows(self, sizes: Scales) -> list[Movable]:
        """The limits that are rows, in the order of the Program's `_stated_multipliers`."""
        labels = [*self.model.finish_labels[1], *self.model.finish_labels[2]]
        scales, count = namespace(sizes).concatenate(sizes.finish[1:]), len(labels)
        return [Movable(labels, labels, np.full(count, np.nan), scales, np.ones(count))]

    def movable_numbers(self, sizes: Scales, free: FreeValues) -> list[Movable]:
        """The limits that are numbers in the model, other than the state's bounds."""
        labels = self.model.free_labels
        return Movable.between(self.model, attrgetter("free_bounds"), labels, labels, sizes.free)

    @abc.abstractmethod
    def sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        """The scales measured along a trajectory."""

    @abc.abstractmethod
    def scaling(self, trajectory: Trajectory, sizes: Scales, accuracy: Accuracy) -> Scaling:
        """The scaling and mesh of the Program round a trajectory."""

    @abc.abstractmethod
    def program(self, scaling: Scaling, resolution: Resolution) -> Program:
        """The Program with a given scaling."""

    @abc.abstractmethod
    def point(self, program: Any, trajectory: Trajectory) -> Point:
        """The trajectory in the program's variables."""

    @abc.abstractmethod
    def trajectory(self, program: Any, z: Point) -> Trajectory:
        """The inverse of `point`."""


def stored_resolution() -> Resolution:
    """For a Program that is evaluated on the step counts in its memory, and chooses none."""
    return Resolution(jnp.zeros(()), jnp.zeros((), int), jnp.full((), MOST_STEPS, int))
