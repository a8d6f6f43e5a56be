"""The default solve with its Newton steps on collocation, and on multiple shooting."""

from unittest import mock

import jaxctl
from jaxctl.search import _setup

from .measuring import on_one_core, timed
from .reliability import REFERENCES

NAMES = ("pendulum", "reorientation")
MOST_SECONDS = 100


def measure(name, is_meshed):
    """The seconds of a warm solve."""
    problem = REFERENCES[name].problem
    with mock.patch.object(_setup, "_suits_collocation", return_value=is_meshed):
        jaxctl.solve(problem, time_limit=MOST_SECONDS)
        solution, seconds = timed(jaxctl.solve, problem, time_limit=MOST_SECONDS)
    return f"{seconds:.2g}" if solution.success else solution.status.name


def run():
    rows = [("problem", "states", "collocation (s)", "shooting (s)")]
    for name in NAMES:
        times = (on_one_core(measure, name, is_meshed)[0] for is_meshed in (True, False))
        rows.append((name, len(REFERENCES[name].problem.x0), *times))
    return rows
