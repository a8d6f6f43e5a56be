"""The data of a Fit, which its printing, plot and files read."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...problems._arguments import Arguments, Structure
from .._solution import Solution
from ._comparison import Comparison
from ._estimates import Estimates
from ._status import FitStatus


class Placement(NamedTuple):
    """Where the parameters lie in some `args`.

    Each of `numbers` is a fixed value or, if it `is_free`, an array of places among the parameters.
    """

    structure: Structure
    numbers: tuple[Any, ...]
    is_free: tuple[bool, ...]

    @classmethod
    def of(
        cls, structure: Structure, arguments: Arguments, places: Int[Any, " free"]
    ) -> "Placement":
        is_free = tuple(place is not None for place in arguments.places)
        return cls(structure, arguments.fill(places), is_free)

    @property
    def places(self) -> Int[np.ndarray, " free"]:
        free = [
            each.ravel()
            for each, is_free in zip(self.numbers, self.is_free, strict=True)
            if is_free
        ]
        return np.concatenate([np.zeros(0, int), *free])

    def mapped(self, of_free: Callable[[Any], Any], of_fixed: Callable[[Any], Any]) -> list[Any]:
        pairs = zip(self.numbers, self.is_free, strict=True)
        return [(of_free if is_free else of_fixed)(each) for each, is_free in pairs]

    def laid_out(self, of_free: Callable[[Any], Any], of_fixed: Callable[[Any], Any]) -> Any:
        """Something other than values, laid out like these `args`."""
        plain = dataclasses.replace(self.structure, integers=(), keys=())
        return plain.build(self.mapped(of_free, of_fixed))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """See `Fit`. `_placements` are those of the shared `args`, and then of each run's."""

    status: FitStatus
    solutions: tuple[Solution, ...]
    _comparisons: tuple[Comparison, ...]
    _estimates: Estimates
    _placements: tuple[Placement, ...]

    @property
    def success(self) -> bool:
        return bool(self.status == "success")

    @property
    def cost(self) -> float:
        """The sum of the squared residuals, each over its `noise`, whatever the loss."""
        return np.sum([each.cost for each in self._comparisons])

    @property
    def args(self) -> Any:
        """The shared `args`, with each `Free` replaced by its estimate."""
        shared = self._placements[0]
        return shared.structure.build(shared.mapped(self._estimates.values.__getitem__, np.asarray))

    @property
    def std(self) -> Any:
        """The standard deviations, laid out like `args`. That of a fixed number is zero."""
        return self._placements[0].laid_out(
            self._estimates.std.__getitem__, lambda each: np.zeros(each.shape)[()]
        )

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each fitted number: the shared ones, and then each run's own."""
        return tuple(filter(None, self._estimates.parameters.names))

    @property
    def covariance(self) -> Float[np.ndarray, "names names"]:
        """In the order of `names`. An undetermined number has infinite variance, and else NaN."""
        return self._estimates.covariance

    @property
    def undetermined(self) -> list[str]:
        """The `names` that the data do not fix, alone or apart from each other."""
        names = self._estimates.parameters.names
        return [names[place] for place in np.flatnonzero(self._estimates.is_undetermined)]

    @property
    def residuals(self) -> list[Any]:
        """For each run, the measurements less the model's outputs, laid out like `measured`."""
        return [each.layout.unpack(each.residuals) for each in self._comparisons]
