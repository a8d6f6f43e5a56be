"""Basin hopping: restart the local method from rearrangements of the best control so far.

The local optima of a control problem differ in where and how often the control switches. So the
moves here rearrange time, which a search that changes one value at a time almost never does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import by_precision, positive_or, select, take
from ..controls._classes import Control
from ..dynamics._flow import Flow
from ..methods._hybrid import Ranks
from ..problems._models import DynamicModel
from ..transcription._design import Design

_TILE, _RETUNE, _SLIDE, _COPY, _SPLICE, _SATURATE, _NUDGE, _REDRAW = range(8)
_MOVES = (_TILE, _RETUNE, _NUDGE, _SLIDE, _COPY, _SPLICE, _NUDGE, _SATURATE, _SLIDE, _REDRAW)
# Moves work on whole stages; a finer control is treated as having this many.
_MOST_STAGES = 40
_SAMPLES = 120
_PATIENCE = 3
# A round that takes more operations than this, about a second's worth, needs a reason.
_COSTLY = 4e7


class Hunt(NamedTuple):
    """The rounds made and allowed, how many in a row were in vain, and what a start takes."""

    rounds: Int[Array, ""]
    most_rounds: Int[Array, ""]
    misses: Float[Array, ""]
    usual_work: Float[Array, ""]

    def after(
        self, ranks: Ranks, best: Ranks, scale: Float[Array, ""], flow: Flow
    ) -> tuple["Hunt", Bool[Array, ""]]:
        """The hunt after a round that gave `ranks`, and whether it goes on.

        `best` is the best before that round, and `scale` is the cost's.
        """
        margin = by_precision(1e-5, 1e-3) * scale
        least = jnp.min(ranks.violation)
        lowest = jnp.min(jnp.where(ranks.violation == least, ranks.cost, jnp.inf))
        cheaper = (least <= best.violation) & (least < 1e-20) & (lowest < best.cost - margin)
        is_first = self.rounds == 0
        gained = is_first | cheaper | (least < best.violation / 2)
        target = jnp.where(gained, lowest, best.cost)
        tied = (ranks.violation == 0) & (ranks.cost < target + 10 * margin)
        agreeing = jnp.mean(tied, dtype=float)
        # A basin that draws many starts is wide. But so is a periodic problem's steady state, and
        # its bang-bang patterns have near-ties, so there hopping goes on while it is cheap.
        costly = jnp.sum(ranks.work) * _step_price(flow) > _COSTLY
        settled = (agreeing >= 0.25) & (costly | (not flow.model.is_periodic))
        settled &= is_first | ~gained  # a new best has neighbours of its own
        # Where few starts find their way back, the landscape is rugged, and a miss says little.
        miss = jnp.where(costly, 2.0, jnp.where(agreeing < 0.25, 0.5, 1.0))
        misses = jnp.where(gained, 0.0, self.misses + miss) + (agreeing >= 0.75)
        again = ~settled & (misses < _PATIENCE) & (self.rounds < self.most_rounds)
        usual = jnp.nanmedian(jnp.where(ranks.violation == least, ranks.work, jnp.nan))
        usual = jnp.maximum(self.usual_work, usual)
        following = Hunt(self.rounds + 1, self.most_rounds, misses, usual)
        return following, again & jnp.isfinite(least)


def _step_price(flow: Flow) -> int:
    """Roughly the operations in one step of a Hessian."""
    model = flow.model
    inputs = model.state_count + model.control_count + model.free_count
    return inputs**2 * len(model.dynamics.graph.operations) * (8 if flow.stepper.is_implicit else 1)


def neighbours(
    model: DynamicModel, control: Control, best: Design, pool: Design, key: PRNGKeyArray
) -> Design:
    """As many variations on `best` as there are designs in `pool`, on the pool's grid."""
    count, grid = len(pool.grid), pool.grid[0]
    stages = jnp.clip(jnp.sum(jnp.diff(grid) > 0), 2, _MOST_STAGES)
    lower, upper = map(jnp.asarray, model.control_bounds)
    signal, horizon = best.control_signal(model, control), model.horizon(best.free)
    course = signal(horizon * (jnp.arange(_SAMPLES) + 0.5) / _SAMPLES)
    course = course / positive_or(jnp.ptp(course, axis=0), 1.0)
    cycles, jumps = _strongest_harmonic(course), jnp.cumsum((course - jnp.roll(course, 1, 0)) ** 2)

    def neighbour(move: Array, draws: Array, each: Array, for_free: Array) -> Design:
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
            return horizon * (jnp.where(move <= _RETUNE, tiled, shifted) / stages % 1)

        times = control.positions(grid) * (1 - 1e-6)
        samples = jnp.where(chosen, signal(source(times)), signal(horizon * times))
        turn = whole(draws[3], stages) / stages * model.is_periodic
        foreign = other.control_signal(model, control)
        spliced = foreign(foreign.knots[-1] * ((times + turn) % 1))
        bound = jnp.where(each < 0.5, lower, upper)
        patch = jnp.where((move == _SATURATE) & jnp.isfinite(bound), bound, spliced)
        patched = (move == _SPLICE) | (move == _SATURATE)
        samples = jnp.where(patched & inside(times)[:, None] & chosen, patch, samples)

        # A cycle's states move with its control. A trajectory's must still start from x0.
        moved = jnp.where(
            model.is_periodic & (move != _SLIDE) & (move != _NUDGE), source(grid), horizon * grid
        )
        least, most = model.free_bounds
        drawn = least + (most - least) * jnp.clip(1.4 * for_free - 0.2, 0, 1)
        free = jnp.where(jnp.isfinite(drawn), drawn, other.free)
        free = jnp.where(move == _REDRAW, free, best.free)
        states = jnp.asarray(best.state_signal(model)(moved))
        return Design(grid, control.from_samples(samples), free, states)

    moves = jnp.array(_MOVES if model.free_count else (*_MOVES[:-1], _COPY))
    draws = jax.random.uniform(key, (count + 1, 8 + lower.size + model.free_count))
    turns = jnp.arange(count) + (draws[0, 0] * len(moves)).astype(int)
    parts = jnp.split(draws[1:], [8, 8 + lower.size], axis=1)
    return jax.vmap(neighbour)(moves[turns % len(moves)], *parts)


def _strongest_harmonic(samples: Float[Array, "times controls"]) -> Int[Array, ""]:
    samples = samples / positive_or(jnp.std(samples, axis=0), 1.0)
    harmonics = jnp.arange(1, _MOST_STAGES // 2 + 1)
    angles = 2 * jnp.pi * harmonics[:, None] * jnp.arange(len(samples)) / len(samples)
    power = (jnp.cos(angles) @ samples) ** 2 + (jnp.sin(angles) @ samples) ** 2
    return harmonics[jnp.argmax(jnp.sum(power, axis=1))]
