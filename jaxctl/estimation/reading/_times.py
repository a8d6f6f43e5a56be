"""Turn clock times and dates into elapsed time."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._cells import Column
from ._dates import DATE, date_format, day_number, read_dates

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
Moment = str | dt.date | dt.time | np.datetime64

_DATE = re.compile(DATE, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?:(?P<date>{DATE})(?:$|T|,?\s+))?"
    r"(?:(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
    # Only a date has an offset: "10:00-10:30" is a range.
    r"(?(date)\s*(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?)?))?",
    re.IGNORECASE,
)
# The meanings of "10:30". They are not left to strptime, which stops at 23 hours or 59 minutes.
_HOURS, _MINUTES = "%H:%M", "%M:%S"
_LABELS = {
    _MINUTES: re.compile(r"(?<![:a-z])(mm?|min):s", re.IGNORECASE),
    _HOURS: re.compile(r"(?<![a-z])hh?:(mm?|min)(?![:a-z])", re.IGNORECASE),
}
_HAS_DATE = re.compile(r"%[djmbBYycx]")
_HAS_YEAR = re.compile(r"%[Yycx]")


class _Stamp(NamedTuple):
    date: str  # Empty for a time alone.
    seconds: float  # Since midnight.
    offset: float | None  # Seconds ahead of UTC.


def is_clock(column: Column) -> bool:
    return _STAMP.fullmatch(column.cells[0]) is not None


def check_ignored_dates(column: Column, ignored: Sequence[Column]) -> None:
    """Refuse times of day that an ignored column puts on different days."""
    first = _STAMP.fullmatch(column.cells[0])
    if first is None or first["date"]:
        return
    for other in ignored:
        dated = [row for row, cell in enumerate(other.cells) if _DATE.fullmatch(cell)]
        for row in dated:
            if other.cells[row] != other.cells[dated[0]]:
                raise other.error(
                    row,
                    f"is another day, which the times in {column.name!r} do not show. Pass "
                    f"`time={(other.name, column.name)}` in place of ignoring it.",
                )


def elapsed_seconds(
    column: Column, label: str, time_format: str | None, start: Moment | None
) -> Float[np.ndarray, " rows"]:
    """The seconds since `start`, or since the first row. `label` may say "mm:ss" or "hh:mm"."""
    if time_format in _LABELS:
        pairs, time_format = time_format, None
    else:
        pairs = _HOURS if time_format else _meaning_of_pairs(column, label)
    stamps = _read_stamps(column, time_format, pairs)
    first = stamps[0]
    origin = first if start is None else _read_start(column, first, start, time_format, pairs)
    seconds = np.array([stamp.seconds - (stamp.offset or 0) for stamp in stamps])
    seconds -= origin.seconds - (origin.offset or 0)
    if first.date:
        seconds += SECONDS["d"] * _elapsed_days(column, stamps, origin.date)
    if not first.date or (time_format and not _HAS_YEAR.search(time_format)):
        _check_forward(column, seconds, "the new year" if first.date else "midnight")
    return seconds


def _meaning_of_pairs(column: Column, label: str) -> str:
    """Take "10:30" for a time of day, unless the column could well be a stopwatch's."""
    for meaning, pattern in _LABELS.items():
        if pattern.search(label):
            return meaning
    matches = [_STAMP.fullmatch(cell) for cell in column.cells]
    with_seconds = any(match and match["third"] for match in matches)
    for row, match in enumerate(matches):
        if match and not (match["date"] or match["third"] or match["half"]):
            hours = int(match["first"])
            if (row == 0 and hours == 0) or hours >= 24 or match["fraction"] or with_seconds:
                raise column.error(
                    row,
                    f"may be hours and minutes, or minutes and seconds. Pass "
                    f"`time_format={_HOURS!r}` or `time_format={_MINUTES!r}`.",
                )
    return _HOURS


def _read_stamps(column: Column, time_format: str | None, pairs: str) -> list[_Stamp]:
    stamps: list[_Stamp] = []
    for row, cell in enumerate(column.cells):
        stamp = _by_format(cell, time_format) if time_format else _by_pattern(cell, pairs)
        if stamp is None:
            wanted = f"in `time_format={time_format!r}`" if time_format else "that can be read"
            raise column.error(
                row,
                f"is not a clock time or date {wanted}. Correct it, or pass the column's "
                "strptime format as `time_format`.",
            )
        if stamps and (difference := _difference(stamp, stamps[0])):
            raise column.error(
                row,
                f"has {difference}, unlike {column.cells[0]!r} on line {column.lines[0]}. "
                "Write every time in the same way.",
            )
        stamps.append(stamp)
    return stamps


