"""The multiple shooting program over one horizon, and the shift of its warm start."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Scalar, Vector, by_precision, finite_or, frozen, joined, take
from ..._support._tolerances import tolerances
from ...compiling._parts import Held
from ...controls._classes import PiecewiseConstant
from ...integration._integrator import Stepper
from ...methods.gradient._interior_point import InteriorPoint
from ...model._dynamic import DynamicModel
from ...transcription._grid import flow_for
from ...transcription._scales import Scales
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import Accuracy, Resolution, Scaling
from ...transcription.shooting._enclosing import Enclosing
from ...transcription.shooting._program import MultipleShooting
from ...transcription.shooting._softening import Softened
from ...transcription.shooting._transcription import ShootingTranscription
from ...verification._allowance import allowance
from .._switch_times import with_switch_times
from ._signature import Signature

# The width over which kinks are rounded.
_ROUNDING = 1e-4
# The most integration steps in an interval.
_MOST_STEPS = 256
# A terminal constraint has this share of a path row's price, so that it gives way first.
_ENDING_SHARE = 0.1
# A row on a part of no length counts for this share of the longest, so that it has a price.
_LEAST_DURATION = 1e-4


class Controller(Held):
    """What all steps share. With no `tolerances`, the stepper's own step count is used."""

    model: DynamicModel
    control: PiecewiseConstant
    method: InteriorPoint
    interval: Any
    soft: Vector  # each path row's weight, which is infinite if it is hard
    tolerances: tuple[Any, Any] | None  # relative and absolute
    signature: Signature = eqx.field(static=True)


class Carried(NamedTuple):
    """The warm start that one step leaves for the next."""

    plan: Trajectory
    time: Scalar  # at which the plan starts
    sizes: Scales
    stepper: Stepper
    # The multipliers and the integration's step counts, which are valid only if `is_warm`.
    duals: Any
    is_warm: Bool[Array, ""]
    leftover: Scalar  # the scaled violation, if the cap on Newton steps stopped them


def transcription_at(
    controller: Controller, model: DynamicModel, carried: Carried
) -> ShootingTranscription:
    end = model.start_time + controller.control.intervals * controller.interval
    model = with_switch_times(model, model.regimes[0].path_ineq, model.start_time, end)
    return ShootingTranscription(
        typical=carried.sizes,
        flow=flow_for(model, controller.control, carried.stepper),
        control=controller.control,
        chooses_steps=controller.tolerances is not None,
        hidden=jnp.zeros(model.state_count),
    )


class AtStart(NamedTuple):
    """The path rows at the measured state, and which ones it breaks whatever the control."""

    values: Vector
    is_outside: Bool[Array, " rows"]


def scaling_at(shooting: ShootingTranscription, plan: Trajectory) -> tuple[Scaling, AtStart]:
    """The scaling, in which the rows that no control can now affect are switched off."""
    model, sizes = shooting.model, shooting.typical
    margins = jnp.zeros((shooting.control.intervals, shooting.flow.parts + 1, sizes.path.size))
    at_start = AtStart(jnp.zeros(0), jnp.zeros(0, bool))
    if sizes.path.size:
        first = take(plan.intervals(model, shooting.control), 0)
        now = shooting.flow.instant(first, 0.0, plan.states[0], plan.free)
        is_uncontrollable = jnp.all(
            jax.jacfwd(lambda u: model.path(now._replace(u=u)))(now.u) == 0, axis=1
        )
        rows = lambda x: model.path(now._replace(x=x))  # noqa: E731
        allowed = allowance(rows, now.x, sizes.state, jnp.abs(now.x))
        allowed = jnp.maximum(allowed, tolerances().drift * sizes.path)
        values = jnp.where(is_uncontrollable, rows(now.x), 0.0)
        at_start = AtStart(values, values > allowed)
        margins = margins.at[0, 0].set(jnp.where(is_uncontrollable, jnp.inf, 0.0))
    accuracy = Accuracy(jnp.ones(()), jnp.asarray(_ROUNDING), None, margins, jnp.zeros((), bool))  # type: ignore[arg-type]
    scaling = shooting.scaling(plan, sizes, accuracy)
    # Rows that repeat the last interval's stay on, since each bears part of a soft limit's price.
    return scaling._replace(stages=scaling.stages._replace(margins=margins)), at_start


class Weighting(NamedTuple):
    """The program minimises `(cost * J + prices . excesses) / scale`."""

    cost: Scalar
    scale: Scalar

    @classmethod
    def even(cls) -> "Weighting":
        return cls(jnp.ones(()), jnp.ones(()))


