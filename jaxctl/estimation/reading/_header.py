"""Find the header, and with it the separator."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ._cells import SEPARATORS, SPACES, ReadError, split

_EXCEL_SEPARATOR = re.compile(r'"?sep=(.)', re.IGNORECASE)
# NumPy writes its header as a comment. A lone "#" is instead the name of a column.
_COMMENT_MARK = re.compile(r"^ *#+(?![#,;|\t]) *")
_TIME_WORD = re.compile(r"t\b|t_|.*(time|date|elapsed|zeit)", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
# Bounds the search for the end of a quoted name, since a title may leave its quote open.
_MOST_HEADER_LINES = 100


class Header(NamedTuple):
    names: list[str]
    separator: str
    line: int
    last_line: int
    commented: bool


def find_header(lines: Sequence[str], time: str, separator: str | None) -> Header:
    """The row that names the column `time`, and has data under it."""
    declared = _EXCEL_SEPARATOR.match(lines[0])
    if separator is None and declared:
        separator = declared[1]
    separators = SEPARATORS if separator is None else (separator,)
    candidates = [
        header
        for each in separators
        for header in _rows_naming(lines, time, each)
        if len(header.names) > 1
    ]
    # A title or a comment can hold the name too, above all when it is split at its spaces.
    candidates.sort(key=lambda header: (header.separator == SPACES, header.commented))
    for first in candidates:
        if data_line := _first_data_line(lines, first, time):
            # Of rows alike, such as "Time,10:30" and then "Time,x,y", the header is the last.
            return [
                header
                for header in candidates
                if (header.separator, header.commented) == (first.separator, first.commented)
                and header.line < data_line
            ][-1]
    for header in candidates:
        if header.separator != SPACES or header.names[0] == time:
            return header
    raise _no_header(lines, time, separators)


def near_names(name: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that `name` may stand for: another case, a unit added, or a typo."""
    folded = {each.casefold(): each for each in names}
    with_unit = re.compile(re.escape(name.casefold()) + r"($|[\W_])")
    near = [each for each in folded if with_unit.match(each)]
    return [folded[each] for each in near or difflib.get_close_matches(name.casefold(), folded)]


def _as_header(lines: Sequence[str], index: int, separator: str) -> Header:
    first, marks = _COMMENT_MARK.subn("", lines[index])
    rest = lines[index + 1 : index + _MOST_HEADER_LINES] if '"' in first else ()
    row = next(split([first, *rest], separator, index + 1))
    names = [re.sub(r"\s*\n\s*", " ", cell) for cell in row.cells]
    return Header(names, separator, row.line, row.last_line, commented=bool(marks))


def _rows_naming(lines: Sequence[str], time: str, separator: str) -> Iterator[Header]:
    word = time.split()[0]  # The name may be broken over lines.
    last_line = 0
    for index, line in enumerate(lines):
        if index >= last_line and (word in line or line.count('"') % 2):
            header = _as_header(lines, index, separator)
            if time in header.names:
                last_line = header.last_line
                yield header


def _first_data_line(lines: Sequence[str], header: Header, time: str) -> int | None:
    place = header.names.index(time)
    for cells, line, _ in split(lines[header.last_line :], header.separator, header.last_line + 1):
        if len(cells) > max(place, 1) and _DIGIT.search(cells[place]) and time not in cells:
            return line
    return None


def _no_header(lines: Sequence[str], time: str, separators: Sequence[str]) -> ReadError:
    """Show the row most like a header: near the top, with a name for time and many names."""

    def suggestions(header: Header) -> list[str]:
        return near_names(time, header.names) or list(filter(_TIME_WORD.match, header.names))

    def likeness(header: Header) -> tuple[bool, bool, int]:
        words = sum(name[:1].isalpha() for name in header.names)
        is_split = len(header.names) > 1 and header.separator != SPACES
        return is_split, len(header.names) > 1 and bool(suggestions(header)), words

    top = range(min(len(lines), _MOST_HEADER_LINES))
    rows = [_as_header(lines, index, each) for index in top for each in separators]
    likely = max((row for row in rows if any(row.names)), key=likeness, default=None)
    if likely is None:
        return ReadError(1, f"there is no header. Start the file with names, {time!r} among them.")
    if len(likely.names) == 1:
        fix = "That is one column: pass the character between the columns as `separator`."
    elif near := suggestions(likely):
        fix = f"Did you mean `time={near[0]!r}`?"
    else:
        fix = "Pass the name of the column of times as `time`, or add a row of names."
    return ReadError(
        likely.line,
        f"no header has a column {time!r} beside others; this line has {likely.names}. {fix}",
    )
