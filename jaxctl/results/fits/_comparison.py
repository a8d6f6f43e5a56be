"""One run's measurements, beside what the fitted model predicts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...problems._layout import Layout


class Comparison(NamedTuple):
    """`layout` is that of the measurements as the user gave them. `curve` is for the plot."""

    times: Float[np.ndarray, " samples"]
    measured: Float[np.ndarray, "samples columns"]
    predicted: Float[np.ndarray, "samples columns"]
    noise: Float[np.ndarray, " columns"]
    curve_times: Float[np.ndarray, " points"]
    curve: Float[np.ndarray, "points columns"]
    labels: tuple[str, ...]
    layout: Layout

    @property
    def residuals(self) -> Float[np.ndarray, "samples columns"]:
        return self.measured - self.predicted

    @property
    def scaled(self) -> Float[np.ndarray, "samples columns"]:
        """The residuals over their noise, and zero where nothing was measured."""
        return np.where(np.isnan(self.measured), 0.0, self.residuals / self.noise)

    @property
    def cost(self) -> float:
        return np.sum(self.scaled**2)
