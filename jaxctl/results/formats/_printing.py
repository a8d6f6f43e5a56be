"""A Solution as text."""

import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._record import Record
from .._text import printable

_UNSTABLE = (
    "too unstable to replay open loop; verified interval by interval. To run it, use "
    "jaxctl.feedback(problem, solution)"
)
# A gap above this is put in words.
_WIDE_GAP = 0.01
_WIDE = ". That is above 1%: this schedule is not proved best, and a cheaper one may exist"


def _numbers(values: Any, digits: int = 8) -> str:
    return np.array2string(
        np.asarray(values),
        threshold=24,
        max_line_width=200,
        formatter={"all": lambda value: f"{value:.{digits}g}"},
    )


def _arguments(args: Any) -> str:
    """The first few numbers in `args`, which with no control are the answer."""
    entries = [
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(args)
        if eqx.is_inexact_array(leaf)
    ]
    texts = [f"{name} = " * bool(name) + _numbers(leaf, 6) for name, leaf in entries]
    return ", ".join(texts[:12] + ["..."] * (len(texts) > 12))


def _times(seconds: dict[str, float]) -> str:
    """The activities that took a hundredth of the time or more, in the order that they began."""
    total = sum(seconds.values())
    parts = [f"{name} {each:.2g}" for name, each in seconds.items() if each >= total / 100]
    return f"{total:.3g} s: {', '.join(parts)}"


def _gap(gap: float) -> str:
    text = f"{100 * gap:.2f}% of the cost, from the best bound known"
    return text + _WIDE * (gap > _WIDE_GAP)


def describe(solution: Record) -> str:
    rows = _of_batch(solution) if solution.violation.ndim else _of_case(solution)
    indent = " " * 15
    lines = (
        textwrap.fill(printable(text), 96, initial_indent=f"  {name:<13}", subsequent_indent=indent)
        for name, text in rows
    )
    return "\n".join(["Solution", *lines])


def _of_batch(solution: Record) -> list[tuple[str, str]]:
    rows = [
        ("cases", " x ".join(map(str, solution.violation.shape))),
        ("status", str(solution.status)),
    ]
    costs = np.asarray(solution.cost)[np.asarray(solution.success)]
    if costs.size:
        rows.append(
            ("cost", f"{_numbers(costs.min(0))} to {_numbers(costs.max(0))} where successful")
        )
    gaps = np.zeros(0) if solution.gap is None else np.asarray(solution.gap)
    if np.isfinite(gaps).any():
        rows.append(("widest gap", _gap(float(np.nanmax(gaps)))))
    return [*rows, ("evaluations", f"{np.sum(solution.evaluations):,}")]


def _of_case(solution: Record) -> list[tuple[str, str]]:
    rows = [
        ("cost", _numbers(solution.cost)),
        ("status", str(solution.status)),
        ("violation", _numbers(solution.violation, 2)),
        ("evaluations", f"{int(solution.evaluations):,}"),
    ]
    if solution.gap is not None and np.isfinite(solution.gap):
        rows.insert(1, ("gap", _gap(float(solution.gap))))
    if solution.relaxed_cost is not None:
        rows.insert(1, ("relaxed cost", _numbers(solution.relaxed_cost)))
    if solution.case_costs is not None:
        rows.insert(1, ("case costs", _numbers(solution.case_costs, 6)))
    if solution.kkt_residual is not None:
        rows.append(("KKT residual", _numbers(solution.kkt_residual, 2)))
    elif len(solution.history) and solution.status.name not in ("interrupted", "time_limit"):
        rows.append(
            ("stopped", "by the method's own budget or stopping rule; it claims no optimum")
        )
    if solution.x is not None:
        rows.append(("x", _numbers(solution.x)))
    if solution.control is not None:
        rows.append(
            ("period" if solution.control.is_periodic else "horizon", _numbers(solution.horizon))
        )
    if solution.control is not None and not solution.control.coefficients.shape[-1]:
        rows += [("args", text)] if (text := _arguments(solution.args)) else []
    elif solution.control is not None:
        knots = np.unique(solution.control.knots)
        rows.append(
            (
                "control",
                f"knots at {_numbers(knots)}" if knots.size <= 8 else f"{knots.size - 1} pieces",
            )
        )
    if solution._edges is not None:
        name = "waypoints at" if solution.phases is None else "phases end"
        rows.append(
            (
                name,
                _numbers(np.asarray(solution._edges)[1 : -1 if solution.phases is None else None]),
            )
        )
    if solution.state is not None and solution.state._layout is not None:
        final = solution.state._flat(np.asarray(solution.state.knots)[-1])
        pairs = list(zip(solution.state._labels("x"), final, strict=True))[:24]
        rows.append(("final state", ", ".join(f"{name} = {value:.6g}" for name, value in pairs)))
    if solution.floquet_multipliers is not None:
        rows.append(("averages", _numbers(solution.averages)))
        rows.append(("multipliers", f"moduli {_numbers(np.abs(solution.floquet_multipliers), 4)}"))
    if solution.replays_open_loop is not None and not solution.replays_open_loop:
        rows.append(("note", _UNSTABLE))
    if solution._seconds:
        rows.append(("time", _times(solution._seconds)))
    return rows
