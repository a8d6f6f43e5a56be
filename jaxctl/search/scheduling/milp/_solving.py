"""Solve a MILP over time by SciPy's HiGHS, with a bounded effort.

On a long horizon, branching mostly proves what the root's heuristics have found, at great cost. So
a large MILP gets few nodes. Its schedule is then improved one window of time after another, with
the binaries outside the window held. See Helber and Sahling, "A fix-and-optimize approach for the
multi-level capacitated lot sizing problem", 2010.

Effort is counted in nodes and passes, not in seconds, so that results repeat.
"""

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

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
    return Answer(found.x, *[milp.cost_unit * found.fun] * 2, multipliers)


def best_point(milp: Milp, is_exact: bool, window: int) -> Answer:
    """A `window` counts intervals. Less is spent on a MILP that only approximates the problem."""
    arrays, binaries, clock = milp.arrays(), milp.binaries, _Clock()
    nodes = THRESHOLDS.nodes[not is_exact] * (THRESHOLDS.small_size / arrays.matrix.nnz) ** 3
    gap = THRESHOLDS.tight_gap if binaries.size <= THRESHOLDS.few_binaries else THRESHOLDS.gap
    best = _highs(arrays, int(np.clip(nodes, 1, THRESHOLDS.most_nodes)), gap, clock)
    if best.x is None:
        return Answer(None, bound=np.inf if best.status == _INFEASIBLE else np.nan)
    bound, count, idle = best.mip_dual_bound, len(binaries), 0
    for turn in range(THRESHOLDS.most_passes if count > window else 0):
        before = best.fun
        # Every other pass is staggered, so that a change may straddle the last one's edges.
        for begin in range(-(window // 2) * (turn % 2), count, window):
            if best.fun - bound <= gap * abs(best.fun) or clock.has_run_out:
                break
            held = np.delete(binaries, np.s_[max(begin, 0) : begin + window], axis=0)
            bounds = arrays.bounds.copy()
            bounds[:, held] = np.round(best.x[held])
            own = arrays._replace(bounds=bounds)
            found = _highs(own, THRESHOLDS.window_nodes, gap * window / count, clock)
            best = found if found.x is not None and found.fun < best.fun else best
        idle = 0 if before - best.fun > gap * abs(best.fun) else idle + 1
        if idle == 2:
            break
    return Answer(best.x, milp.cost_unit * best.fun, milp.cost_unit * bound)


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


def _highs(arrays: Arrays, nodes: int, gap: float, clock: _Clock) -> optimize.OptimizeResult:
    cost, matrix, limits, is_equality, bounds, is_whole = arrays
    return optimize.milp(
        cost,
        constraints=optimize.LinearConstraint(
            matrix, np.where(is_equality, limits, -np.inf), limits
        ),
        integrality=is_whole,
        bounds=optimize.Bounds(*bounds),
        options={"node_limit": nodes, "mip_rel_gap": gap} | clock.option(),
    )
