"""Run a paper's study. Each is a module with `main(quick: bool, output: Path) -> None`."""

import argparse
import contextlib
import importlib
import io
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from .publishing import update_page, write_report

STUDIES = ("terminal", "periodic", "multiobjective", "constrained", "bicriterion")


class _Echo(io.StringIO):
    """Keeps what is printed, and shows it too."""

    def __init__(self) -> None:
        super().__init__()
        self.shown = sys.stdout

    def write(self, text: str) -> int:
        print(text, end="", file=self.shown, flush=True)
        return super().write(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m paper_repro",
        description="Print a paper's tables beside what jaxctl obtains, and draw its figures.",
    )
    parser.add_argument("study", choices=(*STUDIES, "all"))
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="fewer problems and small budgets")
    size.add_argument("--docs", action="store_true", help="rewrite docs/reproductions.md's tables")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="folder for the report and figures"
    )
    options, printed = parser.parse_args(arguments), {}
    for study in STUDIES if options.study == "all" else (options.study,):
        module, began = importlib.import_module(f"paper_repro.{study}"), time.perf_counter()
        with contextlib.redirect_stdout(_Echo()) as text:
            module.main(quick=options.quick, output=options.output / study)
            print(f"\nThe study took {time.perf_counter() - began:.0f} s.")
        printed[study] = text.getvalue()
        write_report(printed, options.output / "report.html")
        if options.docs:
            update_page(printed[study])
    print(f"Wrote {options.output / 'report.html'}")


if __name__ == "__main__":
    main()
