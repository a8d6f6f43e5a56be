"""An accurate, adaptive integration that steps over nothing.

Error control alone can miss a narrow pulse or wall, since it leaves no trace on either side. So
each step also bounds the model's functions between its samples. It is cut short where they leave
room for something that would matter. Algebraic states are carried from step to step, and a step on
which they might leave their branch is cut short too.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Scalar, Vector, by_precision, finite_or, joined, largest, select
from .._support._tolerances import tolerances
from ..integration._flow import Flow
from ..integration._peaks import between_samples
from ..model._dynamic import DynamicModel
from ..model._equations import StateVector
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ..model._timeline import time_resolution
from ..model.features._algebraic import SHARES, algebraic_states, continued, is_undriven
from ..tracing.bounds import _intervals
from ..transcription._scales import Scales
from ._solvers import checking_solver
from ._watching import Watch, watch

_MOST_STEPS = 8192
# The next step aims at this strain on a branch. It is cut to no less than a quarter, so that one
# that is narrow enough to cross a jump is tried before the replay gives up.
_AIMED_STRAIN, _DEEPEST_CUT = 0.8, 0.25


class Replay(NamedTuple):
    """Samples include both ends of each interval. After a failure the state stays where it was.

    `heights` are the path constraints' highest values between neighbouring samples, and `places`
    are where across the interval those fall. `worst` is the position and the state at which the
    scaled constraints are highest in each interval. It and `states` end with any algebraic states.
    """

    positions: Float[Array, "intervals samples"]
    states: Float[Array, "intervals samples observed"]
    arrivals: Float[Array, "intervals states"]  # past each interval's link
    heights: Float[Array, "intervals samples-1 rows"]
    places: Float[Array, "intervals samples-1 rows"]
    worst: Float[Array, "intervals 1+observed"]
    integrals: Float[Array, " integrals"]
    monodromy: Float[Array, "columns states"]
    failed_at: Scalar  # NaN if all went well


class _Branch(NamedTuple):
    z: Vector
    # What rounding has dropped from `y`. Without it, steps too short to move the state would creep
    # on through time beside a fold.
    dropped: Vector


class _Walk(NamedTuple):
    position: Scalar
    y: Vector
    reach: Vector  # how large each has been, up to its scale: errors count against this
    extent: Vector  # the same, but small for one that starts at zero: what is unseen counts so
    size: Scalar
    was_cut: Bool[Array, ""]  # for what the last trial left unseen
    failed: Bool[Array, ""]
    worst: Vector  # the highest scaled constraint so far, with its position and state
    heights: Vector
    places: Vector
    steps: Int[Array, ""]
    branch: _Branch | None

    def observed(self, x: StateVector) -> Vector:
        """`x`, with any algebraic states that are carried."""
        return x if self.branch is None else joined(x, self.branch.z)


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
        (y, reaches, size, failed_at, z), (interval, start, guess) = carry, row
        y = jnp.where(is_piecewise & jnp.isnan(failed_at), joined(start / scale, y[count:]), y)
        positions, step = (
            flow.positions(interval, split),
            _stepping(flow, interval, free, sizes, columns),
        )

        def part(walk: _Walk, end: Scalar) -> tuple[_Walk, Any]:
            def unfinished(walk: _Walk) -> Bool[Array, ""]:
                return ~walk.failed & (walk.position < end) & (interval.width > 0)

            fresh = walk._replace(heights=lowest, steps=none)
            walk = jax.lax.while_loop(unfinished, lambda walk: step(walk, end), fresh)
            return walk, (walk.observed(walk.y[:count] * scale), walk.heights, walk.places)

        lowest, none = jnp.full(sizes.path.size, -jnp.inf, float), jnp.zeros((), int)
        worst, has_failed = joined(-jnp.inf, 0.0, y[:count] * scale), ~jnp.isnan(failed_at)
        (reach, extent), no = reaches, jnp.zeros((), bool)
        first = _Walk(
            jnp.zeros(()), y, reach, extent, size, no, has_failed, worst, lowest, lowest, none, None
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
        return (y, (last.reach, last.extent), last.size, failed_at, z), seen

    y = joined(starts[0] / scale, np.zeros(model.integral_count), np.eye(columns))
    # A state that starts small may be a seed, whose errors grow as it does.
    extent = jnp.clip(jnp.abs(y), by_precision(1e-6, 1.0), 1.0)
    reaches = jnp.where(y == 0, 1.0, extent), extent
    near = model.first_algebraic_guess() if near is None else near
    guesses = None if near is None else _new_guesses(model, intervals)
    first = (y, reaches, jnp.ones(()), jnp.full((), jnp.nan, float), near)
    (y, _, _, failed_at, _), seen = jax.lax.scan(cross, first, (intervals, starts, guesses))
    integrals, monodromy = y[sums] * sizes.integral, y[sums.stop :].reshape(columns, count)
    return Replay(*seen, integrals=integrals, monodromy=monodromy, failed_at=failed_at)


def _new_guesses(
    model: DynamicModel, intervals: ControlInterval
) -> Float[Array, "intervals algebraic"]:
    """The guess for each interval with which a phase starts that has its own, and elsewhere NaN."""
    segments = (
        np.zeros(len(intervals.start), int) if intervals.segment is None else intervals.segment
    )
    guesses = model.algebraic_guesses()
    own, earlier = guesses[segments], guesses[jnp.append(0, segments[:-1])]
    return jnp.where(jnp.any(own != earlier, axis=1, keepdims=True), own, jnp.nan)


def _on_branch(
    flow: Flow, interval: ControlInterval, free: FreeValues, walk: _Walk, z: Vector, guess: Vector
) -> _Walk:
    """The walk at the start of an interval, where the control, the state or the regime may jump."""
    z = jnp.where(walk.failed | jnp.isnan(guess), z, guess)
    root = algebraic_states(
        flow.model, flow.instant(interval, 0.0, joined(walk.worst[2:], z), free)
    )
    is_due, is_found = ~walk.failed & (interval.width > 0), jnp.all(jnp.isfinite(root))
    z = jax.lax.stop_gradient(jnp.where(is_due & is_found, root, z))
    return walk._replace(
        failed=walk.failed | is_due & ~is_found,
        worst=joined(walk.worst, z),
        branch=_Branch(z, jnp.zeros_like(walk.y)),
    )


def _stepping(
    flow: Flow, interval: ControlInterval, free: FreeValues, sizes: Scales, columns: int
) -> Any:
    """The function that makes one trial step across an interval, in scaled variables."""
    model, scale, count = flow.model, sizes.state, flow.model.state_count
    solver, limits, instant = (
        checking_solver(flow.stepper),
        tolerances(),
        flow.instants(interval, free),
    )
    order = solver.order(None) or 1
    tolerance = limits.stiff_step if flow.stepper.is_implicit else limits.step
    # A step this short may straddle a jump, and a state that needs a far shorter one has failed.
    near = time_resolution(interval.start, interval.start + interval.width) / (16 * interval.width)
    narrowest, shortest = jnp.maximum(by_precision(1e-11, 1e-6), near), by_precision(1e-15, 2e-7)
    longest = (
        1.0 if flow.stepper.longest_step is None else flow.stepper.longest_step / interval.width
    )

    def field(position: Any, y: Vector, walk: _Walk) -> Vector:
        def rates(x: StateVector) -> tuple[StateVector, Array]:
            of_state, of_integrals = model.rates(instant(position, walk.observed(x * scale)))
            return of_state / scale, of_integrals / sizes.integral

        if not columns:
            return interval.width * joined(*rates(y[:count]))
        along = jax.vmap(lambda way: jax.jvp(rates, (y[:count],), (way,)), out_axes=(None, 0))
        values, (moved, _) = along(y[y.size - count**2 :].reshape(count, count))
        return interval.width * joined(*values, moved)

    def advance(walk: _Walk, size: Scalar) -> tuple[Vector, Any, Any, Any]:
        """The next `y`, its error, the slopes at both ends, and what rounding drops from it."""
        s, branch = walk.position, walk.branch
        if branch is None:
            term = diffrax.ODETerm(lambda s, y, _: field(s, y, walk))
            return *solver.step(term, s, s + size, walk.y, None, None, False)[:3], None
        term = diffrax.ODETerm(lambda s, change, _: field(s, walk.y + change, walk))
        change, error, slopes, _, _ = solver.step(
            term, s, s + size, branch.dropped, None, None, False
        )
        y = walk.y + change
        return y, error, slopes, change - (y - walk.y)

    def watched(walk: _Walk, size: Scalar, y: Vector, slopes: Any) -> tuple[Watch, _Walk]:
        """What lies within a trial step, and the walk with the peaks that it has met there."""
        shares, ends = (
            np.array(_intervals.SHARES),
            [size * slopes[side] for side in ("first", "last")],
        )
        curve = between_samples((walk.y, y), ends, shares[:, None])[:, :count]
        # A state that moves by less than its error follows no curve.
        is_still = (
            largest(curve - walk.y[:count], 0) <= tolerance * (walk.reach + jnp.abs(y))[:count]
        )
        places, states, steady = (
            walk.position + size * shares,
            *(
                jax.vmap(walk.observed)(each * scale)
                for each in (curve, jnp.where(is_still, walk.y[:count], curve))
            ),
        )
        found = watch(model, instant, places, states, steady, sizes, walk.heights)
        return found, _with_peaks(walk, places, states, found.rows, sizes.path)

    def step(walk: _Walk, end: Scalar) -> _Walk:
        s, size = walk.position, jnp.minimum(walk.size, longest)
        is_last = size >= end - s
        size = jnp.where(is_last, end - s, size)
        y, error, slopes, dropped = advance(walk, size)
        error = largest(error / (walk.reach + jnp.abs(y))) / tolerance
        change = jnp.clip(0.9 * finite_or(error, jnp.inf) ** (-1 / order), 0.2, 10.0)
        found, seen = watched(walk, size, y, slopes)
        known = (walk.extent + jnp.abs(y))[: found.rates.size]
        doubt = size * largest(joined(interval.width * found.rates / known, found.residuals))
        is_clear = (doubt <= tolerance) & found.are_peaks_known
        # No step is short enough to bound 0 / 0, so the narrowest is left to error control.
        may_pass = found.flips | (error <= 1) & ((doubt <= limits.cost) | (doubt == jnp.inf))
        is_good = jnp.where(size <= narrowest, may_pass, (error <= 1) & is_clear)
        is_good &= jnp.isfinite(error) & jnp.all(found.rows < jnp.inf)
        # Halving closes in on what is unseen only if the half that passes is not doubled at once.
        most = jnp.where(is_good, jnp.where(walk.was_cut, 1.0, jnp.inf), 0.5)
        change = jnp.where(is_clear & ~is_good & (error > 1), change, jnp.minimum(change, most))
        change = jnp.where(is_good & ~is_clear, jnp.maximum(change, 1.0), change)
        if walk.branch is not None:
            shares, ends = np.array(SHARES), [size * slopes[side] for side in ("first", "last")]
            moves = between_samples((slopes["y0"], slopes["y1"]), ends, shares[:, None])
            states = jax.vmap(walk.observed)((walk.y + moves)[:, :count] * scale)
            points = jax.vmap(instant)(s + size * shares, states)
            z, strain, may_cross = continued(model, points)
            # At rest on an infinite slope, as in a drained tank, errors alone move the root.
            is_still = largest((moves / (walk.reach + jnp.abs(y)))[:, :count]) <= tolerance
            strain = jnp.where(may_cross & is_still & is_undriven(model, points), 0.0, strain)
            is_good &= (strain <= 1) | may_cross & (size <= narrowest)
            change = jnp.minimum(change, jnp.maximum(_AIMED_STRAIN / strain, _DEEPEST_CUT))
            change = jnp.where(is_good, jnp.maximum(change, 1.0), change)
            seen = seen._replace(branch=_Branch(z, dropped))
        reach, extent = (jnp.clip(jnp.abs(y), each, 1.0) for each in (walk.reach, walk.extent))
        position = jnp.where(is_last, end, s + size)
        moved = seen._replace(position=position, y=y, reach=reach, extent=extent)
        # A step that was cut to land on a sample says nothing against a longer one.
        size = jnp.maximum(size * change, jnp.where(is_good & is_last, walk.size, 0.0))
        failed = ~is_good & (size < shortest) | (walk.steps >= _MOST_STEPS)
        walk = select(is_good, moved, walk)._replace(was_cut=~is_good & ~is_clear)
        return walk._replace(size=jnp.minimum(size, 1.0), failed=failed, steps=walk.steps + 1)

    return step


def _with_peaks(walk: _Walk, places: Vector, states: Array, rows: Array, scale: Vector) -> _Walk:
    if not rows.size:
        return walk
    heights, scaled = jnp.max(rows, axis=0), jnp.max(rows / scale, axis=1)
    top = jnp.argmax(scaled)
    here = joined(scaled[top], places[top], states[top])
    return walk._replace(
        worst=jnp.where(here[0] > walk.worst[0], here, walk.worst),
        heights=jnp.maximum(walk.heights, heights),
        places=jnp.where(heights > walk.heights, places[jnp.argmax(rows, axis=0)], walk.places),
    )
