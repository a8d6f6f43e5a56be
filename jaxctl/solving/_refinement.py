"""What only an eager solve can do: change the grid, and shorten a cycle that repeats itself."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._arrays import by_precision
from .._compile import jit_glue
from ..controls._classes import Control, Segments
from ..controls._signal import Signal
from ..problems._numbers import Free
from ..transcription._design import Design, even_grid
from . import _grid
from ._polish import Polished, Setup, check, polish
from ._verify import sample_counts

_MOST_LEVELS = 30

Level = tuple[Setup, Polished]


def control_of(setup: Setup, design: Design) -> Signal:
    return _control_of(setup.flow.model, setup.control, design)


@jit_glue
def _control_of(model: Any, control: Control, design: Design) -> Signal:
    return design.control_signal(model, control)


def resampled(
    control: Control, grid: Any, signal: Signal, state: Signal, free: Any, span: float = 1.0
) -> Design:
    """`Design.sampled` in NumPy, so that signals of any length need no compiling."""
    end, grid = span * float(np.asarray(signal.knots)[-1]), np.asarray(grid)
    samples = signal(end * np.asarray(_positions(control, grid)))
    return _design(control, grid, samples, free, state(end * grid))


@jit_glue
def _positions(control: Control, grid: Any) -> Any:
    return control.positions(grid)


@jit_glue
def _design(control: Control, grid: Any, samples: Any, free: Any, states: Any) -> Design:
    return Design(grid, control.from_samples(samples), free, states)


def on_grid(setup: Setup, grid: Any) -> Setup:
    """The setup for a default control on this padded grid."""
    intervals = len(grid) - 1
    parts, kept = sample_counts(setup.flow, intervals, traced=False)
    return dataclasses.replace(setup, control=Segments(intervals), parts=parts, kept_parts=kept)


def polish_from(setup: Setup, design: Design, width: int) -> Polished:
    """Polish one design, in a stack as wide as the candidates' so that nothing recompiles."""
    starts = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], width, axis=0), design)
    return polish(setup, starts, 1, warm=True, traced=False)


def _succeeded(result: Polished) -> bool:
    return result.report.status.name == "success"


def _cost(setup: Setup, result: Polished) -> tuple[float, float]:
    """The verified cost, and the size against which a change in it is judged."""
    objectives, scale = (
        np.asarray(result.report.objectives),
        np.asarray(result.report.sizes.finish.objectives),
    )
    weights = np.ones(1) if setup.goal is None else np.asarray(setup.goal.weights)
    cost, scale = float(weights @ objectives), float(np.abs(weights) @ scale)
    return cost, float(np.clip(abs(cost), 1e-3 * scale, scale))


def _after(earlier: Polished, later: Polished, keep_later: Any) -> Polished:
    spent = np.asarray(earlier.evaluations) + np.asarray(later.evaluations)
    return (later if keep_later else earlier)._replace(evaluations=spent)


def error_controlled(setup: Setup, result: Polished, width: int) -> Iterator[Level]:
    """Give up a fixed step count that verification has found too small."""
    if setup.accuracy is None and not (_succeeded(result) and not result.restarted):
        flow = setup.flow.with_stepper(setup.flow.stepper.with_steps(1))
        setup = dataclasses.replace(setup, flow=flow, accuracy=np.asarray(by_precision(1e-9, 1e-4)))
        yield setup, _after(result, polish_from(setup, result.outcome.design, width), True)


def shorter_cycles(setup: Setup, result: Polished, width: int) -> Iterator[Level]:
    """Solve again from one repeat of the cycle, and keep that if it is no worse."""
    model = setup.flow.model
    if not (model.is_periodic and isinstance(model.duration, Free) and _succeeded(result)):
        return
    design, report = result.outcome.design, result.report
    signal, free, shortest = (
        control_of(setup, design),
        np.asarray(design.free),
        float(model.duration.lower),
    )
    grid = even_grid(setup.control.intervals)
    if setup.finds_switches:
        grid = even_grid(_grid.FIRST_INTERVALS, setup.control.intervals)
    cost, size = _cost(setup, result)
    for count in _grid.repetitions(signal, report.sizes.control)[:3]:
        shorter = np.append(free[:-1], max(free[-1] / count, shortest)).astype(free.dtype)
        trial = polish_from(
            setup, resampled(setup.control, grid, signal, report.state, shorter, 1 / count), width
        )
        keep = (
            _succeeded(trial) and _cost(setup, trial)[0] <= cost + by_precision(1e-7, 1e-4) * size
        )
        result = _after(result, trial, keep)
        yield setup, result
        if keep:
            return


