"""The convex part of the cost's curvature, as the linear pieces that a MILP can take.

A linearised cost is flat along a singular arc, so alone it cannot tell good schedules from bad.
Each Hessian's positive eigenpairs give terms s^2 / 2 with s = sqrt(lambda) v . d. Tangents at
s = s_0, 2 s_0, 4 s_0, ... lie within a ninth of that parabola.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._thresholds import THRESHOLDS
from ._program import Columns, Milp


def add_curvature(
    milp: Milp, hessians: Float[Any, "blocks inputs inputs"], inputs: Columns, size: float
) -> None:
    """`inputs` are each block's columns, and `size` is that of the whole cost."""
    least = THRESHOLDS.least_curvature / len(hessians)
    values, vectors = np.linalg.eigh(hessians / size)
    blocks, pairs = np.nonzero(values > least)
    directions = np.sqrt(values[blocks, pairs, None]) * vectors[blocks, :, pairs]
    slopes = np.append(0.0, 2.0 ** np.arange(np.floor(np.log2(least) / 2), 1))
    corners = np.concatenate([[0.0], (slopes[:-1] + slopes[1:]) / 2, [np.inf]])
    pieces = milp.columns((len(blocks), 2, slopes.size), upper=np.diff(corners))
    milp.charge(size * slopes, pieces)
    sides = ((-1.0, pieces[:, 0]), (1.0, pieces[:, 1]))
    milp.rows(0.0, (directions, inputs[blocks]), *sides, is_equality=True)
