"""What is known of how far a schedule is from the best: `relaxed_cost` and `gap`."""

from typing import Any

import numpy as np

from .._support._arrays import namespace
from .._support._tolerances import tolerances
from ..refine.result._finding import Finding


def with_gap(relaxed_cost: Any, bound: Any, finding: Finding) -> Finding:
    """Either may be NaN. A MILP's `bound` holds on its grid, so a lower cost shows it to be none."""
    cost, status = finding.fields["cost"], finding.fields["status"]
    xp, limits = namespace(cost, relaxed_cost, status), tolerances()
    # Where the cost is zero but for rounding, so is the gap.
    floor = 0.0 if finding.optimum is None else limits.grid_gain * finding.optimum.cost_size
    size = xp.maximum(abs(cost), floor)
    bound = xp.where(cost >= bound - limits.grid_gain * size, bound, np.nan)
    excess = xp.maximum(cost - xp.fmax(bound, relaxed_cost), 0.0)
    gap = xp.where(status._is_feasible, xp.where(excess == 0, 0.0, excess / size), np.nan)
    fields = {"relaxed_cost": xp.asarray(relaxed_cost, cost.dtype), "gap": gap.astype(cost.dtype)}
    return finding._replace(fields=finding.fields | fields)
