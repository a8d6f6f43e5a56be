"""From a rough population to an evenly spaced front, by a series of single-objective solves.

1. Solve for the front's ends, and move well-spread members onto the front.
2. Solve between neighbours that are far apart, until a coarse front and its gaps are known.
3. Interpolate evenly spaced targets on the coarse front, and solve for a point at each.

`_goals.py` states each solve. The nearest standard idea is in Das and Dennis, "Normal-boundary
intersection: a new method for generating the Pareto surface in nonlinear multicriteria optimization
problems", 1998.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support._arrays import concatenate, take
from ...methods._members import Members
from ._archive import Archive, extent, resolution
from ._goals import end_goals, goals_through
from ._refiners import Solver, Task
from ._spacing import (
    Edges,
    Indices,
    Points,
    along_curve,
    distances,
    dominated,
    farthest_first,
    neighbours,
    outward,
    over_surface,
)

# The size of the coarse front, if it is a curve.
_COARSE_CURVE_POINTS = 20
# The size of the coarse front, if it is a surface.
_COARSE_SURFACE_POINTS = 64
_MOST_ROUNDS = 12
_MOST_PLACEMENTS = 3
_BOUNDARY_ROUNDS = 2
# Two neighbours have a gap between them once this many rounds have found nothing there.
_ATTEMPTS = 2


class Chart:
    """Plans batches of goals from the costs found so far. `refine` solves each batch.

    `members` and `starts` are the same population, as evaluated and as `refine` takes it.
    """

    def __init__(
        self,
        refine: Solver,
        members: Members,
        starts: Any,
        matrix: Points,
        scales: Any,
        count: int,
        report: Callable[[int], Any],
    ):
        self._refine, self._report, self._count = refine, report, count
        chosen = _promising(members, matrix)
        self._rough = np.nan_to_num(members.objectives[chosen], posinf=0.0)
        self._starts = take(starts, chosen)
        self._unused = np.asarray(members.feasible)[chosen]
        self.archive = Archive(matrix, extent(self._rough, scales))
        self.placed: Indices = np.zeros(0, int)
        self._is_curve = matrix.shape[1] == 2
        most = _COARSE_CURVE_POINTS if self._is_curve else _COARSE_SURFACE_POINTS
        self._coarse_points = int(np.clip(count, 8, most))
        self._probed = np.zeros((0, 2, matrix.shape[1]))
        self._tried_ends: set[tuple[int, int]] = set()
        self._last_end: dict[int, int] = {}

    def run(self, guessed: Any) -> None:
        """`guessed` is None, or a batch of one start with guessed states, which members lack."""
        self._seed(guessed)
        for _ in range(_MOST_PLACEMENTS if self._is_curve else 1):
            for _ in range(_MOST_ROUNDS):
                if not (self.archive.kept.size and self._explore()):
                    break
            for _ in range(0 if self._is_curve else _BOUNDARY_ROUNDS):
                self._extend_boundary()
            if self.archive.kept.size < 2 or self._place():
                break
        self._warn_of_open_ends()

    def _solve(self, *tasks: Task) -> Indices:
        new = self.archive.add(self._refine(concatenate(*tasks)))
        self._report(len(new))
        return new

    def _from_members(self, goals: Any, members: Indices) -> Task:
        self._unused[members] = False
        return Task(goals, take(self._starts, members), np.zeros(len(members), bool))

    def _from_points(self, goals: Any, points: Indices) -> Task:
        return Task(goals, take(self.archive.found.start, points), np.ones(len(points), bool))

    def _onto_front(self, members: Indices) -> Task:
        anchors = self._rough[members]
        goals = goals_through(self.archive, anchors, anchors - self._rough.min(axis=0))
        return self._from_members(goals, members)

    def _seed(self, guessed: Any) -> None:
        archive = self.archive
        best = np.argmin(self._rough @ archive.end_weights().T, axis=0)
        spread = farthest_first(self._rough / archive.ranges, self._coarse_points, best)
        ends = self._from_members(end_goals(archive, np.arange(len(best))), best)
        tasks = [ends, self._onto_front(spread)]
        if guessed is not None:
            tasks.append(ends._replace(start=take(guessed, np.zeros_like(best))))
        self._solve(*tasks)

    def _explore(self) -> bool:
        """One round of extending the ends and probing gaps. False if nothing is left to try."""
        archive = self.archive
        ends = list(enumerate(archive.kept[archive.ends()].tolist()))
        which, points = (
            np.array([e for e in ends if e not in self._tried_ends], int).reshape(-1, 2).T
        )
        tasks = [self._from_points(end_goals(archive, which), points)]
        edges, lengths, attempts = self._edges()
        is_open = attempts < _ATTEMPTS
        typical = lengths[is_open].mean() if is_open.any() else 0.0
        longest = typical * (1.5 if archive.kept.size >= self._coarse_points else 0.75)
        # A surface keeps gaining edges of above average length, so its points need a cap.
        if self._is_curve or archive.kept.size < 2 * self._coarse_points:
            wide = is_open & (lengths > max(longest, 4 * resolution()))
            tasks += self._probes(archive.kept[edges[wide]], attempts[wide])
        tasks.append(self._onto_front(self._uncovered(longest)))
        if not any(len(task.warm) for task in tasks):
            return False
        new = self._solve(*tasks)[: len(which)]
        for end, old, result in zip(which.tolist(), points.tolist(), new.tolist(), strict=True):
            self._tried_ends |= {(end, old), (end, result)}
            self._last_end[end] = result
        return True

    def _edges(self) -> tuple[Edges, np.ndarray, np.ndarray]:
        """Neighbours in `kept`, their distances, and how often nearly the same pair was probed."""
        places, probed = self.archive.places, self._probed / self.archive.ranges
        edges = neighbours(places)
        first, second = places[edges[:, 0]], places[edges[:, 1]]
        lengths = np.linalg.norm(first - second, axis=1)
        moved = np.minimum(
            distances(first, probed[:, 0]) + distances(second, probed[:, 1]),
            distances(first, probed[:, 1]) + distances(second, probed[:, 0]),
        )
        return edges, lengths, np.sum(moved < 0.02 * lengths[:, None], axis=1)

    def _probes(self, pairs: Edges, attempts: np.ndarray) -> list[Task]:
        """Aim between each pair from one side. Retry from the other, and at the gap's ends."""
        archive, costs = self.archive, self.archive.costs
        self._probed = np.concatenate([self._probed, costs[pairs]])
        here, there = np.where(attempts[:, None] == 0, pairs, pairs[:, ::-1]).T
        middles, towards = (costs[here] + costs[there]) / 2, costs[here] - costs[there]
        tasks = [self._from_points(goals_through(archive, middles, towards), here)]
        if self._is_curve:
            here, there = np.vstack([pairs[attempts > 0], pairs[attempts > 0, ::-1]]).T
            just_better = costs[there] - 2 * resolution() * archive.ranges
            gap_ends = goals_through(archive, just_better, costs[here] - costs[there], slope=0.0)
            tasks.append(self._from_points(gap_ends, here))
        return tasks

    def _extend_boundary(self) -> None:
        """Aim just past a surface's boundary, since probes between its points never widen it."""
        archive = self.archive
        if archive.kept.size < 2:
            return
        boundary, steps = outward(archive.places, neighbours(archive.places))
        if boundary.size:
            costs = archive.costs[archive.kept]
            anchors = costs[boundary] + steps * archive.ranges
            goals = goals_through(archive, anchors, anchors - costs.min(axis=0))
            self._solve(self._from_points(goals, archive.kept[boundary]))

    def _uncovered(self, reach: float) -> Indices:
        """Members that beat a point of the front, or lie farther than `reach` from all of it."""
        archive = self.archive
        ours, theirs = archive.scores(archive.costs[archive.kept]), archive.scores(self._rough)
        places = self._rough / archive.ranges
        is_far = distances(places, archive.places).min(axis=1) > max(reach, resolution())
        beats = dominated(-theirs - 10 * resolution(), -ours)
        uncovered = np.flatnonzero(self._unused & (beats | is_far & ~dominated(theirs, ours)))
        return (
            uncovered[farthest_first(places[uncovered], self._coarse_points, [])]
            if uncovered.size
            else uncovered
        )

    def _place(self) -> bool:
        """Solve for evenly spaced points. True if all landed where the coarse front predicted."""
        archive = self.archive
        places, (edges, _, attempts) = archive.places, self._edges()
        if self._is_curve:
            targets = along_curve(places, edges, attempts >= _ATTEMPTS, self._count)
        else:
            targets = over_surface(places, edges[attempts < _ATTEMPTS], archive.ends(), self._count)
        between = distances(targets, targets) + np.diag(np.full(len(targets), np.inf))
        spacing, apart = np.median(between.min(axis=1)), distances(targets, places)
        placed, anchors = archive.kept[apart.argmin(axis=1)], targets * archive.ranges
        is_new = apart.min(axis=1) > 0.05 * spacing
        if is_new.any():
            ideal = archive.costs[archive.kept].min(axis=0)
            goals = goals_through(archive, anchors[is_new], anchors[is_new] - ideal)
            placed[is_new] = self._solve(self._from_points(goals, placed[is_new]))
        self.placed = placed
        misses = np.linalg.norm((archive.costs[placed] - anchors) / archive.ranges, axis=1)
        landed = np.isin(placed, archive.kept) & (misses < 0.5 * spacing)
        return bool(landed.all()) and not self._uncovered(np.inf).size

    def _warn_of_open_ends(self) -> None:
        for result in self._last_end.values():
            status = self.archive.found.fields["status"][result]
            if status != "success":
                warnings.warn(
                    f"The front may be incomplete: the search for one of its ends gave {status}",
                    stacklevel=5,
                )
                return


def _promising(members: Members, matrix: Points) -> Indices:
    """The non-dominated feasible members or, if few are feasible, those of the better quarter."""
    violation = np.asarray(members.violation)
    finite = violation[np.isfinite(violation)]
    if not finite.size:
        return np.zeros(1, int)
    usable = np.flatnonzero(violation <= np.quantile(finite, 0.25))
    scores = np.asarray(members.objectives)[usable] @ matrix.T
    return usable[~dominated(scores, scores)]
