"""Choosing the grid of a default control: where it switches, and where it needs more knots."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..controls._signal import Signal
from ..transcription._design import Design

FIRST_INTERVALS = 20
TRACED_INTERVALS = 40
# Grids are padded to one of these lengths, so that refining seldom compiles anything.
CAPACITIES = (64, 256)

# A step of this share of a control's scale between neighbouring intervals may be a switch.
_LEAST_JUMP = 0.15
_MOST_WIDTH_RATIO = 16

Errors = Float[np.ndarray, " intervals"]


def switch_reach(design: Design, scale: Float[Array, " controls"]) -> Float[Array, " knots"]:
    """How far each knot may move: a little, if it is the nearest to a switch, and else not."""
    widths = jnp.diff(design.grid)
    means = (design.values[::2] + design.values[1::2]) / (2 * scale)
    room = jnp.minimum(widths[:-1], widths[1:])
    jumps = jnp.pad(
        jnp.where(room[:, None] > 0, jnp.abs(jnp.diff(means, axis=0)), 0.0), ((1, 1), (0, 0))
    )
    is_peak = jumps[1:-1] > 0.99 * jnp.maximum(jumps[:-2], jumps[2:])
    moves = jnp.pad(jnp.any(is_peak & (jumps[1:-1] > _LEAST_JUMP), axis=1), 1)
    # Two moving knots share the interval between them.
    share = jnp.where(moves[:-1] & moves[1:], 0.45, 0.9) * widths
    return jnp.pad(jnp.where(moves[1:-1], jnp.minimum(share[:-1], share[1:]), 0.0), 1)


def active(grid: Any) -> Float[np.ndarray, " knots"]:
    return np.unique(np.asarray(grid))


def padded(grid: Float[np.ndarray, " knots"]) -> Float[np.ndarray, " capacity+1"]:
    capacity = next(size for size in CAPACITIES if size >= len(grid) - 1)
    return np.pad(grid, (0, capacity + 1 - len(grid)), mode="edge")


def worst_intervals(errors: Errors) -> np.ndarray:
    """Which intervals to halve: those with nearly all of the error, as far as there is room."""
    order = np.argsort(-errors, kind="stable")
    held = np.cumsum(errors[order]) / np.sum(errors)
    count = int(np.searchsorted(held, 0.98)) + 1
    for capacity in CAPACITIES:
        room = capacity - len(errors)
        if room > 0 and (held[min(count, room) - 1] >= 0.6 or capacity == CAPACITIES[-1]):
            return np.isin(np.arange(len(errors)), order[: min(count, room)])
    return np.zeros(len(errors), bool)


def halved(grid: Float[np.ndarray, " knots"], chosen: np.ndarray) -> Float[np.ndarray, " more"]:
    return np.sort(np.append(grid, ((grid[:-1] + grid[1:]) / 2)[chosen]))


def graded(
    finer: Float[np.ndarray, " more"], grid: Any, chosen: np.ndarray, control: Signal
) -> Float[np.ndarray, " more"]:
    """`finer`, with knots at growing distances into a far wider neighbour of a chosen interval.

    A boundary layer may reach just inside it, where halving would change nothing for many levels.
    """
    widths, ends = np.diff(grid), np.stack([grid[:-1], grid[1:]], axis=1)
    values = np.asarray(control(ends @ [[0.99, 0.01], [0.01, 0.99]] * float(control.knots[-1])))
    gaps = np.minimum(values - np.asarray(control.lower), np.asarray(control.upper) - values)
    saturated = np.all(gaps <= 1e-4 * np.abs(values).max(axis=(0, 1)), axis=(1, 2))
    extra = []
    for index, side in itertools.product(np.flatnonzero(chosen), (-1, 1)):
        beside = index + side
        if 0 <= beside < len(widths) and not saturated[beside]:
            distances = widths[index] * 4.0 ** np.arange(12)
            if widths[beside] > _MOST_WIDTH_RATIO * widths[index]:
                distances = distances[distances < widths[beside] / 4]
                extra.extend(ends[index, max(side, 0)] + side * distances)
    return np.union1d(finer, extra) if len(finer) + len(extra) <= CAPACITIES[-1] + 1 else finer


def changes(before: Signal, after: Signal, grid: Float[np.ndarray, " knots"], scale: Any) -> Errors:
    """The squared L2 distance between two controls on each interval, in time from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(4)
    times = grid[:-1, None] + np.diff(grid)[:, None] * (points + 1) / 2
    old, new = (np.asarray(signal(times * float(signal.knots[-1]))) for signal in (before, after))
    return np.diff(grid) * (np.sum(((new - old) / np.asarray(scale)) ** 2, axis=2) @ weights) / 2


def snapped(values: Any, bounds: Any, scale: Any) -> Any:
    """Put values that an interior method left just inside a bound on it."""
    values, near = np.array(values), 1e-6 * np.asarray(scale)
    for bound in map(np.asarray, bounds):
        values = np.where(np.abs(values - bound) < near, bound, values)
    return values


def simplified(signal: Signal, merge: bool) -> Signal:
    """The same function without its empty pieces and, if `merge`, its needless knots."""
    knots, coefficients = np.asarray(signal.knots), np.asarray(signal.coefficients)
    real = np.diff(knots) > 0
    if not real.any():
        return signal
    starts, coefficients = knots[:-1][real], coefficients[real]
    if merge:
        constant = np.all(coefficients[:, 1:] == 0, axis=(1, 2))
        repeats = constant[1:] & np.all(coefficients[1:] == coefficients[:-1], axis=(1, 2))
        starts, coefficients = (part[np.append(True, ~repeats)] for part in (starts, coefficients))
    knots, coefficients = jax.device_put((np.append(starts, knots[-1]), coefficients))
    return Signal(knots, coefficients, signal.lower, signal.upper, signal.is_periodic)


def repetitions(control: Signal, scale: Any) -> list[int]:
    """How many times a cycle may repeat itself within its period, the most first."""
    times = (np.arange(960) + 0.5) / 960 * float(control.knots[-1])
    spectrum = np.fft.rfft(np.asarray(control(times)) / np.asarray(scale), axis=0) / len(times)
    power = np.sum(np.abs(spectrum[1:]) ** 2, axis=1)
    if not power.sum() > 1e-8:  # steady
        return []
    # Stages seldom divide evenly among the repeats, so the strongest harmonic counts too.
    counts = {
        count for count in range(2, 65) if power[count - 1 :: count].sum() > 0.9 * power.sum()
    }
    return sorted((counts | {int(np.argmax(power)) + 1}) - {1}, reverse=True)
