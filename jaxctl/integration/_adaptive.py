"""Cross an interval in steps that follow their own error, with a bound on the work.

A step of size `h` from `x` to `x+` is accepted if, in every state,

    |error| <= tolerance * (max(|x|, |x+|) + share * peak) + least_error,

and the next size is `0.9 h (error / allowed)^(-1 / order)`. The sizes carry no derivative, so that
of the result is the exact one of the steps taken. This suits a search over parameters, whose
members differ in stiffness by many decades.

Bock, "Numerical treatment of inverse problems in chemical reaction kinetics", 1981.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._support._arrays import Scalar, Vector, by_precision, finite_or, frozen, joined, select
from ..model._equations import StateVector
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model.features._algebraic import algebraic_states
from ._flow import Flow

# A state that has decayed, or passes through zero, is measured by this share of its peak.
_PEAK_SHARE = 0.1
# The next step is between these multiples of the last.
_CHANGES = (0.2, 6.0)


class ErrorControl(NamedTuple):
    """Steps are at most `longest`, as a share of their interval.

    The shortest step grows with the trials made, and is taken whatever its error. So an interval
    ends within `most_trials`, and a hopeless member costs no more than that.
    """

    tolerance: Scalar
    least_error: Scalar
    longest: Scalar
    most_trials: Int[Array, ""]


class Progress(NamedTuple):
    """What one interval hands to the next. `step` is in real time.

    `peak` is each state's largest magnitude so far. Where it is zero, there is nothing to measure
    an error by. `z` holds the algebraic states, which keep their roots on one branch.
    """

    x: StateVector
    z: Vector
    peak: StateVector
    step: Scalar


def across(
    flow: Flow, interval: ControlInterval, free: FreeValues, control: ErrorControl, start: Progress
) -> Progress:
    """The progress at the end of an interval. A failure gives NaN."""
    width, order = interval.width, flow.stepper.order
    longest = control.longest
    if flow.stepper.longest_step is not None:
        longest = jnp.minimum(longest, flow.stepper.longest_step / width)

    def trial(loop: tuple[Scalar, Array, Progress]) -> tuple[Scalar, Array, Progress]:
        position, trials, now = loop
        shortest = by_precision(1e-12, 1e-6) ** (1 - trials / control.most_trials)
        wanted = jnp.minimum(jnp.maximum(now.step / width, shortest), longest)
        # A last step is stretched a little rather than followed by a sliver.
        is_last = 1.01 * wanted >= 1 - position
        size = jnp.where(is_last, 1 - position, wanted)
        own = flow.with_model(flow.model.with_algebraic_guess(now.z)) if now.z.size else flow
        x, error = own.trial(now.x, interval, free, position, size)
        reached, error = frozen((jnp.abs(x), error))
        scale = jnp.maximum(frozen(jnp.abs(now.x)), reached) + _PEAK_SHARE * now.peak
        ratio = jnp.where(
            now.peak > 0, error / (control.tolerance * scale + control.least_error), 0
        )
        ratio = jnp.where(
            jnp.isfinite(jnp.sum(reached)), finite_or(jnp.max(ratio), jnp.inf), jnp.inf
        )
        z = now.z
        if z.size:
            z = algebraic_states(
                own.model, own.instant(interval, position + size, joined(x, z), free)
            )
        is_taken = (ratio <= 1) | (wanted <= shortest)
        step = size * width * jnp.clip(0.9 * ratio ** (-1 / order), *_CHANGES)
        # A step that was cut to land on the end is no reason to shorten the next.
        step = jnp.where(is_last & (ratio <= 1), jnp.maximum(step, now.step), step)
        moved = (
            jnp.where(is_last, 1.0, position + size),
            Progress(x, z, jnp.maximum(now.peak, reached), step),
        )
        position, now = select(is_taken, moved, (position, now._replace(step=step)))
        return position, trials + 1, now

    def unfinished(loop: tuple[Scalar, Array, Progress]) -> Array:
        return (loop[0] < 1) & (width > 0) & jnp.isfinite(jnp.sum(loop[2].x))

    return jax.lax.while_loop(unfinished, trial, (jnp.zeros(()), jnp.zeros((), int), start))[2]
