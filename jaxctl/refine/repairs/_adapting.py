"""Refine the default control's grid, which only an eager solve can do.

The optimality residual gives the gain g_k that a free control would bring on interval k. Cut into
n_k parts, it leaves g_k / n_k**4. The fewest parts that leave a given total have n_k in proportion
to g_k**(1/5). This is equidistribution, as in de Boor, "Good approximation by splines with variable
knots II", 1974.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._support._arrays import by_precision, select
from ..._support._tolerances import tolerances
from ...controls._classes import Segments
from ...model._feature import Use
from ...model._regime import ROOT
from ...request._memory import fits_in_memory
from ...transcription import _grid
from ...transcription._trajectory import Trajectory
from .._thresholds import THRESHOLDS
from ..result._finding import Polished

# Polishes `(result, refiner, start, **options)` as a trial that goes on from a result. Once
# the budget for repairs is spent, it gives None.
Polisher = Callable[..., Polished | None]

# On a smooth arc, an interval's gain falls with this power of the number of its parts.
_ORDER = 4


def has_too_few_steps(result: Polished) -> bool:
    """Whether the step count is fixed, and the check has not confirmed it from end to end."""
    is_confirmed = result.has_succeeded and not result.certificate.path.is_piecewise
    return not (is_confirmed or result.refiner.transcription.controls_error)


def error_controlled(result: Polished, tried: Polisher) -> Polished:
    transcription = result.refiner.transcription
    refiner = result.refiner.with_transcription(
        flow=transcription.flow.with_steps(1), chooses_steps=True
    )
    return tried(result, refiner, result.candidate.trajectory) or result


def has_own_grid(result: Polished) -> bool:
    return result.refiner.transcription.is_adaptive


def finer_grids(result: Polished, tried: Polisher) -> Polished:
    """Split the intervals where the optimality residual promises most, until it promises little.

    The residual overstates the gain where the Hamiltonian is flat. So each level's real gain
    shows what share of its promise to believe.
    """
    belief, idle_levels = 1.0, 0
    for _ in range(THRESHOLDS.most_levels):
        target = _target(result)
        name, grid = result.certificate.status.name, result.candidate.trajectory.grid
        is_real = np.diff(grid) > 0
        promised = np.nan_to_num(result.estimate.gains[is_real] / result.cost_size)
        # One level without gain proves nothing: the control may need finer knots still.
        is_slight = np.nan_to_num(result.grid_gain) <= tolerances().grid_gain / 2
        is_trusted = is_slight or idle_levels >= 2
        if name == "success":
            if is_trusted and belief * promised.sum() <= target:
                break
            goal = min(target / belief, promised.sum() / 2)
            worth = THRESHOLDS.worth_compiling[len(grid) > THRESHOLDS.ample_room] * target
            must_fit = is_trusted and belief * promised.sum() < worth
            subdivisions = _subdivisions(promised, goal, len(grid) - 1, must_fit)
        elif name in ("infeasible", "too_coarse", "not_converged"):
            subdivisions = np.full(len(promised), 2)
        else:
            break
        finer = np.union1d(_grid.split(np.unique(grid), subdivisions), _knots_round_peaks(result))
        if len(finer) == len(promised) + 1 or not fits_in_memory(result.refiner.model, len(finer)):
            break
        is_unresolved = bool(name == "success" and promised.sum() > THRESHOLDS.unresolved_gain)
        needs_room = is_unresolved and len(finer) > len(grid)
        needs_room &= result.refiner.model.allows(Use.PADDED_GRID)
        finer = _grid.padded(finer, max(len(grid) - 1, needs_room * THRESHOLDS.ample_room))
        trial = _on_grid(result, finer, is_unresolved, tried)
        if trial is None:
            break
        if not trial.has_succeeded:
            if name == "success" or not _is_closer(trial, result):
                return _believed(result.despite(trial), belief if idle_levels >= 2 else 1.0)
        elif name == "success":
            gain = (result.cost - trial.cost) / trial.cost_size
            belief = np.clip(gain / promised[subdivisions > 1].sum(), 1e-9, 1.0)
            idle_levels = idle_levels + 1 if gain < tolerances().grid_gain / 10 else 0
            # A gain within the noise is not worth a more complicated control.
            if gain < by_precision(1e-8, 1e-5) and (is_trusted or idle_levels >= 2):
                result = result.despite(trial)
                break
        result = trial
    return _believed(result, belief if idle_levels >= 2 else 1.0)


def _target(result: Polished) -> float:
    """The share of the cost that may be left ungained. It is larger where Newton steps are dear."""
    mesh, price = result.candidate.scaling.mesh, result.refiner.transcription.price
    dearness = 1.0 if mesh is None else float(mesh.topology.used * price) / THRESHOLDS.cheap_step
    return by_precision(3e-6 * np.clip(dearness, 1.0, THRESHOLDS.most_dearness), 1e-3)


def _is_closer(trial: Polished, result: Polished) -> bool:
    """Whether a finer control that has failed too is clearly less infeasible, or cheaper."""
    if result.certificate.violation > tolerances().feasible:
        return bool(trial.certificate.violation < result.certificate.violation / 2)
    is_cheaper = trial.cost < result.cost - 10 * tolerances().grid_gain * abs(result.cost)
    return is_cheaper and bool(trial.certificate.violation <= tolerances().feasible)


def _believed(result: Polished, belief: float) -> Polished:
    return result._replace(estimate=result.estimate._replace(gains=belief * result.estimate.gains))


def _subdivisions(
    promised: Float[np.ndarray, " intervals"], goal: float, capacity: int, must_fit: bool
) -> Int[np.ndarray, " intervals"]:
    """Into how many parts to cut each interval, to leave equal gains that sum to `goal`."""
    weights = promised ** (1 / (_ORDER + 1))
    wanted = weights * (weights.sum() / goal) ** (1 / _ORDER)
    subdivisions = np.clip(np.ceil(wanted), 1, THRESHOLDS.most_subdivisions).astype(int)
    # A grid that could nearly do with its present length keeps it.
    if must_fit or (subdivisions.sum() < 1.5 * capacity and len(promised) < capacity / 1.5):
        while subdivisions.sum() > capacity:
            fewer = np.maximum(subdivisions - 1.0, 0.5)
            loss = promised * (fewer**-_ORDER - subdivisions ** -float(_ORDER))
            subdivisions[np.argmin(np.where(subdivisions > 1, loss, np.inf))] -= 1
    return subdivisions


def _knots_round_peaks(result: Polished) -> Float[np.ndarray, " knots"]:
    """Knots that close in on each peak of a path constraint that slips between the samples."""
    height, place, _, allowed = result.certificate.path.peaks
    is_high = (height > allowed) & (result.refiner.model.path_kinds != ROOT)
    if result.certificate.status != "too_coarse" or not is_high.any():
        return np.zeros(0)
    (interval, part, row), grid = np.nonzero(is_high), result.candidate.trajectory.grid
    widths = np.diff(grid)[interval]
    peaks = grid[interval] + widths * (part + place[interval, part, row]) / height.shape[1]
    offsets = np.outer([-1, 1], 3.0 ** -np.arange(1, 5)).ravel()
    knots = (peaks[:, None] + widths[:, None] * offsets).ravel()
    return knots[(knots > 0) & (knots < 1)]


def _on_grid(result: Polished, grid: Any, is_unresolved: bool, tried: Polisher) -> Polished | None:
    refiner, old, control = result.refiner, result.candidate.trajectory, Segments(len(grid) - 1)
    start = old.on(grid, refiner.model, refiner.control, control)
    if result.has_succeeded:  # the verified state is far better than straight lines
        states = Trajectory.sampled(refiner.model, control, grid, result.signals, old.free).states
        start = start._replace(states=select(np.isin(grid, old.grid), start.states, states))
    finer = refiner.with_intervals(control.intervals)
    return tried(result, finer, start, is_unresolved=is_unresolved, dense=result.candidate.dense)
