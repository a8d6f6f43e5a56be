"""A kind of constraint that is stated by a keyword and not a function, such as a limit on a rate.

A Limit supplies all that the pipeline needs of it: variables, rows, a projection, labels and
checks. Each method's default adds nothing. So a new kind is a subclass in a file of its own, and an
entry in `LIMITS` in `model/building/_limits.py`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...._support._arrays import Scalar, Vector, by_precision
from ....controls._classes import Control, Values
from ....problems._layout import Layout
from ....problems._numbers import Bounds
from ..._checks import Group
from ..._feature import Feature
from ..._interval import ControlInterval
from ..._labels import Movable
from ..._model import FreeValues

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel

# In the restoration phase a terminal constraint has an elasticity of 1. A firm row relaxes less.
FIRM = 1e-2
# A stiff row relaxes only if nothing else can.
STIFF = 1e-4

# The weights of a quadrature over one interval, which sum to 1, and the control at its points.
Quadrature = tuple[Float[Array, " points"], Float[Array, "points controls"]]


class Statement(NamedTuple):
    """What a problem states. `parts` holds the problem itself or else its phases, each with its own
    controls and their bounds. A control that `wraps` ends where it begins.
    """

    parts: Sequence[tuple[Any, Layout, Bounds]]
    controls: Layout
    wraps: bool
    earlier: tuple["Limit", ...] = ()

    def keyword(self, name: str) -> Any:
        """The value of a keyword that phases lack."""
        return getattr(self.parts[0][0], name, None)


class Rows(NamedTuple):
    """Scaled rows that must be `= 0` and `<= 0`, and terms of sums over the stages.

    The same record also holds their sizes, their multipliers or their elasticities.
    """

    equalities: Any
    inequalities: Any
    sums: Any = ()


class Sizes(NamedTuple):
    """What a limit adds to a staged Program. `reads_next` is whether its stage reads the next
    knot's control.
    """

    knot_variables: int = 0
    global_variables: int = 0
    stage: Rows = Rows(0, 0, 0)
    boundary: Rows = Rows(0, 0)
    reads_next: bool = False


class StageInputs(NamedTuple):
    """What a limit's rows on one stage may read. Of the variables, it gets only its own."""

    interval: ControlInterval
    free: FreeValues
    rest: Float[Array, " 2"]  # where the two knots rest on the grid
    ends: Float[Array, " 2"]  # where they are
    next_control: Vector
    control_scale: Vector
    quadrature: Callable[[], Quadrature]
    data: Any  # from `stage_data`
    variables: Vector
    next_variables: Vector
    global_variables: Vector


class BoundaryInputs(NamedTuple):
    """The limit's own sums, and the transition matrix, column by column, at both ends."""

    sums: Vector
    control_scale: Vector
    first_transition: Vector
    last_transition: Vector


class Replayed(NamedTuple):
    """What verification measured. The control is sampled at `positions` across each interval."""

    intervals: ControlInterval
    positions: Float[Array, "intervals samples"]
    controls: Float[Array, "intervals samples controls"]
    control_scale: Vector
    quadrature: Callable[[ControlInterval, int], Quadrature]
    floquet_multipliers: Array

    @property
    def is_real(self) -> Bool[Array, " intervals"]:
        return counted(self.intervals.width)


def counted(widths: Float[Array, " intervals"]) -> Bool[Array, " intervals"]:
    """Which intervals count. Locating a function's jump leaves a sliver, which does not."""
    return widths > by_precision(1e-12, 1e-6) * jnp.sum(widths)


