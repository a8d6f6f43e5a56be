"""Single-objective problems whose solutions lie at chosen places on the front.

For costs `J`, an anchor `a`, and the cone's scaled weightings `w_j`, of which `w_k` leads:

    minimise    w_k' J + tie_break * sum_j w_j' J
    subject to  w_j' (J - a) <= slope * w_k' (J - a)    for every j other than k

A slope of 0 gives the epsilon-constraint method. A slope of 1 searches along a line, much as in
Pascoletti and Serafini, "Scalarizing vector optimization problems", 1984.
"""

from typing import Any

import numpy as np

from ...transcription._goal import Goal
from ._archive import Archive
from ._spacing import Indices, Points


def end_goals(archive: Archive, which: Indices) -> Goal:
    """Minimise one of the archive's `end_weights`, under limits that always hold."""
    shape = (len(which), len(archive.matrix) - 1)
    return _goals(archive.end_weights()[which], np.zeros((*shape, archive.ranges.size)), 1.0)


def goals_through(archive: Archive, anchors: Points, towards: Points, slope: float = 1.0) -> Goal:
    """Find where the front crosses a line through each anchor, whether or not it is convex.

    The weighting that is largest along `towards` is minimised. Each other one may exceed its value
    at the anchor by `slope` times as much as that one does. So 1 gives the diagonal, and 0 plain
    upper limits. If the line passes through a gap, the solution stays on the side of `towards`.
    """
    rows, count = archive.rows, len(archive.matrix)
    lead = np.argmax(towards @ rows.T, axis=1)
    normals = rows[(lead[:, None] + np.arange(1, count)) % count] - slope * rows[lead, None]
    lengths = np.linalg.norm(normals * archive.ranges, axis=2)
    is_real = lengths > 1e-12  # A repeated weighting limits nothing.
    normals = normals / np.where(is_real, lengths, np.inf)[..., None]
    limits = np.where(is_real, np.einsum("plo,po->pl", normals, anchors), 1.0)
    return _goals(rows[lead] + archive.tie_break * rows.sum(axis=0), normals, limits)


def _goals(weights: Any, normals: Any, limits: Any) -> Goal:
    return Goal(weights, normals, np.zeros(normals.shape[:2]) + limits)  # type: ignore[arg-type]
