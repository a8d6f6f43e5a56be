"""A Front as a figure."""

import os
from pathlib import Path
from typing import Any

import numpy as np


def plot_front(front: Any, path: str | os.PathLike[str] | None) -> Any:
    """A scatter plot for two or three objectives, and parallel coordinates for more."""
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    # Only pyplot's figures can be shown, and only they stay in memory until closed.
    figure = (pyplot.figure if path is None else Figure)(figsize=(5.6, 4.4), layout="constrained")
    costs = np.asarray(front.costs)
    names = [f"cost[{index}]" for index in range(costs.shape[1])]
    axes = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    if len(names) <= 3:
        # No line joins the points, since a front may have gaps.
        axes.scatter(*costs.T, s=16)
        axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    else:
        ranges = np.ptp(costs, axis=0)
        shares = (costs - costs.min(axis=0)) / np.where(ranges > 0, ranges, 1.0)
        axes.plot(names, shares.T, color="C0", alpha=0.4, linewidth=1)
        axes.set_ylabel("share of the range")
    axes.set_title("Pareto front" if front.success else f"Best point ({front.status.name})")
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)
    return figure
