"""The multiple shooting program over one horizon, and the shift of its warm start."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support._arrays import Scalar, Vector, highest, joined
from .._support._tolerances import tolerances
from ..compiling._parts import Held
from ..controls._classes import PiecewiseConstant
from ..integration._integrator import Stepper
from ..methods.gradient._interior_point import InteriorPoint
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..transcription._grid import flow_for
from ..transcription._scales import Scales
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import Accuracy, Resolution, Scaling
from ..transcription.shooting._program import MultipleShooting
from ..transcription.shooting._softening import Softenable
from ..transcription.shooting._transcription import ShootingTranscription
from ..verification._allowance import allowance
from ._signature import Signature

# The width over which kinks are rounded.
_ROUNDING = 1e-4
# The most integration steps in an interval.
_MOST_STEPS = 256


class Controller(Held):
    """What all steps share. With no `tolerances`, the stepper's own step count is used."""

    model: DynamicModel
    control: PiecewiseConstant
    method: InteriorPoint
    interval: Any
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


def transcription_at(
    controller: Controller, model: DynamicModel, carried: Carried
) -> ShootingTranscription:
    return ShootingTranscription(
        typical=carried.sizes,
        flow=flow_for(model, controller.control, carried.stepper),
        control=controller.control,
        chooses_steps=controller.tolerances is not None,
        hidden=jnp.zeros(model.state_count),
    )


def program_at(
    controller: Controller, shooting: ShootingTranscription, scaling: Scaling, is_soft: Any = False
) -> MultipleShooting:
    """The horizon's nonlinear program. If `is_soft`, its limits may be violated at a price."""
    zero = jnp.zeros((), int)
    target_error: Any = None
    if controller.tolerances is not None:
        relative, absolute = controller.tolerances
        target_error = relative + absolute / jnp.max(shooting.typical.state)
    program = shooting.program(scaling, Resolution(target_error, zero, zero + _MOST_STEPS))
    stated = shooting.model.finish_labels[1:]
    return (
        Softenable.of(program, jnp.asarray(is_soft))
        if shooting.model.path_rows or any(stated)
        else program
    )


def scaling_at(shooting: ShootingTranscription, plan: Trajectory) -> tuple[Scaling, Scalar]:
    """The scaling, and how far the state violates limits that no control can now affect."""
    model, sizes, excess = shooting.model, shooting.typical, jnp.zeros(())
    margins = jnp.zeros((shooting.control.intervals, shooting.flow.parts + 1, sizes.path.size))
    if sizes.path.size:
        now = Instant(None, model.start_time, plan.states[0], plan.values[0], plan.free)
        is_uncontrollable = jnp.all(
            jax.jacfwd(lambda u: model.path(now._replace(u=u)))(now.u) == 0, axis=1
        )
        rows = lambda x: model.path(now._replace(x=x))  # noqa: E731
        allowed = allowance(rows, now.x, sizes.state, jnp.abs(now.x))
        allowed = jnp.maximum(allowed, tolerances().drift * sizes.path)
        excess = highest(jnp.where(is_uncontrollable & (rows(now.x) > allowed), rows(now.x), 0.0))
        margins = margins.at[0, 0].set(jnp.where(is_uncontrollable, jnp.inf, 0.0))
    accuracy = Accuracy(jnp.ones(()), jnp.asarray(_ROUNDING), None, margins, jnp.zeros((), bool))  # type: ignore[arg-type]
    return shooting.scaling(plan, sizes, accuracy), excess


def shifted_rows(rows: Array, by: Array) -> Array:
    """The rows from `by` on, with the last one repeated."""
    return rows[jnp.minimum(jnp.arange(len(rows)) + by, len(rows) - 1)]


def shifted_duals(program: MultipleShooting, duals: Any, by: Array) -> tuple[Vector, Array]:
    """The multipliers of the constraints and of the bounds, shifted `by` so many intervals."""
    multipliers, of_bounds, _ = duals
    count, equalities = program.control.intervals, program.scales.equalities.size
    layout, parts, sides = program.layout.chain, [], []
    sizes = (layout.stage_equalities, layout.stage_inequalities)
    for rows, size in zip(jnp.split(multipliers, [equalities]), sizes, strict=True):
        parts += [shifted_rows(rows[: count * size].reshape(count, size), by), rows[count * size :]]
    for side in of_bounds:
        knots, shared = layout.split_variables(side)
        sides.append(joined(shifted_rows(knots[:-1], by), knots[-1], shared))
    return joined(*parts), jnp.stack(sides)
