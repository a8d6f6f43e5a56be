"""The unknowns of a fit, and the coordinates in which they are sought."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

Values = Float[np.ndarray, "*lanes parameters"]

# A range that keeps its sign is searched by its logarithm if its ends differ by this factor.
_WIDE_RATIO = 50.0
# Beside zero a parameter has no size of its own, and takes this share of its range.
_LEAST_SHARE = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The `shared` parameters, and then equally many for each of the `runs`.

    A run that has fewer of its own is padded with fixed ones, whose names are empty.
    """

    names: tuple[str, ...]
    lower: Values
    upper: Values
    shared: int
    runs: int

    @cached_property
    def own(self) -> int:
        return (len(self.names) - self.shared) // self.runs

    @cached_property
    def is_real(self) -> Bool[np.ndarray, " parameters"]:
        return np.array([bool(name) for name in self.names])

    @cached_property
    def is_free(self) -> Bool[np.ndarray, " parameters"]:
        return self.lower < self.upper

    @cached_property
    def is_logarithmic(self) -> Bool[np.ndarray, " parameters"]:
        near, far = np.sort(np.abs([self.lower, self.upper]), axis=0)
        return (np.sign(self.lower) * np.sign(self.upper) > 0) & (far >= _WIDE_RATIO * near)

    def coordinates(self, values: Values) -> Values:
        """The values, or their logarithms. Both rise with the value."""
        is_logarithmic = self.is_logarithmic
        logarithms = np.log(np.where(is_logarithmic, np.abs(values), 1.0))
        return np.where(is_logarithmic, np.sign(self.lower) * logarithms, values)

    def values(self, coordinates: Values) -> Values:
        """The inverse of `coordinates`. One that is on or past a bound gives exactly that bound."""
        (lower, upper), sign = self.box, np.sign(self.lower)
        inside = np.where(self.is_logarithmic, np.clip(coordinates, lower, upper), 0.0)
        values = np.where(self.is_logarithmic, sign * np.exp(sign * inside), coordinates)
        values = np.where(coordinates >= upper, self.upper, values)
        return np.where(coordinates <= lower, self.lower, values)

    @cached_property
    def box(self) -> tuple[Values, Values]:
        return self.coordinates(self.lower), self.coordinates(self.upper)

    def slopes(self, values: Values) -> Values:
        """The derivative of each value by its coordinate."""
        return np.where(self.is_logarithmic, np.abs(values), 1.0)

    def sizes(self, values: Values) -> Values:
        """A large change of each value: about its own size, and at most its range."""
        width = self.upper - self.lower
        least = _LEAST_SHARE * np.where(np.isfinite(width), width, 0.0)
        sizes = np.where(self.is_logarithmic, np.abs(values), np.clip(np.abs(values), least, width))
        return np.where(sizes > 0, sizes, 1.0)

    def parts(self, flat: Any) -> tuple[Any, Any]:
        """The shared entries of the last axis, and the others with an axis for the runs."""
        own = flat[..., self.shared :].reshape(*flat.shape[:-1], self.runs, self.own)
        return flat[..., : self.shared], own

    def joined(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.concatenate([shared, own.reshape(*own.shape[:-2], self.runs * self.own)], -1)

    def gathered(self, by_run: Float[np.ndarray, "*lanes runs local"]) -> Values:
        """The sum of each run's part of a vector over all parameters."""
        return self.joined(by_run[..., : self.shared].sum(-2), by_run[..., self.shared :])

    @cached_property
    def owners(self) -> Int[np.ndarray, " parameters"]:
        """The run of each parameter. The first run stands for the shared ones."""
        return np.append(np.zeros(self.shared, int), np.repeat(np.arange(self.runs), self.own))

    @cached_property
    def slots(self) -> Int[np.ndarray, " parameters"]:
        """Each parameter's place among the shared ones and its run's own."""
        own = np.tile(self.shared + np.arange(self.own), self.runs)
        return np.append(np.arange(self.shared), own)

    @cached_property
    def of_runs(self) -> Int[np.ndarray, "runs local"]:
        """The places of each run's parameters: the shared ones, and then its own."""
        shared, own = self.parts(np.arange(len(self.names)))
        return np.hstack([np.tile(shared, (self.runs, 1)), own])
