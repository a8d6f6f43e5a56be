"""Propose the next schedule: pose a MILP from an expansion, solve it, and read its trajectory."""

from typing import Any, NamedTuple

import numpy as np

from ..._support._arrays import known
from ...model._dynamic import DynamicModel
from ...model.features.limits._modes import Modes
from ...model.features.limits._rules import Rules
from ...transcription._trajectory import Trajectory
from ._expansion import Centre, Expansion, Sequence
from ._gap import Bounds
from ._thresholds import THRESHOLDS
from .milp._choices import add_rules
from .milp._solving import Answer, best_point, relaxed_optimum
from .milp._stages import Posed, posed


class Region(NamedTuple):
    """Where a proposal may lie.

    It differs from the centre in at most `radius` intervals, and from each of `seen`. Its other
    variables move by at most `reach` times their scales.
    """

    radius: float = np.inf
    reach: float = np.inf
    seen: tuple[Sequence, ...] = ()


class Proposal(NamedTuple):
    centre: Centre
    distance: float
    cost: float  # as the MILP predicts it
    bounds: Bounds


def proposed(
    model: DynamicModel,
    modes: Modes,
    expansion: Expansion,
    centre: Centre,
    region: Region,
    moves_switches: bool,
) -> Proposal | None:
    """If no schedule is found that meets every limit, one that misses them least."""
    if not np.isfinite(expansion.boundary).all():
        return None
    own, (grid, _, free, _) = posed(expansion, model, modes, centre.shares, region.reach), centre[0]
    milp, choices, scale = own.milp, own.choices, expansion.sizes.finish.objectives[0]
    is_exact, times = expansion.hessians is None, np.asarray(model.elapsed(grid, free), float)
    may_mend = moves_switches and own.final_equalities.size > 0
    gives_bounds = is_exact and not region.seen
    blend = relaxed_optimum(milp) if may_mend or gives_bounds else Answer(None)
    if may_mend:
        _allow_mending(own, blend, scale)
    add_rules(milp, choices, modes.rules, times, 1 / model.boundary.integral_weight(times[-1]))
    ruled = relaxed_optimum(milp).bound if gives_bounds and moves_switches else np.nan
    if region.radius < np.inf:
        choices.keep_within(milp, centre.shares, region.radius)
    for sequence in region.seen:
        choices.exclude(milp, sequence)

    window = _window(modes.rules, times)
    answer = best_point(milp, is_exact, window)
    if answer.x is None:
        for rows, sign in ((own.inequalities, 1), (own.equalities, 1), (own.equalities, -1)):
            milp.relax(rows, sign, THRESHOLDS.elastic_price * scale)
        elastic = best_point(milp, False, window)
        answer = elastic._replace(bound=np.fmax(answer.bound, elastic.bound))
    if answer.x is None:
        return None
    trajectory = _trajectory(model, expansion, grid, answer.x[own.steps])
    following = Centre.of(trajectory, modes, choices.sequence(answer.x))
    # A mode that could not be integrated has been barred, and then nothing is proved.
    is_proof = is_exact and np.isfinite(expansion.rows).all()
    bounds = Bounds(blend.bound, ruled, answer.bound) if is_proof else Bounds()
    return Proposal(
        following, choices.distance(centre.shares, following.shares), answer.cost, bounds
    )


def _allow_mending(own: Posed, blend: Answer, scale: Any) -> None:
    """No schedule on a grid may meet an equality that moving its switches does.

    An interval has about 1 / intervals of a scaled row's range, and twice that may be left to mend.
    """
    rows, intervals = own.final_equalities, len(own.choices.columns)
    marginal = 0.0 if blend.multipliers is None else np.abs(blend.multipliers[rows])
    price = np.maximum(THRESHOLDS.mending_markup * marginal, THRESHOLDS.least_mending_price * scale)
    for sign in (1, -1):
        own.milp.relax(rows, sign, price, 2 / intervals)


def _window(rules: Rules, times: np.ndarray) -> int:
    longest = rules.longest_least / np.mean(np.diff(times))
    return max(THRESHOLDS.least_window, int(THRESHOLDS.dwells_per_window * longest))


def _trajectory(model: DynamicModel, expansion: Expansion, grid: Any, steps: Any) -> Trajectory:
    layout, sizes, count = expansion.layout, expansion.sizes, model.control_count
    knots, shared = layout.chain.split_variables((expansion.z + steps).astype(expansion.z.dtype))
    values = np.clip(knots[:-1, layout.carried :][:, :count] * sizes.control, *model.control_bounds)
    free = np.clip(shared[: model.free_count] * sizes.free, *model.free_bounds)
    return Trajectory(grid, known(values), known(free), knots[:, : model.state_count] * sizes.state)
