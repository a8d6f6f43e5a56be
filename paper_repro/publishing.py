"""Turn what the studies print into one HTML report, and into the tables of the manual."""

import base64
import html
import re
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "reproductions.md"

_STYLE = """
body { font: 15px/1.5 sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse } td, th { border-bottom: 1px solid #ccc; padding: 2px 10px }
img { max-width: 100% } th { text-align: left }
"""
# A title, a blank line and the rows, as `print_table` writes them.
_TABLE = re.compile(r"^(.+)\n\n((?:\|.*\n)+)", re.M)
_FIGURE = re.compile(r"^Wrote (.+\.png)$", re.M)


def write_report(printed: dict[str, str], path: Path) -> None:
    """One file that holds its own figures. `printed` has each study's text."""
    parts = [f"<!doctype html><meta charset=utf-8><title>jaxctl</title><style>{_STYLE}</style>"]
    for study, text in printed.items():
        parts.append(f"<h1>{study.capitalize()}</h1>")
        *pieces, last = _TABLE.split(_FIGURE.sub("", text))
        for prose, title, rows in zip(*[iter(pieces)] * 3, strict=True):
            parts += [_paragraphs(prose), f"<h2>{html.escape(title)}</h2>", _table(rows)]
        parts += [_paragraphs(last), *map(_image, _FIGURE.findall(text))]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(parts), encoding="utf-8")


def update_page(text: str, page: Path = PAGE) -> None:
    """Rewrite each table of the page whose marker is the title of a printed one."""
    manual = page.read_text()
    for title, rows in _TABLE.findall(text):
        before, marker, rest = manual.partition(f"<!-- {title} -->\n")
        if marker:
            narrow = re.sub("-{4,}", "---", re.sub(" +", " ", rows))
            manual = before + marker + narrow + rest[rest.index("<!-- end -->") :]
    page.write_text(manual)


def _paragraphs(text: str) -> str:
    return "".join(f"<p>{html.escape(each)}</p>" for each in text.split("\n\n") if each.strip())


def _table(rows: str) -> str:
    header, _, *body = (line.split("|")[1:-1] for line in rows.splitlines())

    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell.strip())}" for cell in cells)

    return f"<table>{row('th', header)}{''.join(row('td', cells) for cells in body)}</table>"


def _image(path: str) -> str:
    data = base64.b64encode(Path(path).read_bytes()).decode()
    return f'<img alt="{html.escape(Path(path).stem)}" src="data:image/png;base64,{data}">'
