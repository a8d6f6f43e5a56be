"""The result of the pi test."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ._solution import Solution
from ._text import show_verbatim


@dataclass(frozen=True, repr=False, eq=False)
class PiTest:
    """`curve` is the least eigenvalue of Pi at each angular frequency, NaN if nothing may move.

    `directions` holds its unit eigenvector `v`: the control `steady + e * Re(v * exp(i w t))`
    changes the cost by about `e**2 / 4 * curve`, once its mean is adjusted to keep the averaged
    constraints.
    """

    steady: Solution
    frequencies: Float[np.ndarray, " frequencies"]
    curve: Float[np.ndarray, " frequencies"]
    directions: Complex[np.ndarray, "frequencies controls"]

    @property
    def cycling_helps(self) -> bool:
        """Whether some small oscillation beats the steady state."""
        return bool(np.any(self.curve < 0))

    @property
    def period(self) -> float | None:
        """The period of the oscillation that gains most, if any gains."""
        return (
            2 * np.pi / float(self.frequencies[np.nanargmin(self.curve)])
            if self.cycling_helps
            else None
        )

    @property
    def verdict(self) -> str:
        if not self.steady.success:
            return f"No verdict, since no steady state was found ({self.steady.status})"
        if np.all(np.isnan(self.curve)):
            return (
                "No verdict: bounds or constraints hold every control. Large swings may still pay."
            )
        if not self.cycling_helps:
            return "Small oscillations do not beat the steady state. Large swings may still pay."
        best = self.frequencies[np.nanargmin(self.curve)]
        advice = f"most at a period of {self.period:.4g}"
        if self.frequencies.size > 1 and best in (self.frequencies.min(), self.frequencies.max()):
            advice = f"the {'faster' if best == self.frequencies.max() else 'slower'} the better"
        return f"Small oscillations beat the steady state, {advice}."

    def __repr__(self) -> str:
        return f"PiTest: steady cost {float(self.steady.cost):.8g}. {self.verdict}"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the curve, save it if given a `path`, and return the Matplotlib figure."""
        from matplotlib import pyplot

        from .formats._plots import finished

        figure, axes = pyplot.subplots(layout="constrained")
        axes.semilogx(self.frequencies, self.curve)
        axes.fill_between(self.frequencies, np.minimum(self.curve, 0), alpha=0.3)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel="angular frequency", ylabel="least eigenvalue of Pi")
        show_verbatim(axes.set_title("", fontsize="medium", wrap=True), self.verdict)
        return finished(figure, path)
