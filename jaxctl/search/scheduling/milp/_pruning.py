"""Leave out the samples of path constraints that others imply, and turn state bounds into bounds.

Each row slows every node of the MILP. A state with its own linear dynamics moves along a straight
line in the space of a stage's inputs, so its samples within an interval follow from the two ends.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...._support._arrays import by_precision, total_size
from ....model._dynamic import DynamicModel
from .._expansion import Expansion


def pruned(
    expansion: Expansion, model: DynamicModel
) -> tuple[Expansion, Bool[np.ndarray, "stages rows"]]:
    """An expansion with the same solutions, and which of its stages' rows are needed."""
    layout, kinds = expansion.layout, len(model.path_rows)
    is_needed = np.ones(expansion.rows.shape[1:], bool)
    if not kinds:
        return expansion, is_needed
    path = total_size(layout.stage.equalities) + np.arange(layout.stage.inequalities.path)
    path = path.reshape(-1, kinds)
    blocks = np.concatenate([expansion.rows[..., None], expansion.jacobians], axis=-1)
    places, is_implied = _places_between_ends(blocks[:, :, path])
    is_needed[:, path[1:-1]] = ~is_implied

    # An implied row's excess is at most the ends' excesses in its own proportions.
    prices = expansion.prices.reshape(layout.stages, -1, kinds).copy()
    moved = np.where(is_implied & (prices[:, 1:-1] < np.inf), prices[:, 1:-1], 0.0)
    prices[:, 0] += np.sum((1 - places) * moved, axis=1)
    prices[:, -1] += np.sum(places * moved, axis=1)

    # Less its state's dynamics, a bound at an interval's end reads the next knot alone.
    for row, state, sign in model.differential_bounds:
        slope = sign * expansion.sizes.state[state] / expansion.sizes.path[row]
        blocks[:, :, path[-1, row]] -= slope * blocks[:, :, state]
    changes = {"rows": blocks[..., 0], "jacobians": blocks[..., 1:]}
    return expansion._replace(**changes, prices=prices.reshape(layout.stages, -1)), is_needed


def _places_between_ends(
    samples: Float[np.ndarray, "modes stages samples kinds terms"],
) -> tuple[Float[np.ndarray, "stages inner kinds"], Bool[np.ndarray, "stages inner kinds"]]:
    """Each inner sample's place on the line between the ends, and whether it does lie there."""
    inner, span = samples[:, :, 1:-1] - samples[:, :, :1], samples[:, :, -1:] - samples[:, :, :1]
    lengths = np.sum(span**2, axis=(0, -1))
    places = np.clip(np.sum(inner * span, axis=(0, -1)) / np.where(lengths > 0, lengths, 1), 0, 1)
    misses = np.max(np.abs(inner - places[..., None] * span), axis=(0, -1))
    return np.nan_to_num(places), misses <= by_precision(1e-8, 1e-5)
