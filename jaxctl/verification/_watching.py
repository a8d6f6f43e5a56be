"""Bound the model's functions within a trial step, where its samples and error estimate are blind.

Interval bounds say how far the rates may stray between samples, and give each path constraint `g` a
ceiling over the step. The peak of `g` is resolved once

    ceiling <= (1 + share) * max(0, highest sample of g so far) + multiple * noise.

Moore, "Interval Analysis", 1966.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import Vector, by_precision, finite_or, joined, take
from ..model._dynamic import DynamicModel
from ..model._equations import Instant
from ..tracing.bounds._intervals import SAMPLES, hull
from ..transcription._scales import Scales

Rows = Float[Array, "samples rows"]

# The peak of a path constraint is resolved to this multiple of its rounding noise.
_PEAK_NOISE = 1e3
# A peak that is higher than that is resolved to this smaller multiple.
_HIGH_PEAK_NOISE = 4.0
# Either may be missed by this share of the peak's height too.
_PEAK_SHARE = 1e-4


class Watch(NamedTuple):
    """What the bounds show of one step. `rows` are the path constraints at the samples.

    `rates` and `residuals` bound the scaled deviation, between samples, of the rates and of the
    algebraic residuals.
    """

    rates: Vector
    residuals: Vector
    rows: Rows
    are_peaks_known: Bool[Array, ""]
    flips: Bool[Array, ""]  # whether a switch has another mode at the end


def watch(
    model: DynamicModel,
    instant: Callable[[Any, Vector], Instant],
    places: Float[Array, " samples"],
    states: Float[Array, "samples states"],
    steady: Float[Array, "samples states"],
    sizes: Scales,
    heights: Vector,
) -> Watch:
    """`steady` is `states` without their noise, and `heights` are the path's peaks so far."""
    points = jax.vmap(instant)(places, states)
    unseen = jax.vmap(lambda *at: model.unseen(instant(*at)), axis_name=SAMPLES)(places, steady)
    rates, residuals = jnp.max(unseen.rates, axis=0), jnp.max(unseen.residuals, axis=0)
    rates /= joined(sizes.state, sizes.integral)[: rates.size]
    if residuals.size:
        residuals /= finite_or(model.algebraic_terms(take(points, 0)), jnp.inf)
    rows, are_known = jnp.zeros((places.size, 0)), jnp.ones((), bool)
    if sizes.path.size:
        rows, noise = _path_with_noise(model, points, sizes)
        known = jnp.maximum(jnp.maximum(heights, jnp.max(rows, axis=0)), 0.0)
        slack = jnp.where(known > _PEAK_NOISE * noise, _HIGH_PEAK_NOISE, _PEAK_NOISE) * noise
        ceiling = hull(jnp.where(unseen.heights > -jnp.inf, unseen.heights, rows))[1]
        are_known = ~jnp.any(ceiling > (1 + _PEAK_SHARE) * known + slack)
    flips = jnp.zeros((), bool)
    if model.switch_count("watched"):
        ends = take(points, slice(None, None, places.size - 1))
        before, after = jax.vmap(lambda now: model.modes("watched", now))(ends)
        flips = jnp.any(jnp.abs(after - before) > 0)
    return Watch(rates, finite_or(residuals, jnp.inf), rows, are_known, flips)


def _path_with_noise(model: DynamicModel, points: Instant, sizes: Scales) -> tuple[Rows, Vector]:
    """A row's noise is how much it changes between the start and a point within rounding of it."""
    jitter = by_precision(1e-11, 1e-6) * np.cos(np.arange(model.state_count + model.control_count))
    x, u = jnp.split(jitter * joined(sizes.state, sizes.control), [model.state_count])
    first = take(points, 0)
    beside = first._replace(x=first.x + jnp.pad(x, (0, first.x.size - x.size)), u=first.u + u)
    points = jax.tree.map(lambda some, one: jnp.concatenate([some, one[None]]), points, beside)
    rows = jax.vmap(model.path)(points)
    rounding = 16 * jnp.finfo(float).eps * jnp.max(jnp.abs(rows), axis=0)
    return rows[:-1], finite_or(jnp.abs(rows[-1] - rows[0]) + rounding, 0.0)
