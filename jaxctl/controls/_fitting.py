"""Approximate any function of time by a Signal, so that it can be integrated and saved.

Each piece interpolates at 8 Chebyshev points, and is halved until |p(t) - u(t)| <= tol max |u| at
test points between them. See Pachon, Platte and Trefethen, "Piecewise-smooth chebfuns", 2010.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import by_precision
from ._signal import polynomial

Sampler = Callable[[Any], Float[Array, "times controls"]]

EVEN_PIECES = 64
_MOST_PIECES = 4096  # beyond those that known knots make
_TERMS = 8
# Fit at Chebyshev points, and test between them and just inside both ends.
_FIT = (1 - np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 2
_POSITIONS = np.concatenate([_FIT, [1e-9, 0.15, 0.5, 0.85, 1 - 1e-9]])
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_FIT, increasing=True))


def fit(sample: Sampler, starts: Any, widths: Any) -> tuple[Any, Any, Any]:
    """Each piece's polynomial and its largest error, and each control's largest magnitude."""
    times = starts[:, None] + widths[:, None] * _POSITIONS
    values = sample(times.ravel()).reshape(*times.shape, -1)
    # Fitting the change from the first value keeps a constant exactly constant.
    first = values[:, :1]
    coefficients = _TO_COEFFICIENTS @ (values[:, :_TERMS] - first) + first * np.eye(_TERMS, 1)
    misfit = polynomial(coefficients[:, None], _POSITIONS[_TERMS:, None]) - values[:, _TERMS:]
    return coefficients, abs(misfit).max(axis=1), abs(values).max(axis=(0, 1))


def fit_adaptively(
    sample: Sampler, horizon: float, known_knots: Any
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Knots and polynomials that match to rounding error, and whether that was reached.

    Halving homes in on each jump or kink. Merging then removes the knots it left on the way.
    """
    known = np.asarray(known_knots, float)
    grid = np.union1d(
        np.linspace(0, horizon, EVEN_PIECES + 1), known[(known > 0) & (known < horizon)]
    )
    starts, widths, accepted = grid[:-1], np.diff(grid), []
    size, shortest = 0.0, by_precision(1e-13, 1e-6) * horizon
    while len(starts) and len(starts) + len(accepted) <= _MOST_PIECES + known.size:
        _, errors, magnitudes = fit(sample, starts, widths)
        size = np.maximum(size, magnitudes)
        good = np.all(errors <= _tolerance(size), axis=1) | (widths < shortest)
        accepted += starts[good].tolist()
        widths = np.tile(widths[~good] / 2, 2)
        starts = np.append(starts[~good], starts[~good] + widths[: np.sum(~good)])
    edges = np.append(np.unique([*accepted, *starts]), horizon)
    kept, end, is_given = [0], 1, np.isin(edges, grid)
    while end < len(edges) - 1:
        # A piece may not outgrow the first grid, or its samples could step over a narrow pulse.
        begin, width = edges[kept[-1] : kept[-1] + 1], edges[end + 1 : end + 2] - edges[kept[-1]]
        is_sliver = edges[end] - begin[0] < shortest
        mergeable = not (len(starts) or is_given[end]) and width[0] < 0.99 * horizon / EVEN_PIECES
        if not is_sliver and not (
            mergeable and _fits_both(sample, begin, width, edges[end : end + 2], size)
        ):
            kept.append(end)
        end += 1
    knots = np.append(edges[kept], horizon)
    return knots, fit(sample, knots[:-1], np.diff(knots))[0], len(starts) == 0


def _tolerance(size: Any) -> Any:
    return by_precision(1e-10, 1e-3) * size


def _fits_both(sample: Sampler, begin: Any, width: Any, newer: Any, size: Any) -> bool:
    """Whether one polynomial covers a piece and the next, however short that one is."""
    coefficients, errors, _ = fit(sample, begin, width)
    middle = np.mean(newer, keepdims=True)
    misfit = polynomial(coefficients, ((middle - begin) / width)[:, None]) - sample(middle)
    return bool(np.all(np.maximum(errors, abs(misfit)) <= _tolerance(size)))
