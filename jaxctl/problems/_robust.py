"""One control for many cases of a problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._support._arrays import has_tracer
from ._cases import split_cases
from ._numbers import as_numbers
from ._problems import Problem


class RobustProblem(Problem):
    """The one control that is best over `build(case)` for each row of `cases`.

    The constraints hold in every case. `risk` is "mean", with optional `weights`, or "worst".
    Whatever is `Free` is shared. The times, and the control's bounds and rates, must not vary.
    """

    build: Callable[[Any], Problem]
    cases: Any
    risk: str = eqx.field(static=True, default="mean")
    weights: Any = None
    args: None = eqx.field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise TypeError(f"`build` must be a function of one case, not {self.build!r}.")
        if self.risk not in ("mean", "worst"):
            raise ValueError(f'`risk` must be "mean" or "worst", not {self.risk!r}.')
        arrays, others, count = split_cases(self.cases)
        self.cases = eqx.combine(arrays, others)
        if self.weights is None:
            return
        if self.risk == "worst":
            raise ValueError('`weights` do not apply to risk="worst".')
        self.weights = weights = as_numbers("weights", self.weights)
        if weights.shape != (count,):
            raise ValueError(f"`weights` has shape {weights.shape}, but there are {count} cases.")
        if not has_tracer(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"`weights` must be finite, not negative and not all zero: {weights}.")
