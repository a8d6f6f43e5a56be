"""How the residuals `r`, each over its noise, add up to what a fit minimises.

Squares give sum r^2. Huber's loss counts a residual beyond k standard deviations only linearly:

    rho(r) = r^2 for |r| <= k,    2 k |r| - k^2 beyond.

With no noise given, its level `s` is found too, as the minimum of Q = sum s rho(r / s) + a s, where
`a` is the expected sum of min(r / s, k)^2. The loss is then Q^2 / 4a, which is sum r^2 again if no
residual is far out.

Huber and Ronchetti, "Robust Statistics", 2009, chapter 7.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._support._arrays import namespace

Residuals = Float[Any, "*lanes residuals"]

# This keeps 95% of the efficiency of least squares on normal noise.
_THRESHOLD = 1.345
# The mean of min(|r|, k)^2 for standard normal noise.
_INSIDE = math.erf(_THRESHOLD / math.sqrt(2))
_DENSITY = math.exp(-(_THRESHOLD**2) / 2) / math.sqrt(2 * math.pi)
_MEAN_SQUARE = _INSIDE - 2 * _THRESHOLD * _DENSITY + _THRESHOLD**2 * (1 - _INSIDE)
# Each step towards the noise level is exact unless it moves a residual across the threshold.
_LEVEL_STEPS = 12


class Loss(eqx.Module):
    """There are `count` measurements, and `freedom` more of them than parameters."""

    is_huber: bool = eqx.field(static=True)
    has_noise: bool = eqx.field(static=True)
    count: Any
    freedom: Any

    @classmethod
    def of(cls, name: Any, has_noise: bool, count: Any, parameters: Any) -> "Loss":
        if name not in ("squares", "huber"):
            raise ValueError(f'`loss` must be "squares" or "huber", not {name!r}.')
        numbers = (np.asarray(each, float) for each in (count, max(count - parameters, 1)))
        return cls(name == "huber", has_noise, *numbers)

    def __call__(self, residuals: Residuals) -> tuple[Residuals, Residuals]:
        """Each residual's share of the loss, and weights that make its slope `2 weights r`."""
        xp = namespace(residuals, self)
        if not self.is_huber:
            return residuals**2, xp.ones_like(residuals)
        level = self._level(residuals)
        size = xp.abs(residuals) / level
        kept = xp.minimum(size, _THRESHOLD)
        shares, weights = kept * (2 * size - kept), _THRESHOLD / xp.maximum(size, _THRESHOLD)
        if self.has_noise:
            return shares, weights
        expected = _MEAN_SQUARE * self.freedom
        total = level * (xp.sum(shares, -1, keepdims=True) + expected)
        shares = level * (shares + expected / residuals.shape[-1]) * total / (4 * expected)
        return shares, weights * total / (2 * expected * level)

    def variance(
        self, residuals: Float[np.ndarray, " residuals"], rank: int
    ) -> tuple[float, float]:
        """The factors on `(J'J)^-1` in the covariance, and on a squared quantile in the loss."""
        freedom = float(self.count) - rank
        if self.has_noise and not self.is_huber:
            return 1.0, 1.0
        if freedom <= 0:
            return (1.0, 1.0) if self.has_noise else (math.inf, math.inf)
        if not self.is_huber:
            variance = float(residuals @ residuals) / freedom
            return variance, variance
        reach = _THRESHOLD * self._level(residuals)
        is_inside = np.abs(residuals) <= reach
        # Missing values and padding are residuals of zero.
        inside = max(self.count - np.sum(~is_inside), 1) / self.count
        variance = np.sum(np.clip(residuals, -reach, reach) ** 2) / freedom / inside**2
        return float(variance), float(variance * inside * np.max(self(residuals)[1]))

    def _level(self, residuals: Residuals) -> Any:
        xp = namespace(residuals, self)
        if self.has_noise:
            return xp.ones(())
        squares, expected = residuals**2, _MEAN_SQUARE * self.freedom
        variance = xp.sum(squares, -1, keepdims=True) / expected
        for _ in range(_LEVEL_STEPS):
            is_out = squares > _THRESHOLD**2 * variance
            room = expected - _THRESHOLD**2 * xp.sum(is_out, -1, keepdims=True)
            within = xp.sum(xp.where(is_out, 0.0, squares), -1, keepdims=True)
            variance = xp.where(room > 0, within / xp.where(room > 0, room, 1.0), variance)
        return xp.sqrt(xp.maximum(variance, xp.finfo(variance.dtype).tiny ** 0.5))