class Limit(Feature):
    # Whether its numbers may differ between the cases of a RobustProblem.
    may_vary: ClassVar[bool] = False
    # Whether its rows read the derivative of the final state by the initial one.
    reads_transition: ClassVar[bool] = False
    boundary_elasticities: ClassVar[Rows] = Rows(1.0, 1.0)

    @classmethod
    @abc.abstractmethod
    def of(cls, statement: Statement) -> Self | None:
        """The limit, checked, or None if the problem states none."""

    # The model's own control.

    def applied(self, u: Vector) -> Vector:
        """The control that the user's functions get."""
        return u

    def other_controls(self, u: Vector) -> Float[Array, "others controls"] | None:
        """Controls that no small move of `u` reaches, which also set the outputs' scales."""
        return None

    def cost(self, intervals: ControlInterval) -> Scalar | float:
        """What the limit charges for a control."""
        return 0.0

    # Single shooting, for the global search and first-order methods.

    def projected(
        self,
        model: "DynamicModel",
        control: Control,
        grid: Any,
        values: Values,
        free: FreeValues,
        quadrature: Callable[[ControlInterval], Quadrature],
        key: PRNGKeyArray | None,
    ) -> Values:
        """Values near `values` that meet the limit. With a `key`, few and random ones change."""
        return values

    def rollout_row_count(self, model: "DynamicModel") -> int:
        return 0

    def rollout_rows(self, transition: Float[Array, "states states"]) -> Vector:
        """Inequalities for the part of the limit that no projection can enforce."""
        return jnp.zeros(0)

    # Multiple shooting and collocation, for Newton methods.

    def is_linear(self, switched: Bool[np.ndarray, " controls"]) -> bool:
        """Whether its rows are known to be affine, once the `switched` controls are held."""
        return False

    def sizes(self, model: "DynamicModel", control: Control, moves_knots: bool) -> Sizes:
        return Sizes()

    def stage_data(self, model: "DynamicModel", grid: Any, values: Values, free: FreeValues) -> Any:
        """What stays fixed during a local solve from this control, with a row for each stage."""
        return None

    def stage_cost(self, data: Any) -> Scalar | float:
        """`cost`, from the `stage_data`."""
        return 0.0

    def fixed_controls(self, count: int) -> Bool[np.ndarray, " controls"]:
        """The controls that `with_fixed_controls` sets, and which so are no variables."""
        return np.zeros(count, bool)

    def with_fixed_controls(self, values: Array, data: Any) -> Array:
        """`values` has the rows of each stage that `data` covers."""
        return values

    def first_knot_variables(
        self, model: "DynamicModel", grid: Any, free: FreeValues, data: Any
    ) -> Float[Array, "knots size"]:
        """The knot variables' first values. This and `knot_bounds` are called only if any exist."""
        raise NotImplementedError

    def knot_bounds(self, rest: Float[Array, "stages 2"]) -> Bounds:
        raise NotImplementedError

    def first_global_variables(self, first_control: Vector) -> Vector:
        """The unbounded global variables' first values, from the first knot's scaled control."""
        return first_control[:0]

    def stage_rows(self, model: "DynamicModel", stage: StageInputs) -> Rows:
        return Rows(*[jnp.zeros(0)] * 3)

    def boundary_rows(self, boundary: BoundaryInputs) -> Rows:
        return Rows(*[jnp.zeros(0)] * 2)

    def multipliers(self, weights: Rows, control_scale: Vector) -> dict[str, Vector]:
        """Entries for `solution.multipliers`, from the Lagrangian's weights on `boundary_rows`."""
        return {}

    # Refining the grid.

    def hamiltonian(self, multipliers: dict[str, Vector], horizon: Any, u: Vector) -> Any:
        """The limit's term in the Hamiltonian."""
        return 0.0

    def admissible(
        self,
        model: "DynamicModel",
        interval: ControlInterval,
        position: Any,
        u: Vector,
        trials: Array,
    ) -> Array:
        """Trial controls at a position in an interval, moved back towards `u` to meet the limit."""
        return trials

    def switching_signals(
        self, model: "DynamicModel", grid: Any, values: Values, free: FreeValues
    ) -> list[Float[Any, "intervals signals"]]:
        """Scaled quantities, other than the control, in which a step is a switch."""
        return []

    @property
    def exact_controls(self) -> list[int]:
        """The controls that may not be moved onto a bound that they almost meet."""
        return []

    # Verification, and what a result reports.

    @abc.abstractmethod
    def checks(self, model: "DynamicModel", replayed: Replayed) -> Group:
        """Whether the limit holds, by other formulas than those of its rows."""

    def input_checks(self) -> dict[str, Any]:
        """For each keyword, whether its value is valid. Only traced ones can fail here."""
        return {}

    @abc.abstractmethod
    def movable(
        self, model: "DynamicModel", control_scale: Vector, free: FreeValues
    ) -> list[Movable]:
        """Its numbers, as a conflict would name them."""

    @property
    def traits(self) -> dict[str, int]:
        """Counts that two controllers must share, for one to take up the other's memory."""
        return {}