def _by_pattern(text: str, pairs: str) -> _Stamp | None:
    match = _STAMP.fullmatch(text)
    if match is None or not text:
        return None
    first, second, third = (int(match[field] or 0) for field in ("first", "second", "third"))
    fraction = float((match["fraction"] or "0").replace(",", "."))
    if pairs == _MINUTES and not (match["date"] or match["third"] or match["half"]):
        return _Stamp("", first * SECONDS["min"] + second + fraction, None)
    if first > (12 if match["half"] else 24) and (match["half"] or match["date"]):
        return None
    if match["half"]:
        first = first % 12 + (12 if match["half"] in "pP" else 0)
    seconds = first * SECONDS["h"] + second * SECONDS["min"] + third
    seconds += fraction if match["third"] else fraction * SECONDS["min"]
    offset = None
    if match["zone"]:
        offset = int(match["hours"] or 0) * SECONDS["h"]
        offset += int(match["minutes"] or 0) * SECONDS["min"]
        offset *= -1 if match["sign"] == "-" else 1
    return _Stamp(match["date"] or "", seconds, offset)


def _by_format(text: str, time_format: str) -> _Stamp | None:
    try:
        moment = dt.datetime.strptime(text, time_format)
    except (ValueError, re.error):  # strptime raises the second for a repeated directive.
        return None
    midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    offset = moment.utcoffset()
    return _Stamp(
        moment.date().isoformat() if _HAS_DATE.search(time_format) else "",
        (moment - midnight).total_seconds(),
        None if offset is None else offset.total_seconds(),
    )


def _difference(stamp: _Stamp, other: _Stamp) -> str | None:
    """What keeps `stamp` from being compared with `other`."""
    if bool(stamp.date) != bool(other.date):
        return "a date" if stamp.date else "no date"
    if (stamp.offset is None) != (other.offset is None):
        return "no UTC offset" if stamp.offset is None else "a UTC offset"
    return None


def _read_start(
    column: Column, first: _Stamp, start: Moment, time_format: str | None, pairs: str
) -> _Stamp:
    text = str(start).strip()  # Dates and times print in ISO form.
    stamp = _by_format(text, time_format) if time_format else None
    if stamp is None:
        stamp = _by_pattern(text, pairs)
        # strptime has put the rows in a year of its own, which no full date can be set against.
        if stamp and stamp.date and time_format and not _HAS_YEAR.search(time_format):
            stamp = None
    if stamp is None:
        raise column.error(0, f"cannot be counted from `start_time={text!r}`. Write them alike.")
    if not stamp.date:
        stamp = first._replace(seconds=stamp.seconds)
    if difference := _difference(first, stamp):
        raise column.error(0, f"has {difference}, unlike `start_time={text!r}`. Write them alike.")
    return stamp


def _elapsed_days(
    column: Column, stamps: Sequence[_Stamp], origin: str
) -> Float[np.ndarray, " rows"]:
    readings = {
        order: np.array(days, dtype=float) - zero
        for order, days in read_dates(column, [stamp.date for stamp in stamps]).items()
        if (zero := day_number(origin, order) or day_number(origin, "Ymd"))
    }
    if not readings:
        raise column.error(0, f"cannot be counted from {origin!r} in `start_time`. Use YYYY-MM-DD.")
    # The order does not matter where each gives the same times, as within a single day.
    days = np.array(list(readings.values()))
    differing = np.flatnonzero((days != days[0]).any(axis=0))
    if differing.size:
        row = int(differing[0])
        formats = " or ".join(
            f"`time_format={_full_format(column.cells[row], stamps[row].date, order)!r}`"
            for order in readings
        )
        raise column.error(
            row, f"is ambiguous: no date settles the order of day, month and year. Pass {formats}."
        )
    return days[0]


def _full_format(cell: str, date: str, order: str) -> str:
    """The strptime format of `cell`, for the user to paste."""
    clock = cell.removeprefix(date)
    clock, halves = re.subn(r"(?i)[ap]m", "%p", clock)
    clock = re.sub(r"\d+:\d\d", "%I:%M" if halves else "%H:%M", clock, count=1)
    for pattern, directive in ((r"[-+][\d:]+$|Z$", "%z"), (r"(?<=:)\d\d", "%S"), (r"\d+", "%f")):
        clock = re.sub(pattern, directive, clock)
    return date_format(date, order) + clock


def _check_forward(column: Column, seconds: Float[np.ndarray, " rows"], turn: str) -> None:
    backward = np.flatnonzero(np.diff(seconds) < 0)
    if backward.size:
        row = int(backward[0])
        raise column.error(
            row + 1,
            f"is earlier than {column.cells[row]!r} on line {column.lines[row]}: either {turn} "
            "has passed or the rows are out of order. Sort the rows, count the hours on past 24, "
            "or give full dates, with `time=('date', 'clock')` if they have their own column.",
        )
