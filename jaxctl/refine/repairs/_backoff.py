"""Make path constraints hold between the points where the search samples them.

The search imposes g(t_j) + m_j <= 0 at its samples. Where the check finds a peak of g above zero
between two of them, the margins m_j on both sides grow by about its height. This tightening of the
right-hand side follows Fu, Faust, Chachuat and Mitsos, "Local optimization of dynamic programs with
guaranteed satisfaction of path constraints", 2015.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from ..._support._arrays import namespace
from ...model._regime import ROOT
from ...transcription._scales import Scales
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import Margins
from ...verification._inspection import Peaks
from .._thresholds import THRESHOLDS


def backed_off(margins: Margins, peaks: Peaks, kinds: Any) -> tuple[Margins, Bool[Array, ""]]:
    """Margins that lower the samples on both sides of each peak that is too high, and whether
    any peak needs that.
    """
    xp, (height, place, sampled, allowed) = namespace(margins, peaks), peaks
    # Past zero a root is NaN, so its peaks get no allowance.
    height = xp.where((kinds == ROOT) & (height > 0), height + allowed, height)
    is_high, is_real = height > THRESHOLDS.back_off_from * allowed, height > -np.inf
    flat = is_real.reshape(len(height) * height.shape[1], -1)
    is_first = (xp.cumsum(flat, axis=0) == 1).reshape(height.shape)
    is_last = (xp.cumsum(flat[::-1], axis=0)[::-1] == 1).reshape(height.shape)
    # The horizon's ends may be pinned by the problem. Beside one, a peak goes only once the slope
    # there does, which takes a larger margin on the other side.
    pinned = [is_first & (sampled[:, :-1] > -height), is_last & (sampled[:, 1:] > -height)]
    lever = xp.where(pinned[0], place, xp.where(pinned[1], 1 - place, 2.0))
    extra = (height + THRESHOLDS.aim_below * allowed) * 2 / xp.maximum(lever, 1 / 16)
    # A peak that has outlasted one margin grows back as the control adapts, so the next is larger.
    extra *= xp.where(xp.maximum(margins[:, :-1], margins[:, 1:]) > 0, 2, 1)
    # The search has held its own samples within their margins, whatever the check finds there.
    held = xp.minimum(sampled, -margins)
    for side, is_beside in enumerate([place < 1, place > 0]):
        wanted = xp.where(is_high & is_beside & ~pinned[side], extra, -np.inf)
        wanted = xp.pad(wanted, ((0, 0), (side, 1 - side), (0, 0)), constant_values=-np.inf)
        margins = xp.fmax(margins, wanted - held)
    return margins, xp.any(height > THRESHOLDS.repeat_from * allowed)


def ends_beyond(peaks: Peaks) -> Bool[Array, ""]:
    """Whether the very last sample breaks a limit. If it is pinned there, no margin helps."""
    xp, (height, _, sampled, allowed) = namespace(peaks), peaks
    is_real = xp.any(height > -np.inf, axis=(1, 2))
    last = xp.argmax(is_real * np.arange(len(height)))
    return xp.any(sampled[last, -1] > THRESHOLDS.repeat_from * allowed[last, 0])


def perturbed(trajectory: Trajectory, typical: Scales) -> Trajectory:
    """The trajectory moved off any line of symmetry, on which Newton steps would stay."""

    def move(scale: Any) -> Any:
        return THRESHOLDS.perturbation * scale * np.cos(1 + np.arange(scale.size))

    trajectory = trajectory._replace(free=trajectory.free + move(typical.free))
    if not trajectory.grid.size:
        return trajectory
    ripple = 1 + np.cos(np.arange(len(trajectory.values)) ** 2)[:, None] / 2
    bump = (4 * trajectory.grid * (1 - trajectory.grid)).reshape(
        -1, *[1] * (trajectory.states.ndim - 1)
    )
    return trajectory._replace(
        values=trajectory.values + ripple * move(typical.control),
        states=trajectory.states + bump * move(typical.state),
    )
