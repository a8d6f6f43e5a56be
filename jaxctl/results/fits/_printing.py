"""A Fit as a table of estimates, in text or CSV."""

import textwrap
from typing import Any

import numpy as np

from .._text import printable
from ..formats._atomic import FilePath
from ..formats._tables import write_columns
from ._record import FitRecord

_LEVEL = 0.95
_WIDTH = 100
# Beyond the shared parameters, so many of the runs' own are printed.
_MOST_OWN = 20
# A stated noise is doubted if it would give so large a cost less often than this.
_UNLIKELY = 1e-3


def _columns(fit: FitRecord) -> dict[str, Any]:
    estimates = fit._estimates
    lower, upper = estimates.intervals(_LEVEL)
    columns = {
        "name": np.array(estimates.parameters.names),
        "estimate": estimates.values,
        "std": estimates.std,
        "lower": lower,
        "upper": upper,
        "undetermined": estimates.is_undetermined,
        "bound": np.array(["", "upper", "lower"])[estimates.sides],
    }
    return {name: column[estimates.parameters.is_real] for name, column in columns.items()}


def table_to_csv(fit: FitRecord, path: FilePath) -> None:
    write_columns(_columns(fit), path)


def describe(fit: FitRecord) -> str:
    columns, runs = _columns(fit), len(fit.solutions)
    count = sum(np.sum(~np.isnan(each.measured)) for each in fit._comparisons)
    summary = f"cost {fit.cost:.8g}, from {count} measurements in {runs} run{'s' * (runs > 1)}"
    shown = fit._estimates.parameters.shared + _MOST_OWN
    rows = [("", "estimate", "std", f"{_LEVEL:.0%} interval", "")]
    for name, value, std, lower, upper, is_loose, bound in [*zip(*columns.values(), strict=True)][
        :shown
    ]:
        notes = ["undetermined"] * bool(is_loose) + [f"on its {bound} bound"] * bool(bound)
        digits = _digits(value, std)
        interval = f"{lower:.{digits}g} to {upper:.{digits}g}"
        rows.append(
            (printable(name), f"{value:.{digits}g}", f"{std:.3g}", interval, ", ".join(notes))
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if (hidden := len(fit.names) - shown) > 0:
        table.append(f"  and {hidden} more of the runs' own, which to_csv writes")
    notes = [textwrap.fill(each, _WIDTH) for each in _notes(fit, columns)]
    return "\n".join(
        [textwrap.fill(str(fit.status), _WIDTH), summary + _noise(fit), *table, *notes]
    )


def _digits(value: float, std: float) -> int:
    """Enough to show two digits of the standard deviation."""
    ratio = abs(value) / std if 0 < std < np.inf else 0.0
    return int(np.clip(np.ceil(np.log10(max(ratio, 1.0))) + 2, 5, 10))


def _noise(fit: FitRecord) -> str:
    estimates = fit._estimates
    if estimates.has_noise or estimates.is_huber or not estimates.rise < np.inf:
        return ", with Huber's loss" * estimates.is_huber
    return f", with a noise level of {np.sqrt(estimates.rise):.3g}"


def _notes(fit: FitRecord, columns: dict[str, Any]) -> list[str]:
    from scipy.special import chdtrc

    estimates, notes = fit._estimates, []
    if not fit.success:
        return ["This is no confirmed minimum, so the intervals do not hold."]
    if estimates.rise == np.inf:
        notes.append(
            "No measurement is left to estimate the noise from. Give `noise`, or more data."
        )
    elif fit.undetermined:
        notes.append(
            f"The data do not fix {_listed(fit.undetermined)}: other values fit as well. Hold "
            "some at known values, measure more outputs, or vary the inputs."
        )
    if bounded := [*columns["name"][(columns["bound"] != "") & ~columns["undetermined"]]]:
        notes.append(f"A wider range for {_listed(bounded)} may fit better.")
    is_stated = estimates.has_noise and not estimates.is_huber and estimates.freedom > 0
    if is_stated and chdtrc(estimates.freedom, fit.cost) < _UNLIKELY:
        notes.append(
            f"The residuals are {np.sqrt(fit.cost / estimates.freedom):.3g} times as large as "
            "`noise` says, so the intervals are too narrow. Look at the plot for a misfit."
        )
    return notes


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_OWN
    return ", ".join(map(printable, names[:_MOST_OWN])) + f" and {more} more" * (more > 0)
