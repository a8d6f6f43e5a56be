"""An accurate, adaptive integration that cannot step over a narrow pulse.

In scaled variables, and with time running from 0 to 1 across each interval, it integrates

    x' = f(t, x, u),    q' = integrands(t, x, u),    M' = f_x M with M(0) = I, for a cycle.

It records the state at fixed samples, and the path constraints' maxima between them. `_stepping.py`
decides whether each step is accepted.

Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", 1993.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import Scalar, Vector, by_precision, joined, positive_or
from ..integration._flow import Flow
from ..model._dynamic import DynamicModel
from ..model._equations import StateVector
from ..model._interval import ControlInterval
from ..model._model import Evaluation, FreeValues
from ..model.features._algebraic import algebraic_states
from ..transcription._scales import Scales
from ._stepping import Branch, StepState, trial_step

# The most trial steps between two samples.
_MOST_STEPS = 8192
# A scale so large that error control ignores what it measures.
_IGNORED_SCALE = 1e30


class Replay(NamedTuple):
    """Samples include both ends of each interval. After a failure the state stays where it was.

    `heights` are the path constraints' highest values between neighbouring samples, and `places`
    are where across the interval those fall. `worst` is the position and the state at which the
    scaled constraints are highest in each interval. It and `states` end with any algebraic states.
    """

    positions: Float[Array, "intervals samples"]
    states: Float[Array, "intervals samples observed"]
    arrivals: Float[Array, "intervals states"]  # after any junction at the interval's end
    heights: Float[Array, "intervals samples-1 rows"]
    places: Float[Array, "intervals samples-1 rows"]
    worst: Float[Array, "intervals 1+observed"]
    integrals: Float[Array, " integrals"]
    monodromy: Float[Array, "columns states"]
    failed_at: Scalar  # NaN if all went well


def replay(
    flow: Flow,
    intervals: ControlInterval,
    free: FreeValues,
    starts: Float[Array, "intervals states"],
    is_piecewise: Bool[Array, ""] | bool,
    sizes: Scales,
    split: int,
    columns: int,
    near: Vector | None = None,
) -> Replay:
    """Integrate from the first of `starts`, or if `is_piecewise` from each of them in turn.

    The monodromy matrix has so many `columns`: none, or one for each state. Algebraic states start
    `near` the given ones, or else from their guess.
    """
    model, scale = flow.model, sizes.state
    count = model.state_count
    sums = slice(count, count + model.integral_count)

    def cross(
        carry: tuple[Any, ...], row: tuple[ControlInterval, StateVector, Any]
    ) -> tuple[Any, Any]:
        (y, magnitudes, size, failed_at, z), (interval, start, guess) = carry, row
        y = jnp.where(is_piecewise & jnp.isnan(failed_at), joined(start / scale, y[count:]), y)
        positions = flow.positions(interval, split)
        step = trial_step(flow, interval, free, sizes, columns, _MOST_STEPS)

        def part(current: StepState, end: Scalar) -> tuple[StepState, Any]:
            def unfinished(current: StepState) -> Bool[Array, ""]:
                return ~current.failed & (current.position < end) & (interval.width > 0)

            fresh = current._replace(heights=lowest, steps=none)
            current = jax.lax.while_loop(unfinished, lambda current: step(current, end), fresh)
            sample = current.observed(current.y[:count] * scale)
            return current, (sample, current.heights, current.places)

        lowest, none = jnp.full(sizes.path.size, -jnp.inf, float), jnp.zeros((), int)
        worst, has_failed = joined(-jnp.inf, 0.0, y[:count] * scale), ~jnp.isnan(failed_at)
        (error_scale, unseen_scale), no = magnitudes, jnp.zeros((), bool)
        first = StepState(
            jnp.zeros(()),
            y,
            error_scale,
            unseen_scale,
            size,
            no,
            has_failed,
            worst,
            lowest,
            lowest,
            none,
            None,
        )
        if z is not None:
            first = _on_branch(flow, interval, free, first, z, guess)
        last, (later, heights, places) = jax.lax.scan(part, first, positions[1:])
        fails = last.failed & ~has_failed
        failed_at = jnp.where(fails, interval.start + last.position * interval.width, failed_at)
        states = y[None, :count] * scale
        if first.branch is not None and last.branch is not None:
            states, z = first.observed(states[0])[None], last.branch.z
        states, y = jnp.concatenate([states, later]), last.y
        if model.has_junctions:
            x, integrals = flow.through_junction(
                interval, later[-1], y[sums] * sizes.integral, free
            )
            y = jnp.where(
                last.failed, y, joined(x / scale, integrals / sizes.integral, y[sums.stop :])
            )
        seen = (positions, states, y[:count] * scale, heights, places, last.worst[1:])
        return (y, (last.error_scale, last.unseen_scale), last.size, failed_at, z), seen

    y = joined(starts[0] / scale, np.zeros(model.integral_count), np.eye(columns))
    # A state that starts small may grow, and its early errors with it, so they count relative to
    # its own size.
    unseen_scale = jnp.clip(jnp.abs(y), by_precision(1e-6, 1.0), 1.0)
    magnitudes = jnp.where(y == 0, 1.0, unseen_scale), unseen_scale
    near = model.first_algebraic_guess() if near is None else near
    guesses = None if near is None else _new_guesses(model, intervals)
    first = (y, magnitudes, jnp.ones(()), jnp.full((), jnp.nan, float), near)
    (y, _, _, failed_at, _), seen = jax.lax.scan(cross, first, (intervals, starts, guesses))
    integrals, monodromy = y[sums] * sizes.integral, y[sums.stop :].reshape(columns, count)
    return Replay(*seen, integrals=integrals, monodromy=monodromy, failed_at=failed_at)


def _new_guesses(
    model: DynamicModel, intervals: ControlInterval
) -> Float[Array, "intervals algebraic"]:
    """The algebraic states' guess where an interval starts a phase with a new one, and else NaN."""
    segments = (
        np.zeros(len(intervals.start), int) if intervals.segment is None else intervals.segment
    )
    guesses = model.algebraic_guesses()
    own, earlier = guesses[segments], guesses[jnp.append(0, segments[:-1])]
    return jnp.where(jnp.any(own != earlier, axis=1, keepdims=True), own, jnp.nan)


def _on_branch(
    flow: Flow,
    interval: ControlInterval,
    free: FreeValues,
    current: StepState,
    z: Vector,
    guess: Vector,
) -> StepState:
    """Solve for the algebraic states at an interval's start, where `u`, `x` or `f` may jump."""
    z = jnp.where(current.failed | jnp.isnan(guess), z, guess)
    root = algebraic_states(
        flow.model, flow.instant(interval, 0.0, joined(current.worst[2:], z), free)
    )
    is_due, is_found = ~current.failed & (interval.width > 0), jnp.all(jnp.isfinite(root))
    z = jax.lax.stop_gradient(jnp.where(is_due & is_found, root, z))
    return current._replace(
        failed=current.failed | is_due & ~is_found,
        worst=joined(current.worst, z),
        branch=Branch(z, jnp.zeros_like(current.y)),
    )


def unmeasured_scales(
    model: DynamicModel, state: Array, control: Array, free: FreeValues
) -> Scales:
    """Scales for a replay that controls the error of the state alone."""
    nothing, integral = free[:0], jnp.full(model.integral_count, _IGNORED_SCALE)
    outputs = Evaluation(nothing, nothing, nothing)
    return Scales(
        state, control, positive_or(jnp.abs(free), 1.0), integral, nothing, outputs, nothing
    )
