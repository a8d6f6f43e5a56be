"""The answer to a problem with several objectives."""

import os
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..problems._numbers import as_numbers
from ._solution import Solution, without_padding
from ._status import Status
from .formats._front_plots import plot_front
from .formats._saving import FRONT, save
from .formats._tables import front_to_csv


class Front(eqx.Module):
    """Verified points, none of which dominates another, in order of the first objective.

    `front[i]` is a `Solution`. If the search verified no point, the front holds its best one,
    `success` is false, and `status` gives the cause.
    """

    _solutions: Solution

    @property
    def costs(self) -> Float[Array, "points objectives"]:
        return self._solutions.cost

    @property
    def x(self) -> Float[Array, "points variables"] | None:
        """The variables of a static problem, one row a point."""
        return self._solutions.x

    @property
    def status(self) -> Status:
        """The status that the points share."""
        return self._solutions.status[0]

    @property
    def success(self) -> Bool[Array, ""]:
        return self._solutions.success.all()

    @property
    def evaluations(self) -> int:
        """The evaluations of the whole search, which every point reports too."""
        return int(np.max(self._solutions.evaluations))

    def __len__(self) -> int:
        return len(self._solutions)

    def __getitem__(self, index: Any) -> Any:
        """The `Solution` at an integer index; a slice, indices or a mask give a `Front`."""
        chosen = self._solutions[index]
        return Front(chosen) if chosen.violation.ndim else without_padding(chosen, merge=False)

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def compromise(self, weights: Any = None, *, relative: bool = False) -> Solution:
        """Germeier's compromise: the point with the least `max(weights * costs)`.

        That suits positive costs of like size. For others pass `relative=True`, which first maps
        each objective's range over the front onto [0, 1].
        """
        costs = np.asarray(self.costs)
        weights = 1.0 if weights is None else self._per_objective("weights", weights)
        if np.any(weights < 0) or not np.any(weights > 0):
            raise ValueError(f"`weights` must not be negative or all zero, but they are {weights}.")
        if relative:
            ranges = np.ptp(costs, axis=0)
            costs = (costs - costs.min(axis=0)) / np.where(ranges > 0, ranges, 1.0)
        return self[int(np.argmin(np.max(weights * costs, axis=1)))]

    def hypervolume(self, reference: Any = None) -> float:
        """The volume that the verified points dominate, up to `reference`.

        The default lies a tenth of each objective's range beyond its worst value on this front,
        so to compare fronts, give them the same `reference`.
        """
        import moocore

        reference = None if reference is None else self._per_objective("reference", reference)
        costs = np.asarray(self.costs, float)[np.asarray(self._solutions.success)]
        if not len(costs):
            return 0.0
        if reference is None:
            reference = costs.max(axis=0) + np.ptp(costs, axis=0) / 10
        return float(moocore.hypervolume(costs, ref=reference))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the costs, save the figure if given a `path`, and return it."""
        return plot_front(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxctl.load` opens without the problem's functions."""
        save(self._solutions, path, FRONT)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a point."""
        front_to_csv(self, path)

    def __str__(self) -> str:
        if not len(self):
            return "Front\n  points       0"
        rows = [("points", len(self)), ("status", self.status)]
        for index, column in enumerate(np.asarray(self.costs).T):
            rows.append((f"cost[{index}]", f"{column.min():.8g} to {column.max():.8g}"))
        rows.append(("evaluations", f"{self.evaluations:,}"))
        return "\n".join(["Front", *(f"  {name:<13}{text}" for name, text in rows)])

    __repr__ = __str__

    def _per_objective(self, name: str, value: Any) -> Any:
        numbers, count = as_numbers(name, value), self.costs.shape[1]
        if numbers.shape != (count,) or not np.all(np.isfinite(numbers)):
            raise ValueError(
                f"`{name}` must be {count} finite numbers, one an objective, not {value!r}."
            )
        return numbers
