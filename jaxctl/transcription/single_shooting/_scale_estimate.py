"""Set up single shooting: integrate some trial controls to learn the step count and the scales.

A state's scale is the geometric mean, over the trials, of its peak max_k |x(t_k)|, limited where it
grows unstably. The outputs' scales are then measured along the trials' mean trajectory.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._arrays import finite_or, joined, largest, positive_or, take
from ...compiling._stage import LOOP, kernel
from ...controls._classes import Control
from ...integration._flow import Flow
from ...model._interval import intervals_of
from ...model._model import Evaluation
from ...model._regime import ROOT
from ...model.features._cases import Cases
from .._box import Box, hard_bounds, natural_reach
from .._scales import Scales, geometric_mean, measure, variable_scale
from .._trajectory import even_grid
from ._cases import CaseShooting
from ._program import SingleShooting
from ._step_count import Trials

# Growth beyond this factor after the first twentieth of the horizon is instability, not scale.
_MOST_GROWTH = 1e3
# Knots in step with an oscillation alias it. So a few more trials are detuned: they run on this
# irrational share of the horizon.
_DETUNING = (5**0.5 - 1) / 2
# A crude integration on this grid shows how far an unbounded variable must move to matter.
_PROBE_INTERVALS, _PROBE_STEPS = 16, 4


class ScaleEstimate(NamedTuple):
    """The Program, and the share of the tried controls that its step count resolves."""

    program: SingleShooting
    resolved: Float[Array, ""]


@kernel(LOOP)
def estimate_scales(
    flow: Flow,
    control: Control,
    steps: int | None,
    tolerances: tuple[Any, Any],
    is_rough: bool,
    key: PRNGKeyArray,
    members: int,
) -> ScaleEstimate:
    """Single shooting at `steps` steps an interval, or at as many as `(rtol, atol)` take."""
    model, blank = flow.model, _unscaled(flow, control, is_rough)
    intervals, frees = jax.vmap(blank.intervals)(blank.sample(key, members))
    again = np.append(np.arange(members), np.arange(members // 4))
    stretch = np.where(np.arange(again.size) < members, 1.0, _DETUNING)[:, None]
    intervals, frees = take((intervals, frees), again)
    intervals = intervals._replace(
        start=model.start_time + stretch * (intervals.start - model.start_time),
        width=stretch * intervals.width,
    )
    cases = take(model.cases.rows_for(members), again)

    def roll(steps: int | Int[Array, ""]) -> Float[Array, "members knots states"]:
        def member(case: Any, intervals: Any, free: Array) -> Array:
            own = flow.with_model(model.cases.with_row(model, case)).with_steps(steps)
            return own.roll(own.model.initial_state(free), intervals, free)[0]

        return jax.vmap(member)(cases, intervals, frees)

    def has_left(states: Array) -> Array:
        def at(interval: Any, x: Array, free: Array) -> Array:
            now = flow.instant(interval, 1.0, x, free)
            # A limit that the control alone breaks does not count.
            controls = jnp.stack([now.u, jnp.clip(0.0, *model.control_bounds)])
            rows = jax.vmap(lambda u: model.path(now._replace(u=u)))(controls)
            return jnp.any(~(jnp.min(rows, axis=0) <= 0) & (model.path_kinds != ROOT))

        later = jax.vmap(jax.vmap(at, (0, 0, None)))(intervals, states[:, 1:], frees)
        return jnp.pad(later, ((0, 0), (1, 0)))

    trials = Trials(roll, has_left, members, flow.samples * control.intervals)
    if steps is None:
        first, longest = jnp.ones((), int), flow.stepper.longest_step
        if longest is not None:
            first = jnp.ceil(jnp.max(intervals.width) / flow.samples / longest).astype(int)
        shape = (again.size, control.intervals + 1, model.state_count)
        count, resolved, states, is_fragile = trials.choose_steps(first, tolerances, shape)
        blank = dataclasses.replace(blank, is_fragile=is_fragile | is_rough)
    else:
        count = math.ceil(steps / flow.samples)
        states, resolved = roll(count), jnp.ones(())
    blank = dataclasses.replace(blank, flow=flow.with_steps(count), hidden=trials.hidden(states))
    program = _scaled(blank, states[:members])
    signs = model.boundary.kept_signs(model, program.box, program.sizes.state, key)
    program = dataclasses.replace(program, signs=signs)
    return ScaleEstimate(
        CaseShooting.of(program) if isinstance(model.cases, Cases) else program, resolved
    )


def _unscaled(flow: Flow, control: Control, is_rough: bool) -> SingleShooting:
    model, count = flow.model, flow.model.control_count
    lower, upper = map(joined, control.value_bounds(model.control_bounds), model.free_bounds)

    def outputs(point: Float[Array, " variables"]) -> tuple[Array, Array]:
        free, start = point[count:], model.initial_state(point[count:])
        grid = even_grid(model, max(_PROBE_INTERVALS, len(model.segments)))
        constant = jnp.broadcast_to(point[:count], (len(grid) - 1, 1, count))
        crude = Flow(model, flow.stepper.with_steps(_PROBE_STEPS), 1, 0, False)
        end, integrals = crude.advance(start, intervals_of(model, grid, free, constant), free)
        values = joined(end, *model.finish(end, integrals, free))
        at_start = jnp.pad(jnp.abs(start), (0, values.size - start.size))
        return values, jnp.maximum(jnp.abs(values), at_start)

    reach = natural_reach(outputs, lower, upper) if model.may_be_unbounded else 1.0
    lengths = np.ones(control.intervals * control.free_knots)
    least, most = (
        joined(jnp.tile(side[:count], control.value_count), side[count:], end * lengths)
        for end, side in enumerate(hard_bounds(lower, upper))
    )
    nothing = Evaluation(*[jnp.zeros(0)] * 3)
    return SingleShooting(
        flow,
        control,
        jnp.asarray(even_grid(model, control.intervals)),
        Box.within(lower, upper, reach),
        Scales(*[jnp.zeros(0)] * 5, finish=nothing, kinks=jnp.zeros(0)),
        jnp.zeros((control.intervals, flow.parts + 1, len(model.path_rows))),
        least,
        most,
        nothing,
        is_rough,
        signs=jnp.zeros(model.state_count),
        is_fragile=jnp.ones((), bool),
        hidden=jnp.zeros(model.state_count),
    )


def _scaled(
    program: SingleShooting, states: Float[Array, "members knots states"]
) -> SingleShooting:
    model, control, count = program.model, program.control, program.model.control_count
    states = finite_or(states, 0.0)
    early = jnp.max(jnp.abs(states[:, : 2 + control.intervals // 20]), axis=1)
    peaks = jnp.minimum(
        jnp.max(jnp.abs(states), axis=1), _MOST_GROWTH * positive_or(early, jnp.inf)
    )
    # A state that still blows up in the second half must be stabilised by any good control, so its
    # early size is its scale.
    first, half, whole = (largest(states[:, :end], 1) for end in (2, 1 + len(states[0]) // 2, None))
    peaks = jnp.where((whole > _MOST_GROWTH * half) & (first > 0), first, peaks)
    state = jnp.maximum(geometric_mean(peaks), program.hidden)
    state = jnp.minimum(state, positive_or(model.state_reach, jnp.inf))
    typical = jnp.mean(jnp.clip(states, -2 * state, 2 * state), axis=0)

    offset, width = program.box
    middle = offset + width / 2
    scale = variable_scale(jnp.abs(middle), offset, offset + width, width, 1.0)
    controls = jnp.broadcast_to(middle[:count], (control.intervals, 1, count))
    intervals = intervals_of(model, program.grid, middle[count:], controls)
    variables = (state, scale[:count], scale[count:])
    sizes = measure(program.flow, intervals, typical, middle[count:], variables)
    # Each sample of a path constraint counts for its share of the horizon.
    points = control.intervals * (program.flow.parts + 1)
    path = jnp.tile(sizes.path * math.sqrt(points), points)
    stability = np.ones(sum(each.rollout_row_count(model) for each in model.limits))
    inequalities = joined(sizes.finish.inequalities, path, stability)
    return dataclasses.replace(
        program, sizes=sizes, scales=sizes.finish._replace(inequalities=inequalities)
    )
