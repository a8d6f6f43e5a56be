"""`switching`: some controls take only whole values, under rules on when they switch.

A search picks the sequence of modes. Newton steps then hold that sequence, and move the switching
times and the other controls.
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

from ...._support._arrays import Scalar, Vector, has_tracer, joined, largest, namespace
from ...._support._tolerances import tolerances
from ....controls._classes import Control, Values
from ....controls._signal import polynomial
from ....problems._layout import Layout
from ....problems._numbers import Bounds
from ....problems.limits._switching import Switching
from ..._checks import Group, timeless
from ..._feature import Use
from ..._interval import ControlInterval
from ..._labels import Movable, labelled
from ..._model import FreeValues
from ._dwell import Dwell, dwell_rows, dwell_sizes, dwells_of, first_timing, timing_bounds
from ._limit import Limit, Replayed, Rows, Sizes, StageInputs, Statement, counted
from ._rates import RateLimits
from ._rules import Rules, Whole

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel

# The relaxed problem holds a copy of the dynamics for each mode.
_MOST_MODES = 64


class Modes(Limit):
    """The controls in `columns` take the values in one row of `table`.

    `relaxed` is the model in which the modes may be blended.
    """

    rules: Rules
    columns: tuple[int, ...] = eqx.field(static=True)
    table: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    relaxed: Any = None

    name: ClassVar[str] = "`switching`"
    rules_out: ClassVar[Use] = (
        Use.LINEAR_SEARCH
        | Use.HALF_RESOLVED  # those that stay off may rest, and so hide that the model is stiff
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
        listed_as = _listed_as(switching, layout)
        columns = sorted(listed_as)
        table = _table(columns, layout, bounds)
        for rates in (each for each in statement.earlier if isinstance(each, RateLimits)):
            limits = jax.tree.leaves(rates)
            if any(not has_tracer(each) and np.isfinite(each[:, columns]).any() for each in limits):
                raise ValueError(
                    "`rate_limit` cannot apply to a control that `switching` lists, since that one "
                    "jumps. Use `min_dwell`, and leave its rates infinite."
                )
        rules = Rules.of(switching, [listed_as[each] for each in columns], statement.wraps)
        if switching.initial is not None:
            _check_initial(rules, table, [layout.labels[each] for each in columns])
        return cls(rules, tuple(columns), table)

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

    def shares_of(self, controls: np.ndarray) -> Float[np.ndarray, "*times modes"]:
        """The `weights` of a control whose values are whole."""
        matches = np.round(self.switched(controls))[..., None, :] == np.array(self.table)
        return matches.all(axis=-1).astype(controls.dtype)

    def whole_values(self, grid: Any, values: Values) -> Float[Array, "intervals controls"]:
        """The mode nearest to the mean of the control on each interval."""
        return self._nearest(jnp.mean(values.reshape(len(grid) - 1, -1, values.shape[1]), axis=1))

    def switched(self, values: Any) -> Any:
        """The switched controls among all, on the last axis."""
        return values[..., np.array(self.columns)]

    def sequence(self, intervals: ControlInterval) -> Whole:
        """The switched controls in the middle of each interval."""
        return self.switched(self._nearest(polynomial(intervals.coefficients, 0.5)))

    def applied(self, u: Vector) -> Vector:
        return jnp.where(self.fixed_controls(u.size), self._nearest(jax.lax.stop_gradient(u)), u)

    def other_controls(self, u: Vector) -> Float[Array, "others controls"]:
        return jnp.where(self.fixed_controls(u.size), self.values(u.size), u)

    def is_linear(self, switched: Any) -> bool:
        return True

    def sizes(self, model: "DynamicModel", control: Control, moves_knots: bool) -> Sizes:
        return dwell_sizes(model, self.rules, moves_knots)

    def stage_data(
        self, model: "DynamicModel", grid: Any, values: Values, free: FreeValues
    ) -> Dwell:
        values = self.whole_values(grid, values)
        return dwells_of(model, self.rules, grid, values, self.switched(values), free)

    def stage_cost(self, data: Dwell) -> Scalar | float:
        return jnp.sum(data.starts * self.rules.start_cost) if self.rules.has_start_cost else 0.0

    def cost(self, intervals: ControlInterval) -> Scalar | float:
        if not self.rules.has_start_cost:
            return 0.0
        starts = self.rules.starts(self.sequence(intervals), counted(intervals.width))
        return jnp.sum(starts * self.rules.start_cost)

    def with_fixed_controls(self, values: Array, data: Dwell) -> Array:
        whole = jnp.atleast_2d(data.values)
        whole = jnp.repeat(whole, len(values) // len(whole), axis=0)
        return jnp.where(self.fixed_controls(values.shape[-1]), whole, values)

    def first_knot_variables(
        self, model: "DynamicModel", grid: Any, free: FreeValues, data: Dwell
    ) -> Float[Array, "knots size"]:
        return first_timing(model, grid, free, data)

    def knot_bounds(self, rest: Float[Array, "stages 2"]) -> Bounds:
        return timing_bounds(rest, self.rules)

    def stage_rows(self, model: "DynamicModel", stage: StageInputs) -> Rows:
        """On a grid of fixed times the search has kept to the rules already."""
        has_rows = stage.variables.size or not model.has_fixed_times
        return (dwell_rows if has_rows else super().stage_rows)(model, stage)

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
        values, horizon = self.switched(replayed.controls), jnp.sum(intervals.width)
        whole = jnp.round(values[:, values.shape[1] // 2])
        fraction = largest(jnp.where(is_real[:, None, None], values - whole[:, None], 0.0))
        found = self.rules.excesses(whole, is_real, intervals.start - intervals.start[0], horizon)
        labels = ["switching (whole values)", "max_switches", "min_dwell"]
        labels += [label for keyword in self._timed for label in self._labels(model, keyword)]
        excess = joined(fraction, *found[:2], *(getattr(found, each) for each in self._timed))
        of_times = jnp.full(excess.size - 2, tolerances().rounding * horizon)
        return labels, timeless(excess, joined(tolerances().resolution, 0.0, of_times))

    def input_checks(self) -> dict[str, Any]:
        rules = self.rules
        checks = {
            "min_on": rules.min_on >= 0,
            "min_off": rules.min_off >= 0,
            "max_on": (rules.max_on > 0) & (rules.max_on >= rules.min_on),
            "start_cost": rules.start_cost >= 0,
            "initial": (rules.past.values == np.array(self.table)).any(axis=0),
        }
        return {"min_dwell": rules.min_dwell >= 0} | {each: checks[each] for each in rules.stated}

    def movable(
        self, model: "DynamicModel", control_scale: Vector, free: FreeValues
    ) -> list[Movable]:
        place = list(map(type, model.limits)).index(Modes)

        def of(keyword: str, labels: list[str]) -> Movable:
            values, field = getattr(self.rules, keyword), "most" if keyword == "max_on" else "least"
            is_stated = (values > 0) & (values < np.inf)
            scales = namespace(values).where(is_stated, values, 1.0)

            def moved(model: Any, stages: Any, move: Vector) -> tuple[Any, Any]:
                data = stages.limits[place]
                is_on = self.switched(data.values) != 0
                applies = {"min_dwell": True, "min_off": ~is_on}.get(keyword, is_on)
                clocks = slice(1) if keyword == "min_dwell" else slice(1, None)
                new = jnp.asarray(getattr(data, field)).at[:, clocks]
                new = new.multiply(1 + applies * move / scales)
                return model, eqx.tree_at(lambda s: getattr(s.limits[place], field), stages, new)

            sides = (1.0 if keyword == "max_on" else -1.0) * is_stated
            return Movable(labels, labels, values, scales, sides, moved)

        own = [of(keyword, self._labels(model, keyword)) for keyword in self._timed]
        return [of("min_dwell", ["min_dwell"]), *own]

    @property
    def traits(self) -> dict[str, int]:
        return {"switched controls": len(self.columns), "modes": len(self.table)}

    @property
    def _timed(self) -> list[str]:
        return [each for each in ("min_on", "min_off", "max_on") if each in self.rules.stated]

    def _labels(self, model: "DynamicModel", keyword: str) -> list[str]:
        return [labelled(keyword, model.control_layout.labels[each]) for each in self.columns]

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


def _listed_as(switching: Switching, layout: Layout) -> dict[int, int]:
    """For each switched column of the control, its place among the listed controls."""
    listed = enumerate(switching.controls)
    pairs = [(column, place) for place, each in listed for column in _places(each, layout)]
    if switching._stated and len(dict(pairs)) < len(pairs):
        raise ValueError(f"`switching` lists a control twice: {list(switching.controls)}.")
    return dict(pairs)


def _check_initial(rules: Rules, table: tuple[tuple[int, ...], ...], labels: list[str]) -> None:
    if rules.wraps:
        raise ValueError("`initial` does not apply to a cycle, whose past is its own end.")
    for column, label in enumerate(() if has_tracer(rules.past) else labels):
        allowed, value = sorted({row[column] for row in table}), rules.past.values[column]
        if value not in allowed:
            raise ValueError(f"`initial` is {value:g} for {label}, which takes only {allowed}.")


def _places(control: int | str, layout: Layout) -> Sequence[int]:
    if isinstance(control, str) and control in (layout.names or ()):
        index = (layout.names or ()).index(control)
        return range(sum(layout.sizes[:index]), sum(layout.sizes[: index + 1]))
    if isinstance(control, str) or not 0 <= control < layout.size:
        raise ValueError(f"`switching` lists {control!r}, but the controls are {layout.labels}.")
    return [control]
