"""Make path constraints hold between the points where the search samples them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..dynamics._flow import Flow
from ..problems._models import PeriodicModel
from ..transcription._scales import Scales
from ._verify import Report, allowance

Margins = Float[Array, "intervals samples+1 rows"]

_ROOT_CLEARANCE = 1e-3


def first_margins(flow: Flow, intervals: int, typical: Scales) -> Margins:
    """None, unless multipliers are bounded: they depend on slopes, which a root loses at zero."""
    model, margins = flow.model, jnp.zeros((intervals, flow.samples + 1, typical.path.size))
    if not isinstance(model, PeriodicModel) or model.max_multiplier is None:
        return margins
    stated = len(model.path_labels)
    return margins.at[..., stated:].set(_ROOT_CLEARANCE * typical.path[stated:])


def backed_off(margins: Margins, report: Report) -> tuple[Margins, Bool[Array, ""]]:
    """Margins that push down the samples on both sides of each peak that is too high."""
    height, position, sampled = report.peaks
    allowed, last = allowance(report.sizes.path), margins.shape[1] - 1
    too_high = height > allowed / 10
    # A knot is a sample of two intervals, and the first and last may be pinned by the problem.
    place, index = (position * last)[:, None], jnp.arange(last + 1)[:, None]
    beside = too_high[:, None] & (jnp.abs(index - place) < 1)
    real = jnp.isfinite(height)[:, None]
    is_first = jnp.cumsum(real, axis=0) == 1
    is_last = real & (jnp.cumsum(real[::-1], axis=0)[::-1] == 1)
    pinned = ((is_first & (index == 0)) | (is_last & (index == last))) & (
        sampled > -height[:, None]
    )
    # Beside a pinned end the peak goes only once the slope there does, which takes a longer push.
    from_end = jnp.where(
        jnp.any(pinned & beside, axis=1, keepdims=True), jnp.minimum(place, last - place), 2.0
    )
    push = (height + allowed / 20)[:, None] * 2 / jnp.maximum(from_end, 1 / 16)
    wanted = jnp.where(beside & ~pinned, jnp.maximum(margins, push - sampled), margins)
    return wanted, jnp.any(height > allowed / 2)
