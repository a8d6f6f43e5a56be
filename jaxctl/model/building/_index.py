"""Check that the algebraic equations 0 = g(t, x, z, u) are of index 1.

That needs dg/dz to be nonsingular. The equations are refused if, after its columns and rows are
scaled, it is rank deficient at each of several random points.

Reference: Brenan, Campbell and Petzold, "Numerical Solution of Initial-Value Problems in
Differential-Algebraic Equations", 1996.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._internals._tracers import untraced
from ..._support._arrays import has_tracer
from ...compiling._stage import ONCE, kernel
from .._function import Function, SmoothingMode


def check_index_one(model: Any) -> None:
    """Refuse algebraic equations that do not fix their states. Traced numbers pass unchecked."""
    for regime in () if has_tracer(model) else model.regimes:
        if regime.algebraic is None:
            continue
        draw, count = np.random.default_rng(0), model.state_count
        args = model.arguments.fill(
            np.clip(draw.uniform(size=model.free_count), *model.free_bounds)
        )
        # A matrix that is singular at several random points is taken to be structurally singular.
        x = np.append(
            np.zeros(count) if callable(model.start) else model.start, regime.algebraic_guess
        )
        x = x + (np.abs(x) + 1) * draw.uniform(0, 0.1, (8, x.size))
        u = np.clip(draw.uniform(size=(8, model.control_count)), *model.control_bounds)
        t = model.start_time + draw.uniform(size=8)
        with untraced():
            matrices = np.asarray(_state_jacobians(regime.algebraic, t, x, u, args))[..., count:]
        ranks = [np.linalg.matrix_rank(_equilibrated(m)) for m in matrices if np.isfinite(m).all()]
        if ranks and max(ranks) < regime.algebraic.size:
            raise ValueError(
                "`algebraic` is singular or of an index above 1: its equations do not fix the "
                "algebraic states. Differentiate each equation that has none of them by time, "
                "until it has."
            )


@kernel(ONCE)
def _state_jacobians(
    equations: Function,
    t: Float[Any, " points"],
    x: Float[Any, "points states"],
    u: Float[Any, "points controls"],
    args: tuple[Any, ...],
) -> Float[Array, "points equations states"]:
    jacobian = jax.jacfwd(
        lambda t, x, u: equations((t, x, u, *args), SmoothingMode(True)), argnums=1
    )
    return jax.vmap(jacobian)(t, x, u)


def _equilibrated(matrix: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        sizes = np.max(np.abs(matrix), axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
    return matrix
