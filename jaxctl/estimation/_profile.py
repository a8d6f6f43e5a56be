"""Profile intervals: how far a parameter can move, with all others fitted again.

An end of the interval is where the least loss with that parameter held has risen by `q^2 s^2`, for
the quantile q and the noise variance s^2. The root of that rise is nearly linear in the parameter,
so secant steps find the end. Both ends of every interval are lanes of one batch.

Venzon and Moolgavkar, "A method for computing profile-likelihood-based confidence intervals", 1988.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._support._arrays import by_precision, select, take
from ..compiling._loops import repeat
from ..results.fits._estimates import Estimates
from ..results.fits._parameters import Values
from .search._gauss_newton import GaussNewton, replaced
from .search._polish import Optimum
from .search._thresholds import THRESHOLDS

PerLane = Float[np.ndarray, " lanes"]

# An end is found to this share of its distance, or of the root of the rise.
_ACCURACY = 1e-4
# A step at most multiplies the distance by this, so that the others can follow the valley.
_GROWTH = 2.0
_MOST_STEPS = 60


class _Bracket(NamedTuple):
    """Distances from the estimate, each with the root of its rise as a share of the end's.

    `point` is the optimum at the distance `inside`, and `heading` is how it moves with that.
    """

    inside: PerLane
    below: PerLane
    outside: PerLane
    above: PerLane
    point: Values
    heading: Values
    trial: PerLane
    is_done: Bool[np.ndarray, " lanes"]


def profile(
    optimum: Optimum, estimates: Estimates, quantile: float, places: Int[np.ndarray, " chosen"]
) -> Float[np.ndarray, "2 chosen"]:
    """The lower and the upper ends for the parameters at `places`."""
    parameters, best = estimates.parameters, optimum.coordinates
    places, signs = np.tile(places, 2), np.repeat([-1.0, 1.0], len(places))
    is_held, (lower, upper) = places[:, None] == np.arange(best.size), parameters.box
    room = np.where(signs < 0, (best - lower)[places], (upper - best)[places])
    least, rise = optimum.objective(best[None]).losses.sum(), quantile**2 * estimates.rise
    gap = max(_ACCURACY * rise / (least + rise), by_precision(1e-12, 1e-6))
    method = GaussNewton(optimum.objective, gap, THRESHOLDS.screening_steps)

    def stepped(now: _Bracket, lanes: np.ndarray) -> _Bracket:
        starts = np.clip(now.point + (now.trial - now.inside)[:, None] * now.heading, lower, upper)
        found = method.descend(starts, is_held[lanes])
        height = np.sqrt(np.maximum(found.loss - least, 0) / rise)
        heading = (found.coordinates - now.point) / (now.trial - now.inside)[:, None]
        within = now._replace(
            inside=now.trial, below=height, point=found.coordinates, heading=heading
        )
        return _with_next_trial(
            select(height < 1, within, now._replace(outside=now.trial, above=height)),
            height,
            room[lanes],
        )

    def advance(loop: tuple[int, _Bracket]) -> tuple[int, _Bracket]:
        lanes = np.flatnonzero(~loop[1].is_done)
        return loop[0] + 1, replaced(loop[1], lanes, stepped(take(loop[1], lanes), lanes))

    with np.errstate(all="ignore"):
        # At first the others follow as the covariance says.
        slopes = parameters.slopes(optimum.values)
        columns = estimates.of_draws.columns(places) / slopes / slopes[places, None]
        variances, zeros = columns[is_held], np.zeros(places.size)
        trial = np.minimum(np.nan_to_num(quantile * np.sqrt(variances) / _GROWTH), room)
        heading = np.nan_to_num(signs[:, None] * columns / variances[:, None])
        points = np.tile(best, (places.size, 1))
        first = _Bracket(
            zeros, zeros, zeros + np.inf, zeros + np.inf, points, heading, trial, trial == 0
        )
        last = repeat(
            lambda loop: loop[0] < _MOST_STEPS and not loop[1].is_done.all(), advance, (0, first)
        )[1]
    # An end that has not been found is put as far out as it may be.
    distances = np.where(last.is_done, last.trial, np.minimum(last.outside, room))
    distances = np.where(distances < room, distances, np.inf)
    return parameters.values(np.where(is_held, best + (signs * distances)[:, None], best))[
        is_held
    ].reshape(2, -1)


def _with_next_trial(now: _Bracket, height: PerLane, room: PerLane) -> _Bracket:
    """The secant through the estimate and the last trial, unless that leaves the bracket."""
    width = now.outside - now.inside
    is_done = (
        (np.abs(height - 1) < _ACCURACY) | (width < _ACCURACY * now.inside) | (now.inside >= room)
    )
    share = (1 - now.below) / (now.above - now.below)
    # Far from the end the profile may be very curved, so a bracket shrinks by a tenth at least.
    is_near = np.abs(height - 1) < 0.02
    between = now.inside + width * np.where(is_near, share, np.clip(share, 0.1, 0.9))
    beyond = np.minimum(now.inside * np.minimum(_GROWTH, (1 + 10 * _ACCURACY) / now.below), room)
    trial = np.where(
        np.isfinite(width), np.where(share > 0, between, now.inside + width / 2), beyond
    )
    return now._replace(trial=np.where(is_done, now.trial, trial), is_done=is_done)
