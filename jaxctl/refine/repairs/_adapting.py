"""What only an eager solve can do: change the grid, and shorten a cycle that repeats itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._support._arrays import by_precision, known, select
from ..._support._tolerances import tolerances
from ...controls._classes import Segments
from ...controls._signal import Signal
from ...model._regime import ROOT
from ...request._memory import fits_in_memory
from ...transcription import _grid
from ...transcription._trajectory import Trajectory, even_grid
from ...verification._trajectories import Inspection
from .._descent import certify
from .._finding import Polished

# Polishes `(result, refiner, design, **options)` as a trial that goes on from a result. Once
# the budget for repairs is spent, it gives None.
Polisher = Callable[..., Polished | None]

_MOST_LEVELS = 30
_MOST_SUBDIVISIONS = 8
# On a smooth arc, an interval's gain falls with this power of the pieces that it is cut into.
_ORDER = 4
# A longer padded grid must be compiled, which only a gain this many times the target is worth:
# the second once the grid has ample room.
_WORTH_COMPILING = (5, 30)
# A control that leaves this share of the cost ungained will take many knots, so it gets this room.
_UNRESOLVED, _AMPLE_ROOM = 0.2, 1024
# The target grows with the operations of a Newton step, from so many, and up to so many times.
_CHEAP_STEP, _MOST_DEARNESS = 1.5e5, 15


def _succeeded(result: Polished) -> bool:
    return bool(result.certificate.status == "success")


def _cost(result: Polished) -> float:
    return float(result.certificate.objectives[0])


def _unchanged(result: Polished, trial: Polished) -> Polished:
    return result._replace(evaluations=trial.evaluations)


def _signals(result: Polished) -> tuple[Signal, Signal]:
    control = result.candidate.trajectory.control_signal(
        result.refiner.model, result.refiner.control
    )
    return control, result.certificate.path.state


def has_too_few_steps(result: Polished) -> bool:
    """Whether the step count is fixed, and the check has not confirmed it from end to end."""
    is_confirmed = _succeeded(result) and not result.certificate.path.is_piecewise
    return not (is_confirmed or result.refiner.transcription.controls_error)


def error_controlled(result: Polished, tried: Polisher) -> Polished:
    transcription = result.refiner.transcription
    refiner = result.refiner.with_transcription(
        flow=transcription.flow.with_steps(1), chooses_steps=True
    )
    return tried(result, refiner, result.candidate.trajectory) or result


def may_repeat(result: Polished) -> bool:
    model = result.refiner.model
    is_free = len(model.segments) == 1 and not model.has_fixed_times and model.switching is None
    return model.is_periodic and is_free and _succeeded(result)


def shorter_cycles(result: Polished, tried: Polisher) -> Polished:
    """Solve again from one repeat of the cycle, and keep that if it is no worse."""
    refiner, model, free = result.refiner, result.refiner.model, result.candidate.trajectory.free
    grid, place = even_grid(model, refiner.control.intervals), model.segments[0].end
    if refiner.transcription.is_adaptive:
        grid = _grid.padded(_grid.first_grid(model, 1), refiner.control.intervals)
    signals = _signals(result)
    for count in _repetitions(signals[0], result.certificate.sizes.control)[:3]:
        shorter = known(free).copy()
        shorter[place] = max(free[place] / count, model.free_bounds[0][place])
        trial = tried(
            result,
            refiner,
            Trajectory.sampled(model, refiner.control, grid, signals, shorter, 1 / count),
        )
        if trial is None:
            break
        if (
            _succeeded(trial)
            and _cost(trial) <= _cost(result) + by_precision(1e-7, 1e-4) * result.cost_size
        ):
            return trial
        result = _unchanged(result, trial)
    return result


def _repetitions(control: Signal, scale: Any) -> list[int]:
    """How many times a cycle may repeat itself within its period, the most first."""
    times = np.linspace(control.knots[0], control.knots[-1], 1921)[1::2]
    spectrum = np.fft.rfft(control._flat(times) / scale, axis=0) / len(times)
    power = np.sum(np.abs(spectrum[1:]) ** 2, axis=1)
    if not power.sum() > 1e-8:  # steady
        return []
    # Stages seldom divide evenly among the repeats, so the strongest harmonic counts too.
    counts = {
        count for count in range(2, 65) if power[count - 1 :: count].sum() > 0.9 * power.sum()
    }
    return sorted((counts | {int(np.argmax(power)) + 1}) - {1}, reverse=True)


def has_own_grid(result: Polished) -> bool:
    return result.refiner.transcription.is_adaptive


def finer_grids(result: Polished, tried: Polisher) -> Polished:
    """Split the intervals where the optimality residual promises most, until it promises little.

    The residual overstates the gain where the Hamiltonian is flat. So each level's real gain
    shows what share of its promise to believe.
    """
    belief, idle_levels = 1.0, 0
    for _ in range(_MOST_LEVELS):
        target = _target(result)
        name, grid = result.certificate.status.name, result.candidate.trajectory.grid
        is_real = np.diff(grid) > 0
        promised = np.nan_to_num(result.estimate.gains[is_real] / result.cost_size)
        # One level without gain proves nothing: the control may need finer knots still.
        is_trusted = (
            np.nan_to_num(result.grid_gain) <= tolerances().grid_gain / 2 or idle_levels >= 2
        )
        if name == "success":
            if is_trusted and belief * promised.sum() <= target:
                break
            goal = min(target / belief, promised.sum() / 2)
            subdivisions = _subdivisions(
                promised,
                goal,
                len(grid) - 1,
                is_trusted
                and belief * promised.sum() < _WORTH_COMPILING[len(grid) > _AMPLE_ROOM] * target,
            )
        elif name in ("infeasible", "too_coarse", "not_converged"):
            subdivisions = np.full(len(promised), 2)
        else:
            break
        finer = np.union1d(_grid.split(np.unique(grid), subdivisions), _round_sharp_peaks(result))
        if len(finer) == len(promised) + 1 or not fits_in_memory(result.refiner.model, len(finer)):
            break
        is_unresolved = bool(name == "success" and promised.sum() > _UNRESOLVED)
        needs_room = is_unresolved and len(finer) > len(grid)
        needs_room &= result.refiner.model.cases is None  # their idle intervals are too dear
        finer = _grid.padded(finer, max(len(grid) - 1, needs_room * _AMPLE_ROOM))
        trial = _on_grid(result, finer, is_unresolved, tried)
        if trial is None:
            break
        if not _succeeded(trial):
            if name == "success" or not _is_closer(trial, result):
                return _believed(_unchanged(result, trial), belief if idle_levels >= 2 else 1.0)
        elif name == "success":
            gain = (_cost(result) - _cost(trial)) / trial.cost_size
            belief = np.clip(gain / promised[subdivisions > 1].sum(), 1e-9, 1.0)
            idle_levels = idle_levels + 1 if gain < tolerances().grid_gain / 10 else 0
            # A gain within the noise is not worth a more complicated control.
            if gain < by_precision(1e-8, 1e-5) and (is_trusted or idle_levels >= 2):
                result = _unchanged(result, trial)
                break
        result = trial
    return _believed(result, belief if idle_levels >= 2 else 1.0)


def _target(result: Polished) -> float:
    """The share of the cost that may be left ungained. It is larger where Newton steps are dear."""
    mesh, price = result.candidate.scaling.mesh, result.refiner.transcription.price
    dearness = 1.0 if mesh is None else float(mesh.topology.used * price) / _CHEAP_STEP
    return by_precision(3e-6 * np.clip(dearness, 1.0, _MOST_DEARNESS), 1e-3)


def _is_closer(trial: Polished, result: Polished) -> bool:
    """Whether a finer control that has failed too is clearly less infeasible, or cheaper."""
    if result.certificate.violation > tolerances().feasible:
        return bool(trial.certificate.violation < result.certificate.violation / 2)
    is_cheaper = _cost(trial) < _cost(result) - 10 * tolerances().grid_gain * abs(_cost(result))
    return is_cheaper and bool(trial.certificate.violation <= tolerances().feasible)


def _believed(result: Polished, belief: float) -> Polished:
    return result._replace(estimate=result.estimate._replace(gains=belief * result.estimate.gains))


def _subdivisions(
    promised: Float[np.ndarray, " intervals"], goal: float, capacity: int, must_fit: bool
) -> Int[np.ndarray, " intervals"]:
    """Into how many pieces to cut each interval, to leave equal gains that sum to `goal`."""
    weights = promised ** (1 / (_ORDER + 1))
    wanted = weights * (weights.sum() / goal) ** (1 / _ORDER)
    subdivisions = np.clip(np.ceil(wanted), 1, _MOST_SUBDIVISIONS).astype(int)
    # A grid that could nearly do with its present length keeps it.
    if must_fit or (subdivisions.sum() < 1.5 * capacity and len(promised) < capacity / 1.5):
        while subdivisions.sum() > capacity:
            loss = promised * (
                np.maximum(subdivisions - 1.0, 0.5) ** -_ORDER - subdivisions ** -float(_ORDER)
            )
            subdivisions[np.argmin(np.where(subdivisions > 1, loss, np.inf))] -= 1
    return subdivisions


def _round_sharp_peaks(result: Polished) -> Float[np.ndarray, " knots"]:
    """Knots that close in on each peak of a path constraint that slips between the samples."""
    (height, place, _, allowed), grid = (
        result.certificate.path.peaks,
        result.candidate.trajectory.grid,
    )
    is_high = (height > allowed) & (result.refiner.model.path_kinds != ROOT)
    if result.certificate.status != "too_coarse" or not is_high.any():
        return np.zeros(0)
    interval, part, row = np.nonzero(is_high)
    widths = np.diff(grid)[interval]
    peaks = grid[interval] + widths * (part + place[interval, part, row]) / height.shape[1]
    offsets = np.outer([-1, 1], 3.0 ** -np.arange(1, 5)).ravel()
    knots = (peaks[:, None] + widths[:, None] * offsets).ravel()
    return knots[(knots > 0) & (knots < 1)]


def _on_grid(result: Polished, grid: Any, is_unresolved: bool, tried: Polisher) -> Polished | None:
    refiner, trajectory, control = (
        result.refiner,
        result.candidate.trajectory,
        Segments(len(grid) - 1),
    )
    start = trajectory.on(grid, refiner.model, refiner.control, control)
    if _succeeded(result):  # the verified state is far better than straight lines
        states = Trajectory.sampled(
            refiner.model, control, grid, _signals(result), trajectory.free
        ).states
        start = start._replace(states=select(np.isin(grid, trajectory.grid), start.states, states))
    inspection = Inspection.of(refiner.transcription.flow, control.intervals, is_batched=False)
    refiner = dataclasses.replace(
        refiner.with_transcription(control=control), inspection=inspection
    )
    return tried(result, refiner, start, is_unresolved=is_unresolved, dense=result.candidate.dense)


def tidied(result: Polished) -> Polished:
    """Put saturated values on their bounds, and sample a sharp trajectory more densely."""
    if not _succeeded(result):
        return result
    refiner, model, trajectory, old = (
        result.refiner,
        result.refiner.model,
        result.candidate.trajectory,
        result.certificate,
    )
    trajectories = [trajectory]
    if not refiner.control.may_overshoot:
        bounds = model.bounds_in(model.segments_at(refiner.control.positions(trajectory.grid)))
        scale = np.array(old.sizes.control)
        scale[[each.index for each in model.resources]] = 0  # their means must stay exact
        scale[list(model.rate_limits.columns) if model.rate_limits else []] = 0  # and their slopes
        trajectories.insert(
            0, trajectory._replace(values=_snapped(trajectory.values, bounds, scale))
        )
    # The cost may barely depend on a free value, and then the barrier holds it further off.
    free = _snapped(trajectory.free, model.free_bounds, 10 * np.abs(trajectory.free))
    if np.any(free != trajectory.free):
        trajectories.insert(0, trajectories[0]._replace(free=free))
    if old.path.interpolation_error > tolerances().feasible and refiner.inspection is not None:
        refiner = dataclasses.replace(refiner, inspection=refiner.inspection.denser(8))
    for tidy in trajectories:
        new = certify(refiner, tidy, old.path.is_piecewise)
        is_harmless = new.violation <= max(10 * old.violation, tolerances().rounding)
        if (
            new.status == "success"
            and is_harmless
            and new.objectives[0] <= _cost(result) + 1e-8 * result.cost_size
        ):
            return result._replace(
                candidate=result.candidate._replace(trajectory=tidy), certificate=new
            )
    return result


def _snapped(values: Any, bounds: Any, scale: Any) -> Any:
    """Put values that an interior method left just inside a bound on it."""
    for bound in bounds:
        values = np.where(
            np.abs(values - bound) < tolerances().feasible * scale, bound, values
        ).astype(values.dtype)
    return values
