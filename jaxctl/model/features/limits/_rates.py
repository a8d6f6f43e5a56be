"""`rate_limit`: a <= du/dt <= b, with optional values for u at both ends.

On an interval of width h the control is a polynomial p(s), 0 <= s <= 1. Its slope stays within the
hull of its Bernstein points d_i, so the rows are a h <= d_i <= b h, and p(1) equals the next p(0).
See Farouki, "The Bernstein polynomial basis: a centennial retrospective", 2012.
"""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...._support._arrays import (
    Vector,
    finite_or,
    has_tracer,
    highest,
    joined,
    namespace,
    picked,
    take,
)
from ....controls._classes import Control, Values
from ....problems.limits._rate_limits import rate_row
from ..._checks import Group, linear_allowance, timeless
from ..._feature import Use
from ..._interval import ControlInterval
from ..._labels import Movable
from ..._model import FreeValues
from ..._timeline import ON_EDGE
from ._limit import Limit, Replayed, Rows, Sizes, StageInputs, Statement

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel

# This maps a cubic's coefficients to the Bernstein points of its slope on each half interval.
_SLOPE_HULL = ((0, 1, 0, 0), (0, 1, 0.5, 0), (0, 1, 1, 0.75), (0, 1, 1.5, 1.5), (0, 1, 2, 3))


