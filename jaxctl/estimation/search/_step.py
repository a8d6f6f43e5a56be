"""One damped Gauss-Newton step within bounds, for each lane.

    (G + D) d = -g

No run's own parameters touch another's, so `G` has the shape of an arrow. Eliminating each run's
block leaves a system in the shared parameters, and the work is linear in the runs.

Nocedal and Wright, "Numerical Optimization", 2006, section 10.3.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...results.fits._parameters import Parameters, Values
from ._objective import Quadratic

# A parameter that would cross a bound is put on it, and the others are found again, so often.
_PASSES = 3
# This share of the diagonal keeps the elimination regular where parameters are redundant.
_ROUNDING = 1e-14


def bounded_step(
    parameters: Parameters,
    model: Quadratic,
    coordinates: Values,
    damping: Values,
    is_held: Bool[np.ndarray, "lanes parameters"],
) -> tuple[Values, Float[np.ndarray, "lanes runs"]]:
    """The next coordinates, and the fall in each run's loss that the model predicts there."""
    (lower, upper), gradient = parameters.box, parameters.gathered(model.gradient)
    is_pressed = np.where(gradient > 0, coordinates <= lower, coordinates >= upper)
    is_fixed, reached = is_held | is_pressed | ~parameters.is_free, coordinates
    for _ in range(_PASSES):
        given = np.where(is_fixed, reached - coordinates, 0.0)
        right = gradient + parameters.gathered(_times_gram(model, given[:, parameters.of_runs]))
        wanted = coordinates - _solved(parameters, model.gram, damping, right, is_fixed)
        reached = np.where(is_fixed, reached, np.clip(wanted, lower, upper))
        crosses = ~is_fixed & (reached != wanted)
        if not crosses.any():
            break
        is_fixed = is_fixed | crosses
    step = (reached - coordinates)[:, parameters.of_runs]
    return reached, -np.sum(step * (2 * model.gradient + _times_gram(model, step)), -1)


def _times_gram(model: Quadratic, step: Float[np.ndarray, "lanes runs local"]) -> np.ndarray:
    return (model.gram @ step[..., None])[..., 0]


def _solved(
    parameters: Parameters, gram: np.ndarray, damping: Values, right: Values, is_fixed: np.ndarray
) -> Values:
    """`(G + D)^-1 right` in the parameters that are not fixed, scaled to a unit diagonal."""
    count, diagonal = parameters.shared, parameters.gathered(np.diagonal(gram, 0, -2, -1))
    damping = damping + _ROUNDING * diagonal
    is_fixed = is_fixed | ~(diagonal + damping > 0)
    scale = np.where(is_fixed, 0.0, np.where(is_fixed, 1.0, diagonal + damping) ** -0.5)
    local = scale[:, parameters.of_runs]
    gram = gram * local[..., None] * local[..., None, :]
    added = parameters.parts(np.where(is_fixed, 1.0, damping * scale**2))
    shared, own = parameters.parts(right * scale)
    coupling = gram[..., count:, :count]
    blocks = gram[..., count:, count:] + added[1][..., None] * np.eye(parameters.own)
    reduced = np.linalg.solve(blocks, np.concatenate([coupling, own[..., None]], -1))
    removed = (coupling.swapaxes(-1, -2) @ reduced).sum(1)
    schur = gram[..., :count, :count].sum(1) + added[0][..., None] * np.eye(count)
    shared = np.linalg.solve(schur - removed[..., :count], shared[..., None] - removed[..., count:])
    own = reduced[..., count] - (reduced[..., :count] @ shared[:, None])[..., 0]
    return scale * parameters.joined(shared[..., 0], own)
