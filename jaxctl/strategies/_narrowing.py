"""Sharpen rounded kinks from pass to pass.

Newton steps overshoot a kink from more than its width away. But the optimum moves in proportion to
the width, so two passes show where the next one should start.
"""

from typing import Any

import jax
import numpy as np

from .._arrays import by_precision, namespace
from ..transcription._design import Design
from ..verification._tolerances import tolerances
from ._descent import Candidate

# The width falls by the first factor, or by the second to find the course.
_NARROWING, _PROBING = 20, 2
# A knot that moves this many times as far as the width falls is still looking for its switch.
_MOST_KNOT_SPEED = 10


def sharp_enough() -> float:
    """The widest rounding at which a search may count as converged."""
    return by_precision(1, 0.2) * tolerances().cost


def narrowed(
    last: Candidate, earlier: Candidate, has_converged: Any, had_converged: Any
) -> tuple[Any, Design, Any]:
    """The next width, the design expected there, and whether to believe that."""
    xp, width = namespace(last, earlier), last.frame.rounding
    fall = earlier.frame.rounding - width
    shift = xp.max(xp.abs(last.design.grid - earlier.design.grid), initial=0.0)
    is_on_course = has_converged & had_converged & (shift < _MOST_KNOT_SPEED * fall)
    following = width / xp.where(has_converged & ~is_on_course, _PROBING, _NARROWING)
    is_near_enough = (width > sharp_enough()) & (following < _PROBING * sharp_enough())
    following = xp.where(is_near_enough, sharp_enough(), following)
    share = (width - following) / xp.where(is_on_course, fall, np.inf)
    ahead = jax.tree.map(lambda new, old: new + share * (new - old), last.design, earlier.design)
    return following, ahead, is_on_course
