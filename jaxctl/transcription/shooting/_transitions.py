"""The derivatives of intervals that carry a transition matrix, for a limit on stability.

With the columns `M` and the other inputs `v`, an interval gives `M D(v)`, where `D` is its own
transition matrix. That is linear in `M`, so the integrator is differentiated by `v` alone, with
`M = I`. For n states that spares n^2 directions of each derivative.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import joined
from ._intervals import Counts, ShootingIntervals


def derivatives_with_transition(
    intervals: ShootingIntervals,
    counts: Counts,
    weights: Float[Array, "intervals rows"],
    state: slice,
) -> tuple[Float[Array, "intervals rows inputs"], Float[Array, "intervals inputs inputs"]]:
    """`intervals.derivatives`. `M` follows the `state` among the inputs, and among the rows too."""
    (count, width), size = intervals.inputs.shape, state.stop - state.start
    own, rows = np.arange(size**2) + state.stop, slice(size, size + size**2)
    others = np.delete(np.arange(width), own)
    columns, of_moved = (
        each.reshape(count, size, size) for each in (intervals.inputs[:, own], weights[:, rows])
    )
    from_identity = intervals._replace(
        function=lambda flow, v, data: intervals.function(
            flow, joined(v[: state.stop], np.eye(size), v[state.stop :]), data
        ),
        inputs=intervals.inputs[:, others],
    )
    of_own = jnp.einsum("kab,kac->kbc", columns, of_moved).reshape(count, -1)
    jacobian, hessian = from_identity.derivatives(counts, weights.at[:, rows].set(of_own), True)
    slopes = jacobian[:, rows].reshape(count, size, size, -1)

    by_others = jnp.einsum("kab,kbcv->kacv", columns, slopes).reshape(count, size**2, -1)
    by_columns = jnp.einsum("ad,kcb->kacdb", np.eye(size), jacobian[:, :size, state])
    padding = ((0, 0), (rows.start, intervals.rows - rows.stop), (0, 0))
    by_columns = jnp.pad(by_columns.reshape(count, size**2, size**2), padding)
    jacobian = jnp.concatenate([jacobian.at[:, rows].set(by_others), by_columns], axis=2)
    mixed = jnp.einsum("kac,kbcv->kabv", of_moved, slopes).reshape(count, size**2, -1)
    hessian = jnp.block([[hessian, mixed.mT], [mixed, jnp.zeros((count, size**2, size**2))]])
    order = np.argsort(np.append(others, own))
    return jacobian[:, :, order], hessian[:, order][:, :, order]
