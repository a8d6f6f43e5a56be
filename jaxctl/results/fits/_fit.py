"""The answer to a fit."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._support._arrays import as_key
from ..._support._checks import check_count
from ._files import save
from ._plot import plot_fit
from ._printing import describe, table_to_csv
from ._record import FitRecord


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """Fitted parameters, with their uncertainty.

    `cost`, `residuals` and `solutions`, one for each run, come from an independent integration.
    `success` means that this confirms a minimum; it does not prove that no better one exists.
    """

    # Given a quantile and some parameters' places, the ends of their profile intervals.
    _profile: Callable[[float, np.ndarray], np.ndarray] | None = None

    def __str__(self) -> str:
        return describe(self)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a file does, which leaves the model out."""
        return Fit, tuple(getattr(self, each.name) for each in dataclasses.fields(FitRecord))

    def intervals(
        self, level: float = 0.95, profile: bool = False, *, run: int | None = None
    ) -> Any:
        """A confidence interval `(lower, upper)` for each entry of `args`, within its range.

        By default it is the estimate plus or minus a quantile times `std`. A `profile` interval
        follows the loss itself, so it may be lopsided, or bound an undetermined number on one
        side. With `run`, they are for that run's `args`, which include its own.
        """
        if run is not None and run not in range(-len(self.solutions), len(self.solutions)):
            raise IndexError(f"`run` is {run!r}, but there are {len(self.solutions)} runs.")
        placement = self._placements[0] if run is None else self._placements[1:][run]
        estimates, places = self._estimates, placement.places
        ends = estimates.intervals(level)
        if profile and (self._profile is None or not self.success):
            raise ValueError(
                "A profile needs the model, which a saved Fit lacks. Fit again, with this as guess."
                if self.success
                else f"A profile needs a minimum, but the fit's status is {self.status.name}."
            )
        if profile and self._profile is not None and places.size and 0 < estimates.rise < np.inf:
            ends[:, places] = self._profile(estimates.quantile(level), places)
        return placement.laid_out(lambda own: tuple(ends[:, own]), lambda fixed: (fixed[()],) * 2)

    def cases(self, count: int, seed: Any = 0) -> Any:
        """Draws of the shared `args` for `RobustProblem` and `sweep`, with a row for each.

        They have the fit's covariance, and are clipped to their ranges.
        """
        check_count("count", count)
        estimates, shared = self._estimates, self._placements[0]
        if np.isnan(estimates.std).any():
            raise ValueError(f"This fit has no covariance to draw from. {self.status}")
        if loose := [
            name for name in self.undetermined if name in self.names[: shared.places.size]
        ]:
            warnings.warn(
                f"The data do not fix {', '.join(loose)}. The draws keep near the estimates there, "
                "so they understate the uncertainty of whatever depends on that.",
                stacklevel=2,
            )
        generator = np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))
        draws = estimates.draws(count, generator)

        def repeated(fixed: Any) -> np.ndarray:
            return np.broadcast_to(fixed, (count, *np.shape(fixed)))

        cases = shared.structure.build(shared.mapped(lambda own: draws[:, own], repeated))
        return jax.tree.map(lambda leaf: repeated(leaf) if isinstance(leaf, bool) else leaf, cases)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw data, model and residuals, save that if given a `path`, and return the figure."""
        return plot_fit(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxctl.load` opens without the model's functions."""
        save(self, path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of estimates. Each of `solutions` writes its own trajectory."""
        table_to_csv(self, path)
