"""Set up single shooting: try some controls to learn the step count and the scales."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._arrays import positive_or, select
from .._compile import jit_loop
from ..controls._classes import Control
from ..dynamics._flow import Flow, pieces_of
from ..dynamics._integrator import Stepper
from ..problems._models import DynamicModel, PeriodicModel
from ._box import Box, hard_bounds, natural_reach
from ._branch import kept_signs
from ._design import even_grid
from ._program import Evaluation
from ._scales import Scales, measure, variable_scale
from ._single_shooting import SingleShooting

_MOST_TOTAL_STEPS = 4096
# Past this many steps, only gross errors are worth more: a kink in the control slows convergence.
_AMPLE_TOTAL_STEPS = 512
_GROSS_ERROR = 1e-3
# Growth beyond this factor after the first twentieth of the horizon is instability, not scale.
_MOST_GROWTH = 1e3


class Survey(NamedTuple):
    """The Program, and the share of the tried controls that its step count resolves."""

    program: SingleShooting
    resolved: Float[Array, ""]


def flow_for(model: DynamicModel, control: Control, stepper: Stepper) -> Flow:
    """Path constraints are imposed at 4 or more points in each interval, and 64 or more in all."""
    samples = 1
    if model.path_labels:
        samples = 2 ** math.ceil(math.log2(max(4, 64 / control.intervals)))
    elif model.path_count:
        samples = 2
    return Flow(model, stepper, samples, control.may_overshoot)


@jit_loop
def survey(
    model: DynamicModel,
    control: Control,
    stepper: Stepper,
    steps: int | None,
    accuracy: Float[ArrayLike, ""],
    is_rough: bool,
    key: PRNGKeyArray,
    members: int = 32,
) -> Survey:
    """Single shooting at `steps` steps an interval, or at as many as `accuracy` takes."""
    flow = flow_for(model, control, stepper)
    blank = _unscaled(flow, control, is_rough)
    pieces, frees = jax.vmap(blank.pieces)(blank.sample(key, members))
    starts = jax.vmap(model.initial_state)(frees)

    def roll(steps: int | Int[Array, ""]) -> Float[Array, "members knots states"]:
        trial = flow.with_stepper(stepper.with_steps(steps))
        states = jax.vmap(trial.roll)(starts, pieces, frees)[2][:, :, -1]
        return jnp.concatenate([starts[:, None], states], axis=1)

    def double(ladder: tuple) -> tuple:
        steps, coarse, chosen = ladder
        fine = roll(steps)
        size = jnp.max(jnp.abs(fine), axis=1, keepdims=True)
        error = jnp.max(jnp.abs(fine - coarse) / jnp.where(size > 0, size, 1.0), axis=(1, 2))
        ample = steps * flow.samples * control.intervals > _AMPLE_TOTAL_STEPS
        share = jnp.mean(
            error <= jnp.where(ample, jnp.maximum(accuracy, _GROSS_ERROR), accuracy), dtype=float
        )
        # Some controls blow up at any step count; more steps must earn their cost.
        better = (share > chosen[1] + 0.15) | (chosen[1] == 0) & (share > 0) | (share >= 0.8)
        is_fragile = ~jnp.all(error <= _GROSS_ERROR)
        chosen = select(better & (steps > 1), (steps // 2, share, fine, is_fragile), chosen)
        return 2 * steps, fine, chosen

    if steps is None:
        unknown = jnp.full((members, control.intervals + 1, model.state_count), jnp.nan, float)
        most = max(_MOST_TOTAL_STEPS // (flow.samples * control.intervals), 4)
        one = jnp.ones((), int)
        _, last, (count, resolved, states, is_fragile) = jax.lax.while_loop(
            lambda ladder: (ladder[2][1] < 0.8) & (ladder[0] <= most),
            double,
            (one, unknown, (4 * one, jnp.zeros(()), unknown, blank.is_fragile)),
        )
        states = jnp.where(resolved > 0, states, last)
        blank = dataclasses.replace(blank, is_fragile=is_fragile | is_rough)
    else:
        count = math.ceil(steps / flow.samples)
        states, resolved = roll(count), jnp.ones(())
    program = dataclasses.replace(blank, flow=flow.with_stepper(stepper.with_steps(count)))
    program = _scaled(program, states)
    if model.is_periodic:
        signs = kept_signs(model, program.box, program.sizes.state, key)
        program = dataclasses.replace(program, signs=signs)
    return Survey(program, resolved)


def _unscaled(flow: Flow, control: Control, is_rough: bool) -> SingleShooting:
    model = flow.model
    sides = zip(control.value_bounds(model.control_bounds), model.free_bounds, strict=True)
    lower, upper = (jnp.append(*side) for side in sides)
    count = model.control_count

    def outputs(point: Float[Array, " variables"]) -> tuple[Array, Array]:
        free, start = point[count:], model.initial_state(point[count:])
        constant = jnp.broadcast_to(point[:count], (16, 1, count))
        pieces = pieces_of(even_grid(16) * model.horizon(free), constant)
        end, integrals, _ = Flow(model, flow.stepper.with_steps(4), 1, False).roll(
            start, pieces, free
        )
        values = jnp.concatenate([end, *model.finish(end, integrals, free)])
        return values, jnp.maximum(
            jnp.abs(values), jnp.pad(jnp.abs(start), (0, values.size - start.size))
        )

    box = Box.within(
        lower, upper, natural_reach(outputs, lower, upper) if model.may_be_unbounded else 1.0
    )
    lengths = control.intervals * control.free_knots
    lower, upper = (
        jnp.concatenate(
            [
                jnp.tile(side[:count], control.value_count),
                side[count:],
                jnp.full(lengths, end, float),
            ]
        )
        for side, end in zip(hard_bounds(lower, upper), (0.0, 1.0), strict=True)
    )
    nothing = Evaluation(*[jnp.zeros(0)] * 3)
    sizes = Scales(*[jnp.zeros(0)] * 5, finish=nothing)
    margins = jnp.zeros((control.intervals, flow.samples + 1, model.path_count))
    return SingleShooting(
        flow,
        control,
        box,
        sizes,
        margins,
        lower,
        upper,
        nothing,
        is_rough,
        signs=jnp.zeros(model.state_count),
        is_fragile=jnp.ones((), bool),
    )


def _scaled(
    program: SingleShooting, states: Float[Array, "members knots states"]
) -> SingleShooting:
    model, control, count = program.model, program.control, program.model.control_count
    magnitudes = jnp.nan_to_num(jnp.abs(states), posinf=0.0)
    early = jnp.max(magnitudes[:, : 2 + control.intervals // 20], axis=1)
    peaks = jnp.minimum(jnp.max(magnitudes, axis=1), _MOST_GROWTH * positive_or(early, jnp.inf))
    moving = peaks > 0
    state = jnp.exp(
        jnp.sum(jnp.log(jnp.where(moving, peaks, 1.0)), 0) / jnp.maximum(jnp.sum(moving, 0), 1)
    )
    typical = jnp.mean(jnp.clip(jnp.nan_to_num(states), -2 * state, 2 * state), axis=0)

    offset, width = program.box
    middle = offset + width / 2
    scale = variable_scale(jnp.abs(middle), offset, offset + width, width, 1.0)
    free = middle[count:]
    controls = jnp.broadcast_to(middle[:count], (control.intervals, count))
    knots = even_grid(control.intervals) * model.horizon(free)
    sizes = measure(model, knots, typical, controls, free, (state, scale[:count], scale[count:]))
    # Each sample of a path constraint counts for its share of the horizon.
    points = control.intervals * (program.flow.samples + 1)
    inequalities = jnp.append(
        sizes.finish.inequalities, jnp.tile(sizes.path * math.sqrt(points), points)
    )
    if isinstance(model, PeriodicModel) and model.max_multiplier is not None:
        inequalities = jnp.append(inequalities, jnp.ones(model.state_count + 1))
    return dataclasses.replace(
        program, sizes=sizes, scales=sizes.finish._replace(inequalities=inequalities)
    )
