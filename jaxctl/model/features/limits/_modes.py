"""`switching`: some controls take only whole values, with few switches and a least dwell.

A global search picks the sequence of modes. Newton steps then hold that sequence, and move the
switching times and the other controls.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._support._arrays import Vector, has_tracer, joined, largest, namespace
from ...._support._tolerances import tolerances
from ....controls._classes import Control, Values
from ....problems._layout import Layout
from ....problems._numbers import Bounds, Numbers
from ....problems._parts import Switching
from ..._checks import Group, timeless
from ..._feature import Use
from ..._interval import ControlInterval
from ..._labels import Movable
from ..._model import FreeValues
from ._dwell import DWELL_SIZES, Dwell, dwell_rows, dwells_of, first_timing, timing_bounds
from ._limit import Limit, Replayed, Rows, Sizes, StageInputs, Statement
from ._rates import RateLimits

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel

# The relaxed problem holds a copy of the dynamics for each mode.
_MOST_MODES = 64


class Modes(Limit):
    """The controls in `columns` take the values in one row of `table`.

    If it `wraps`, switches and dwells count round the horizon's end. `relaxed` is the model in
    which the modes may be blended.
    """

    min_dwell: Numbers
    columns: tuple[int, ...] = eqx.field(static=True)
    table: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    max_switches: int | None = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)
    relaxed: Any = None

    name: ClassVar[str] = "`switching`"
    rules_out: ClassVar[Use] = (
        Use.LINEAR_SEARCH
        | Use.STRAIGHT_STARTS
        | Use.RESAMPLED_GUESS
        | Use.CONTROL_MOVES
        | Use.LOCAL_KNOTS
        | Use.SHORTER_CYCLES
        | Use.FEEDBACK
        | Use.CASES
    )

    @classmethod
    def of(cls, statement: Statement) -> Self | None:
        switching, (_, layout, bounds) = statement.keyword("switching"), statement.parts[0]
        if switching is None:
            return None
        if not isinstance(switching, Switching):
            raise TypeError(f"`switching` must be Switching(controls), not {switching!r}.")
        columns = sorted({place for each in switching.controls for place in _places(each, layout)})
        table = _table(columns, layout, bounds)
        for rates in (each for each in statement.earlier if isinstance(each, RateLimits)):
            limits = jax.tree.leaves(rates)
            if any(not has_tracer(each) and np.isfinite(each[:, columns]).any() for each in limits):
                raise ValueError(
                    "`rate_limit` cannot apply to a control that `switching` lists, since that one "
                    "jumps. Use `min_dwell`, and leave its rates infinite."
                )
        return cls(
            switching.min_dwell, tuple(columns), table, switching.max_switches, statement.wraps
        )

    def check_control(self, control: Control) -> None:
        if control.is_continuous or control.free_knots:
            raise ValueError(
                "`control`: with `switching`, give PiecewiseConstant(n) to switch on a fixed grid, "
                "or none to let the switches move."
            )

    def fixed_controls(self, count: int) -> Bool[np.ndarray, " controls"]:
        return np.isin(np.arange(count), self.columns)

    def values(self, controls: int) -> Float[np.ndarray, "modes controls"]:
        """The table with a column for every control."""
        rows = np.zeros((len(self.table), controls))
        rows[:, self.columns] = self.table
        return rows

    def weight_columns(self, controls: int) -> list[int]:
        """Where the relaxed control holds the modes' weights. Two modes need only one."""
        count = len(self.table) if len(self.table) > 2 else 1
        return [*self.columns, *range(controls, controls + count)][: max(count, len(self.columns))]

    def weights(self, relaxed: Any, controls: int) -> Any:
        """Each mode's share, from the last axis of the relaxed control."""
        own = relaxed[..., np.array(self.weight_columns(controls))]
        if len(self.table) > 2:
            own = own + 1e-12  # they may all be zero
            return own / own.sum(axis=-1, keepdims=True)
        own = own[..., :1] * (len(self.table) - 1)
        return namespace(own).concatenate([1 - own, own], axis=-1)[..., : len(self.table)]

    def whole_values(self, grid: Any, values: Values) -> Float[Array, "intervals controls"]:
        """The mode nearest to the mean of the control on each interval."""
        return self._nearest(jnp.mean(values.reshape(len(grid) - 1, -1, values.shape[1]), axis=1))

    def applied(self, u: Vector) -> Vector:
        return jnp.where(self.fixed_controls(u.size), self._nearest(jax.lax.stop_gradient(u)), u)

    def other_controls(self, u: Vector) -> Float[Array, "others controls"]:
        return jnp.where(self.fixed_controls(u.size), self.values(u.size), u)

    def sizes(self, model: "DynamicModel", control: Control, moves_knots: bool) -> Sizes:
        return DWELL_SIZES if moves_knots else Sizes()

    def stage_data(
        self, model: "DynamicModel", grid: Any, values: Values, free: FreeValues
    ) -> Dwell:
        whole = self.whole_values(grid, values)
        return dwells_of(model, grid, whole, free, self.min_dwell, self.wraps)

    def with_fixed_controls(self, values: Array, data: Dwell) -> Array:
        whole = jnp.atleast_2d(data.values)
        whole = jnp.repeat(whole, len(values) // len(whole), axis=0)
        return jnp.where(self.fixed_controls(values.shape[-1]), whole, values)

    def first_knot_variables(
        self, model: "DynamicModel", grid: Any, free: FreeValues, data: Dwell
    ) -> Float[Array, "knots 2"]:
        return first_timing(model, grid, free, data)

    def knot_bounds(self, rest: Float[Array, "stages 2"]) -> Bounds:
        return timing_bounds(rest)

    def stage_rows(self, model: "DynamicModel", stage: StageInputs) -> Rows:
        """On a fixed grid the search has kept the dwell already."""
        return (dwell_rows if stage.variables.size else super().stage_rows)(model, stage)

    def admissible(
        self,
        model: "DynamicModel",
        interval: ControlInterval,
        position: Any,
        u: Vector,
        trials: Array,
    ) -> Array:
        return jnp.where(self.fixed_controls(u.size), u, trials)

    def checks(self, model: "DynamicModel", replayed: Replayed) -> Group:
        intervals, is_real = replayed.intervals, replayed.is_real
        values, horizon = replayed.controls[..., np.array(self.columns)], jnp.sum(intervals.width)
        whole = jnp.round(values[:, values.shape[1] // 2])
        fraction = largest(jnp.where(is_real[:, None, None], values - whole[:, None], 0.0))
        # Each interval follows the last real one, which at the start of a cycle is its final one.
        latest = jax.lax.cummax(jnp.where(is_real, jnp.arange(is_real.size), -1))
        before = jnp.append(-1, latest[:-1])
        differs = jnp.any(whole != whole[jnp.where(before < 0, latest[-1], before)], axis=1)
        switches = is_real & ((before >= 0) | self.wraps) & differs
        count, times = jnp.sum(switches, dtype=float), intervals.start - intervals.start[0]
        last = jax.lax.cummax(jnp.where(switches, times, -jnp.inf))
        origin = last[-1] - horizon if self.wraps else 0.0
        dwells = times - jnp.maximum(jnp.append(origin, last[:-1]), origin)
        final = jnp.inf if self.wraps else horizon - last[-1]
        shortest = jnp.min(joined(jnp.where(switches, dwells, jnp.inf), final))
        most = np.inf if self.max_switches is None else self.max_switches
        excess = joined(fraction, count - most, self.min_dwell - shortest)
        allowed = joined(tolerances().resolution, 0.0, tolerances().rounding * horizon)
        return ["switching (whole values)", "max_switches", "min_dwell"], timeless(excess, allowed)

    def input_checks(self) -> dict[str, Any]:
        return {"min_dwell": self.min_dwell >= 0}

    def movable(
        self, model: "DynamicModel", control_scale: Vector, free: FreeValues
    ) -> list[Movable]:
        dwell, place = self.min_dwell, list(map(type, model.limits)).index(Modes)

        def moved(model: Any, stages: Any, move: Vector) -> tuple[Any, Any]:
            need = stages.limits[place].need * (1 + move[0] / jnp.where(dwell > 0, dwell, 1.0))
            return model, eqx.tree_at(lambda stages: stages.limits[place].need, stages, need)

        return [Movable(["min_dwell"], ["min_dwell"], dwell, dwell, -1.0 * (dwell > 0), moved)]

    def _nearest(self, u: Array) -> Array:
        table = self.values(u.shape[-1])
        return jnp.clip(jnp.round(u), table.min(axis=0), table.max(axis=0))


def _table(columns: list[int], layout: Layout, bounds: Bounds) -> tuple[tuple[int, ...], ...]:
    """Every combination of whole values within the bounds."""
    if has_tracer(bounds):
        raise ValueError("`switching` needs `control_bounds` that are known numbers, not traced.")
    ranges = []
    for column in columns:
        least, most, label = bounds[0][column], bounds[1][column], layout.labels[column]
        if not np.isfinite(most - least) or math.ceil(least) > most:
            raise ValueError(
                f"`switching` lists {label}, whose bounds must be finite and hold a whole value, "
                f"but are {least} and {most}."
            )
        ranges.append(range(math.ceil(least), math.floor(most) + 1))
    if (count := math.prod(map(len, ranges))) > _MOST_MODES:
        raise ValueError(f"`switching` allows {count} modes, but the most is {_MOST_MODES}.")
    return tuple(itertools.product(*ranges))


def _places(control: int | str, layout: Layout) -> Sequence[int]:
    if isinstance(control, str) and control in (layout.names or ()):
        index = (layout.names or ()).index(control)
        return range(sum(layout.sizes[:index]), sum(layout.sizes[: index + 1]))
    if isinstance(control, str) or not 0 <= control < layout.size:
        raise ValueError(f"`switching` lists {control!r}, but the controls are {layout.labels}.")
    return [control]
