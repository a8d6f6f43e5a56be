"""Single shooting over sequences of modes, which keep to the least dwells by construction.

Genes in [0, 1] give the modes m_0, ..., m_K and the requested switching times r_1 <= ... <= r_K.
Switch k waits from r_k until the least dwells allow it, and goes unused if that is too late. Some
starts round the relaxed optimum by a variant of sum-up rounding. See Sager, Bock and Diehl, "The
integer approximation error in mixed-integer optimal control", 2012.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._arrays import Vector, joined
from ...compiling._stage import ONCE, algebra
from ...controls._classes import PiecewiseConstant, Values
from ...controls._signal import Signal
from ...integration._flow import Flow
from ...model._interval import ControlInterval
from ...model._model import Evaluation, FreeValues
from ...model._timeline import Grid
from ...model.features.limits._limit import counted
from ...model.features.limits._means import Means
from ...model.features.limits._modes import Modes
from ...model.features.limits._rules import changes_between
from .._program import Point
from .._trajectory import Trajectory, on_grid_time
from ._program import SingleShooting

# A time's gene reaches this far past the horizon, so that a switch can easily go unused.
_OVERRUN = 1.1
# The relaxed control is rounded at this many times for each switch allowed.
_SAMPLES_PER_SWITCH = 8
# It is sampled as if at least this many switches were allowed.
_LEAST_SAMPLED = 32
# A rounding lets a mode fall behind its share by at most this share of the horizon.
_MOST_LAG = 0.3
# A lone start is the best of so many roundings of the relaxed optimum.
_ROUNDINGS = 16
# Knots this near each other count as one.
_SAME_PLACE = 1e-9


class ModeSearch(SingleShooting):
    """`z` is a point of `plain`, then a gene for each dwell's mode and one for each switch's time.

    Switches fall on the knots of `plain` if it `snaps`, and else add knots of their own. `blend`
    is the relaxed optimum's control and free values, from which half of the samples are rounded.
    """

    plain: SingleShooting
    blend: tuple[Signal, FreeValues] | None
    switches: int = eqx.field(static=True)
    snaps: bool = eqx.field(static=True)

    @property
    def modes(self) -> Modes:
        modes = self.model.find(Modes)
        assert modes is not None
        return modes

    @property
    def spare_knots(self) -> int:
        return self.switches

    def grid_for(self, grid: Grid, trajectory: Trajectory) -> Grid:
        """`grid` with a knot on each of the trajectory's switches."""
        whole = self.modes.whole_values(trajectory.grid, trajectory.values)
        changes = jnp.any(jnp.diff(whole, axis=0) != 0, axis=1)
        switches = jnp.sort(jnp.where(changes, trajectory.grid[1:-1], 1.0))[: self.switches]
        gaps, pins = jnp.abs(grid[:, None] - switches), self.model.is_pinned(grid, trajectory.free)
        is_taken = jnp.any((gaps < _SAME_PLACE) & pins[:, None], axis=0)
        is_taken |= jnp.diff(switches, prepend=-1.0) < _SAME_PLACE
        room = 0.3 * jnp.diff(grid, append=1.0)
        is_displaced = ~pins & (jnp.min(gaps, axis=1, initial=1.0) < room)
        knots = joined(jnp.where(is_displaced, 1.0, grid), jnp.where(is_taken, 1.0, switches))
        return jnp.sort(knots)[: len(grid)]

    def seeds(self) -> Float[Array, "count variables"] | None:
        """Rounded starts. Newton steps cannot create a switch, and the box's middle has none."""
        return None if self.blend is None else self.sample(jax.random.key(0), 2 * _ROUNDINGS)[::2]

    @property
    def metric(self) -> Point:
        return jnp.append(self.plain.metric, jnp.ones(2 * self.switches + 1))

    def decode(self, z: Point) -> tuple[Grid, Values, FreeValues]:
        model, count = self.model, self.model.control_count
        grid, values, free = self.plain.decode(z[: self.plain.size])
        modes, times = self._sequence(z[self.plain.size :], grid, free)
        places = on_grid_time(model, model.start_time + times, free)
        knots = grid if self.snaps else jnp.sort(joined(grid, places))
        middles = (knots[:-1] + knots[1:]) / 2
        values = values[jnp.sum(middles[:, None] >= grid[1:-1], axis=1)]
        whole = jnp.asarray(self.modes.values(count))[modes[jnp.sum(middles[:, None] >= places, 1)]]
        return knots, jnp.where(self.modes.fixed_controls(count), whole, values), free

    def encode(self, grid: Grid, values: Values, free: FreeValues) -> Point:
        def at(places: Vector) -> Values:
            return jnp.asarray(values)[jnp.sum(places[:, None] >= grid[1:-1], axis=1)]

        model, plain, count = self.model, self.plain, self.model.control_count
        times = model.start_time + model.horizon(free) * self._samples
        misses = at(on_grid_time(model, times, free))[:, None] - self.modes.values(count)
        nearest = jnp.argmin(
            jnp.sum(jnp.abs(misses) * self.modes.fixed_controls(count), axis=2), axis=1
        )
        own = plain.encode(plain.grid, at(plain.control.positions(plain.grid)), free)
        return joined(own, self._genes(nearest))

    def project(self, z: Point) -> Point:
        size = self.plain.size
        return joined(self.plain.project(z[:size]), jnp.clip(z[size:], 0.0, 1.0))

    def reconstruct(self, z: Point, key: PRNGKeyArray) -> Point:
        return self.project(z)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count variables"]:
        keys, plain, controls = jax.random.split(key), self.plain, self.model.control_count
        genes = jax.random.uniform(keys[1], (count, 2 * self.switches + 1))
        drawn = jnp.hstack([plain.sample(keys[0], count), genes])
        if self.blend is None:
            return drawn
        signal, free = self.blend
        span, grid = signal.knots[-1] - signal.knots[0], plain.grid
        weights = self.modes.weights(signal._flat(signal.knots[0] + span * self._samples), controls)
        shares = self.model.elapsed(plain.control.positions(grid), free) / self.model.horizon(free)
        own = plain.encode(grid, signal._flat(signal.knots[0] + span * shares)[:, :controls], free)
        least = 1 / len(weights)
        lags = least * (_MOST_LAG / least) ** ((np.arange(count) + genes[:, 0]) / count)
        leads = genes[::-1, 0]
        rounded = jax.vmap(lambda *each: joined(own, self._genes(_rounded(weights, *each))))
        seeds = jnp.clip(rounded(lags, leads), self.lower, self.upper)
        is_seed = (np.arange(count)[:, None] % 2 == 0) & jnp.all(jnp.isfinite(seeds))
        return jnp.where(is_seed, seeds, drawn)

    def _outputs(
        self, flow: Flow, start: Vector, intervals: ControlInterval, free: FreeValues
    ) -> Any:
        """What neither the genes nor a projection can keep to is a constraint."""
        (objectives, eq, ineq), states = super()._outputs(flow, start, intervals, free)
        horizon, rules = self.model.horizon(free), self.modes.rules
        if (means := self.model.find(Means)) is not None:
            used = jax.vmap(lambda each: means.used(each, flow.quadrature(each)))(intervals)
            exact, capped, _ = means.rows(jnp.sum(used, axis=0) / horizon)
            eq, ineq = joined(eq, exact), joined(ineq, capped)
        if rules.stated:
            sequence = (self.modes.sequence(intervals), counted(intervals.width))
            count, *times = rules.excesses(*sequence, intervals.start - intervals.start[0], horizon)
            worst = jnp.max(joined(count, joined(*times) / horizon - _SAME_PLACE, -1.0))
            ineq = jnp.append(ineq, worst)
        return Evaluation(objectives, eq, ineq), states

    @property
    def _samples(self) -> np.ndarray:
        count = _SAMPLES_PER_SWITCH * max(self.switches, _LEAST_SAMPLED)
        return (np.arange(count) + 0.5) / count

    def _sequence(self, genes: Vector, grid: Grid, free: FreeValues) -> tuple[Array, Vector]:
        """Each dwell's mode and end. A switch waits for the least dwells, or else goes unused."""
        model, rules, table = self.model, self.modes.rules, jnp.array(self.modes.table, float)
        horizon, knots = model.horizon(free), jnp.asarray(model.elapsed(grid, free))
        picks, requested = jnp.split(genes, [self.switches + 1])
        count, slack = len(table), 1e-12 * horizon

        def following(last: tuple[Array, ...], gene: tuple[Array, Array]) -> tuple[Any, Any]:
            mode, since, ready = last
            other = jnp.clip((gene[0] * (count - 1)).astype(int), 0, max(count - 2, 0))
            other += other >= mode
            changes = changes_between(table[mode], table[other])
            time = jnp.max(joined(gene[1], since, jnp.where(changes, ready, 0.0)))
            if self.snaps:
                time = jnp.min(jnp.where(knots >= time - slack, knots, horizon))
            is_used = (time <= horizon - rules.min_dwell + slack) & (time < horizon) & (count > 1)
            entry = (jnp.where(is_used, other, mode), jnp.where(is_used, time, horizon))
            return (*entry, jnp.where(changes, time + rules.least(table[other]), ready)), entry

        first = jnp.clip((picks[0] * count).astype(int), 0, count - 1)
        before = rules.preceding(table[first][None], jnp.ones(1, bool))[0]
        ages = jnp.where(changes_between(before, table[first]), 0.0, rules.past.for_least)
        begin = (first, 0 * horizon, jnp.maximum(rules.least(table[first]) - ages, 0.0))
        requested = _OVERRUN * horizon * jnp.sort(requested)
        modes, times = jax.lax.scan(following, begin, (picks[1:], requested))[1]
        modes = jnp.append(first, modes)
        if rules.wraps and 0 < self.switches == rules.max_switches:
            # The way back to the first mode would be one switch too many.
            modes = modes.at[-1].set(jnp.where(modes[-1] == first, first, modes[-2]))
        return modes, times

    def _genes(self, modes: Int[Array, " samples"]) -> Vector:
        """The genes that give these modes at the samples."""
        count, size = len(self.modes.table), modes.size
        changes = jnp.flatnonzero(jnp.diff(modes), size=self.switches, fill_value=size)
        before, after = (modes[jnp.minimum(changes + side, size - 1)] for side in (0, 1))
        others = (after - (after > before) + 0.5) / max(count - 1, 1)
        times = jnp.where(changes < size, (changes + 0.999) / size / _OVERRUN, 1.0)
        return joined((modes[0] + 0.5) / count, jnp.minimum(others, 1.0), times)


