"""What a step's plan predicts, and which constraint it misses most."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import Scalar, Vector, highest, joined
from ...controls._signal import Signal
from ...model._dynamic import DynamicModel
from ...model._interval import ControlInterval
from ...refine.result._fields import named
from ...transcription._program import Memory, Point
from ._horizon import Horizon
from ._memory import Plan

# The state is a cubic through so many even samples of each piece. With the rates in their place, a
# stiff transient would make it overshoot without bound.
_SAMPLES = 4
# An interval has at least so many pieces.
_LEAST_PIECES = 2
# A path constraint's peak is sought at so many even points of each piece.
_PROBES = 25


class Misses(NamedTuple):
    """For each of `constraint_labels`: by how much it is missed, the scale of that, and when."""

    amounts: Vector
    scales: Vector
    times: Vector


def constraint_labels(model: DynamicModel) -> list[str]:
    """The path rows come first."""
    _, equalities, inequalities = model.finish_labels
    limits = [each.name.strip("`") for each in model.limits]
    return [*(label for _, label in model.path_rows), *equalities, *inequalities, *limits]


def outlook(horizon: Horizon, z: Point, memory: Memory, scaled: Vector) -> tuple[Plan, Misses]:
    """The plan at a point of the horizon's program, whose outputs there are `scaled`."""
    program = horizon.program
    flow, model, trajectory = program.flow, program.model, program.trajectory(z)
    intervals = trajectory.intervals(model, program.control)
    split = (_SAMPLES - 1) * -(-_LEAST_PIECES // flow.parts)
    positions = jax.vmap(lambda interval: flow.positions(interval, split))(intervals)

    def along(interval: ControlInterval, position: Scalar, x: Vector) -> tuple[Vector, Vector]:
        now = flow.instant(interval, position, x, trajectory.free)
        return model.observed(now), model.path(now)

    states = program.sampled(z, memory, split)[0]
    states, path = jax.vmap(jax.vmap(along, (None, 0, 0)))(intervals, positions, states)
    times = intervals.start[:, None] + intervals.width[:, None] * positions
    knots = jnp.append(times[:, : -1 : _SAMPLES - 1], times[-1, -1])
    plan = Plan(
        named(trajectory.control_signal(model, program.control), model.control_layout),
        named(Signal._unbounded(knots, _cubics(states)), model.state_layout),
    )
    stages, boundary = program.layout.outputs(scaled)
    _, equalities, inequalities = program.sizes.finish
    stated = joined(jnp.abs(boundary.equalities.stated), boundary.inequalities.stated)
    limits = [
        highest(joined(jnp.abs(joined(*own[:2])), *own[2:], 0.0))
        for own in zip(
            *(each.limits for each in (stages.equalities, boundary.equalities)),
            *(each.limits for each in (stages.inequalities, boundary.inequalities)),
            strict=True,
        )
    ]
    scales = joined(equalities, inequalities, np.ones(len(limits)))
    others = Misses(joined(stated, *limits) * scales, scales, jnp.full(scales.size, jnp.nan))
    ceilings = horizon.path_rows(scaled)
    return plan, Misses(*map(joined, _peaks(path, ceilings, knots, program.sizes.path), others))


def _cubics(samples: Float[Array, "intervals samples size"]) -> Float[Array, "pieces 4 size"]:
    stride, (count, _, size) = _SAMPLES - 1, samples.shape
    inner = samples[:, :-1].reshape(count, -1, stride, size)
    values = jnp.concatenate([inner, samples[:, stride::stride, None]], axis=2)
    values = values.reshape(-1, _SAMPLES, size)
    to_powers = np.linalg.inv(np.vander(np.linspace(0, 1, _SAMPLES), increasing=True))
    return jnp.sum(to_powers[:, :, None] * values[:, None], axis=2)


def _peaks(
    path: Float[Array, "intervals samples rows"],
    ceilings: Float[Array, "intervals coefficients rows"],
    knots: Vector,
    scales: Vector,
) -> Misses:
    """Each path row's highest value. Between samples, it is no higher than its `ceilings`."""
    if not scales.size:
        return Misses(scales, scales, scales)
    probes = np.linspace(0, 1, _PROBES)
    powers = np.vander(probes, _SAMPLES, increasing=True)
    heights = jnp.sum(powers[:, :, None] * _cubics(path)[:, None], axis=2)
    heights = heights.reshape(len(path), -1, scales.size)
    most = jnp.maximum(jnp.max(ceilings, axis=1), jnp.max(path, axis=1))
    heights = jnp.minimum(heights, most[:, None]).reshape(-1, scales.size)
    times = jnp.ravel(knots[:-1, None] + jnp.diff(knots)[:, None] * probes)
    return Misses(highest(heights, 0), scales, times[jnp.argmax(heights, axis=0)])
