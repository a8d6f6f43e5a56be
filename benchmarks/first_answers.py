"""Each everyday problem as a whole process with an empty cache, in baseline processes."""

from .problems.everyday import REFERENCES
from .startup import BASELINE, REPEATS, SOLVE, process_timer

STATEMENT = (
    "from benchmarks.problems.everyday import REFERENCES; problem = REFERENCES[{!r}].problem"
)


def run():
    with process_timer() as seconds:
        baseline = min(seconds(BASELINE) for _ in range(REPEATS))
        times = {
            name: seconds(SOLVE.format(STATEMENT.format(name)), is_cold=True) for name in REFERENCES
        }
    rows = [(name, f"{time:.1f}", f"{time / baseline:.1f}") for name, time in times.items()]
    return [("problem", "time (s)", "ratio"), *rows]
