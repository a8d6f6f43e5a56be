"""Escape the user's names, which a spreadsheet, a plot or a terminal might interpret."""

from typing import Any

_FORMULA_SIGNS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """The text with each control character spelt out, as in `\\r`."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def as_cell(value: Any) -> str:
    """One field of a CSV file. A spreadsheet reads what follows an apostrophe as text."""
    if not isinstance(value, str):
        return str(value)
    if value.lstrip().startswith(_FORMULA_SIGNS) or value.startswith(("\t", "\r", "\n")):
        value = f"'{value}"
    # Where the list separator is a semicolon or a tab, those would start a new field too.
    needs_quotes = any(each in value for each in ',;\t"\r\n')
    return '"' + value.replace('"', '""') + '"' if needs_quotes else value


def show_verbatim(artist: Any, text: str) -> None:
    """Set a Matplotlib Text, which would otherwise read `$` as the start of a formula."""
    artist.set(text=printable(text), parse_math=False, usetex=False)
