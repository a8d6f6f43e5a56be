"""What a Newton method's Program is built from, for any kind of Model."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Scalar
from ..compiling._parts import Held
from ..model._model import Model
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

    floor: Scalar  # no variable's scale falls below this share of its typical one
    rounding: Scalar  # the width of rounded kinks, over their scales
    resolution: Resolution
    margins: Margins  # added to the path constraints; an infinite one switches its row off
    moves_switches: Bool[Array, ""]
    mesh: Any = None  # of collocation
    held_knots: Bool[Array, " knots"] | None = None  # these stay, even beside a switch


class Scaling(NamedTuple):
    """With its Transcription, all that is needed to build a Program again."""

    sizes: Scales
    rounding: Scalar
    stages: Any
    mesh: Any = None


class Transcription(Held):
    """Builds a Program round one design, scaled by that design's own sizes.

    `typical` holds the sizes over the whole search, and a `goal` makes one objective of several.
    """

    typical: Scales
    goal: Goal | None = eqx.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # a type checker would count an AbstractVar among a subclass's fields
        model: ClassVar[Model]
    else:
        model: eqx.AbstractVar[Model]

    @property
    @abc.abstractmethod
    def is_small(self) -> bool:
        """Whether a Newton step takes less time than a call from Python."""

    def first_output(self, trajectory: Trajectory) -> Any:
        """A guess at the states between the knots, if those are variables."""
        return None

    @abc.abstractmethod
    def sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        """The scales round a design."""

    @abc.abstractmethod
    def scaling(self, trajectory: Trajectory, sizes: Scales, accuracy: Accuracy) -> Scaling:
        """The frame of the Program round a design."""

    @abc.abstractmethod
    def program(self, scaling: Scaling, resolution: Resolution) -> Program:
        """The Program in a frame."""

    @abc.abstractmethod
    def point(self, program: Any, trajectory: Trajectory) -> Point:
        """The design in the program's variables."""

    @abc.abstractmethod
    def trajectory(self, program: Any, z: Point) -> Trajectory:
        """The inverse of `point`."""
