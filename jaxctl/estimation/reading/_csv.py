"""Read a delimited text file of measurements."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._cells import Column, ReadError, is_missing
from ._header import find_header
from ._layout import check_names, lay_out
from ._numbers import MARKS, decimal_mark, read_numbers
from ._times import SECONDS, Moment, check_ignored_dates, elapsed_seconds, is_clock

# A spreadsheet's number for 1 January 2000. Unix times and YYYYMMDD are larger still.
_SERIAL_DATE = 36526


class Table(NamedTuple):
    """The numbers in a file, a row for each row of data, in the file's order.

    Attributes:
        times: They may be irregular, repeated or unsorted.
        columns: Every other column by its name, with NaN where a value is missing.
        lines: The 1-based line of each row.
        header_line: The 1-based line of the header.
        start_time: The start on the scale of `times`. Clock times count from it, so for them
            it is 0.
    """

    times: Float[np.ndarray, " rows"]
    columns: dict[str, Float[np.ndarray, " rows"]]
    lines: Int[np.ndarray, " rows"]
    header_line: int
    start_time: float


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] = "t",
    required: Iterable[str] = (),
    ignore: Iterable[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    time_format: str | None = None,
    time_unit: str = "s",
    start_time: float | Moment | None = None,
    encoding: str = "utf-8-sig",
) -> Table:
    """Read a file of measurements, and refuse what could be read in two ways.

    Args:
        path: The file.
        time: The column of times, or a column of dates and one of clock times.
        required: Columns that must exist.
        ignore: Columns to leave out unread, if the file has them.
        separator: One character, with " " for runs of spaces. By default, that of the header.
        decimal: "." or ",". By default, the one that the numbers settle on.
        time_format: The strptime format of the times. "%H:%M" and "%M:%S" may count on past a
            day or an hour.
        time_unit: What clock times become: "s", "min", "h" or "d". Numbers stay as they are.
        start_time: A number on the scale of the times. For clock times, a clock string, a
            datetime, or an offset from the first row in `time_unit`.
        encoding: The encoding of the text.

    Raises:
        ValueError: With the file, the line, the cause and the fix.
        OSError: If the file cannot be opened.
    """
    time, required, ignore = _names(time), _names(required), _names(ignore)
    _check_options(path, time, required, ignore, separator, decimal, time_unit)
    moment, start = _split_start(path, start_time)
    try:
        lines = _read_lines(path, encoding)
        header = find_header(lines, time[-1], separator)
        check_names(header, [*time, *required], ignore)
        columns, ignored, label = lay_out(lines, header, time[-1], ignore)
        clock = _joined([columns.pop(name) for name in time])
        has_clock = time_format is not None or is_clock(clock)
        numeric = list(columns.values()) if has_clock else [clock, *columns.values()]
        mark = decimal or decimal_mark(numeric, header.separator)
        if has_clock:
            check_ignored_dates(clock, ignored)
            seconds = elapsed_seconds(clock, label, time_format, moment)
            times, start = seconds / SECONDS[time_unit] - start, 0.0
        else:
            times = _plain_times(clock, mark, start_time)
        values = {name: _measurements(column, mark, time[-1]) for name, column in columns.items()}
    except ReadError as error:
        raise ValueError(f"{path}, {error}") from None
    return Table(times, values, np.array(clock.lines), header.line, start)


def _names(names: str | Iterable[str]) -> list[str]:
    return [name.strip() for name in ([names] if isinstance(names, str) else names)]


def _check_options(
    path: str | os.PathLike[str],
    time: list[str],
    required: list[str],
    ignore: list[str],
    separator: str | None,
    decimal: str | None,
    time_unit: str,
) -> None:
    if not time or not all(time) or len(set(time)) < len(time):
        cause = f"`time` must name a column, or a column of dates and one of times, not {time}"
    elif needed := [name for name in (*time, *required) if name in ignore]:
        cause = f"column {needed[0]!r} is needed, so it cannot be in `ignore`"
    elif separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        cause = f"`separator` must be one character, with ' ' for runs of spaces, not {separator!r}"
    elif decimal not in (None, *MARKS):
        cause = f"`decimal` must be '.' or ',', not {decimal!r}"
    elif time_unit not in SECONDS:
        cause = f"`time_unit` must be one of {list(SECONDS)}, not {time_unit!r}"
    else:
        return
    raise ValueError(f"{path}: {cause}.")


def _read_lines(path: str | os.PathLike[str], encoding: str) -> list[str]:
    try:
        return Path(path).read_text(encoding=encoding).removesuffix("\n").split("\n")
    except UnicodeDecodeError as error:
        raise ReadError(
            len(error.object[: error.start + 1].splitlines()),
            f"{error.object[error.start : error.end]!r} is not {encoding} text. Save the file as "
            "CSV in UTF-8, or pass its `encoding`, such as 'cp1252' or 'utf-16'.",
        ) from None
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{path}: `encoding={encoding!r}` cannot read it: {error}.") from None


def _joined(parts: list[Column]) -> Column:
    cells = [" ".join(row).strip() for row in zip(*(part.cells for part in parts), strict=True)]
    return Column(" and ".join(part.name for part in parts), cells, parts[0].lines)


def _split_start(
    path: str | os.PathLike[str], start_time: float | Moment | None
) -> tuple[Moment | None, float]:
    if start_time is None or isinstance(start_time, Moment):
        return start_time, 0.0
    number = np.asarray(start_time)
    if number.ndim or number.dtype.kind not in "iuf" or not np.isfinite(number):
        raise ValueError(
            f"{path}: `start_time` must be a finite number, a clock string or a datetime, not "
            f"{start_time!r}."
        )
    return None, float(number)


def _plain_times(
    column: Column, mark: str, start: float | Moment | None
) -> Float[np.ndarray, " rows"]:
    times = read_numbers(
        column,
        mark,
        "Correct it, or pass the column's strptime format as `time_format`. If the line is not "
        "data, start it with '# '.",
    )
    if isinstance(start, Moment):
        raise column.error(0, f"is a number, so `start_time` must be one too, not {start!r}.")
    if start is None and times.min() >= max(_SERIAL_DATE, np.ptp(times)):
        raise column.error(
            int(times.argmin()),
            "is far from the start at 0, and may be a date saved as a number. Save the column as "
            "dates, pass its `time_format`, or pass `start_time` to take the numbers as they are.",
        )
    return times


def _measurements(column: Column, mark: str, time: str) -> Float[np.ndarray, " rows"]:
    fix = (
        "Write a plain number, empty the cell, or leave the column out with "
        f"`ignore=[{column.name!r}]`."
    )
    if not is_missing(column.cells[0]) and is_clock(column):
        fix += f" If it is the date of the times, pass `time={(column.name, time)}`."
    return read_numbers(column, mark, fix)
