"""Read dates in the one order of day, month and year that fits them all."""

import re
from collections.abc import Sequence
from datetime import datetime

from ._cells import Column

DATE = (
    r"\d{1,4}(?P<mark>[-/.])\d{1,2}(?P=mark)(?:\d{4}|\d{1,2})"
    r"|\d{1,2}[-/ ][a-z]{3,9}[-/ ](?:\d{4}|\d\d)"
    r"|[a-z]{3,9} \d{1,2},? \d{4}"
)
_FIELD = re.compile(r"[^\W_]+")
# As strptime's directives: Y and y are years of four and two digits, b and B names of months.
_ORDERS = ("Ymd", "dmY", "mdY", "dmy", "mdy", "ymd", "dbY", "dBY", "dby", "bdY", "BdY")


def day_number(date: str, order: str) -> int | None:
    """The count of days to `date`, or None if it cannot be read in this order."""
    try:
        return datetime.strptime(" ".join(_FIELD.findall(date)), "%" + " %".join(order)).toordinal()
    except ValueError:
        return None


def read_dates(column: Column, dates: Sequence[str]) -> dict[str, list[int]]:
    """The day number of each row, for each order that fits every row."""
    days: dict[str, dict[str, int]] = {order: {} for order in _ORDERS}
    for date in dict.fromkeys(dates):
        for order in list(days):
            if (day := day_number(date, order)) is None:
                del days[order]
            else:
                days[order][date] = day
        if not days:
            raise column.error(
                dates.index(date),
                "is not a date, or is not in the same order of day, month and year as those "
                "above it. Correct it, or pass its strptime format as `time_format`.",
            )
    return {order: [known[date] for date in dates] for order, known in days.items()}


def date_format(date: str, order: str) -> str:
    """The strptime format of `date`, read in this order."""
    directives = iter(order)
    return _FIELD.sub(lambda _: "%" + next(directives), date)
