"""The fitted values, and how well the data fix them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._parameters import Parameters, Values


class Spread(NamedTuple):
    """The covariance `common common' + blockdiag(own own')`, in room linear in the runs."""

    common: Float[np.ndarray, "parameters shared"]
    own: Float[np.ndarray, "runs own own"]

    @property
    def std(self) -> Values:
        own = np.append(np.zeros(self.common.shape[1]), np.sum(self.own**2, axis=2))
        return np.sqrt(np.sum(self.common**2, axis=1) + own)

    def times(self, scale: Values) -> "Spread":
        """The spread of the parameters once each is multiplied by its `scale`."""
        own = scale[self.common.shape[1] :].reshape(*self.own.shape[:2], 1)
        return Spread(scale[:, None] * self.common, own * self.own)

    def columns(self, places: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen parameters"]:
        """The covariance of the parameters at `places` with all of them."""
        columns, (_, size, _), shared = (
            self.common[places] @ self.common.T,
            self.own.shape,
            self.common.shape[1],
        )
        rows = np.flatnonzero(places >= shared)
        runs, slots = np.divmod(places[rows] - shared, max(size, 1))
        blocks = (self.own[runs] @ self.own[runs, slots][..., None])[..., 0]
        columns[rows[:, None], shared + size * runs[:, None] + np.arange(size)] += blocks
        return columns


class Estimates(NamedTuple):
    """`of_draws` is the `spread` with each parameter that `is_undetermined` kept near its value.

    There are `freedom` more measurements than the data fix parameters. The loss rises by `rise`
    over one standard deviation.
    """

    parameters: Parameters
    values: Values
    is_undetermined: Bool[np.ndarray, " parameters"]
    spread: Spread
    of_draws: Spread
    freedom: float
    rise: float
    has_noise: bool
    is_huber: bool

    @property
    def std(self) -> Values:
        return np.where(self.is_undetermined, np.inf, self.spread.std)

    @property
    def covariance(self) -> Float[np.ndarray, "real real"]:
        real = np.flatnonzero(self.parameters.is_real)
        covariance, is_loose = self.spread.columns(real)[:, real], self.is_undetermined[real]
        covariance[is_loose | is_loose[:, None]] = np.nan
        covariance[is_loose, is_loose] = np.inf
        return covariance

    @property
    def sides(self) -> Int[np.ndarray, " parameters"]:
        """-1 for a parameter on its lower bound, 1 for one on its upper bound, and else 0."""
        parameters = self.parameters
        return 1 * (self.values >= parameters.upper) - (self.values <= parameters.lower)

    def quantile(self, level: float) -> float:
        """Student's, or the normal one if the variance is known."""
        from scipy.special import ndtri, stdtrit

        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r}.")
        is_known = self.freedom <= 0 or (self.has_noise and not self.is_huber)
        return float(ndtri((1 + level) / 2) if is_known else stdtrit(self.freedom, (1 + level) / 2))

    def intervals(self, level: float) -> Float[np.ndarray, "2 parameters"]:
        reach = self.quantile(level) * self.std
        return np.clip(
            [self.values - reach, self.values + reach], self.parameters.lower, self.parameters.upper
        )

    def draws(
        self, count: int, generator: np.random.Generator
    ) -> Float[np.ndarray, "count shared"]:
        """Normal in the search's coordinates, so that a rate that spans decades keeps its sign."""
        parameters = self.parameters
        moves = generator.normal(size=(count, parameters.shared)) @ self.of_draws.common.T
        centre = parameters.coordinates(self.values)
        return parameters.values(centre + moves / parameters.slopes(self.values))
