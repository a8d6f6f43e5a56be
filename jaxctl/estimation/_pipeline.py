"""The steps of a fit. docs/architecture.md lists them."""

from functools import partial
from typing import Any

import numpy as np

from ..compiling._loops import repeat
from ..compiling._stage import is_precompiling
from ..refine import _journal
from ..results.fits._parameters import Values
from ._checking import Checked, checked
from .search._multistart import multistart
from .search._objective import Objective
from .search._polish import Optimum, accurate_objective, candidates_of, polish, rough_objective
from .search._population import FitProgram
from .search._thresholds import THRESHOLDS
from .statement._problem import FitProblem


def find_best_fit(
    problem: FitProblem, guess: Values | None, key: Any, progress: bool | None
) -> Checked:
    """Search, then polish and verify, and again more accurately while the check disagrees."""
    rough, parameters = rough_objective(problem), problem.parameters
    middle = FitProgram.of(rough).at_quantiles(np.full(len(parameters.names), 0.5))
    first = parameters.coordinates(
        middle if guess is None else np.where(np.isnan(guess), middle, guess)
    )
    _journal.keep(partial(_unfinished, rough, first), is_searched=False)
    if is_precompiling():  # The check takes longest to compile, so it starts first.
        _unfinished(rough, first)
    start = None if guess is None else parameters.coordinates(guess)
    search = multistart(rough, start, key, progress, _offer)
    if not np.isfinite(search.ends.loss).any():
        return _unfinished(rough, first)

    def attempt(loop: tuple[int, Values, Any]) -> tuple[int, Values, Checked]:
        cuts, starts, _ = loop
        _journal.announce("polishing")
        optimum = polish(accurate_objective(search.objective, starts[0], cuts), starts)
        _journal.keep(partial(checked, optimum))
        _journal.announce("checking")
        return cuts + 1, optimum.coordinates[None], checked(optimum)

    def is_coarse(loop: tuple[int, Values, Any]) -> bool:
        may_cut = loop[0] < THRESHOLDS.most_passes and problem.integrator.steps is None
        return loop[2] is None or (may_cut and loop[2].status == "too_coarse")

    return repeat(is_coarse, attempt, (0, candidates_of(search), None))[2]  # type: ignore[return-value]


def _offer(objective: Objective, coordinates: Values, loss: float) -> None:
    if np.isfinite(loss):
        _journal.offer(0.0, loss, partial(_unfinished, objective, coordinates))


def _unfinished(objective: Objective, coordinates: Values) -> Checked:
    """A point that is no optimum, checked. If nothing can be integrated, the check says why."""
    return checked(Optimum(accurate_objective(objective, coordinates), coordinates, False))
