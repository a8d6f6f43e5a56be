"""The examples and doc pages that share no compiled code with another test module."""

import re
from pathlib import Path

import pytest

import jaxctl

ROOT = Path(__file__).parent.parent
TESTS = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
EXAMPLES = [
    path.stem
    for path in sorted((ROOT / "examples").glob("*.py"))
    if f'run_example("{path.stem}")' not in TESTS
]
PAGES = [
    f"docs/{path.name}"
    for path in sorted((ROOT / "docs").glob("*.md"))
    if "```python" in path.read_text() and f'run_page("docs/{path.name}")' not in TESTS
]


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, run_example):
    assert run_example(name).strip()


@pytest.mark.parametrize("page", PAGES)
def test_page(page, run_page):
    assert run_page(page).strip()


def test_the_docs_mention_every_public_name():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    names = [*jaxctl.__all__, *jaxctl.methods.__all__, *jaxctl.methods.operators.__all__]
    assert not [name for name in names if not re.search(rf"\b{name}\b", text)]
