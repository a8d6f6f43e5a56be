"""What each part of the compilation layer buys: whole processes with that part turned off."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from .startup import process_timer

# These are solved by shooting in one kernel, by collocation in several, and by hopping.
NAMES = ("pendulum", "reorientation", "P6")
_WITHOUT_OPTION = "del _executables._CPU_OPTIONS[{!r}]"
WITHOUT = {
    "nothing": "",
    "precompilation": "_stage._precompile = lambda: None",
    "paused garbage collection": "_executables._without_collection = contextlib.nullcontext",
    "remembered results": "_stage.remember = lambda *arguments: None",
    "held arguments": "_parts._held = type('', (dict,), {'get': lambda *arguments: None})()",
    "unfused loops": "_loops.unfused.__code__ = (lambda value: value).__code__",
    "optimisation levels": (
        "chosen = _executables.compiler_options\n"
        "_executables.compiler_options = lambda level: chosen(_stage.WIDE)"
    ),
    "a thread a core": "_loops.core_count = lambda: 1",
    "older emitters": _WITHOUT_OPTION.format("xla_cpu_use_fusion_emitters"),
    "wide vectors": _WITHOUT_OPTION.format("xla_cpu_prefer_vector_width"),
    "unsplit code generation": _WITHOUT_OPTION.format("xla_cpu_parallel_codegen_split_count"),
    "sums in one kernel": _WITHOUT_OPTION.format("xla_disable_hlo_passes"),
}
SCRIPT = """
import contextlib, json, pathlib, jaxctl
from jaxctl.compiling import _executables, _loops, _parts, _stage
from benchmarks.measuring import best_time, timed_cold
from benchmarks.reliability import REFERENCES, SETTINGS
{change}
def solve():
    return jaxctl.solve(REFERENCES[{name!r}].problem, **SETTINGS.get({name!r}, {{}}))
solution, cold = timed_cold(solve)
assert solution.success
warm = best_time(solve, {repeats})
pathlib.Path({report!r}).write_text(json.dumps([cold, warm]))
"""


def measure(name, change):
    """The seconds of a first solve with an empty cache, and of a later one."""
    with process_timer() as seconds, TemporaryDirectory() as folder:
        report, repeats = f"{folder}/report", 15 if name == NAMES[0] else 3
        seconds(SCRIPT.format(change=change, name=name, repeats=repeats, report=report))
        return json.loads(Path(report).read_text())


def run():
    rows = [("without", *(f"{name}, {time}" for name in NAMES for time in ("cold", "warm")))]
    times = {}
    for part, change in WITHOUT.items():
        times[part] = [seconds for name in NAMES for seconds in measure(name, change)]
        print(part, times[part], flush=True)
        pairs = zip(times[part], times["nothing"], strict=True)
        rows.append((part, *(f"{own / usual:.2f}" for own, usual in pairs)))
    return rows
