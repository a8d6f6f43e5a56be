"""Moves for basin hopping: rearrangements of the best control so far.

The local optima of a control problem differ in where and how often the control switches. So the
moves here rearrange time, which a search that changes one value at a time almost never does.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._arrays import positive_or, select, take
from ...compiling._stage import ONCE, algebra
from ...controls._classes import Control
from ...model._dynamic import DynamicModel
from ...transcription._trajectory import Trajectory

_TILE, _RETUNE, _SLIDE, _COPY, _SPLICE, _SATURATE, _NUDGE, _REDRAW = range(8)
_MOVES = (_TILE, _RETUNE, _NUDGE, _SLIDE, _COPY, _SPLICE, _NUDGE, _SATURATE, _SLIDE, _REDRAW)
# Moves work on whole stages; a finer control is treated as having this many.
_MOST_STAGES = 40
_SAMPLES = 120


@algebra(ONCE)
def neighbours(
    model: DynamicModel,
    control: Control,
    best: Trajectory,
    pool: Trajectory,
    key: PRNGKeyArray,
    turn: Array,
) -> Trajectory:
    """As many variations on `best` as there are starts in `pool`, on the pool's grid."""
    count, grid = len(pool.grid), pool.grid[0]
    if not model.control_count:
        return _redrawn(model, best, pool, jax.random.fold_in(key, turn))
    stages = jnp.clip(jnp.sum(jnp.diff(grid) > 0), 2, _MOST_STAGES)
    lower, upper = map(jnp.asarray, model.control_bounds)
    signal, key = best.control_on_grid(model, control), jax.random.fold_in(key, turn)
    course = signal((jnp.arange(_SAMPLES) + 0.5) / _SAMPLES)
    course = course / positive_or(jnp.ptp(course, axis=0), 1.0)
    cycles, jumps = _strongest_harmonic(course), jnp.cumsum((course - jnp.roll(course, 1, 0)) ** 2)

    def neighbour(move: Array, draws: Array, each: Array, for_free: Array) -> Trajectory:
        def whole(draw: Array, end: Array | int) -> Array:
            return jnp.floor(draw * end)

        start, other = whole(draws[0], stages), take(pool, whole(draws[1], count).astype(int))
        # The length of the stretch that is repeated or changed, in stages.
        short = jnp.round(2 * (stages / 2.2) ** draws[2])
        length = jnp.select(
            [move == _TILE, move == _RETUNE, move == _SATURATE, move == _COPY],
            [short, stages / cycles, jnp.ceil(short / 3), 1 + whole(draws[2], stages // 2)],
            2 + whole(draws[2], stages - 1),
        )
        offset = jnp.where(draws[3] < 0.5, -1, 1) * (1 + (draws[4] < 0.3))
        retuned = jnp.where((cycles + offset < 1) | (draws[5] < 0.2), 2 * cycles, cycles + offset)
        repeats = jnp.where(move == _TILE, jnp.round(stages / length), retuned)
        shift = jnp.where(move == _SLIDE, offset, (move == _COPY) * whole(draws[3], stages))
        only_one = (draws[5] < 0.5) & ((move == _SLIDE) | (move == _SATURATE))
        chosen = ~only_one | (jnp.arange(lower.size) == whole(draws[6], lower.size))

        # A nudge moves one switch of one control by a stage, and picks large jumps most often.
        sample, which = jnp.divmod(jnp.sum(jumps < draws[0] * jumps[-1]), lower.size)
        later = draws[3] < 0.5
        nudged = (jnp.round(sample / _SAMPLES * stages) - ~later, 1, jnp.where(later, -1, 1))
        start, length, shift = select(move == _NUDGE, nudged, (start, length, shift))
        chosen = jnp.where(move == _NUDGE, jnp.arange(lower.size) == which, chosen)

        def inside(times: Array) -> Array:
            return (times * stages - start) % stages < length

        def source(times: Array) -> Array:
            tiled = start + ((times + (draws[7] - 0.5) / stages) * repeats % 1) * length
            shifted = times * stages + shift * inside(times)
            return jnp.where(move <= _RETUNE, tiled, shifted) / stages % 1

        times = control.positions(grid) * (1 - 1e-6)
        samples = jnp.where(chosen, signal(source(times)), signal(times))
        turn = model.boundary.rotated(whole(draws[3], stages) / stages, 0.0)
        spliced = other.control_on_grid(model, control)((times + turn) % 1)
        bound = jnp.where(each < 0.5, lower, upper)
        patch = jnp.where((move == _SATURATE) & jnp.isfinite(bound), bound, spliced)
        patched = (move == _SPLICE) | (move == _SATURATE)
        samples = jnp.where(patched & inside(times)[:, None] & chosen, patch, samples)

        # A cycle's states move with its control. A trajectory's must still start from x0.
        moved = jnp.where((move != _SLIDE) & (move != _NUDGE), source(grid), grid)
        moved = model.boundary.rotated(moved, grid)
        free = jnp.where(move == _REDRAW, _drawn(model, for_free, other.free), best.free)
        states = jnp.asarray(best.states_at(model, moved))
        return Trajectory(grid, control.from_samples(samples), free, states)

    moves = jnp.array(_MOVES if model.free_count else (*_MOVES[:-1], _COPY))
    draws = jax.random.uniform(key, (count + 1, 8 + lower.size + model.free_count))
    turns = jnp.arange(count) + (draws[0, 0] * len(moves)).astype(int)
    parts = jnp.split(draws[1:], [8, 8 + lower.size], axis=1)
    return jax.vmap(neighbour)(moves[turns % len(moves)], *parts)


def _drawn(model: DynamicModel, draws: Float[Array, "*batch free"], others: Array) -> Array:
    """Free values within their ranges, and often on an end. `others` stand in for the unbounded."""
    least, most = model.free_bounds
    drawn = least + (most - least) * jnp.clip(1.4 * draws - 0.2, 0, 1)
    return jnp.where(jnp.isfinite(drawn), drawn, others)


def _redrawn(
    model: DynamicModel, best: Trajectory, pool: Trajectory, key: PRNGKeyArray
) -> Trajectory:
    """With no control to rearrange, each move draws one or more of the free values anew."""
    draws, picks = jax.random.uniform(key, (2, *pool.free.shape))
    is_drawn = picks <= jnp.maximum(jnp.min(picks, axis=1, keepdims=True), 0.3)
    return pool._replace(
        free=jnp.where(is_drawn, _drawn(model, draws, pool.free), best.free),
        states=jnp.broadcast_to(best.states_at(model, pool.grid[0]), pool.states.shape),
    )


def _strongest_harmonic(samples: Float[Array, "times controls"]) -> Int[Array, ""]:
    samples = samples / positive_or(jnp.std(samples, axis=0), 1.0)
    harmonics = jnp.arange(1, _MOST_STAGES // 2 + 1)
    angles = 2 * jnp.pi * harmonics[:, None] * jnp.arange(len(samples)) / len(samples)
    power = (jnp.cos(angles) @ samples) ** 2 + (jnp.sin(angles) @ samples) ** 2
    return harmonics[jnp.argmax(jnp.sum(power, axis=1))]
