"""Solve a MILP over time by SciPy's HiGHS, with a bounded effort.

On a long horizon, branching mostly proves what the root's heuristics have found, at great cost. So
a large MILP gets few nodes. Its schedule is then improved one window of time after another, with
the binaries outside the window held: fix-and-optimise. While the gap is wide, the windows widen.
If the root finds no schedule, one is built from the start of time on: relax-and-fix.

Effort is counted in nodes and passes, not in seconds, so that results repeat.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from ....compiling._stopping import check_stop, seconds_left
from .._thresholds import THRESHOLDS
from ._program import Arrays, Milp

# The status of `scipy.optimize.milp` for a proof that there is no solution.
_INFEASIBLE = 2


class Answer(NamedTuple):
    """The best point found, if any, and a lower bound on the cost, or NaN.

    The bound is infinite if there is proved to be no point.
    """

    x: Float[np.ndarray, " columns"] | None
    cost: float = np.nan
    bound: float = np.nan
    multipliers: Float[np.ndarray, " rows"] | None = None  # of a linear program's equalities


def relaxed_optimum(milp: Milp) -> Answer:
    """The optimum of the program so far, with no column held to whole values."""
    cost, matrix, limits, is_equality, bounds, _ = milp.arrays()
    eq, ineq = np.flatnonzero(is_equality), np.flatnonzero(~is_equality)
    rows = (matrix[ineq], limits[ineq], matrix[eq], limits[eq])
    found = optimize.linprog(cost, *rows, bounds.T, options=_Clock().option())
    if found.status:
        return Answer(None, bound=np.inf if found.status == _INFEASIBLE else np.nan)
    multipliers = np.zeros(limits.size)
    multipliers[eq] = milp.cost_unit * found.eqlin.marginals
    least = milp.cost_unit * found.fun
    return Answer(found.x, least, least, multipliers)


def best_point(milp: Milp, is_exact: bool, window: int) -> Answer:
    """A `window` counts intervals. Less is spent on a MILP that only approximates the problem."""
    search, count = _Search(milp), len(milp.binaries)
    size = search.arrays.matrix.nnz / THRESHOLDS.small_size
    nodes = int(np.clip(THRESHOLDS.nodes[not is_exact] / size**3, 1, THRESHOLDS.most_nodes))
    search.branch(nodes)
    if search.gap == np.inf and count > window:
        search.build(window)
    if search.x is not None and count > window:
        search.improve(window)
    if is_exact and search.gap > THRESHOLDS.wide_gaps[0] and count > 2 * window:
        search.improve(2 * window)
    more = int(THRESHOLDS.last_nodes / size)
    if is_exact and search.gap > THRESHOLDS.wide_gaps[1] and more > nodes:
        search.branch(more)
    return Answer(search.x, milp.cost_unit * search.cost, milp.cost_unit * search.bound)


class _Search:
    """The best point of a MILP so far, and the best bound, over several calls of HiGHS."""

    def __init__(self, milp: Milp):
        self.arrays, self._binaries, self._clock = milp.arrays(), milp.binaries, _Clock()
        is_small = milp.binaries.size <= THRESHOLDS.few_binaries
        self._target = THRESHOLDS.tight_gap if is_small else THRESHOLDS.gap
        self.x: Any = None
        self.cost = self.bound = np.nan

    @property
    def gap(self) -> float:
        """It is infinite with no point, and zero once it is proved that there is none."""
        if self.x is None:
            return 0.0 if self.bound == np.inf else np.inf
        return float((self.cost - self.bound) / max(abs(self.cost), np.finfo(float).tiny))

    def branch(self, nodes: int) -> None:
        """Solve the whole MILP. SciPy takes no first point, so a row asks for a cheaper one."""
        own, cutoff = self.arrays, np.inf
        if self.x is not None:
            cutoff = self.cost - self._target * abs(self.cost)
            own = own._replace(
                matrix=sparse.vstack([own.matrix, own.cost[None]]),
                limits=np.append(own.limits, cutoff),
                is_equality=np.append(own.is_equality, False),
            )
        found = self._highs(own, nodes, self._target)
        self._take_bound(found, cutoff)
        self._take_point(found)

    def build(self, window: int) -> None:
        """Solve with the later binaries relaxed, hold the first half of the window, and go on."""
        bounds, step = self.arrays.bounds.copy(), window // 2
        for begin in range(0, len(self._binaries) - step, step):
            is_whole = np.isin(np.arange(bounds.shape[1]), self._binaries[: begin + 2 * step])
            own = self.arrays._replace(bounds=bounds, is_whole=is_whole)
            found = self._highs(own, THRESHOLDS.window_nodes, THRESHOLDS.wide_gaps[0])
            if not begin:
                self._take_bound(found)
            if found.x is None:
                return
            held = self._binaries[: begin + step]
            bounds[:, held] = np.round(found.x[held])
            if begin + 2 * step >= len(self._binaries):
                self._take_point(found)

    def improve(self, window: int) -> None:
        """Pass over the windows until two passes gain little. Every other one is staggered."""
        count, idle = len(self._binaries), 0
        for turn in range(THRESHOLDS.most_passes):
            before = self.cost
            for begin in range(-(window // 2) * (turn % 2), count, window):
                if self.gap <= self._target or self._clock.has_run_out:
                    return
                held = np.delete(self._binaries, np.s_[max(begin, 0) : begin + window], axis=0)
                bounds = self.arrays.bounds.copy()
                bounds[:, held] = np.round(self.x[held])
                own, gap = self.arrays._replace(bounds=bounds), self._target * window / count
                self._take_point(self._highs(own, THRESHOLDS.window_nodes, gap))
            idle += before - self.cost <= self._target * abs(self.cost)
            if idle == 2:
                return

    def _take_point(self, found: optimize.OptimizeResult) -> None:
        if found.x is not None and not found.fun >= self.cost:
            self.x, self.cost = found.x, found.fun

    def _take_bound(self, found: optimize.OptimizeResult, cutoff: float = np.inf) -> None:
        if found.x is not None:
            self.bound = np.fmax(self.bound, found.mip_dual_bound)
        elif found.status == _INFEASIBLE:
            self.bound = np.fmax(self.bound, cutoff)

    def _highs(self, arrays: Arrays, nodes: int, gap: float) -> optimize.OptimizeResult:
        cost, matrix, limits, is_equality, bounds, is_whole = arrays
        rows = (matrix, np.where(is_equality, limits, -np.inf), limits)
        given = {"constraints": rows, "integrality": is_whole, "bounds": optimize.Bounds(*bounds)}
        options = {"node_limit": nodes, "mip_rel_gap": gap} | self._clock.option()
        return optimize.milp(cost, **given, options=options)


class _Clock:
    """HiGHS's share of a solve's `time_limit`, which leaves the rest to verify its schedule."""

    def __init__(self) -> None:
        self._end = time.monotonic() + THRESHOLDS.time_share * seconds_left()

    @property
    def has_run_out(self) -> bool:
        return time.monotonic() > self._end

    def option(self) -> dict[str, float]:
        check_stop()
        return {"time_limit": max(self._end - time.monotonic(), 0.0)}
