"""The verified points of a search, and which of them make up the front.

With `W` the cone's scaled weightings, a point of costs `J` has the scores

    S = W J + tie_break / 2 * mean(W J)

The front holds the points that no other matches in every score and beats in one.

Miettinen, "Nonlinear Multiobjective Optimization", 1999.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._support._arrays import by_precision, concatenate, take
from ._spacing import Indices, Points, distances, dominated, farthest_first


class Found(NamedTuple):
    """Checked points: their Solution's fields, their warm starts, and their costs' scales."""

    fields: dict[str, Any]
    start: Any
    scales: Any
    evaluations: Any


def resolution() -> float:
    """Points nearer than this share of the front's extent count as one."""
    return by_precision(1e-4, 1e-3)


class Archive:
    """Every point checked so far. `kept` indexes the distinct ones that nothing dominates.

    `ranges` is the front's extent in each objective, and the unit of all distances.
    """

    def __init__(self, matrix: Points, ranges: Float[np.ndarray, " objectives"]):
        self.matrix, self.ranges = matrix, ranges
        self.found: Any = None
        self.costs: Points = np.zeros((0, ranges.size))
        self.kept: Indices = np.zeros(0, int)

    @property
    def rows(self) -> Points:
        """The cone's weightings, scaled to give 1 across the front's extent."""
        return self.matrix / (self.matrix @ self.ranges)[:, None]

    @property
    def tie_break(self) -> float:
        """The weight of the other objectives when one is minimised, so none is needlessly bad.

        A surface needs more: along its boundary, this weight alone may decide where a point goes.
        """
        return by_precision(1e-5, 1e-3) if self.ranges.size == 2 else by_precision(1e-3, 1e-2)

    @property
    def places(self) -> Points:
        """The kept costs, in units of `ranges`."""
        return self.costs[self.kept] / self.ranges

    def scores(self, costs: Points) -> Points:
        """What dominance compares. With the mean added, a gain of mere noise saves no point."""
        scores = costs @ self.rows.T
        return scores + self.tie_break / 2 * scores.mean(axis=1, keepdims=True)

    def add(self, found: Found) -> Indices:
        """Record new points, and return their indices."""
        new = len(self.costs) + np.arange(len(found.evaluations))
        self.found = found if self.found is None else concatenate(self.found, found)
        self.costs = np.asarray(self.found.fields["cost"], float)
        verified = np.append(self.kept, new[found.fields["status"] == "success"])
        if not verified.size:
            return new
        scores = self.scores(self.costs[verified])
        best = verified[~dominated(scores, scores)]
        noise = by_precision(1e-5, 1e-3) * np.min(self.found.scales[best], axis=0)
        ranges = np.maximum(np.ptp(self.costs[best], axis=0), noise)
        self.ranges = np.where(ranges > 0, ranges, self.ranges)
        places = self.costs[best] / self.ranges
        self.kept = best[~np.tril(distances(places, places) < resolution(), -1).any(axis=1)]
        return new

    def ends(self) -> Indices:
        """The places in `kept` of the best point under each of `end_weights`."""
        return np.argmin(self.costs[self.kept] @ self.end_weights().T, axis=0)

    def end_weights(self) -> Points:
        """The weights that give the front's ends.

        They are each weighting alone and, if there are more than two, all but each one.
        """
        alone = np.eye(len(self.matrix))
        mixes = np.vstack([alone, 1 - alone]) if len(alone) > 2 else alone
        return (mixes + self.tie_break) @ self.rows

    def front(self, count: int, preferred: Indices | None = None) -> dict[str, Any]:
        """The fields of up to `count` spread points, or the least violating if none is verified."""
        if not self.kept.size:
            violation = np.nan_to_num(self.found.fields["violation"], nan=np.inf)
            order = np.lexsort((violation, ~np.isfinite(self.costs).all(axis=1)))
            return take(self.found.fields, order[:1])
        wanted = np.flatnonzero(np.isin(self.kept, [] if preferred is None else preferred))
        chosen = self.kept[farthest_first(self.places, count, np.append(self.ends(), wanted))]
        return take(self.found.fields, chosen[np.lexsort(self.costs[chosen].T[::-1])])


def extent(costs: Points, fallback: Any) -> Float[np.ndarray, " objectives"]:
    """Each objective's range, or `fallback` where it has none."""
    ranges = np.ptp(np.where(np.isfinite(costs), costs, 0.0), axis=0)
    return np.where(ranges > 0, ranges, np.asarray(fallback, float))
