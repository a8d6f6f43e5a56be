"""Optimisation methods, and the parts for writing your own."""

from ._driver import Run, run
from ._members import Members
from ._method import Method, State
from ._stopping import LowDiversity, Stall, StepLimit, StoppingRule, TargetCost, TimeLimit

__all__ = [
    "LowDiversity",
    "Members",
    "Method",
    "Run",
    "Stall",
    "State",
    "StepLimit",
    "StoppingRule",
    "TargetCost",
    "TimeLimit",
    "run",
]
