"""The state as a Signal, from samples of it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..controls._signal import Signal
from ..problems._model import FreeValues, StateVector
from ._flow import Flow, Piece


def state_signal(
    flow: Flow,
    pieces: Piece,
    free: FreeValues,
    positions: Float[Array, "intervals samples"],
    states: Float[Array, "intervals samples states"],
) -> Signal:
    """The cubic through the samples and their rates, with any algebraic states."""
    model = flow.model

    def at(piece: Piece, position: Array, x: StateVector) -> tuple[Array, Array]:
        instant = flow.instants(piece, free)
        rate = model.rates(instant(position, x))[0]
        if all(regime.algebraic is None for regime in model.regimes):
            return x, rate
        pace = 1 / jnp.where(piece.width > 0, piece.width, jnp.inf)
        return jax.jvp(lambda *point: model.observed(instant(*point)), (position, x), (pace, rate))

    values, rates = jax.vmap(jax.vmap(at, (None, 0, 0)))(pieces, positions, states)
    times = pieces.start[:, None] + pieces.width[:, None] * positions
    return Signal.through(
        times, values, jnp.where(jnp.isfinite(rates), rates, 0.0), model.is_periodic
    )
