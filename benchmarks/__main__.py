"""Run benchmarks, print their tables, and write them into docs/benchmarks.md. Needs Linux."""

import argparse
import importlib
import re
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
TIMED = ("startup", "first_answers", "multistart", "warm_loop", "local_solve", "field")
TIMED += ("closed_loop", "evolution", "integration", "size", "sweep_scaling", "robust", "tables")
TIMED += ("midsized", "published", "transcriptions", "failing", "fitting", "fit_size", "week")
COUNTED = ("hopping", "lanes", "reliability", "random_problems", "combinations", "cec2006")
COUNTED += ("fit_coverage", "schedules")


def markdown(rows: list[tuple]) -> str:
    header, *body = rows
    lines = [header, ["---"] * len(header), *body]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(TIMED + COUNTED)}; default: all")
    names = parser.parse_args().names or TIMED + COUNTED
    if unknown := set(names) - {*TIMED, *COUNTED}:
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    for name in names:
        table = markdown(importlib.import_module(f"benchmarks.{name}").run())
        print(f"{name}\n\n{table}", flush=True)
        start, end = f"<!-- {name} -->\n", "<!-- end -->"
        pattern = re.compile(f"{start}.*?{end}", re.S)
        PAGE.write_text(pattern.sub(start + table + end, PAGE.read_text()))


if __name__ == "__main__":
    main()