def _rounded(weights: Float[Array, "samples modes"], lag: Array, lead: Array) -> Array:
    """Sum-up rounding that switches only once a mode is `lag` behind its share of the time.

    That delays each switch, so the shares are read ahead by `lead` times the lag.
    """
    size, count = weights.shape
    ahead = jnp.minimum(np.arange(size) + (lead * lag * size).astype(int), size - 1)

    def step(now: tuple[Array, Vector], due: Vector) -> tuple[Any, Array]:
        mode, used = now
        owed = due - used
        mode = jnp.where(jnp.max(owed) - owed[mode] > lag, jnp.argmax(owed), mode)
        return (mode, used + (np.arange(count) == mode) / size), mode

    dues = (jnp.cumsum(weights, axis=0) / size)[ahead]
    return jax.lax.scan(step, (jnp.argmax(dues[0]), jnp.zeros(count)), dues)[1]


@algebra(ONCE)
def mode_search(plain: SingleShooting, blend: Any, switches: int, snaps: bool) -> ModeSearch:
    """The search with up to so many `switches`, on the scales and steps of the `plain` one."""
    intervals, genes = plain.control.intervals + switches * (not snaps), 2 * switches + 1
    parts, stated, sizes = plain.flow.parts + 1, plain.sizes.finish.inequalities, plain.sizes
    path = jnp.tile(sizes.path * math.sqrt(intervals * parts), intervals * parts)
    stability = plain.scales.inequalities[stated.size + plain.margins.size :]
    model, exact, capped = plain.model, jnp.zeros(0), jnp.zeros(0)
    modes = model.find(Modes)
    assert modes is not None
    if (means := model.find(Means)) is not None:
        exact, capped, _ = means.by_kind(means.powers(sizes.control))
        # Projection may not change the switched controls, which their genes decide.
        kept = tuple(each for each in means.resources if each.index not in modes.columns)
        model = model.with_limit(Means, Means(kept) if kept else None)
    fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
    fields |= {
        "control": PiecewiseConstant(intervals),
        "margins": jnp.zeros((intervals, parts, sizes.path.size)),
        "lower": joined(plain.lower, np.zeros(genes)),
        "upper": joined(plain.upper, np.ones(genes)),
        "scales": Evaluation(
            plain.scales.objectives,
            joined(plain.scales.equalities, exact),
            joined(stated, path, stability, capped, np.ones(int(bool(modes.rules.stated)))),
        ),
    }
    return ModeSearch(
        **fields,
        plain=dataclasses.replace(plain, flow=plain.flow.with_model(model)),
        blend=blend,
        switches=switches,
        snaps=snaps,
    )
