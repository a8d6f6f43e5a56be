"""A week of a heat pump and its tank, as a whole process with an empty cache."""

import tempfile
from pathlib import Path

import jaxctl

from .measuring import timed
from .problems import schedules
from .startup import BASELINE, REPEATS, process_timer

SCRIPT = """
import jaxctl
from benchmarks.problems.schedules import week
plant = week({size})
jaxctl.solve(plant.problem(), control={control}).save({path!r})
"""
CONTROLS = {"on the hour": "plant.control", "free": "None"}


def run():
    rows = [
        ("tank (kWh)", "switches", "cost", "gap", "cold, in baselines", "SciPy's cost", "its time")
    ]
    with process_timer() as seconds, tempfile.TemporaryDirectory() as folder:
        baseline, path = min(seconds(BASELINE) for _ in range(REPEATS)), str(Path(folder, "week"))
        for size in (1000.0, 2000.0, 4000.0, 8000.0):
            other, spent = timed(schedules.reference, schedules.week(size), mip_rel_gap=2e-3)
            scipy = (f"{other.fun:.1f}", f"{spent / baseline:.1f}")
            for name, control in CONTROLS.items():
                cold = seconds(SCRIPT.format(size=size, control=control, path=path), is_cold=True)
                found = jaxctl.load(path)
                assert found.success, str(found.status)
                own = (f"{found.cost:.1f}", f"{found.gap:.2%}", f"{cold / baseline:.1f}")
                rows.append((f"{size:.0f}", name, *own, *(("", "") if name == "free" else scipy)))
    return rows
