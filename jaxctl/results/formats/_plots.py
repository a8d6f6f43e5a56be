"""A Solution as a Matplotlib figure."""

import itertools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...controls._signal import Signal
from .._record import Record
from .._text import show_verbatim

_POINTS_PER_CURVE = 600
_MOST_LEGEND_ENTRIES = 10
# States share a panel unless one would look flat beside another.
_WIDEST_SHARED_RATIO = 30
_MOST_STATE_PANELS = 6


def plot_solution(solution: Record, path: str | os.PathLike[str] | None = None) -> Any:
    """The figure that suits the solution: trajectories, a search history, or cost by case."""
    from matplotlib import pyplot

    solution = jax.device_get(solution)
    figure = pyplot.figure(layout="constrained")
    if solution.violation.ndim:
        _draw_batch(figure, solution)
    else:
        (_draw_history if solution.control is None else _draw_trajectory)(figure, solution)
        costs = ", ".join(f"{cost:.8g}" for cost in np.ravel(solution.cost))
        figure.suptitle(f"cost {costs} ({solution.status.name})")
    return finished(figure, path)


def finished(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    """Save the figure if asked. A saved one leaves pyplot, so a loop does not pile them up."""
    from matplotlib import pyplot

    if path is not None:
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=150)
        finally:
            pyplot.close(figure)
    return figure


def _curve(
    signal: Signal,
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points components"]]:
    """Each piece sampled from end to end, so that a jump is drawn as a vertical line."""
    knots, coefficients = np.asarray(signal.knots), np.asarray(signal.coefficients)
    kept = ~(np.diff(knots) <= 0)
    starts, ends, coefficients = knots[:-1][kept], knots[1:][kept], coefficients[kept]
    positions = np.linspace(0, 1, 2 + _POINTS_PER_CURVE // max(len(starts), 1))
    times = np.outer(starts, 1 - positions) + np.outer(ends, positions)
    values = np.vander(positions, coefficients.shape[1], increasing=True) @ coefficients
    values = np.clip(values, np.asarray(signal.lower), np.asarray(signal.upper))
    return times.ravel(), values.reshape(times.size, values.shape[-1])


def _draw_trajectory(figure: Any, solution: Record) -> None:
    control, state = solution.control, solution.state
    assert control is not None and state is not None
    (control_times, controls), (state_times, states) = _curve(control), _curve(state)
    groups, inputs, names = _state_groups(states), control._labels("u"), state._labels("x")
    rows = bool(inputs) + len(groups)
    figure.set_size_inches(10 if state.is_periodic else 7, max(4.8, 1.4 * rows))
    grid = figure.add_gridspec(rows, 1 + state.is_periodic)
    top = axes = figure.add_subplot(grid[0, 0])
    if inputs:
        _draw_lines(top, control_times, controls, range(len(inputs)), "control", inputs)
        _draw_limits(top, np.append(control.lower, control.upper))
    for row, group in enumerate(groups, start=bool(inputs)):
        if row:
            axes.tick_params(labelbottom=False)
            axes = figure.add_subplot(grid[row, 0], sharex=top)
        _draw_lines(axes, state_times, states, group, "state", names)
    axes.set_xlabel("time")
    for panel, edge in itertools.product(
        figure.axes, () if solution._edges is None else solution._edges[1:-1]
    ):
        panel.axvline(edge, color="grey", linewidth=0.8)
    if state.is_periodic:
        phase = figure.add_subplot(grid[:, 1])
        if states.shape[1] > 1:
            across, up, name = states[:, 0], states[:, 1], names[1]
        else:
            across = np.asarray(state._flat(control_times))[:, 0]
            up = controls[:, 0]
            name = inputs[0]
        phase.plot(across, up)
        phase.plot(across[:1], up[:1], "o", color="C0", label="start")
        phase.set_title("orbit")
        show_verbatim(phase.xaxis.label, names[0])
        show_verbatim(phase.yaxis.label, name)
        phase.legend()


def _state_groups(states: Float[np.ndarray, "points states"]) -> list[list[int]]:
    everything = list(range(states.shape[1]))
    sizes = np.max(np.abs(states), axis=0, initial=0.0, where=np.isfinite(states))
    is_uneven = sizes.max() > _WIDEST_SHARED_RATIO * sizes.min(initial=np.inf, where=sizes > 0)
    if is_uneven and len(everything) <= _MOST_STATE_PANELS:
        return [[index] for index in everything]
    return [everything]


def _draw_lines(
    axes: Any, times: Any, values: Any, indices: Any, name: str, labels: list[str]
) -> None:
    for index in indices:
        axes.plot(times, values[:, index], color=f"C{index % 10}", label=labels[index])
    show_verbatim(axes.yaxis.label, name if len(indices) > 1 else f"{name} {labels[indices[0]]}")
    if 1 < len(indices) <= _MOST_LEGEND_ENTRIES:
        # The entries get their names afterwards, since one that starts with `_` would be dropped.
        blank = [name] * len(indices)
        legend = axes.legend(axes.lines, blank, ncols=min(len(indices), 5), fontsize="small")
        for entry, index in zip(legend.get_texts(), indices, strict=True):
            show_verbatim(entry, labels[index])


def _draw_limits(axes: Any, limits: Any) -> None:
    """Mark the bounds that fall within the view."""
    low, high = axes.get_ylim()
    for limit in np.unique(limits[(low <= limits) & (limits <= high)]):
        axes.axhline(limit, color="grey", linestyle=":", linewidth=0.8)


def _draw_history(figure: Any, solution: Record) -> None:
    history = solution.history
    taken = np.isfinite(history.evaluations)
    panels = {"best cost": history.cost}
    if np.any(np.asarray(history.violation)[taken] > 0):
        panels["scaled violation"] = history.violation
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(column, panels.items(), strict=True):
        axes.step(history.evaluations[taken], values[taken], ".-", where="post", markersize=3)
        axes.set_ylabel(name)
    if len(column) > 1:
        column[1].set_yscale("symlog", linthresh=1e-9)
        column[1].set_ylim(bottom=0)
    column[-1].set_xlabel("evaluations")


def _draw_batch(figure: Any, solution: Record) -> None:
    success = np.ravel(solution.success)
    cases = np.arange(success.size)
    objectives = int(np.prod(solution.cost.shape[solution.violation.ndim :]))
    costs = np.reshape(solution.cost, (success.size, objectives))
    column = figure.subplots(objectives, sharex=True, squeeze=False)[:, 0]
    for index, axes in enumerate(column):
        axes.plot(cases[success], costs[success, index], ".", label="success")
        if not success.all():
            # A failed case's cost may be NaN or huge, so its mark sits on the axis.
            place = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            failed = cases[~success]
            axes.plot(failed, np.zeros(failed.size), "x", color="C3", label="failed", **place)
            axes.legend()
        axes.set_ylabel("cost" if objectives == 1 else f"cost[{index}]")
    column[-1].set_xlabel("case")
    column[-1].xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle(str(solution.status))