class Horizon(NamedTuple):
    """One horizon's program, the weights of its path rows, and the time that each stands for."""

    program: Enclosing
    soft: Vector
    durations: Float[Array, "stages coefficients 1"]

    @classmethod
    def of(
        cls,
        controller: Controller,
        shooting: ShootingTranscription,
        scaling: Scaling,
        plan: Trajectory,
    ) -> "Horizon":
        zero = jnp.zeros((), int)
        target_error: Any = None
        if controller.tolerances is not None:
            relative, absolute = controller.tolerances
            target_error = relative + absolute / jnp.max(shooting.typical.state)
        program = shooting.program(scaling, Resolution(target_error, zero, zero + _MOST_STEPS))
        intervals = plan.intervals(shooting.model, shooting.control)
        program = Enclosing.of(program, *frozen((intervals, plan)))
        return cls(program, controller.soft, program.durations(intervals)[..., None])

    def softened(self, weighting: Weighting) -> Softened:
        """The program with its limits priced."""
        weight, scale = weighting
        prices, of_ending = (
            jnp.minimum(self.prices(weight), _most_price()),
            _ENDING_SHARE * _most_price(),
        )
        return Softened.of(self.program, prices / scale, of_ending / scale, weight / scale)

    def weighting(self, cost_weight: Scalar, is_priced: Bool[Array, ""]) -> Weighting:
        """On the cost's scale or, if it `is_priced`, on that of the highest price."""
        excesses = self.softened(Weighting(cost_weight, jnp.ones(()))).excesses
        return Weighting(cost_weight, jnp.max(is_priced * excesses.prices, initial=1.0))

    def first_prices(self) -> Vector:
        """Each path row's price at the start."""
        return jnp.minimum(self.prices(jnp.ones(()))[0, : self.soft.size], _most_price())

    def is_underpriced(self, weighting: Weighting) -> Bool[Array, " excesses"]:
        """Which excesses cost less than they should, as a hard limit's always does."""
        true = Softened.of(
            self.program, self.prices(weighting.cost), jnp.array(jnp.inf), weighting.cost
        ).excesses
        return true.prices > _most_price()

    def path_rows(self, scaled: Vector) -> Float[Array, "stages coefficients rows"]:
        """The path rows among the program's `scaled` outputs, in their own units."""
        rows = self.program.layout.outputs(scaled)[0].inequalities.path
        return rows.reshape(*self.durations.shape[:2], self.soft.size) * self.program.sizes.path

    def price_paid(self, scaled: Vector, at_start: Vector) -> Scalar:
        """The soft limits' weights times the integrals of their excesses."""
        excess = jnp.maximum(self.path_rows(scaled).at[0, 0].max(at_start), 0.0)
        return jnp.sum(finite_or(self.soft, 0.0) * self.durations * excess)

    def prices(self, cost_weight: Scalar) -> Float[Array, "stages rows"]:
        """What each scaled path row's excess adds to the scaled cost."""
        sizes, is_soft = self.program.sizes, self.soft < jnp.inf
        weights = cost_weight * finite_or(self.soft, 0.0) * sizes.path / sizes.finish.objectives[0]
        durations = jnp.maximum(self.durations, _LEAST_DURATION * jnp.max(self.durations))
        return jnp.where(is_soft, weights * durations, jnp.inf).reshape(len(durations), -1)


def _most_price() -> float:
    """A Newton step leaves a row a residual of its multiplier's step times the least dual
    regularisation. At this price that is ten times the tolerance, so a few steps reach it.
    """
    return by_precision(1e3, 10.0)


def shifted_rows(rows: Array, by: Array) -> Array:
    """The rows from `by` on, with the last one repeated."""
    return rows[jnp.minimum(jnp.arange(len(rows)) + by, len(rows) - 1)]


def shifted_duals(program: MultipleShooting, duals: Any, by: Array) -> tuple[Vector, Array]:
    """The multipliers of the constraints and of the bounds, shifted `by` so many intervals."""
    multipliers, of_bounds = duals
    count, equalities = program.control.intervals, program.scales.equalities.size
    layout, parts, sides = program.layout.chain, [], []
    sizes = (layout.stage_equalities, layout.stage_inequalities)
    for rows, size in zip(jnp.split(multipliers, [equalities]), sizes, strict=True):
        parts += [shifted_rows(rows[: count * size].reshape(count, size), by), rows[count * size :]]
    for side in of_bounds:
        knots, shared = layout.split_variables(side)
        sides.append(joined(shifted_rows(knots[:-1], by), knots[-1], shared))
    return joined(*parts), jnp.stack(sides)
