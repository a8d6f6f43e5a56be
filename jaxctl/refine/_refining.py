"""Polish again on other grids and steps. Their shapes differ, so only an eager solve can."""

from typing import Any

import numpy as np

from ..transcription._trajectory import Trajectory
from . import _journal
from ._descent import descend
from ._polish import polish
from ._refiner import Refiner
from .repairs._catalogue import Refinement, repairs_for
from .repairs._tidying import tidied
from .result._finding import Polished


def refined(result: Polished, most_evaluations: Any) -> Polished:
    """The result after each Refinement that applies. No trial begins past `most_evaluations`."""
    refinements = repairs_for(result.refiner.model, Refinement)
    if not refinements:
        return result

    def tried(
        result: Polished, refiner: Refiner, start: Trajectory, **options: Any
    ) -> Polished | None:
        restores = result.candidate.ending.has_conflict
        if result.evaluations >= most_evaluations or (
            restores and _conflict_stands(result, refiner, start)
        ):
            return None
        options |= {"restores": restores, "most_evaluations": most_evaluations}
        return polish(refiner, start, np.True_, result.evaluations, **options)

    for name, diagnosis, repair, _ in refinements:
        if diagnosis(result):
            _journal.announce(name)
            result = repair(result, tried)
    _journal.announce("polishing")
    return tidied(result)


def _conflict_stands(result: Polished, refiner: Refiner, trajectory: Trajectory) -> bool:
    """Whether a rough restoration with other shapes fails to halve the violation."""
    options = refiner.options(trajectory, True, np.True_)._replace(restores=np.True_)
    rough = descend(refiner, options, trajectory)
    return bool(rough.ending.has_conflict and rough.violation > result.candidate.violation / 2)
