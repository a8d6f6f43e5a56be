"""A secant estimate of the curvature that Gauss-Newton leaves out, S = sum r_i Hessian(r_i).

Where the residuals stay large, steps without it overshoot in some direction, and the damping that
this calls for brings all other directions to a crawl. After a step `s` that changes the gradient by
`y`, of which `e` is not explained by J'J,

    S <- t S + (v y' + y v') / y's - (v's) y y' / (y's)^2,    v = e - t S s,

with t = min(1, |s'e| / |s'S s|), so that S fades with the residuals. Each run has its own.

Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", 1981.
"""

import numpy as np
from jaxtyping import Float

from ._objective import Quadratic

Curvature = Float[np.ndarray, "lanes runs local local"]
Local = Float[np.ndarray, "lanes runs local"]


def updated(curvature: Curvature, step: Local, before: Quadratic, after: Quadratic) -> Curvature:
    def dot(first: Local, second: Local) -> np.ndarray:
        return np.sum(first * second, -1, keepdims=True)

    def outer(first: Local, second: Local) -> Curvature:
        return first[..., :, None] * second[..., None, :]

    change, known = after.gradient - before.gradient, (curvature @ step[..., None])[..., 0]
    unexplained = change - ((before.gram + after.gram) @ step[..., None])[..., 0] / 2
    fading = np.fmin(1, np.abs(dot(step, unexplained) / dot(step, known)))
    missing, direction = unexplained - fading * known, change / dot(change, step)
    half = outer(missing - dot(missing, step) / 2 * direction, direction)
    new = fading[..., None] * curvature + half + half.swapaxes(-1, -2)
    is_sound = (dot(change, step)[..., None] > 0) & np.isfinite(new).all((-1, -2), keepdims=True)
    return np.where(is_sound, new, curvature)


def with_curvature(model: Quadratic, curvature: Curvature) -> Quadratic:
    """The model with `curvature` added, and any negative eigenvalue of the sum reflected."""
    is_used = curvature.any((-1, -2))
    if not is_used.any():
        return model
    gram, total = model.gram.copy(), (model.gram + curvature)[is_used]
    scale = np.sqrt(np.abs(np.diagonal(total, 0, -2, -1)) + np.diagonal(gram[is_used], 0, -2, -1))
    scale = np.where(scale > 0, scale, np.inf)[..., None]
    roots, vectors = np.linalg.eigh(total / scale / scale.swapaxes(-1, -2))
    vectors *= np.where(scale < np.inf, scale, 0.0)
    gram[is_used] = vectors * np.abs(roots)[..., None, :] @ vectors.swapaxes(-1, -2)
    return model._replace(gram=gram)
