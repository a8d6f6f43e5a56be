"""The Levenberg-Marquardt method, on a batch of starts.

A step is damped by `mu / size^2`, where a parameter's size is a large change of it. So a parameter
that hardly matters yet is not thrown to a bound, where it would never matter again. With the gain
ratio q, the actual fall over the predicted one, an accepted step multiplies `mu` by
max(1/10, 1 - (2 q - 1)^3), and rejected ones by 2, 4, 8 and so on.

Madsen, Nielsen and Tingleff, "Methods for non-linear least squares problems", 2004.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._support._arrays import select, take
from ...compiling._loops import repeat
from ...results.fits._parameters import Values
from ._curvature import Curvature, updated, with_curvature
from ._objective import Objective, Quadratic
from ._step import bounded_step

T = TypeVar("T")
ByRun = Float[np.ndarray, "*lanes runs"]

# The first damping, as a share of the loss.
_FIRST_DAMPING = 0.1
# What is left to gain is judged by a step with this damping, which spans some tens of sizes.
_LEAST_DAMPING = 1e-4
_DEEPEST_CUT = 0.1
# Once a step gains less than this share of the loss, the residuals' own curvature counts too.
_SLOW_FALL = 0.02
# A lane has stalled once so many steps in a row are rejected, which damps them 2^28 times more.
_MOST_REJECTIONS = 7
# Exact data leave no loss, so a gain also ends at this share of the integration's tolerance.
_RESOLVED_SHARE = 0.01


class Lanes(NamedTuple):
    """Points with their models. `gap` is what a long step could still gain, or NaN with no model.

    The last three are the same for all runs of a lane, unless those descend separately.
    """

    coordinates: Values
    is_held: Bool[np.ndarray, "*lanes parameters"]
    model: Quadratic
    curvature: Curvature
    gap: ByRun
    damping: ByRun
    rejections: Int[np.ndarray, "*lanes runs"]

    @property
    def loss(self) -> Float[np.ndarray, "*lanes"]:
        return self.model.losses.sum(-1)

    @property
    def has_stalled(self) -> Bool[np.ndarray, "*lanes runs"]:
        return self.rejections >= _MOST_REJECTIONS


class GaussNewton(NamedTuple):
    """It steps until the `gap` is within `tolerance` of the loss.

    If it `is_separate`, the shared parameters are held, and each run takes or rejects its own step.
    """

    objective: Objective
    tolerance: float
    most_steps: int
    is_separate: bool = False

    def descend(self, starts: Values, is_held: Any = False) -> Lanes:
        is_shared = np.arange(starts.shape[1]) < self.objective.problem.parameters.shared
        is_held = np.broadcast_to(is_held | (is_shared & self.is_separate), starts.shape)

        def advance(loop: tuple[int, Lanes]) -> tuple[int, Lanes]:
            steps, lanes = loop
            active = np.flatnonzero(self._are_active(lanes))
            moved = (
                replaced(lanes, active, self._stepped(take(lanes, active)))
                if active.size
                else lanes
            )
            return steps + 1, moved

        def unfinished(loop: tuple[int, Lanes]) -> Any:
            return loop[0] < self.most_steps and self._are_active(loop[1]).any()

        return repeat(unfinished, advance, (0, self._at(starts, is_held)))[1]

    def has_converged(self, lanes: Lanes) -> Bool[np.ndarray, "*lanes runs"]:
        floor = (_RESOLVED_SHARE * self.objective.resolution) ** 2
        return lanes.gap <= self.tolerance * self._pooled(lanes.model.losses) + floor

    def _are_active(self, lanes: Lanes) -> Bool[np.ndarray, " lanes"]:
        return np.any(~(self.has_converged(lanes) | lanes.has_stalled | np.isnan(lanes.gap)), -1)

    def _pooled(self, by_run: ByRun) -> ByRun:
        return by_run if self.is_separate else by_run.sum(-1, keepdims=True) + np.zeros_like(by_run)

    def _at(self, coordinates: Values, is_held: Any, last: Lanes | None = None) -> Lanes:
        model = self.objective(coordinates)
        loss = self._pooled(model.losses)
        is_finite = np.isfinite(loss + self._pooled(model.gram.sum((2, 3)) + model.gradient.sum(2)))
        model = Quadratic(model.losses, *(select(is_finite, part, 0.0) for part in model[1:]))  # type: ignore[arg-type]
        curvature = np.zeros_like(model.gram)
        if last is not None:
            step = (coordinates - last.coordinates)[:, self.objective.problem.parameters.of_runs]
            is_slow = is_finite & (loss > (1 - _SLOW_FALL) * self._pooled(last.model.losses))
            curvature = select(is_slow, updated(last.curvature, step, last.model, model), curvature)
        loss, none = np.where(is_finite, loss, 0.0), np.zeros(loss.shape, int)
        lanes = Lanes(coordinates, is_held, model, curvature, loss, _LEAST_DAMPING * loss, none)
        gap = np.where(is_finite, np.abs(self._step(lanes)[1]), np.nan)
        return lanes._replace(gap=gap, damping=_FIRST_DAMPING * loss)

    def _step(self, lanes: Lanes) -> tuple[Values, ByRun]:
        parameters = self.objective.problem.parameters
        values = parameters.values(lanes.coordinates)
        sizes = parameters.sizes(values) / parameters.slopes(values)
        damping = lanes.damping[:, parameters.owners] / sizes**2
        moved, falls = bounded_step(
            parameters,
            with_curvature(lanes.model, lanes.curvature),
            lanes.coordinates,
            damping,
            lanes.is_held,
        )
        return moved, self._pooled(falls)

    def _stepped(self, lanes: Lanes) -> Lanes:
        coordinates, promised = self._step(lanes)
        trial = self._at(coordinates, lanes.is_held, lanes)
        fall = self._pooled(lanes.model.losses) - self._pooled(trial.model.losses)
        is_taken, ratio = (fall > 0) & ~np.isnan(trial.gap), np.clip(fall / promised, 0, 1)
        rejections = np.where(is_taken, 0, np.minimum(lanes.rejections + 1, _MOST_REJECTIONS))
        change = np.where(
            is_taken, np.fmax(_DEEPEST_CUT, 1 - (2 * ratio - 1) ** 3), 2.0**rejections
        )
        is_moved = is_taken[:, self.objective.problem.parameters.owners]
        return Lanes(
            np.where(is_moved, coordinates, lanes.coordinates),
            lanes.is_held,
            *select(is_taken, *((each.model, each.curvature, each.gap) for each in (trial, lanes))),
            np.where(lanes.has_stalled & ~is_taken, 1.0, change) * lanes.damping,
            rejections,
        )


def replaced(tree: T, places: Any, new: T) -> T:
    """The tree with new rows at some places of its leading axis."""

    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old = old.copy()
        old[places] = new
        return old

    return jax.tree.map(put, tree, new)
