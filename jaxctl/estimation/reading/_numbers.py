"""Read cells as numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ._cells import Column, is_missing

MARKS = {".": "decimal point", ",": "decimal comma"}
_OTHER_MARK = {".": ",", ",": "."}
_MINUS_SIGNS = "\N{MINUS SIGN}\N{EN DASH}"
_GROUPERS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\u2019"


def _grammar(mark: str) -> re.Pattern[str]:
    sign = f"[-+{_MINUS_SIGNS}]?"
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_GROUPERS}])\d{{3}}(?:\1\d{{3}})*"
    fraction = rf"[{mark}]\d*"
    # Fortran writes exponents with D. No one groups the digits before an exponent.
    plain = rf"(?=[{mark}]?\d)\d*(?:{fraction})?(?:[eEdD]{sign}\d+)?"
    return re.compile(rf"{sign}(?:{plain}|{grouped}(?:{fraction})?)")


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD{_MINUS_SIGNS}", ".ee--", _OTHER_MARK[mark] + _GROUPERS)
    for mark in MARKS
}


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """The mark that the cells settle on: "0,5" or "1,234.5" does, and "1,234" does not."""
    proofs: dict[str, tuple[Column, int]] = {}
    doubts: dict[str, tuple[Column, int]] = {}
    for column in columns:
        for row, cell in enumerate(column.cells):
            point, comma = _GRAMMARS["."].fullmatch(cell), _GRAMMARS[","].fullmatch(cell)
            if bool(point) != bool(comma):
                proofs.setdefault("." if point else ",", (column, row))
            elif point and ("." in cell or "," in cell):
                doubts.setdefault("." if "." in cell else ",", (column, row))
    if len(proofs) > 1:
        (mark, (first, at)), (other, (column, row)) = proofs.items()
        raise column.error(
            row,
            f"needs a {MARKS[other]}, but {first.cells[at]!r} on line {first.lines[at]} needs a "
            f"{MARKS[mark]}. Write every number with one mark, and pass it as `decimal`.",
        )
    if proofs:
        return next(iter(proofs))
    if separator == ",":
        # Where points group thousands, commas are decimal and do not separate cells.
        doubts.pop(".", None)
    if doubts:
        mark, (column, row) = next(iter(doubts.items()))
        cell = column.cells[row]
        raise column.error(
            row,
            f"is ambiguous, and no other number settles it. Pass `decimal={mark!r}` if it is "
            f"{_value(cell, mark):g}, or `decimal={_OTHER_MARK[mark]!r}` if it is "
            f"{_value(cell, _OTHER_MARK[mark]):g}.",
        )
    return "."


def read_numbers(column: Column, mark: str, fix: str) -> Float[np.ndarray, " rows"]:
    """The values, with NaN where one is missing. `fix` is the advice for any other text."""
    values = np.full(len(column.cells), np.nan)
    for row, cell in enumerate(column.cells):
        if _GRAMMARS[mark].fullmatch(cell):
            values[row] = value = _value(cell, mark)
            if math.isinf(value):
                raise column.error(row, f"is not a finite number. {fix}")
        elif _GRAMMARS[_OTHER_MARK[mark]].fullmatch(cell):
            raise column.error(
                row,
                f"is not a number with a {MARKS[mark]}. Correct it, or pass "
                f"`decimal={_OTHER_MARK[mark]!r}`.",
            )
        elif not is_missing(cell):
            raise column.error(row, f"is not a finite number. {fix}")
    return values


def _value(cell: str, mark: str) -> float:
    return float(cell.translate(_TO_PYTHON[mark]))
