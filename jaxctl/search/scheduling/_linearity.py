"""Whether a MILP can hold a model exactly.

That needs every function to be affine in the state, the continuous controls and the free values. It
may depend on time and on the mode in any way. So may its slope by a bounded control, since the
product of that with a binary is exact. This is tested on random chords of every length.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector, by_precision, joined
from ...compiling._stage import ONCE, kernel, outside_precompilation
from ...model._dynamic import DynamicModel
from ...model._equations import Instant
from ...model.features.limits._modes import Modes

_CHORDS = 1024
# A chord is tested at this share of its length, which no symmetry singles out.
_SHARE = (3 - 5**0.5) / 2
# An unbounded variable ranges over these powers of ten.
_DECADES = (-3, 6)


def is_linear(model: DynamicModel, modes: Modes) -> bool:
    switched = modes.fixed_controls(model.control_count)
    if not (model.has_fixed_times and all(each.is_linear(switched) for each in model.limits)):
        return False
    # The points only probe the model, so they need not follow the solve's seed.
    draws, count = np.random.default_rng(0), model.state_count
    none = np.full(count, np.inf)
    states = [side[:count] for side in model.regimes[0].state_bounds or (-none, none)]
    # A linearisation's own steps may leave the state's bounds, so half of the chords do.
    is_inside = np.arange(_CHORDS)[:, None] % 2 == 0
    x = np.where(is_inside, _ends(draws, *states), _ends(draws, -none, none))
    none = np.full(model.integral_count, np.inf)
    others = (model.control_bounds, model.free_bounds, (-none, none))
    ends = (x, *(_ends(draws, *each) for each in others))
    shares = (np.arange(_CHORDS) + draws.random(_CHORDS)) / _CHORDS
    picks = modes.values(model.control_count)[draws.integers(len(modes.table), size=(2, _CHORDS))]
    with outside_precompilation():
        return bool(_is_affine(model, modes, shares, picks, ends))


def _ends(draws: np.random.Generator, lower: Any, upper: Any) -> Float[np.ndarray, "2 chords size"]:
    shape, anchor = (2, _CHORDS, len(lower)), np.clip(0.0, lower, upper)
    reach = 10 ** draws.uniform(*_DECADES, shape[1:])
    least = np.where(np.isfinite(lower), lower, anchor - reach)
    most = np.where(np.isfinite(upper), upper, anchor + reach)
    return least + draws.random(shape) * (most - least)


@kernel(ONCE)
def _is_affine(
    model: DynamicModel, modes: Modes, shares: Vector, picks: Array, ends: tuple[Array, ...]
) -> Bool[Array, ""]:
    switched = modes.fixed_controls(model.control_count)
    is_bounded = jnp.isfinite(model.control_bounds[1] - model.control_bounds[0])

    def outputs(share: Array, mode: Vector, point: tuple[Vector, ...]) -> Vector:
        x, u, free, integrals = point
        segment = model.segments_at(share) if len(model.segments) > 1 else None
        t = model.start_time + model.elapsed(share, free)
        now = Instant(segment, t, x, jnp.where(switched, mode, u), free)
        at_junction = model.through_junction(now) if model.has_junctions else ()
        at_ends = (*model.finish(x, integrals, free), model.initial_state(free))
        return joined(*model.rates(now), model.path(now), *at_junction, *at_ends)

    def on_chord(share: Array, picks: Array, ends: tuple[Array, ...]) -> Array:
        def combined(weights: Callable[[int], Any]) -> tuple[Vector, ...]:
            return tuple(a + weights(i) * (b - a) for i, (a, b) in enumerate(ends))

        first, last, inner = (combined(lambda _, at=at: at) for at in (0.0, 1.0, _SHARE))
        aside = combined(lambda place: ~is_bounded if place == 1 else 1.0)
        points = jax.tree.map(
            lambda *each: jnp.stack(each), first, last, inner, aside, first, aside
        )
        return jax.vmap(outputs, (None, 0, 0))(share, picks[np.array([0, 0, 0, 0, 1, 1])], points)

    values = jax.vmap(on_chord, (0, 1, 1), 1)(shares, picks, ends)
    first, last, inner, aside, other_first, other_aside = values
    bend, twist = first + _SHARE * (last - first) - inner, aside - first - other_aside + other_first
    rounding = by_precision(1e-10, 1e-5) * jnp.sum(jnp.abs(values), axis=0)
    return jnp.all(jnp.abs(bend) + jnp.abs(twist) <= rounding)
