"""A sparse mixed-integer linear program over time, built a block at a time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

Columns = Int[Any, "..."]
# Coefficients and their columns. The last axis is summed, and the others run over the rows.
Term = tuple[Any, Columns]

# HiGHS ignores coefficients below this, which in scaled rows are rounding errors.
_NEGLIGIBLE = 1e-9


class Arrays(NamedTuple):
    """Minimise `cost @ x`, where `matrix @ x` is at most `limits`, or equal to them."""

    cost: Float[np.ndarray, " columns"]
    matrix: Any
    limits: Float[np.ndarray, " rows"]
    is_equality: Bool[np.ndarray, " rows"]
    bounds: Float[np.ndarray, "2 columns"]
    is_whole: Bool[np.ndarray, " columns"]


class Milp:
    """A linear cost, and rows that are `<= 0` or `= 0`. `binaries` has a row for each interval.

    HiGHS's tolerances are absolute, so it gets the cost in multiples of `cost_unit`.
    """

    def __init__(self, intervals: int, cost_unit: Any):
        self.cost_unit, self.binaries = cost_unit, np.zeros((intervals, 0), int)
        self._width = self._height = 0
        self._bounds: list[list[np.ndarray]] = []
        self._rows: list[list[np.ndarray]] = []
        self._entries: list[list[np.ndarray]] = []
        self._costs: list[list[np.ndarray]] = []
        # SciPy takes no constant in the cost, and the relative gap needs it.
        self.one = self.columns((), 1.0, 1.0)

    def columns(self, shape: Any, lower: Any = 0.0, upper: Any = 1.0) -> Columns:
        places = self._width + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._width += places.size
        self._bounds.append(_flat(places, lower, upper)[1:])
        return places

    def binary_columns(self, count: int, upper: Any = 1.0) -> Columns:
        """So many for each interval."""
        places = self.columns((len(self.binaries), count), upper=upper)
        self.binaries = np.hstack([self.binaries, places])
        return places

    def rows(self, constant: Any, *terms: Term, is_equality: Any = False) -> Columns:
        """The rows `constant + terms`, whose places it returns."""
        shapes = [np.broadcast_shapes(*map(np.shape, term))[:-1] for term in terms]
        shape = np.broadcast_shapes(np.shape(constant), *shapes)
        places = self._height + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._height += places.size
        self._rows.append(_flat(places, constant, is_equality)[1:])
        for term in terms:
            self.extend(places, term)
        return places

    def extend(self, rows: Columns, term: Term) -> None:
        entries = _flat(term[0], rows[..., None], term[1])
        self._entries.append([each[np.abs(entries[0]) > _NEGLIGIBLE] for each in entries])

    def charge(self, prices: Any, columns: Columns) -> None:
        self._costs.append(_flat(prices, columns))

    def relax(self, rows: Columns, sign: float, price: Any, most: float = np.inf) -> None:
        """Let rows miss on one side, at a price."""
        misses = self.columns(rows.shape, upper=most)
        self.extend(rows, (-sign, misses[..., None]))
        self.charge(price, misses)

    def arrays(self) -> Arrays:
        (prices, charged), (values, *places) = _joined(self._costs), _joined(self._entries)
        constants, is_equality = _joined(self._rows)
        return Arrays(
            np.bincount(charged, prices, self._width) / self.cost_unit,
            sparse.csr_array((values.astype(float), places), (self._height, self._width)),
            -constants.astype(float),
            is_equality,
            np.array(_joined(self._bounds), float),
            np.isin(np.arange(self._width), self.binaries),
        )


def _flat(*arrays: Any) -> list[np.ndarray]:
    return [each.ravel() for each in np.broadcast_arrays(*arrays)]


def _joined(blocks: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(each) for each in zip(*blocks, strict=True)]
