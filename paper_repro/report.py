"""Tables and figures, shared by the studies."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table. Numbers get seven digits, and `None` a dash."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    number = np.asarray(value)
    return f"{float(number):.7g}" if number.dtype.kind == "f" else str(number)


def marked_cost(solution: Any, digits: int = 7) -> str:
    """A solution's verified cost, with its status if it is not a success."""
    cost = f"{float(solution.cost):.{digits}g}"
    return cost if solution.success else f"{cost} ({solution.status.name})"


def panels(rows: int, columns: int) -> tuple[Any, Any]:
    """A figure that needs no display, and its axes as a 2-D array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_figure(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}", flush=True)


def sample_path(solution: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, controls and states along a solution, finely enough to draw."""
    times = np.linspace(0, float(solution.horizon), 801)
    return times, np.asarray(solution.control(times)), np.asarray(solution.state(times))
