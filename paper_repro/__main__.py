"""Run a paper's study. Each is a module with `main(quick: bool, output: Path) -> None`."""

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path

STUDIES = ("terminal", "periodic", "multiobjective", "constrained", "bicriterion")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m paper_repro",
        description="Print a paper's tables beside what jaxctl obtains, and draw its figures.",
    )
    parser.add_argument("study", choices=(*STUDIES, "all"))
    parser.add_argument("--quick", action="store_true", help="fewer problems and small budgets")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    options = parser.parse_args(arguments)
    for study in STUDIES if options.study == "all" else (options.study,):
        module = importlib.import_module(f"paper_repro.{study}")
        module.main(quick=options.quick, output=options.output / study)


if __name__ == "__main__":
    main()
