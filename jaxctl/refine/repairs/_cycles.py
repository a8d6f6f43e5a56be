"""A cycle that repeats itself within its period is solved again over one repeat.

A control repeats n times if nearly all the power of its Fourier series is in the harmonics n, 2n,
3n and so on. Over a period of T / n the same knots resolve it n times as finely.
"""

from typing import Any

import numpy as np

from ..._support._arrays import by_precision, known
from ...controls._signal import Signal
from ...transcription._grid import first_grid, padded
from ...transcription._trajectory import Trajectory, even_grid
from ..result._finding import Polished
from ._adapting import Polisher


def may_repeat(result: Polished) -> bool:
    model = result.refiner.model
    return len(model.segments) == 1 and not model.has_fixed_times and result.has_succeeded


def shorter_cycles(result: Polished, tried: Polisher) -> Polished:
    """Solve again from one repeat of the cycle, and keep that if it is no worse."""
    refiner, model, free = result.refiner, result.refiner.model, result.candidate.trajectory.free
    grid, place = even_grid(model, refiner.control.intervals), model.segments[0].end
    if refiner.transcription.is_adaptive:
        grid = padded(first_grid(model, 1), refiner.control.intervals)
    signals = result.signals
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
            trial.has_succeeded
            and trial.cost <= result.cost + by_precision(1e-7, 1e-4) * result.cost_size
        ):
            return trial
        result = result.despite(trial)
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
