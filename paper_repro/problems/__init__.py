"""The reference problems, shared by the reproductions, the tests and the benchmarks.

A checked value is the best that many CasADi and IPOPT starts found, replayed with SciPy. It is
not a proved optimum. States and controls count from 0.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reference:
    """A problem, its independently checked optimum, and what its source reports."""

    problem: Any
    checked: float
    published: float | None = None
    note: str = ""
