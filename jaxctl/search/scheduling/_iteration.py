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
from ._expansion import Adjoints, Centre, Expansion
from ._gap import Bounds
from ._proposing import Proposal, Region, proposed
from ._thresholds import THRESHOLDS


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


@dataclasses.dataclass
class Scheduler(abc.ABC):
    """The search for a schedule. If it `moves_switches`, its Newton steps leave the MILP's grid."""

    model: DynamicModel
    modes: Modes
    is_linear: bool
    moves_switches: bool

    @abc.abstractmethod
    def expanded(self, centre: Centre, adjoints: Adjoints | None) -> Expansion: ...

    @abc.abstractmethod
    def tried(self, centre: Centre, bounds: Bounds) -> Trial:
        """Take Newton steps from a schedule. `bounds` are the best known."""

    def improved(
        self, centre: Centre, best: Trial | None, rounds: int
    ) -> tuple[Trial | None, Bounds]:
        """The best schedule found from `centre`, if any beats `best`, and else that."""
        expansion = self._expansion(centre)
        if is_precompiling():
            return self.tried(centre, Bounds()), Bounds()
        region, idle, bounds = Region(reach=np.inf if self.is_linear else 1.0), 0, Bounds()
        searched = best if self.moves_switches and best and not best.violation else None
        for turn in range(rounds):
            found = proposed(self.model, self.modes, expansion, centre, region, self.moves_switches)
            if found is None:
                break
            bounds = bounds if turn else found.bounds
            trial = self.tried(found.centre, bounds)
            idle = 0 if trial.beats(best, THRESHOLDS.least_gain) else idle + 1
            best = trial if trial.beats(best) else best
            assert best is not None
            if idle >= THRESHOLDS.idle_rounds or self._is_settled(found, trial, expansion):
                break
            if best is searched:  # a population has done better off the grid than a MILP on it
                break
            region = region._replace(seen=(*region.seen, found.centre.sequence))
            if turn:  # the first centre is a blend, from which distances mean little
                is_trusted = not idle and not trial.violation
                radius = max(found.distance * (2 if is_trusted else 0.5), THRESHOLDS.least_radius)
                reach = region.reach if self.is_linear else 0.5**idle
                region = region._replace(radius=radius, reach=reach)
            centre = best.centre
            expansion = self._expansion(centre)
        return best, bounds

    def _is_settled(self, found: Proposal, trial: Trial, expansion: Expansion) -> bool:
        """Whether an exact MILP has proved that nothing is feasible, or its cost has held."""
        slack = tolerances().cost * expansion.sizes.finish.objectives[0]
        has_held = not trial.violation and trial.cost <= found.cost + slack
        return self.is_linear and bool(has_held or found.bounds.whole == np.inf)

    def _expansion(self, centre: Centre) -> Expansion:
        """The Hessians' weights come from the Jacobians, so curvature takes a second pass."""
        if self.is_linear:
            return self.expanded(centre, None)
        costates = np.zeros((len(centre.shares), self.model.state_count))
        first = self.expanded(centre, Adjoints(costates, np.zeros(self.model.integral_count)))
        return self.expanded(centre, first.adjoints(centre.shares))
