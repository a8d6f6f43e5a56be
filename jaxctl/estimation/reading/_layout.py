"""Tell the rows and columns of data from the titles, units, comments and footers round them."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ._cells import SPACES, Column, ReadError, Row, check_quotes, is_missing, split
from ._header import Header, near_names

# A number, perhaps with a bound or a unit: "<0.01" and "12 mg", but not the unit "1/s".
_QUANTITY = re.compile(r"[^\w\[(]*\d[\d.,'\s]*([eE][+-]?\d+)?(%|[^\W\d]\S*|°\w)?")
_STARTS_AS_TIME = re.compile(r"[^\w\[(]*\d")
_UNSPLIT_NUMBERS = re.compile(r"\d[,;|\t]-?\d")
# What a spreadsheet shows for a failed formula or a narrow column. These are not comments.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV|##+")
_PANDAS_UNNAMED = re.compile(r"Unnamed: \d+")
_AS_COMMENT = "If the line is not data, delete it or start it with '# '."


class Layout(NamedTuple):
    columns: dict[str, Column]
    ignored: list[Column]
    time_label: str  # All that the header and the units say of the time column.


def check_names(header: Header, required: Collection[str], ignore: Collection[str]) -> None:
    names = [name for name in header.names if name and name not in ignore]
    for name in names:
        if names.count(name) > 1:
            raise ReadError(
                header.line,
                f"{names.count(name)} columns are named {name!r}. Give each its own name, or "
                f"leave them out with `ignore=[{name!r}]`.",
            )
    for name in required:
        if name not in names:
            near = near_names(name, names)
            fix = f"Did you mean {near[0]!r}?" if near else "Add it, or correct the name."
            raise ReadError(header.line, f"there is no column {name!r} among {names}. {fix}")


def lay_out(lines: Sequence[str], header: Header, time: str, ignore: Collection[str]) -> Layout:
    """The cells of data, by column."""
    names = ["" if _PANDAS_UNNAMED.fullmatch(name) else name for name in header.names]
    left_out = [place for place, name in enumerate(header.names) if name in ignore]
    kept = [place for place, name in enumerate(names) if name and place not in left_out]
    clock = names.index(time)
    _check_above(lines, header, clock, kept)
    rows, units = _data_rows(lines, header, clock, kept)
    # Runs of spaces hide an empty cell, so there a short row may have shifted.
    needed = len(names) if header.separator == SPACES else kept[-1] + 1
    for row in rows:
        _check_width(row, header, needed)
    row_lines = [row.line for row in rows]
    columns = [
        Column(name, [_cell(row, place) for row in rows], row_lines)
        for place, name in enumerate(header.names)
    ]
    for place, column in enumerate(columns):
        if place not in kept and place not in left_out:
            _check_unnamed(column, place, may_be_index=place < kept[0])
    return Layout(
        columns={names[place]: columns[place] for place in kept},
        ignored=[columns[place] for place in left_out],
        time_label=" ".join([time, *(_cell(row, clock) for row in units)]),
    )


def _cell(row: Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def _shown(row: Row, header: Header) -> str:
    return repr(header.separator.join(row.cells))


def _check_above(lines: Sequence[str], header: Header, clock: int, kept: list[int]) -> None:
    for index, line in enumerate(lines[: header.line - 1]):
        row = next(split([line], header.separator, index + 1))
        values = [_cell(row, place) for place in kept if place != clock]
        if (
            _STARTS_AS_TIME.match(_cell(row, clock))
            and not _is_comment(row, clock)
            and len(row.cells) > kept[-1]
            and any(map(_QUANTITY.fullmatch, values))
            and all(is_missing(cell) or _QUANTITY.fullmatch(cell) for cell in values)
        ):
            raise ReadError(
                row.line,
                f"{line!r} looks like data, but is above the header on line {header.line}. "
                f"Move the header up. {_AS_COMMENT}",
            )


def _data_rows(
    lines: Sequence[str], header: Header, clock: int, kept: list[int]
) -> tuple[list[Row], list[Row]]:
    """The rows of data, and those of text between the header and the first of them."""
    rows: list[Row] = []
    units: list[Row] = []
    footer = None
    # A logger that restarts writes again all that came before its data.
    opening = {line.strip() for line in lines[: header.last_line]}
    for row in split(lines[header.last_line :], header.separator, header.last_line + 1):
        check_quotes(row, header.separator)
        text = lines[row.line - 1].strip()
        if not any(row.cells) or text in opening or _is_comment(row, clock):
            continue
        if _may_be_data(row, clock, kept):
            if footer is not None:
                raise ReadError(
                    footer.line,
                    f"{_shown(footer, header)} is text amid the data, and may start another "
                    f"table. Give each table its own file. {_AS_COMMENT}",
                )
            _check_time(row, header, clock)
            rows.append(row)
        elif not rows:
            units.append(row)
            opening.add(text)
        elif footer is None and not _says_nothing(row, header, kept):
            footer = row
    if not rows:
        raise ReadError(header.line, f"there are no rows of data under the header {header.names}.")
    return rows, units


def _is_comment(row: Row, clock: int) -> bool:
    first = row.cells[0]
    if not first.startswith("#"):
        return False
    if _SPREADSHEET_ERROR.fullmatch(first) and any(map(_QUANTITY.fullmatch, row.cells)):
        return False
    # "#3" before a time is the label of a sample.
    return clock == 0 or first[1:2] in ("", " ") or not _STARTS_AS_TIME.match(_cell(row, clock))


def _may_be_data(row: Row, clock: int, kept: list[int]) -> bool:
    return bool(
        _STARTS_AS_TIME.match(_cell(row, clock))
        or any(_QUANTITY.fullmatch(_cell(row, place)) for place in kept)
        or (len(row.cells) == 1 and _UNSPLIT_NUMBERS.search(row.cells[0]))
    )


def _says_nothing(row: Row, header: Header, kept: list[int]) -> bool:
    """Whether the columns that are read hold only their names again, or nothing."""
    cells = [_cell(row, place) for place in kept]
    return all(map(is_missing, cells)) or cells == [header.names[place] for place in kept]


def _check_time(row: Row, header: Header, clock: int) -> None:
    cell = _cell(row, clock)
    if not any(map(str.isdigit, cell)):
        raise ReadError(
            row.line,
            f"{_shown(row, header)} has values but no time: column {header.names[clock]!r} holds "
            f"{cell!r}. Fill in the time. {_AS_COMMENT}",
        )


def _check_width(row: Row, header: Header, needed: int) -> None:
    width = len(header.names)
    if len(row.cells) < needed:
        # The cell that was left out need not be the last.
        fix = f"Mark each missing value, as with NaN, and check `separator`. {_AS_COMMENT}"
    elif any(row.cells[width:]):
        fix = "Name every column, and quote any cell that holds the separator"
        fix += ", as a number with a comma does." if header.separator == "," else "."
    else:
        return
    between = "spaces" if header.separator == SPACES else repr(header.separator)
    raise ReadError(
        row.line,
        f"{_shown(row, header)} splits at {between} into {len(row.cells)}, but the header on line "
        f"{header.line} has {width} cells. {fix}",
    )


def _check_unnamed(column: Column, place: int, *, may_be_index: bool) -> None:
    for row, cell in enumerate(column.cells):
        if not is_missing(cell) and not (may_be_index and cell.isdecimal()):
            raise ReadError(
                column.lines[row],
                f"{cell!r} is in column {place + 1}, which has no name. Name it in the header, "
                f"or leave it out with `ignore=[{column.name!r}]`.",
            )
