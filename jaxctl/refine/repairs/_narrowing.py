"""Sharpen rounded kinks from pass to pass.

Newton steps overshoot a kink from more than its width w away. But the optimum is z(w) = z(0) + c w
to first order, so two passes show where the next one should start, and what the cost is at w = 0.
This is a secant predictor, as in Allgower and Georg, Numerical Continuation Methods, 1990.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support._arrays import by_precision, namespace
from ..._support._tolerances import tolerances
from ...transcription._trajectory import Trajectory
from .._candidate import Candidate
from .._thresholds import THRESHOLDS


class Rounded(NamedTuple):
    """A pass's rounded cost, and its kinks' widths, which are zero unless it converged."""

    cost: Any
    widths: Any

    @classmethod
    def of(cls, candidate: Candidate, has_converged: Any) -> "Rounded":
        scaling = candidate.scaling
        return cls(candidate.rank.cost, has_converged * scaling.rounding * scaling.sizes.kinks)


def sharp_cost(last: Candidate, wider: Rounded) -> Any:
    """Where the line through two rounded optima ends at no width, or NaN without two.

    In a convex problem, that is no higher than the true optimum. So it can confirm a cost where
    narrow kinks cannot: no step count resolves one that the state passes through.
    """
    xp, own = namespace(last, wider), Rounded.of(last, 1.0)
    ratio = xp.min(wider.widths / own.widths)
    return own.cost - (wider.cost - own.cost) / xp.where(ratio > 1, ratio - 1, np.nan)


def sharp_enough() -> float:
    """The bias that rounded kinks may leave, as a share of the cost's scale."""
    return by_precision(1, 0.2) * tolerances().cost


def narrowed(
    last: Candidate, earlier: Candidate, has_converged: Any, had_converged: Any
) -> tuple[Any, Trajectory, Any]:
    """The next width, the trajectory expected there, and whether to believe that."""
    xp, width = namespace(last, earlier), last.scaling.rounding
    fall = earlier.scaling.rounding - width
    shift = xp.max(xp.abs(last.trajectory.grid - earlier.trajectory.grid), initial=0.0)
    is_on_course = has_converged & had_converged & (shift < THRESHOLDS.most_knot_speed * fall)
    following = width / xp.where(
        has_converged & ~is_on_course, THRESHOLDS.probing, THRESHOLDS.narrowing
    )
    is_near_enough = (width > sharp_enough()) & (following < THRESHOLDS.probing * sharp_enough())
    following = xp.where(is_near_enough, sharp_enough(), following)
    share = (width - following) / xp.where(is_on_course, fall, np.inf)
    ahead = jax.tree.map(
        lambda new, old: new + share * (new - old), last.trajectory, earlier.trajectory
    )
    return following, ahead, is_on_course
