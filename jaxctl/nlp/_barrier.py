"""The interior-point method's convergence test and its monotone barrier update.

    E(mu) = max(|stationarity|, |residuals|, |multiplier * gap - mu|)    in the maximum norm
    if E(mu) <= max(10 mu, tolerance):    mu <- max(tolerance / n, mu * min(0.2, (k mu)^0.3))

`n` counts the barrier's terms, and `k = max(1, n / 500)`. The run has converged once `mu` is at its
least and `E(0) <= tolerance`.

Waechter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", 2006.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support._arrays import Scalar, Vector, largest
from ._newton_system import Iterate
from ._restoration import has_levelled

_MOST_STALLS = 6
# With more terms than this, the barrier per term starts small, which must not speed up its fall.
_FEW_TERMS = 500
# A barrier within this factor of the final one is not worth a step of its own.
_NEAR_LEAST = 100


def update_barrier(
    now: Iterate,
    gradient: Vector,
    residuals: Vector,
    gaps: Array,
    estimating: Array,
    noise: Scalar,
    tolerance: Scalar,
    terms: Array,
) -> tuple[Iterate, Bool[Array, ""]]:
    """Measure the KKT residual, decide whether to stop, and lower the barrier if due.

    `gradient` is that of the Lagrangian without the bounds. An error below `noise` may be rounding.
    """
    duals = now.slack_multipliers
    bounded = jnp.isfinite(gaps)
    products = jnp.append(
        jnp.where(bounded, now.bound_multipliers * gaps, now.barrier), duals * now.slacks
    )
    size = jnp.maximum(1.0, largest(now.multipliers) / 100)
    stationarity = largest(gradient - now.bound_multipliers[0] + now.bound_multipliers[1]) / size
    # On a switching surface, rounding picks the side, and the multipliers change with it.
    stationarity = jnp.minimum(stationarity, now.stationarity_at_rest / size)
    error = jnp.maximum(stationarity, largest(residuals))
    kkt_residual = jnp.maximum(error, largest(products))
    error = jnp.maximum(error, largest(products - now.barrier))

    least = tolerance / terms
    # Rounding and integration noise put a floor under the error, so steps near it count as stalls.
    is_noise = (error > 0.9 * now.least_error) & (error < noise)
    stalls = jnp.where(error < 0.5 * now.least_error, 0, now.stalls + is_noise)
    centred = (error <= jnp.maximum(10 * now.barrier, tolerance)) | (is_noise & (stalls > 1))
    slowdown = jnp.maximum(1.0, terms / _FEW_TERMS)
    lowered = jnp.maximum(least, now.barrier * jnp.minimum(0.2, (slowdown * now.barrier) ** 0.3))
    lowered = jnp.where(lowered < _NEAR_LEAST * least, least, lowered)
    lowering = (centred | has_levelled(now)) & ~estimating & (now.barrier > least)
    finished = ((kkt_residual <= tolerance) | has_levelled(now)) & (now.barrier <= least)
    now = now._replace(
        barrier=jnp.where(lowering, lowered, now.barrier),
        most_barrier=jnp.where(lowering, 0.0, now.most_barrier),
        rejected=jnp.where(lowering, jnp.inf, now.rejected),
        kkt_residual=kkt_residual,
        least_error=jnp.where(lowering, jnp.inf, jnp.minimum(error, now.least_error)),
        stalls=jnp.where(lowering, 0, stalls),
    )
    return now, finished | (now.stalls >= _MOST_STALLS)


def near_central_path(proposed: Array, old: Array, gaps: Array, barrier: Scalar) -> Array:
    """Keep multipliers positive, and within a wide band round the central path."""
    central = barrier / gaps
    return jnp.clip(jnp.maximum(proposed, 1e-2 * old), 1e-6 * central, 1e10 * central)
