"""What is known of how far a schedule is from the best: `relaxed_cost` and `gap`."""

from typing import Any, NamedTuple

import numpy as np

from ..._support._arrays import namespace
from ..._support._tolerances import tolerances
from ...model._dynamic import DynamicModel
from ...model._feature import Use
from ...model._regime import STATED
from ...model.features.limits._modes import Modes
from ...refine.result._finding import Finding


class Bounds(NamedTuple):
    """Of a linear problem's cost. They are NaN if unknown, and infinite if nothing is feasible.

    `relaxed` blends the modes, and `ruled` keeps the rules too. `whole` is the MILP's, which holds
    for switches on its grid. Any other schedule is a mean of its own samples on shifted grids, and
    those keep the rules. So `ruled` holds for it, but for the timing within an interval.
    """

    relaxed: Any = np.nan
    ruled: float = np.nan
    whole: float = np.nan


def with_gap(bounds: Bounds, finding: Finding) -> Finding:
    """The gap is from the highest bound that the cost itself does not refute."""
    cost, status = finding.fields["cost"], finding.fields["status"]
    xp, limits = namespace(cost, bounds, status), tolerances()
    relaxed = xp.where(bounds.relaxed < np.inf, bounds.relaxed, np.nan).astype(cost.dtype)
    # Where the cost is zero but for rounding, so is the gap.
    floor = 0.0 if finding.optimum is None else limits.grid_gain * finding.optimum.cost_size
    size, best = xp.maximum(abs(cost), floor), relaxed
    for bound in bounds[1:]:
        best = xp.fmax(best, xp.where(cost >= bound - limits.cost * size, bound, np.nan))
    excess = xp.maximum(cost - best, 0.0)
    gap = xp.where(status._is_feasible, xp.where(excess == 0, 0.0, excess / size), np.nan)
    fields = {"relaxed_cost": relaxed, "gap": gap.astype(cost.dtype)}
    return finding._replace(fields=finding.fields | fields)


def blended_cost(relaxed: Finding) -> Any:
    """It is NaN unless the relaxed problem was solved."""
    status = relaxed.fields["status"]
    is_known = (status == "success") | (status == "too_coarse") & (status._culprit == -2)
    return namespace(relaxed.fields).where(is_known, relaxed.fields["cost"], np.nan)


def can_reach_blend(model: DynamicModel, modes: Modes) -> Any:
    """Whether more switches come as close as one likes to the blend's cost.

    A blend of stated constraints can hold where no mode meets them.
    """
    is_tight = STATED not in model.path_kinds and model.allows(Use.TIGHT_RELAXATION)
    return modes.rules.allows_chatter & is_tight
