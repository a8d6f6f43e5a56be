"""Set up multiple shooting round one candidate, scaled by that candidate's own trajectory."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..controls._classes import Control
from ..controls._signal import polynomial
from ..dynamics._flow import Flow
from ..problems._models import DynamicModel
from ._design import Design
from ._goal import Goal
from ._links import Resolution
from ._multiple_shooting import Interval, MultipleShooting
from ._program import Evaluation, Point
from ._scales import Scales, measure, scaled_bounds, variable_scale


def sizes_along(
    model: DynamicModel,
    control: Control,
    design: Design,
    typical: Scales,
    floor: Float[Array, ""] | float,
) -> Scales:
    """The scales along a design. No variable's falls below `floor` times its `typical` one."""
    pieces = design.pieces(model, control)
    controls = polynomial(pieces.coefficients, 0.5)
    used = jnp.max(jnp.where(pieces.width[:, None] > 0, jnp.abs(controls), 0.0), axis=0)
    peak = jnp.max(jnp.nan_to_num(jnp.abs(design.states), posinf=0.0), axis=0)
    lower, upper = map(jnp.asarray, model.control_bounds)
    variables = (
        jnp.where(peak > 0, jnp.maximum(peak, floor * typical.state), typical.state),
        variable_scale(used, lower, upper, typical.control, floor),
        variable_scale(jnp.abs(design.free), *model.free_bounds, typical.free, floor),
    )
    return measure(model, design.knots(model), design.states, controls, design.free, variables)


def intervals_of(
    flow: Flow,
    design: Design,
    reach: Float[Array, " knots"],
    margins: Float[Array, "intervals samples rows"],
) -> Interval:
    """An infinite margin switches a path constraint off."""
    idle = (jnp.diff(design.grid) == 0) & (reach[:-1] + reach[1:] == 0)
    margins = jnp.where(idle[:, None, None], jnp.inf, margins)
    model = flow.model
    stated = sum(function.size for function in model.path_ineq)
    # A bound on the state holds at an interval's start if it held at the last one's end. That
    # also frees a given initial state to rest on its bound.
    repeated = np.zeros(margins.shape, bool)
    first = 1 if callable(model.start) and model.arguments.free else 0
    repeated[first:, 0, stated : len(model.path_labels)] = True
    margins = jnp.where(repeated, jnp.inf, margins)
    rest, reach = (jnp.stack([row[:-1], row[1:]], axis=1) for row in (design.grid, reach))
    return Interval(rest, reach, margins)


def lift(
    flow: Flow,
    control: Control,
    sizes: Scales,
    intervals: Interval,
    resolution: Resolution | None,
    moves_knots: bool,
    goal: Goal | None,
) -> MultipleShooting:
    model, count = flow.model, control.intervals
    blank = Evaluation(*[jnp.zeros(0)] * 3)
    program = MultipleShooting(
        flow, control, sizes, intervals, resolution, goal, moves_knots, *blank[:2], blank
    )
    # Values that nothing reads get a dummy range, in which the barrier holds them still.
    idle = _idle(control, intervals)[:, None, None]
    is_value = np.arange(control.node_rows)[:, None] < control.value_rows
    least, most = map(jnp.asarray, control.value_bounds(model.control_bounds))
    controls = scaled_bounds(least, most, sizes.control)
    free = scaled_bounds(*model.free_bounds, sizes.free)
    sides = []
    for sign, of_controls, of_free in zip((-1.0, 1.0), controls, free, strict=True):
        of_controls = jnp.where(idle, sign, jnp.where(is_value, of_controls, sign * jnp.inf))
        states = jnp.full((count + 1, sum(program.node_sizes[:2])), sign * jnp.inf, float)
        shifts = jnp.full((count + 1, int(moves_knots)), sign, float)
        nodes = jnp.concatenate([states, of_controls.reshape(count + 1, -1), shifts], axis=1)
        start = jnp.full(model.state_count * model.is_periodic, sign * jnp.inf, float)
        sides.append(jnp.concatenate([nodes.ravel(), of_free, start]))
    return dataclasses.replace(program, lower=sides[0], upper=sides[1]).with_scales()


def _idle(control: Control, intervals: Interval) -> Bool[Array, " knots"]:
    return jnp.append(intervals.is_empty, True) & (not control.is_continuous)


def point_of(program: MultipleShooting, design: Design) -> Point:
    """The design in the program's variables, with no knot shifted."""
    sizes, knots = program.sizes, len(design.grid)
    states = design.states / sizes.state
    lower, upper = program.control.value_bounds(program.model.control_bounds)
    values = jnp.clip(design.values, lower, upper)
    controls = (program.control.nodes(values) / sizes.control).reshape(knots, -1)
    controls = jnp.where(_idle(program.control, program.intervals)[:, None], 0.0, controls)
    transitions = jnp.zeros((knots, 0))
    if program.bounds_multipliers:
        transitions = _transitions(program, design)
    nodes = jnp.concatenate(
        [states, transitions, controls, jnp.zeros((knots, int(program.moves_knots)))], axis=1
    )
    start = states[0] if program.model.is_periodic else jnp.zeros(0)
    return jnp.concatenate([nodes.ravel(), design.free / sizes.free, start])


def _transitions(program: MultipleShooting, design: Design) -> Float[Array, "knots entries"]:
    """The scaled state's derivative with respect to the initial one, column by column."""
    flow, scale = (
        program.flow.with_stepper(program.flow.stepper.with_steps(16)),
        program.sizes.state,
    )

    def advance(columns: Array, link: tuple) -> tuple[Array, Array]:
        state, piece = link
        jacobian = jax.jacfwd(lambda x: flow.cross(x * scale, piece, design.free)[0][-1] / scale)
        return columns @ jnp.nan_to_num(jacobian(state / scale), posinf=0, neginf=0).T, columns

    links = (design.states[:-1], design.pieces(program.model, program.control))
    last, earlier = jax.lax.scan(advance, jnp.eye(scale.size), links)
    return jnp.concatenate([earlier, last[None]]).reshape(len(design.grid), -1)
