"""Alternate between a MILP, which picks the modes, and Newton steps, which do the rest.

Each MILP expands the problem round the best schedule so far. A trust region limits the intervals
that may change, and each schedule that has been tried is cut off. For a linear model the first MILP
is exact on its grid. See Exler and Schittkowski, "A trust region SQP algorithm for mixed-integer
nonlinear programming", 2007.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._support._tolerances import tolerances
from ...compiling._stage import is_precompiling
from ...model._dynamic import DynamicModel
from ...model.features.limits._modes import Modes
from ...transcription._trajectory import Trajectory
from ._expansion import Centre, Expansion
from ._thresholds import THRESHOLDS
from .milp._choices import Sequence, add_rules
from .milp._program import Answer
from .milp._stages import Posed, posed


class Trial(NamedTuple):
    """What Newton steps made of a schedule. A feasible one's `violation` is zero."""

    violation: float
    cost: float
    centre: Centre
    result: Any

    def beats(self, other: "Trial | None", share: float = 0.0) -> bool:
        """Whether it is better by more than this share."""
        if other is None:
            return True
        if self.violation or other.violation:
            return self.violation < (1 - share) * other.violation
        return self.cost < other.cost - share * abs(other.cost)


class Bounds(NamedTuple):
    """Of a linear problem's cost on the MILP's grid: with the modes blended, and with the rules."""

    relaxed: float = np.nan
    whole: float = np.nan


class _Proposal(NamedTuple):
    centre: Centre
    sequence: Sequence
    distance: float
    cost: float  # as the MILP predicts it, or NaN if it had to miss a limit
    bounds: Bounds


@dataclasses.dataclass
class Scheduler(abc.ABC):
    """The search for a schedule. If it `moves_switches`, its Newton steps leave the MILP's grid."""

    model: DynamicModel
    modes: Modes
    is_linear: bool
    moves_switches: bool

    @abc.abstractmethod
    def expanded(self, centre: Centre, adjoints: Any) -> Expansion: ...

    @abc.abstractmethod
    def tried(self, centre: Centre, bounds: Bounds) -> Trial:
        """Take Newton steps from a schedule. `bounds` are the best known."""

    def improved(self, centre: Centre, best: Trial | None) -> tuple[Trial | None, Bounds]:
        """The best schedule found from `centre`, if any beats `best`, and else that."""
        expansion = self._expansion(centre)
        if is_precompiling():
            return self.tried(centre, Bounds()), Bounds()
        radius, idle, seen, bounds = np.inf, 0, [], Bounds()
        for _ in range(THRESHOLDS.most_rounds):
            proposal = self._proposal(expansion, centre, radius, seen, 0.5**idle)
            if proposal is None:
                break
            bounds = bounds if seen else proposal.bounds
            trial, is_first = self.tried(proposal.centre, bounds), not seen
            seen.append(proposal.sequence)
            idle = 0 if trial.beats(best, THRESHOLDS.least_gain) else idle + 1
            best = trial if trial.beats(best) else best
            assert best is not None
            if idle >= THRESHOLDS.idle_rounds or self._is_settled(proposal, trial, expansion):
                break
            if not is_first:
                is_trusted = not idle and not trial.violation
                radius = max(proposal.distance * (2 if is_trusted else 0.5), 2.0)
            centre = best.centre
            expansion = self._expansion(centre)
        return best, bounds

    def _is_settled(self, proposal: _Proposal, trial: Trial, expansion: Expansion) -> bool:
        """Whether an exact MILP's word, on the cost or that a limit must be missed, has held."""
        if np.isnan(proposal.cost):
            return self.is_linear
        slack = tolerances().cost * expansion.sizes.finish.objectives[0]
        return self.is_linear and not trial.violation and trial.cost <= proposal.cost + slack

    def _expansion(self, centre: Centre) -> Expansion:
        """The Hessians' weights come from the Jacobians, so curvature takes a second pass."""
        if self.is_linear:
            return self.expanded(centre, None)
        first = self.expanded(centre, np.zeros((len(centre.shares), self.stage_size)))
        return self.expanded(centre, first.adjoints(centre.shares))

    @property
    @abc.abstractmethod
    def stage_size(self) -> int:
        """A stage's rows, with its terms of the sums."""

    def _proposal(
        self, expansion: Expansion, centre: Centre, radius: float, seen: list[Sequence], reach: float
    ) -> _Proposal | None:
        model, (grid, _, free, _) = self.model, centre.trajectory
        if not np.isfinite(expansion.boundary).all():
            return None
        own = posed(expansion, model, self.modes, centre.shares, np.inf if self.is_linear else reach)
        may_mend = self.moves_switches and own.final_equalities.size > 0
        blend = own.milp.relaxed() if may_mend or (self.is_linear and not seen) else Answer(None)
        scale, times = expansion.sizes.finish.objectives[0], model.elapsed(grid, free)
        if may_mend:
            _allow_mending(own, blend, scale)
        weight = 1 / model.boundary.integral_weight(times[-1])
        add_rules(own.milp, own.choices, self.modes.rules, np.asarray(times, float), weight)
        if radius < np.inf:
            own.choices.keep_within(own.milp, centre.shares, radius)
        for sequence in seen:
            own.choices.exclude(own.milp, sequence)
        effort = THRESHOLDS.effort[not self.is_linear]
        answer = own.milp.solved(effort)
        if (x := answer.x) is None:
            for rows, sign in ((own.inequalities, 1), (own.equalities, 1), (own.equalities, -1)):
                own.relax(rows, THRESHOLDS.elastic_price * scale, sign, np.inf)
            if (x := own.milp.solved(THRESHOLDS.effort[1]).x) is None:
                return None
        sequence = own.choices.sequence(x)
        shares = np.eye(len(self.modes.table), dtype=centre.shares.dtype)[sequence]
        following = Centre(self._trajectory(expansion, grid, x[own.steps], sequence), shares)
        bounds = Bounds(blend.cost, answer.bound) if self.is_linear else Bounds()
        distance = own.choices.distance(centre.shares, shares)
        return _Proposal(following, sequence, distance, answer.cost, bounds)

    def _trajectory(self, expansion: Expansion, grid: Any, steps: Any, sequence: Any) -> Trajectory:
        model, layout, sizes = self.model, expansion.layout, expansion.sizes
        knots, shared = layout.chain.split_variables((expansion.z + steps).astype(expansion.z.dtype))
        count = model.control_count
        values = np.clip(knots[:-1, layout.carried :][:, :count] * sizes.control, *model.control_bounds)
        values = np.where(self.modes.fixed_controls(count), self.modes.values(count)[sequence], values)
        free = np.clip(shared[: model.free_count] * sizes.free, *model.free_bounds)
        return Trajectory(grid, values, free, knots[:, : model.state_count] * sizes.state)


def _allow_mending(own: Posed, blend: Answer, scale: float) -> None:
    """No schedule on a grid may meet an equality that moving its switches does."""
    rows, intervals = own.final_equalities, len(own.choices.columns)
    marginal = 0.0 if blend.multipliers is None else np.abs(blend.multipliers[rows])
    price = np.maximum(THRESHOLDS.mending_markup * marginal, THRESHOLDS.least_mending_price * scale)
    for sign in (1, -1):
        own.relax(rows, price, sign, 2 / intervals)