def finer_grids(setup: Setup, result: Polished, width: int) -> Iterator[Level]:
    """Halve the intervals where halving last changed the control most, until the cost settles."""
    tolerance = by_precision(3e-6, 1e-3)
    errors, remaining = np.zeros(0), np.inf
    for _ in range(_MOST_LEVELS):
        design, report = result.outcome.design, result.report
        grid, signal = _grid.active(design.grid), control_of(setup, design)
        is_first = len(errors) != len(grid) - 1
        errors = np.ones(len(grid) - 1) if is_first else errors
        chosen = _grid.worst_intervals(errors)
        if not chosen.any() or report.status.name not in ("success", "infeasible", "too_coarse"):
            break
        finer = _grid.graded(
            _grid.halved(grid, chosen), grid, chosen & ~np.asarray(is_first), signal
        )
        trial_setup = on_grid(setup, _grid.padded(finer))
        state = report.state if _succeeded(result) else design.state_signal(setup.flow.model)
        start = resampled(trial_setup.control, _grid.padded(finer), signal, state, design.free)
        trial = polish_from(trial_setup, start, width)
        (before, _), (after, size) = _cost(setup, result), _cost(setup, trial)
        if not _succeeded(trial):
            # A finer control can make a problem feasible, but only if it comes clearly closer.
            closer = not _succeeded(result) and trial.report.violation < report.violation / 2
            setup, result = trial_setup if closer else setup, _after(result, trial, closer)
            yield setup, result
            if closer:
                continue
            break
        moved = _grid.changes(
            signal, control_of(trial_setup, trial.outcome.design), finer, report.sizes.control
        )
        # Halving an interval at least quarters its error, and far more than that on a smooth arc.
        parents = np.searchsorted(grid, finer[1:]) - 1
        was_split = np.bincount(parents)[parents] > 1
        errors = np.maximum(moved / 4, np.where(was_split | is_first, 0, errors[parents])) + 1e-300
        remaining = np.inf
        if _succeeded(result):
            remaining = abs(after - before) * errors.sum() / max(moved.sum(), 1e-300) / size
            remaining = min(remaining, 4 * abs(after - before) / size)
        # A gain within the noise is not worth a more complicated control.
        keep = not _succeeded(result) or after < before - by_precision(1e-8, 1e-5) * size
        setup, result = trial_setup if keep else setup, _after(result, trial, keep)
        yield setup, result
        if remaining <= tolerance or not keep:
            return
    if _succeeded(result) and np.isfinite(remaining) and remaining > 100 * tolerance:
        warnings.warn(
            f"The cost had not settled on the finest automatic grid; it may fall by a further "
            f"{remaining:.1e} of itself. The optimum may chatter; pass `control` to choose a grid.",
            stacklevel=2,
        )


def tidied(setup: Setup, result: Polished, width: int) -> Iterator[Level]:
    """Put saturated values on their bounds, and sample a sharp trajectory more densely."""
    if not _succeeded(result):
        return
    model, design, report = setup.flow.model, result.outcome.design, result.report
    if not setup.control.may_overshoot:
        scale = np.array(report.sizes.control)
        scale[[each.index for each in model.resources]] = 0  # their means must stay exact
        design = design._replace(values=_grid.snapped(design.values, model.control_bounds, scale))
    candidates = [design, result.outcome.design]
    # The cost may barely depend on a free value, and then the barrier holds it further off.
    free = _grid.snapped(design.free, model.free_bounds, 10 * np.abs(design.free))
    if np.any(free != np.asarray(design.free)):
        candidates.insert(0, design._replace(free=free))
    if report.interpolation_error > by_precision(1e-6, 1e-3):
        setup = dataclasses.replace(setup, parts=8 * setup.parts, kept_parts=8 * setup.parts)
    for candidate in candidates:
        tidy = result._replace(
            outcome=result.outcome._replace(design=candidate),
            report=check(setup, candidate, result.restarted),
        )
        (before, size), (after, _) = _cost(setup, result), _cost(setup, tidy)
        harmless = tidy.report.violation <= max(10 * float(report.violation), 1e-8)
        if _succeeded(tidy) and after <= before + 1e-8 * size and harmless:
            yield setup, tidy
            return
