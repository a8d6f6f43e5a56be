"""Checks of the settings of methods and operators."""

import math
from typing import Any

import numpy as np

from .._internals._tracers import Tracer
from ..transcription._program import Program


def check_between(
    name: str, value: Any, lower: float, upper: float = math.inf, *, strict: bool = False
) -> None:
    """Refuse what is not a finite number in `[lower, upper]`; `strict` excludes both ends."""
    if isinstance(value, Tracer):
        return
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    inside = lower < value < upper if strict else lower <= value <= upper
    if not (inside and math.isfinite(value)):
        left, right = "(" if strict else "[", ")" if strict or upper == math.inf else "]"
        raise ValueError(f"`{name}` must lie in {left}{lower:g}, {upper:g}{right}, not {value}.")


def check_choice(name: str, value: Any, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_kind(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an instance of {kind.__name__}, not {value!r}.")


def check_one_objective(method: Any, program: Program) -> None:
    count = program.scales.objectives.size
    if count != 1:
        raise ValueError(
            f"`method`: {type(method).__name__} minimises one objective, and the problem has "
            f"{count}."
        )
