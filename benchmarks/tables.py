"""One problem with a smooth formula, and with tables of it, as whole processes."""

from .problems.tables import ENGINES
from .startup import SOLVE, process_timer

STATEMENT = "from benchmarks.problems.tables import car; problem = car({!r})"


def run():
    with process_timer() as seconds:
        scripts = {name: SOLVE.format(STATEMENT.format(name)) for name in ENGINES}
        times = {
            name: (seconds(each, is_cold=True), seconds(each)) for name, each in scripts.items()
        }
    smooth = next(iter(times.values()))
    rows = [
        (name, f"{cold:.1f}", f"{cold / smooth[0]:.1f}", f"{again:.1f}", f"{again / smooth[1]:.1f}")
        for name, (cold, again) in times.items()
    ]
    return [("engine", "empty cache (s)", "ratio", "again (s)", "ratio"), *rows]
