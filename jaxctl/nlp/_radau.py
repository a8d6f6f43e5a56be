"""The three-stage Radau IIA method, of order 5, on an element that runs from 0 to 1.

    X_i = x + h sum_j A_ij f(X_j),    A_ij = integral of l_j from 0 to c_i

`l_j` is the Lagrange polynomial of the node `c_j`. The last node is the element's end.

Hairer and Wanner, "Solving Ordinary Differential Equations II", 1996.
"""

from typing import Any

import numpy as np

from .._support._arrays import namespace

STAGES, ORDER = 3, 5
NODES = ((4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0)
# An element's polynomial passes through its start and its nodes.
POINTS = (0.0, *NODES)


def integration_matrix() -> np.ndarray:
    """From the slopes at the nodes to the change up to each node. Its last row is a quadrature."""
    nodes, powers = np.array(NODES)[:, None], np.arange(STAGES)
    return nodes ** (powers + 1) / (powers + 1) @ np.linalg.inv(nodes**powers)


def basis(places: Any, points: tuple[float, ...] = POINTS) -> Any:
    """The Lagrange polynomials of `points` at `places`, along a new last axis."""
    xp, columns = namespace(places), []
    for own in points:
        column = xp.ones_like(places)
        for other in points:
            column = column if other == own else column * (places - other) / (own - other)
        columns.append(column)
    return xp.stack(columns, axis=-1)
