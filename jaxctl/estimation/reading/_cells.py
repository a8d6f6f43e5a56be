"""Split lines into cells, and keep the line of each for messages."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

SPACES = " "  # As a separator, any run of spaces and tabs.
SEPARATORS = ("\t", ";", ",", "|", SPACES)

# In lower case. "n.d." is left out: it can mean "not detected", which is a measurement.
_MISSING = frozenset(
    {"", "nan", "-nan", "nat", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none"}
    | {"missing", "?", ".", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"}
)


class ReadError(ValueError):
    """A fault in the text. `read_table` adds the name of the file."""

    def __init__(self, line: int, cause: str):
        super().__init__(f"line {line}: {cause}")


class Row(NamedTuple):
    """Stripped cells, and the 1-based lines that they span."""

    cells: list[str]
    line: int
    last_line: int


class Column(NamedTuple):
    """The cells of one column, and the line of each."""

    name: str
    cells: list[str]
    lines: list[int]

    def error(self, row: int, cause: str) -> ReadError:
        """An error whose sentence starts with the cell and goes on with `cause`."""
        return ReadError(self.lines[row], f"{self.cells[row]!r} in column {self.name!r} {cause}")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def split(lines: Sequence[str], separator: str, first_line: int) -> Iterator[Row]:
    """The rows of `lines`, which start at `first_line` of the file."""
    if separator == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            following = first_line + reader.line_num
            yield Row([cell.strip() for cell in cells], line, following - 1)
            line = following
    except csv.Error as error:
        raise ReadError(line, f"{error}. Close any quote that opens on this line.") from None


def check_quotes(row: Row, separator: str) -> None:
    """Refuse a stray quote that has drawn the rows under it into one cell."""
    if row.last_line == row.line:
        return
    between = re.escape(separator)
    like_data = re.compile(rf"^ *\d.*{between}|{between}[ +-]*\d.*{between}", re.MULTILINE)
    for cell in row.cells:
        # Stripping takes the break from a cell that opens with one, as between two ditto marks.
        if like_data.search(cell.split("\n", 1)[-1]):
            raise ReadError(
                row.line,
                f"a quote runs on to line {row.last_line}, over what looks like data: "
                f"{cell.splitlines()[:2]}. Close the quote or remove it.",
            )
