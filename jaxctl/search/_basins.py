"""Tell from coarse descents which starts have entered the same basin, and which may yet win.

Two results share a basin if their costs agree, and so do some means of their trajectories. Means
do not change when a cycle is shifted in time. See Rinnooy Kan and Timmer, "Stochastic global
optimization methods, part I: clustering methods", 1987.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import by_precision, concatenate, known, namespace, take
from .._support._tolerances import tolerances
from ..refine._candidate import Candidate
from ..refine._thresholds import THRESHOLDS
from ..transcription._scales import Scales
from ..transcription._trajectory import Trajectory
from ..verification._certificate import cost_size


class Sketch(NamedTuple):
    """What is compared of each coarse result."""

    means: Float[Array, "results means"]
    cost: Float[Array, " results"]
    size: Float[Array, " results"]  # of the cost
    has_converged: Bool[Array, " results"]

    @classmethod
    def of(cls, found: Candidate, typical: Scales) -> "Sketch":
        size = cost_size(found.rank.cost, found.scaling.sizes.finish.objectives[:, 0])
        has_converged = found.iterate.kkt_residual <= tolerances().stationary
        return cls(_means(found.trajectory, typical), found.rank.cost, size, has_converged)

    @classmethod
    def blank(cls, starts: Trajectory, typical: Scales, count: int) -> "Sketch":
        means = np.zeros((count, _means(starts, typical).shape[1]))
        rest = (np.full(count, np.inf), np.ones(count), np.zeros(count, bool))
        return cls(*map(known, (means, *rest)))

    @property
    def doubt(self) -> Float[Array, " results"]:
        """How far a finer mesh may move each cost."""
        return THRESHOLDS.coarse_doubt * self.size

    def joins(self, others: "Sketch") -> Bool[Array, "results others"]:
        """Whether each is in each other's basin.

        One that is clearly cheaper may lead further. So may one that has converged, where the
        other has only stalled.
        """
        xp, (below, above) = namespace(self, others), THRESHOLDS.same_cost
        # In 32 bits, screening resolves a cost a hundred times less finely.
        excess = (self.cost[:, None] - others.cost) / self.size[:, None] / by_precision(1, 100)
        distance = xp.max(xp.abs(self.means[:, None] - others.means), axis=2)
        is_near = (excess > -below) & (excess < above) & (distance < THRESHOLDS.same_means)
        return is_near & (others.has_converged | ~self.has_converged[:, None])

    def cheapest_of_basins(self, among: Bool[Array, " results"]) -> Bool[Array, " results"]:
        xp = namespace(self, among)
        places = xp.argsort(xp.argsort(self.cost, stable=True))
        return among & ~xp.any(self.joins(self) & among & (places < places[:, None]), axis=1)


class Basins(NamedTuple):
    """The best basins so far: how each looked on the coarse mesh, and its most accurate cost."""

    coarse: Sketch
    cost: Float[Array, " basins"]

    @classmethod
    def none(cls, starts: Trajectory, typical: Scales) -> "Basins":
        blank = Sketch.blank(starts, typical, THRESHOLDS.most_basins)
        return cls(blank, blank.cost)

    def with_more(self, coarse: Sketch, cost: Float[Array, " results"]) -> "Basins":
        """An infinite `cost` adds none. They stay in the order of their costs."""
        both = concatenate(self, Basins(coarse, cost))
        return take(both, namespace(both).argsort(both.cost, stable=True)[: len(self.cost)])

    def cost_of(self, found: Sketch) -> Float[Array, " results"]:
        """That of the basin which each has entered, and infinity for a new one."""
        xp = namespace(self, found)
        return xp.min(xp.where(found.joins(self.coarse), self.cost, np.inf), axis=1)

    def leaders(self, found: Sketch, is_open: Bool[Array, " results"]) -> Any:
        """Which open results are worth refining: the cheapest of each basin that may be best."""
        xp = namespace(self, found, is_open)
        least = xp.minimum(
            self.cost[0], xp.min(xp.where(is_open, found.cost + found.doubt, np.inf))
        )
        return found.cheapest_of_basins(is_open & (found.cost - found.doubt <= least))


def _means(found: Trajectory, typical: Scales) -> Float[Array, "results means"]:
    """Each scaled state's mean and root mean square, and the scaled free values."""
    xp, (count, knots) = namespace(found, typical), found.grid.shape
    states = (found.states / typical.state).reshape(count, knots, -1, typical.state.size)
    widths = xp.diff(found.grid, axis=1)[:, :, None, None] / states.shape[2]

    def mean(values: Array) -> Array:
        return xp.sum(widths * (values[:, 1:] + values[:, :-1]) / 2, axis=(1, 2))

    return xp.hstack([mean(states), xp.sqrt(mean(states**2)), found.free / typical.free])
