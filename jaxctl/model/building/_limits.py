"""The kinds of limit that a problem may state."""

from ..features.limits._limit import Limit, Statement
from ..features.limits._means import Means
from ..features.limits._modes import Modes
from ..features.limits._rates import RateLimits
from ..features.limits._stability import Stability

# A result lists its conflicts in this order, and a projection applies the limits in reverse.
LIMITS = (RateLimits, Means, Stability, Modes)


def limits_of(statement: Statement) -> tuple[Limit, ...]:
    limits: tuple[Limit, ...] = ()
    for kind in LIMITS:
        if (limit := kind.of(statement._replace(earlier=limits))) is not None:
            limits += (limit,)
    return limits
