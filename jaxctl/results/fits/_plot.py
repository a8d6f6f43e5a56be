"""A Fit as a Matplotlib figure: for each output, the data with the model, and the residuals."""

import os
from typing import Any

import numpy as np

from .._text import show_verbatim
from ..formats._plots import finished
from ._record import FitRecord

# Matplotlib's colours repeat after so many runs, so more get no legend.
_COLOURS = 10
# More samples than this are drawn as fine points, which leave the model in sight.
_MANY_SAMPLES = 200


def plot_fit(fit: FitRecord, path: str | os.PathLike[str] | None) -> Any:
    from matplotlib import pyplot

    runs = fit._comparisons
    labels = list(dict.fromkeys(label for run in runs for label in run.labels))
    size = (10, max(3.6, 0.8 + 2 * len(labels)))
    figure, grid = pyplot.subplots(
        len(labels),
        2,
        sharex=True,
        squeeze=False,
        figsize=size,
        layout="constrained",
        width_ratios=(3, 2),
    )
    lines = {}
    for index, run in enumerate(runs):
        style = {
            "color": f"C{index % _COLOURS}",
            "markersize": 2 if run.times.size > _MANY_SAMPLES else 6,
        }
        times = np.append(run.curve_times, run.times)
        order = np.argsort(times, kind="stable")
        for column, label in enumerate(run.labels):
            left, right = grid[labels.index(label)]
            curve = np.append(run.curve[:, column], run.predicted[:, column])[order]
            left.plot(run.times, run.measured[:, column], ".", alpha=0.6, **style)
            (lines[f"run {index}"],) = left.plot(times[order], curve, **style)
            right.plot(run.times, run.residuals[:, column], ".", **style)
    for label, (left, right) in zip(labels, grid, strict=True):
        show_verbatim(left.yaxis.label, label)
        right.axhline(0, color="black", linewidth=0.8)
    for axes, title in zip(
        grid[0], ("measured (points) and model (lines)", "measured less model"), strict=True
    ):
        axes.set_title(title)
    for axes in grid[-1]:
        axes.set_xlabel("t")
    if 1 < len(runs) <= _COLOURS:
        figure.legend(lines.values(), lines, loc="outside right upper")
    figure.suptitle(f"cost {fit.cost:.8g} ({fit.status.name})")
    return finished(figure, path)
