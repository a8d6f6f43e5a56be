"""The answer to a problem."""

import os
from typing import Any

import jax

from .._support._arrays import has_tracer
from ..controls._signal import Signal, simplified
from ._record import Record
from .formats import _tables
from .formats._plots import plot_solution
from .formats._printing import describe
from .formats._saving import SOLUTION, save


class Solution(Record):
    """A verified result. Fields that do not apply to the problem or the method are None.

    `cost` and `violation` come from an independent check of the final point. `success` means
    feasible and confirmed; it does not prove that no better point exists. After `vmap` or
    `sweep`, every field has a leading axis, and `solution[i]` is one case.
    """

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return "<Solution, traced>" if has_tracer(self) else str(self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the solution, save it if given a `path`, and return the Matplotlib figure."""
        return plot_solution(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxctl.load` opens without the problem's functions."""
        save(self, path, SOLUTION)

    def to_csv(self, path: str | os.PathLike[str], times: Any = None) -> None:
        """Write the trajectory at `times`, by default at even times and every knot.

        A static problem or a batch gives one row a case; a batch with `times`, its trajectories.
        """
        _tables.solution_to_csv(self, path, times)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with one row a case. Needs the `tables` extra."""
        return _tables.to_pandas(self)

    def to_xarray(self, times: Any = None) -> Any:
        """An `xarray.Dataset` over the cases, with trajectories. Needs the `tables` extra.

        They are sampled at `times`, or else at 201 even fractions of each case's own horizon.
        """
        return _tables.to_xarray(self, times)


def without_padding(solution: Solution, merge: bool) -> Solution:
    """Drop the empty pieces of every signal and, if `merge`, knots where the control is flat."""

    def tidy(node: Any) -> Any:
        is_signal = isinstance(node, Signal)
        return simplified(node, merge and node is solution.control) if is_signal else node

    return jax.tree.map(tidy, solution, is_leaf=lambda node: isinstance(node, Signal))
