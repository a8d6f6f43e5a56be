"""Follow minima from the loss with pulled nodes to the loss itself, by continuation in the pull."""

import numpy as np

from ..._support._arrays import concatenate
from ...results.fits._parameters import Values
from ._gauss_newton import GaussNewton, Lanes
from ._thresholds import THRESHOLDS


def released(method: GaussNewton, starts: Values) -> list[Lanes]:
    """The ends of a few stages, until an error would be remembered for a whole run."""
    rough = method._replace(tolerance=THRESHOLDS.pulled_gap)
    return _stages(rough, starts, THRESHOLDS.release, 1.0)


def with_path_kept(method: GaussNewton, pulled: Lanes, ends: Lanes) -> Lanes:
    """If no end fits nearly as well as the best pulled point, release that one in small stages.

    An unstable model's minimum is so narrow that a large stage steps out of it.
    """
    if not ends.loss.min() > THRESHOLDS.lost_ratio * pulled.loss.min():
        return ends
    best = pulled.coordinates[[pulled.loss.argmin()]]
    last = _stages(method, best, THRESHOLDS.slow_release, THRESHOLDS.last_slow_pull)[-1]
    return concatenate(ends, method.descend(last.coordinates))


def _stages(method: GaussNewton, starts: Values, release: float, last: float) -> list[Lanes]:
    """The pull falls by the factor `release`, until its sum over a run's samples is `last`."""
    samples = max(each.rows.size for each in method.objective.problem.runs)
    count = np.ceil(np.log(THRESHOLDS.first_pull * samples / last) / np.log(release))
    stages = []
    for pull in THRESHOLDS.first_pull / release ** np.arange(max(count, 1)):
        objective = method.objective.pulled(float(pull))
        stage = method._replace(objective=objective, most_steps=THRESHOLDS.pulled_steps)
        stages.append(stage.descend(stages[-1].coordinates if stages else starts))
    return stages
