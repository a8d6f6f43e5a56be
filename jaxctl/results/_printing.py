"""A Solution as text."""

import textwrap
from typing import Any

import numpy as np

from ._solution import Solution

_LOOSE_KKT_RESIDUAL = 1e-4


def _numbers(values: Any, digits: int = 8) -> str:
    return np.array2string(
        np.asarray(values),
        threshold=24,
        max_line_width=200,
        formatter={"all": lambda value: f"{value:.{digits}g}"},
    )


def describe(solution: Solution) -> str:
    rows = _of_batch(solution) if solution.violation.ndim else _of_case(solution)
    indent = " " * 15
    lines = (
        textwrap.fill(text, 96, initial_indent=f"  {name:<13}", subsequent_indent=indent)
        for name, text in rows
    )
    return "\n".join(["Solution", *lines])


def _of_batch(solution: Solution) -> list[tuple[str, str]]:
    rows = [
        ("cases", " x ".join(map(str, solution.violation.shape))),
        ("status", str(solution.status)),
    ]
    costs = np.asarray(solution.cost)[np.asarray(solution.success)]
    if costs.size:
        rows.append(
            ("cost", f"{_numbers(costs.min(0))} to {_numbers(costs.max(0))} where successful")
        )
    return [*rows, ("evaluations", f"{np.sum(solution.evaluations):,}")]


def _of_case(solution: Solution) -> list[tuple[str, str]]:
    rows = [
        ("cost", _numbers(solution.cost)),
        ("status", str(solution.status)),
        ("violation", _numbers(solution.violation, 2)),
        ("evaluations", f"{int(solution.evaluations):,}"),
    ]
    if solution.kkt_residual is not None:
        loose = not solution.kkt_residual <= _LOOSE_KKT_RESIDUAL
        note = " (the local method did not converge)" if loose else ""
        rows.append(("KKT residual", _numbers(solution.kkt_residual, 2) + note))
    if solution.x is not None:
        rows.append(("x", _numbers(solution.x)))
    if solution.control is not None:
        rows.append(
            ("period" if solution.control.is_periodic else "horizon", _numbers(solution.horizon))
        )
        knots = np.unique(solution.control.knots)
        rows.append(
            (
                "control",
                f"knots at {_numbers(knots)}" if knots.size <= 8 else f"{knots.size - 1} pieces",
            )
        )
    if solution.floquet_multipliers is not None:
        rows.append(("averages", _numbers(solution.averages)))
        rows.append(("multipliers", f"moduli {_numbers(np.abs(solution.floquet_multipliers), 4)}"))
    if solution.replays_open_loop is not None and not solution.replays_open_loop:
        rows.append(("note", "too unstable to replay open loop; verified interval by interval"))
    return rows
