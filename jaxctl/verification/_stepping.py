"""One trial step of the replay, and the size of the next.

Error control alone can miss a narrow pulse, which leaves no trace on either side. So a step of size
`h` also bounds the model's functions between its samples. It is accepted if

    |local error| <= tolerance * (error_scale + |y|),
    h * (bound on the rates between samples) <= tolerance * (unseen_scale + |y|),

the peaks of the path constraints are resolved, and any algebraic states keep to their branch. Error
control proposes the next size `0.9 h (error / tolerance)^(-1 / order)`, which the other tests may
cut.

Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", 1993.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._support._arrays import Scalar, Vector, by_precision, finite_or, joined, largest, select
from .._support._tolerances import tolerances
from ..integration._flow import Flow
from ..integration._peaks import between_samples
from ..model._equations import StateVector
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model._timeline import time_resolution
from ..model.features._algebraic import SHARES, continued, is_undriven
from ..tracing.bounds import _intervals
from ..transcription._scales import Scales
from ._solvers import checking_solver
from ._watching import Watch, watch

# The next step aims at this contraction ratio of the algebraic equations, whose limit is 1.
_AIMED_CONTRACTION = 0.8
# That ratio cuts a step to no less than this share, so that a step narrow enough to cross a jump is
# tried before the replay gives up.
_DEEPEST_CUT = 0.25


class Branch(NamedTuple):
    """The algebraic states `z`, which are carried so that they keep to one branch of roots."""

    z: Vector
    # What rounding has dropped from `y`, for compensated summation. Without it, steps too short to
    # change the state would go on advancing time beside a fold.
    dropped: Vector


class StepState(NamedTuple):
    """The state of the integration within one interval. `size` is that of the next trial step."""

    position: Scalar
    y: Vector
    # The largest magnitude of each component so far, at most 1. The local error is relative to it.
    error_scale: Vector
    # The same, but small for a component that starts at zero. The unseen error is relative to it.
    unseen_scale: Vector
    size: Scalar
    was_cut: Bool[Array, ""]  # whether the bounds between samples rejected the last trial
    failed: Bool[Array, ""]
    worst: Vector  # the highest scaled constraint so far, with its position and state
    heights: Vector
    places: Vector
    steps: Int[Array, ""]
    branch: Branch | None

    def observed(self, x: StateVector) -> Vector:
        """`x`, with any algebraic states that are carried."""
        return x if self.branch is None else joined(x, self.branch.z)


def trial_step(
    flow: Flow,
    interval: ControlInterval,
    free: FreeValues,
    sizes: Scales,
    columns: int,
    most_steps: int,
) -> Any:
    """The function that makes one trial step across an interval, in scaled variables."""
    model, scale, count = flow.model, sizes.state, flow.model.state_count
    solver = checking_solver(flow.stepper)
    limits = tolerances()
    instant = flow.instants(interval, free)
    order = solver.order(None) or 1
    tolerance = limits.stiff_step if flow.stepper.is_implicit else limits.step
    # A step as short as `narrowest` may straddle a jump. Needing one below `shortest` is a failure.
    near = time_resolution(interval.start, interval.start + interval.width) / (16 * interval.width)
    narrowest, shortest = jnp.maximum(by_precision(1e-11, 1e-6), near), by_precision(1e-15, 2e-7)
    longest = (
        1.0 if flow.stepper.longest_step is None else flow.stepper.longest_step / interval.width
    )

    def field(position: Any, y: Vector, current: StepState) -> Vector:
        def rates(x: StateVector) -> tuple[StateVector, Array]:
            of_state, of_integrals = model.rates(instant(position, current.observed(x * scale)))
            return of_state / scale, of_integrals / sizes.integral

        if not columns:
            return interval.width * joined(*rates(y[:count]))
        along = jax.vmap(
            lambda tangent: jax.jvp(rates, (y[:count],), (tangent,)), out_axes=(None, 0)
        )
        values, (moved, _) = along(y[y.size - count**2 :].reshape(count, count))
        return interval.width * joined(*values, moved)

    def advance(current: StepState, size: Scalar) -> tuple[Vector, Any, Any, Any]:
        """The next `y`, its error, the slopes at both ends, and what rounding drops from it."""
        s, branch = current.position, current.branch
        if branch is None:
            term = diffrax.ODETerm(lambda s, y, _: field(s, y, current))
            return *solver.step(term, s, s + size, current.y, None, None, False)[:3], None
        term = diffrax.ODETerm(lambda s, change, _: field(s, current.y + change, current))
        change, error, slopes, _, _ = solver.step(
            term, s, s + size, branch.dropped, None, None, False
        )
        y = current.y + change
        return y, error, slopes, change - (y - current.y)

    def watched(
        current: StepState, size: Scalar, y: Vector, slopes: Any
    ) -> tuple[Watch, StepState]:
        """The bounds within a trial step, and `current` updated with the peaks found there."""
        shares = np.array(_intervals.SHARES)
        ends = [size * slopes[side] for side in ("first", "last")]
        interpolated = between_samples((current.y, y), ends, shares[:, None])[:, :count]
        # A state that moves by less than its error tolerance is taken as constant.
        is_still = (
            largest(interpolated - current.y[:count], 0)
            <= tolerance * (current.error_scale + jnp.abs(y))[:count]
        )
        places = current.position + size * shares
        states, steady = (
            jax.vmap(current.observed)(each * scale)
            for each in (interpolated, jnp.where(is_still, current.y[:count], interpolated))
        )
        found = watch(model, instant, places, states, steady, sizes, current.heights)
        return found, _with_peaks(current, places, states, found.rows, sizes.path)

    def step(current: StepState, end: Scalar) -> StepState:
        s, size = current.position, jnp.minimum(current.size, longest)
        is_last = size >= end - s
        size = jnp.where(is_last, end - s, size)
        y, error, slopes, dropped = advance(current, size)
        error = largest(error / (current.error_scale + jnp.abs(y))) / tolerance
        change = jnp.clip(0.9 * finite_or(error, jnp.inf) ** (-1 / order), 0.2, 10.0)
        found, seen = watched(current, size, y, slopes)
        known = (current.unseen_scale + jnp.abs(y))[: found.rates.size]
        unseen_error = size * largest(joined(interval.width * found.rates / known, found.residuals))
        is_clear = (unseen_error <= tolerance) & found.are_peaks_known
        # No step is short enough to bound 0 / 0, so the narrowest is left to error control.
        may_pass = found.flips | (error <= 1) & (
            (unseen_error <= limits.cost) | (unseen_error == jnp.inf)
        )
        is_accepted = jnp.where(size <= narrowest, may_pass, (error <= 1) & is_clear)
        is_accepted &= jnp.isfinite(error) & jnp.all(found.rows < jnp.inf)
        # Halving locates an unseen feature only if the half that passes is not doubled at once.
        most = jnp.where(is_accepted, jnp.where(current.was_cut, 1.0, jnp.inf), 0.5)
        change = jnp.where(is_clear & ~is_accepted & (error > 1), change, jnp.minimum(change, most))
        change = jnp.where(is_accepted & ~is_clear, jnp.maximum(change, 1.0), change)
        if current.branch is not None:
            shares, ends = np.array(SHARES), [size * slopes[side] for side in ("first", "last")]
            moves = between_samples((slopes["y0"], slopes["y1"]), ends, shares[:, None])
            states = jax.vmap(current.observed)((current.y + moves)[:, :count] * scale)
            points = jax.vmap(instant)(s + size * shares, states)
            z, contraction, may_cross = continued(model, points)
            # At rest on an infinite slope, as in a drained tank, errors alone move the root.
            is_still = largest((moves / (current.error_scale + jnp.abs(y)))[:, :count]) <= tolerance
            contraction = jnp.where(
                may_cross & is_still & is_undriven(model, points), 0.0, contraction
            )
            is_accepted &= (contraction <= 1) | may_cross & (size <= narrowest)
            change = jnp.minimum(
                change, jnp.maximum(_AIMED_CONTRACTION / contraction, _DEEPEST_CUT)
            )
            change = jnp.where(is_accepted, jnp.maximum(change, 1.0), change)
            seen = seen._replace(branch=Branch(z, dropped))
        error_scale, unseen_scale = (
            jnp.clip(jnp.abs(y), each, 1.0) for each in (current.error_scale, current.unseen_scale)
        )
        position = jnp.where(is_last, end, s + size)
        moved = seen._replace(
            position=position, y=y, error_scale=error_scale, unseen_scale=unseen_scale
        )
        # A step that was shortened to land on a sample is no reason to shorten the next.
        size = jnp.maximum(size * change, jnp.where(is_accepted & is_last, current.size, 0.0))
        failed = ~is_accepted & (size < shortest) | (current.steps >= most_steps)
        current = select(is_accepted, moved, current)._replace(was_cut=~is_accepted & ~is_clear)
        return current._replace(size=jnp.minimum(size, 1.0), failed=failed, steps=current.steps + 1)

    return step


def _with_peaks(
    current: StepState, places: Vector, states: Array, rows: Array, scale: Vector
) -> StepState:
    if not rows.size:
        return current
    heights, scaled = jnp.max(rows, axis=0), jnp.max(rows / scale, axis=1)
    top = jnp.argmax(scaled)
    here = joined(scaled[top], places[top], states[top])
    return current._replace(
        worst=jnp.where(here[0] > current.worst[0], here, current.worst),
        heights=jnp.maximum(current.heights, heights),
        places=jnp.where(
            heights > current.heights, places[jnp.argmax(rows, axis=0)], current.places
        ),
    )