class RateLimits(Limit):
    """A row for each regime. `initial` and `final` are NaN where the control is free.

    Only the `columns` may be limited. If it `wraps`, they end where they begin, at values that are
    global variables. If it `is_stepped`, the control is held over each interval, and the limits
    apply to the steps between them.
    """

    lower: Float[Array, "regimes controls"]
    upper: Float[Array, "regimes controls"]
    initial: Float[Array, "regimes controls"]
    final: Float[Array, "regimes controls"]
    columns: tuple[int, ...] = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)
    is_stepped: bool = eqx.field(static=True, default=False)

    name: ClassVar[str] = "`rate_limit`"
    rules_out: ClassVar[Use] = Use.CONSTANT_SEARCH | Use.SWITCHES_AT_BOUNDS | Use.FEEDBACK

    @classmethod
    def of(cls, statement: Statement) -> Self | None:
        stated = [(part.rate_limit, layout, bounds) for part, layout, bounds in statement.parts]
        if all(limit is None for limit, *_ in stated):
            return None
        rows = [rate_row(*each, statement.controls, statement.wraps) for each in stated]
        lower, upper, initial, final = map(namespace(rows).stack, zip(*rows, strict=True))
        may_bind = [
            np.ones(part.shape[1], bool) if has_tracer(part) else np.isfinite(part).any(axis=0)
            for part in (lower, upper, initial, final)
        ]
        columns = tuple(np.flatnonzero(np.any(may_bind, axis=0)).tolist())
        return cls(lower, upper, initial, final, columns, statement.wraps) if columns else None

    def check_control(self, control: Control) -> None:
        if not (control.is_continuous or self.is_stepped):
            raise ValueError(
                "`control`: PiecewiseConstant jumps, so it cannot meet `rate_limit`. Use "
                "PiecewiseLinear, CubicSpline or none."
            )

    def projected(
        self,
        model: "DynamicModel",
        control: Control,
        grid: Any,
        values: Values,
        free: FreeValues,
        quadrature: Any,
        key: PRNGKeyArray | None,
    ) -> Values:
        """Each value is clipped in turn to what the last one, and both ends, can reach."""
        places, edges = control.positions(grid), jnp.asarray(model.edges(free))
        times, is_phased = model.elapsed(places, free), len(model.regimes) > 1
        values = jnp.clip(values, *control.value_bounds(model.control_bounds))
        regimes = jnp.asarray(model.segments_at(places)) * is_phased
        own = take(jax.tree.map(jnp.asarray, self), regimes)
        since = (times - edges[regimes])[:, None]
        until = (edges[regimes + 1 if is_phased else -1] - times)[:, None]
        final = jnp.where(self.wraps & jnp.isnan(own.final), values[0], own.final)

        def reach(start: Any, rate: Any, time: Any) -> Array:
            return start + jnp.where(time == 0, 0.0, rate * time)

        # NaN marks what does not apply, and `fmax` and `fmin` pass over it.
        least = jnp.fmax(reach(own.initial, own.lower, since), reach(final, -own.upper, until))
        most = jnp.fmin(reach(own.initial, own.upper, since), reach(final, -own.lower, until))
        steps = jnp.where(jnp.diff(regimes, prepend=-1) == 0, jnp.diff(times, prepend=0.0), jnp.nan)

        def clipped(last: Vector, row: tuple[Vector, ...]) -> tuple[Vector, Vector]:
            value, down, up, least, most = row
            value = jnp.fmin(jnp.fmax(value, last + down), last + up)
            value = jnp.fmin(jnp.fmax(value, least), most)
            return value, value

        rows = (values, own.lower * steps[:, None], own.upper * steps[:, None], least, most)
        return jax.lax.scan(clipped, values[0], rows)[1]

    def is_linear(self, switched: Any) -> bool:
        return True

    def sizes(self, model: "DynamicModel", control: Control, moves_knots: bool) -> Sizes:
        count, slopes = len(self.columns), len(_SLOPE_HULL) if control.node_rows > 2 else 1
        rows = Rows(0, 4 * count, 0) if self.is_stepped else Rows(2 * count, 2 * count * slopes, 0)
        return Sizes(global_variables=count * self.wraps, stage=rows, reads_next=True)

    def first_global_variables(self, first_control: Vector) -> Vector:
        return picked(first_control, list(self.columns) * self.wraps)

    def stage_rows(self, model: "DynamicModel", stage: StageInputs) -> Rows:
        """The equalities join the control to its two neighbours, or to its stated end values."""
        rest, phases, columns = stage.rest, len(model.regimes), list(self.columns)
        index = jnp.floor(rest * phases + ON_EDGE).astype(int)
        is_real, regime = rest[1] > rest[0], jnp.minimum(index[0], phases - 1)
        opens, closes = is_real & (rest[0] * phases < index[0] + ON_EDGE**2), index[1] > index[0]
        own = jax.tree.map(lambda each: picked(each, columns), take(self, regime))
        terms = stage.interval.coefficients[:, np.array(columns)]
        following, scale = picked(stage.next_control, columns), picked(stage.control_scale, columns)
        is_limited = jnp.isfinite(own.lower) | jnp.isfinite(own.upper)
        ends = (own.initial, own.final)
        if self.wraps:
            wrapped = jnp.where(is_limited, stage.global_variables * scale, jnp.nan)
            ends = (jnp.where(jnp.isnan(each), wrapped, each) for each in ends)
        initial, final = ends
        has_first = opens & ~jnp.isnan(initial)
        has_next = jnp.where(closes, ~jnp.isnan(final), is_real & is_limited)
        into = terms[0] - finite_or(initial, 0.0)
        onward = jnp.where(closes, finite_or(final, 0.0), following) - jnp.sum(terms, axis=0)
        is_on = jnp.stack([has_first, has_next])
        if self.is_stepped:
            equalities, rises = jnp.zeros(0), jnp.stack([into, onward])
        else:
            equalities = jnp.where(is_on, jnp.stack([into, onward]) / scale, 0.0)
            rises, is_on = terms[1:] if len(terms) == 2 else np.array(_SLOPE_HULL) @ terms, is_real
        sides = [
            jnp.where(
                is_on & jnp.isfinite(limit),
                sign * (rises - finite_or(limit, 0.0) * stage.interval.width) / scale,
                -1.0,
            )
            for sign, limit in ((-1, own.lower), (1, own.upper))
        ]
        return Rows(joined(equalities), joined(*sides), jnp.zeros(0))

    def admissible(
        self,
        model: "DynamicModel",
        interval: ControlInterval,
        position: Any,
        u: Vector,
        trials: Array,
    ) -> Array:
        """A trial must be within reach of both of the interval's ends."""
        own = take(self, 0 if len(model.regimes) == 1 else interval.segment)
        first, last = interval.coefficients[0], jnp.sum(interval.coefficients, axis=0)
        since, until = position * interval.width, (1 - position) * interval.width
        least = jnp.fmax(first + own.lower * since, last - own.upper * until)
        most = jnp.fmin(first + own.upper * since, last - own.lower * until)
        return jnp.fmin(jnp.fmax(trials, jnp.fmin(least, u)), jnp.fmax(most, u))

    def switching_signals(
        self, model: "DynamicModel", grid: Any, values: Values, free: FreeValues
    ) -> list[Any]:
        """A limited control switches its slope, which is scaled here by its limit."""
        xp = namespace(self, model.start_time, grid, values, free)
        limits = abs(xp.concatenate([self.lower, self.upper]))
        limit = xp.max(xp.where(xp.isfinite(limits), limits, 0.0), axis=0)
        most = xp.diff(model.elapsed(grid, free))[:, None] * limit
        return [(values[1::2] - values[::2]) / xp.where(most > 0, most, np.inf)]

    @property
    def exact_controls(self) -> list[int]:
        return list(self.columns)

    def checks(self, model: "DynamicModel", replayed: Replayed) -> Group:
        """How far the control's change between any two times exceeds its limit, jumps included."""
        if self.is_stepped:  # only the closed loop knows its sampling times, so it checks these
            return [], timeless(jnp.zeros(0), 0.0)
        intervals, positions, is_real = replayed.intervals, replayed.positions, replayed.is_real
        times = (intervals.start - intervals.start[0])[:, None]
        times += intervals.width[:, None] * positions
        regimes = intervals.segment if len(model.regimes) > 1 else np.zeros(len(times), int)
        u, t = replayed.controls.reshape(times.size, -1), times.reshape(-1, 1)

        def of_regime(index: Array, own: RateLimits) -> Array:
            counts = jnp.repeat(is_real & (regimes == index), times.shape[1])[:, None]
            ends = u[jnp.argmax(counts)], u[-1 - jnp.argmax(counts[::-1])]
            rows = []
            for sign, limit in ((-1, own.lower), (1, own.upper)):
                lead = sign * (u - jnp.where(jnp.isfinite(limit), limit, 0.0) * t)
                least = jax.lax.cummin(jnp.where(counts, lead, jnp.inf))
                excess = highest(jnp.where(counts, lead - least, 0.0), axis=0)
                if self.wraps:
                    excess = jnp.maximum(excess, sign * (ends[0] - ends[1]))
                rows.append(jnp.where(jnp.isfinite(limit), excess, 0.0))
            for end, wanted in zip(ends, (own.initial, own.final), strict=True):
                rows.append(jnp.where(jnp.isnan(wanted), 0.0, jnp.abs(end - wanted)))
            return jnp.stack(rows)

        excess = highest(jax.vmap(of_regime)(jnp.arange(len(model.regimes)), self), axis=0)
        labels = [
            f"rate_limit ({kind}, {label})"
            for kind in ("lower", "upper", "initial", "final")
            for label in model.control_layout.labels
        ]
        allowed = jnp.tile(linear_allowance(replayed.control_scale), len(excess))
        return labels, timeless(excess.ravel(), allowed)

    def input_checks(self) -> dict[str, Any]:
        return {"rate_limit": self.lower <= self.upper}

    def movable(
        self, model: "DynamicModel", control_scale: Vector, free: FreeValues
    ) -> list[Movable]:
        def where(*names: str) -> Callable[[Any], Any]:
            return lambda model: attrgetter(*names)(model.find(RateLimits))

        labels, subjects = model.phases.control_labels(model, "rate_limit")
        subjects = [f"the rate of {each}" for each in subjects]
        scales = namespace(control_scale).tile(control_scale, len(model.regimes))
        per_time = scales / model.horizon(free)
        groups = Movable.between(model, where("lower", "upper"), labels, subjects, per_time)
        for end in ("initial", "final"):
            labels = model.phases.control_labels(model, f"rate_limit.{end}")[0]
            groups.append(Movable.at(model, where(end), labels, labels, scales))
        return groups

    @property
    def traits(self) -> dict[str, int]:
        return {"rate limits": len(self.columns)}


def with_stepped_rates(model: "DynamicModel") -> "DynamicModel":
    """The model of a control that is held over each interval, whose rate limits bound its steps."""
    rates = model.find(RateLimits)
    return model.with_limit(RateLimits, rates and dataclasses.replace(rates, is_stepped=True))
