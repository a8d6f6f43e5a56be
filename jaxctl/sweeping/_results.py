"""The results of a sweep, gathered in host memory."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._internals._runtime import gathered
from ..results._solution import Solution
from ..results._status import Status, code_of
from ._kernel import Indices


class Results:
    """Each leaf of the final Solution, allocated once and filled as cases finish."""

    def __init__(self, blank: Solution, structure: Any, size: int):
        self.status = blank.status._named(structure)
        blank = dataclasses.replace(blank, status=self.status, _structure=structure)
        shapes, self._treedef = jax.tree.flatten(blank)
        self.columns = [np.zeros((size, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]
        self.is_done = np.zeros(size, bool)

    @property
    def knows_shapes(self) -> bool:
        return True

    def restore(self, cases: Indices, batch: Solution) -> bool:
        """Take in a saved batch, if its arrays fit."""
        like = self.solution_of(self.columns)
        if like.gap is not None and batch.gap is None:  # it was saved before there was one
            batch = dataclasses.replace(batch, gap=np.full_like(batch.cost, np.nan))
        leaves = jax.tree.leaves(_relabelled(batch, self.status))
        wanted = [((len(cases), *column.shape[1:]), column.dtype) for column in self.columns]
        fits = [(leaf.shape, leaf.dtype) for leaf in leaves] == wanted
        if fits:
            self.put(cases, leaves)
        return fits

    def put(self, cases: Indices, solved: Sequence[Any]) -> None:
        for column, leaf in zip(self.columns, solved, strict=True):
            column[cases] = leaf
        self.is_done[cases] = True

    def part(self, cases: Indices) -> Solution:
        return self.solution_of([column[cases] for column in self.columns])

    def solution_of(self, leaves: Sequence[np.ndarray]) -> Solution:
        return jax.tree.unflatten(self._treedef, leaves)

    def exchange(self, shares: list[Indices]) -> None:
        """Give every process the others' shares, as bytes, so that one collective carries them."""
        columns, own = self.columns, shares[jax.process_index()]
        layout = np.dtype([("", column.dtype, column.shape[1:]) for column in columns])
        names, records = layout.names or (), np.zeros(len(shares[0]), layout)
        for name, column in zip(names, columns, strict=True):
            records[name][: len(own)] = column[own]
        everyone = gathered(records.view(np.uint8)).view(layout)
        for share, received in zip(shares, everyone, strict=True):
            self.put(share, [received[name][: len(share)] for name in names])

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


def _relabelled(batch: Solution, like: Status) -> Solution:
    """The batch with the labels of the present status. Conflicts that it lacks play no part."""
    status, labels, conflicts = batch.status, like._labels, batch.status._conflicts
    if like._conflicts is not None and (conflicts and conflicts.labels) != like._conflicts.labels:
        conflicts = jax.tree.map(
            lambda leaf: np.zeros((len(batch), *leaf.shape[1:]), leaf.dtype), like._conflicts
        )
    places = np.array([labels.index(label) if label in labels else -1 for label in status._labels])
    culprit = np.where(status._culprit < 0, status._culprit, places[status._culprit])
    culprit = culprit.astype(status._culprit.dtype)
    status = dataclasses.replace(status, _culprit=culprit, _conflicts=conflicts)
    return dataclasses.replace(batch, status=status)
