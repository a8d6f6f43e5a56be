"""The results of a sweep, gathered in host memory."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..results._solution import Solution
from ..results._status import code_of
from ._kernel import Indices


class Results:
    """Each leaf of the final Solution, allocated once and filled as cases finish."""

    def __init__(self, blank: Solution, structure: Any, size: int):
        self.status = blank.status._named(structure)
        blank = dataclasses.replace(blank, status=self.status, _structure=structure)
        shapes, self._treedef = jax.tree.flatten(blank)
        self.columns = [np.zeros((size, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]
        self.is_done = np.zeros(size, bool)

    def fits(self, leaves: Sequence[np.ndarray], count: int) -> bool:
        wanted = [((count, *column.shape[1:]), column.dtype) for column in self.columns]
        return [(leaf.shape, leaf.dtype) for leaf in leaves] == wanted

    def put(self, cases: Indices, leaves: Sequence[np.ndarray]) -> None:
        for column, leaf in zip(self.columns, leaves, strict=True):
            column[cases] = leaf
        self.is_done[cases] = True

    def part(self, cases: Indices) -> Solution:
        return self.solution_of([column[cases] for column in self.columns])

    def solution_of(self, leaves: Sequence[np.ndarray]) -> Solution:
        return jax.tree.unflatten(self._treedef, leaves)

    def batches_left(self, batch_size: int) -> list[Indices]:
        """The unsolved cases, in consecutive runs of at most `batch_size`."""
        left = np.flatnonzero(~self.is_done)
        runs = np.split(left, np.flatnonzero(np.diff(left) > 1) + 1)
        return [run[at : at + batch_size] for run in runs for at in range(0, len(run), batch_size)]

    def solution(self) -> Solution:
        """All the cases. An unsolved one is NaN, with the status `interrupted`."""
        left = ~self.is_done
        for column in self.columns:
            column[left] = np.nan if column.dtype.kind in "fc" else 0
        solution = self.solution_of(self.columns)
        code = solution.status.code.copy()
        code[left] = code_of("interrupted")
        return dataclasses.replace(solution, status=dataclasses.replace(solution.status, code=code))
