"""A sparse mixed-integer linear program, built a block at a time and solved by SciPy's HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, sparse

from ....compiling._stopping import check_stop, seconds_left
from .._thresholds import THRESHOLDS

Columns = Int[np.ndarray, "..."]
# Coefficients and their columns. The last axis is summed, and the others run over the rows.
Term = tuple[Any, Columns]

# HiGHS ignores coefficients below this, which in scaled rows are rounding errors.
_NEGLIGIBLE = 1e-9
# The statuses of `scipy.optimize.milp` that more effort would not change.
_INFEASIBLE, _UNBOUNDED = 2, 3


class Answer(NamedTuple):
    """The best point found, if any, and a lower bound on the cost, or NaN."""

    x: Float[np.ndarray, " columns"] | None
    cost: float = np.nan
    bound: float = np.nan
    multipliers: Float[np.ndarray, " rows"] | None = None  # of a linear program's equalities


class Milp:
    """Minimise a linear cost, subject to rows that are `<= 0` or `= 0`.

    HiGHS's tolerances are absolute, so it gets the cost in multiples of `cost_unit`.
    """

    def __init__(self, cost_unit: float):
        self._unit, self._width, self._height = cost_unit, 0, 0
        self._columns: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._costs: list[tuple[np.ndarray, ...]] = []
        # SciPy takes no constant in the cost, and the relative gap needs it.
        self.one = self.columns((), 1.0, 1.0)

    def columns(self, shape: Any, lower: Any = 0.0, upper: Any = 1.0, whole: bool = False) -> Columns:
        places = self._width + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._width += places.size
        self._columns.append(np.stack(_flat(places, lower, upper, whole)[1:]).astype(float))
        return places

    def rows(self, constant: Any, *terms: Term, is_equality: Any = False) -> Columns:
        """The rows `constant + terms`, whose places it returns."""
        shapes = [np.broadcast_shapes(*map(np.shape, term))[:-1] for term in terms]
        shape = np.broadcast_shapes(np.shape(constant), *shapes)
        places = self._height + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._height += places.size
        self._rows.append(np.stack(_flat(places, constant, is_equality)[1:]).astype(float))
        for term in terms:
            self.extend(places, term)
        return places

    def extend(self, rows: Columns, term: Term) -> None:
        rows, coefficients, columns = _flat(rows[..., None], *term)
        counts = np.abs(coefficients) > _NEGLIGIBLE
        self._entries.append((coefficients[counts], rows[counts], columns[counts]))

    def charge(self, prices: Any, columns: Columns) -> None:
        self._costs.append(tuple(_flat(prices, columns)))

    def relaxed(self) -> Answer:
        """The optimum of the program so far, with no column held to whole values."""
        cost, matrix, (constant, is_equality), (lower, upper, _) = self._arrays()
        eq, ineq = np.flatnonzero(is_equality), np.flatnonzero(is_equality == 0)
        rows = (matrix[ineq], -constant[ineq], matrix[eq], -constant[eq])
        found = optimize.linprog(cost, *rows, np.stack([lower, upper], 1), options=_time_limit())
        if found.status:
            return Answer(None)
        multipliers = np.zeros(self._height)
        multipliers[eq] = self._unit * found.eqlin.marginals
        return Answer(found.x, self._unit * found.fun, self._unit * found.fun, multipliers)

    def solved(self, effort: float) -> Answer:
        """Effort is counted in nodes times nonzeros, and not in seconds, so results repeat."""
        cost, matrix, (constant, is_equality), (lower, upper, whole) = self._arrays()
        rows = optimize.LinearConstraint(matrix, np.where(is_equality, -constant, -np.inf), -constant)
        gap = THRESHOLDS.tight_gap if whole.sum() <= THRESHOLDS.few_choices else THRESHOLDS.gap
        given = {"constraints": rows, "integrality": whole, "bounds": optimize.Bounds(lower, upper)}
        for factor in (1, THRESHOLDS.more_effort):
            nodes = int(1 + factor * effort / matrix.nnz)
            options = {"node_limit": nodes, "mip_rel_gap": gap} | _time_limit()
            found = optimize.milp(cost, **given, options=options)
            if found.x is not None:
                return Answer(found.x, self._unit * found.fun, self._unit * found.mip_dual_bound)
            if found.status in (_INFEASIBLE, _UNBOUNDED):
                break
        return Answer(None)

    def _arrays(self) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
        prices, columns = map(np.concatenate, zip(*self._costs, strict=True))
        values, *places = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values.astype(float), places), (self._height, self._width))
        cost = np.bincount(columns, prices, self._width) / self._unit
        return cost, matrix, np.hstack(self._rows), np.hstack(self._columns)


def _flat(*arrays: Any) -> list[np.ndarray]:
    return [each.ravel() for each in np.broadcast_arrays(*arrays)]


def _time_limit() -> dict[str, float]:
    check_stop()
    left = THRESHOLDS.time_share * max(seconds_left(), 0.0)
    return {"time_limit": left} if left < np.inf else {}
