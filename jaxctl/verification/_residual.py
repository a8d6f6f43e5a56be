"""The optimality residual between the knots, which shows what a finer control could gain.

By the minimum principle, the best control minimises the Hamiltonian at every time. What the
control leaves of that minimum, integrated over an interval, estimates the interval's gain.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import finite_or, joined, positive_or
from ..controls._signal import polynomial
from ..dynamics._flow import Flow, Piece
from ..problems._model import FreeValues, Instant
from ..transcription._duals import Duals
from ..transcription._rates import envelope
from ._certificate import Certificate

Vector = Float[Array, " size"]

# Trial moves of a control grow evenly in ratio, from this share of its own scale to twice its
# typical one. A control that rests near zero has a tiny scale, yet may have far to go.
_MOVES, _LEAST_MOVE = 20, 1e-4
# Sampling each piece at its own phase keeps fast data from falling in step with the samples.
_GOLDEN = (5**0.5 - 1) / 2
# A trial that breaks a constraint pays this multiple of what that first gains.
_PENALTY = 1.5


def grid_gains(
    flow: Flow,
    pieces: Piece,
    free: FreeValues,
    certificate: Certificate,
    duals: Duals,
    steps: Any,
    typical: Vector,
    total: Callable[[Array], Array],
) -> Float[Array, " intervals"]:
    """The fall in cost that a free control would bring, in each interval.

    `steps` is how many steps resolve one of the flow's parts, and `typical` is the control's size
    over the whole search. `total` sums over the cases that share the control.
    """
    model, sizes, written = flow.model, certificate.sizes, flow.model.as_written()
    count, intervals = model.state_count, len(pieces.start)
    cubics = certificate.path.state.coefficients[..., :count].reshape(intervals, -1, 4, count)
    split = cubics.shape[1] // flow.parts
    fine = flow.with_steps(
        -(-steps // split) if isinstance(steps, int) else jnp.ceil(steps / split).astype(int)
    )
    least, most = _LEAST_MOVE * sizes.control, 2 * jnp.maximum(sizes.control, typical)
    lengths = least * (most / least) ** np.linspace(0, 1, _MOVES)[:, None]
    phases = (np.arange(cubics.shape[0] * cubics.shape[1]) * _GOLDEN % 1).reshape(cubics.shape[:2])

    def across(piece: Piece, cubics: Array, phases: Vector, masses: Array, last: Vector) -> Array:
        edges, instant = flow.positions(piece, split), flow.instants(piece, free)
        # Each sample's multiplier is spread over the parts on its two sides.
        shares = np.append(1.0, np.full(flow.parts - 1, 0.5))[:, None]
        spread = jnp.repeat(masses[:-1] * shares + masses[1:] * shares[::-1], split, axis=0) / split

        def slopes(begin: Array, end: Array, phase: Array, cubic: Array, masses: Vector) -> tuple:
            """How the costate carries back from the piece's end, and from its sample."""

            def onward(x: Vector, begin: Array, end: Array) -> Vector:
                later, integrals = fine.between(x, piece, free, begin, end)
                rows = model.path(instant(begin, x)) + model.path(instant(end, later))
                return joined(
                    later, duals.prices @ integrals + masses @ rows / 2 * (end - begin) / length
                )

            length, middle = positive_or(end - begin, 1.0), begin + phase * (end - begin)
            starts = jnp.stack([polynomial(cubic, phase), cubic[0]])
            halves = (starts, jnp.stack([middle, begin]), jnp.stack([end, middle]))
            return finite_or(jax.vmap(jax.jacfwd(onward))(*halves), 0.0), middle, starts[0]

        def back(costate: Vector, halves: Array) -> tuple[Vector, Vector]:
            inner = jnp.sum(joined(costate, 1.0)[:, None] * halves[0], axis=0)
            return jnp.sum(joined(inner, 1.0)[:, None] * halves[1], axis=0), inner

        carried, places, states = jax.vmap(slopes)(edges[:-1], edges[1:], phases, cubics, spread)
        costates = jax.lax.scan(back, last, carried, reverse=True)[1]

        def gain(place: Array, x: Vector, costate: Vector) -> Array:
            now = instant(place, x)
            trials = _trials(model, piece, place, now, lengths)
            return _gain(written, now, costate, duals, jnp.max(masses, 0), trials, total)

        return piece.width * jnp.diff(edges) @ jax.vmap(gain)(places, states, costates)

    links = (pieces, cubics, phases, duals.masses, duals.costates[:, 1])
    return jnp.where(pieces.width > 0, jax.lax.map(lambda each: across(*each), links), 0.0)


def _trials(model: Any, piece: Piece, place: Array, now: Instant, lengths: Array) -> Array:
    """No move, then each control's moves up and down, as far as its limits allow."""
    moves = jnp.concatenate([0 * lengths[:1], lengths, -lengths])[:, None] * np.eye(now.u.size)
    trials = now.u + moves
    if model.rate_limits is not None:
        least, most = envelope(model, piece, place)
        trials = jnp.fmin(jnp.fmax(trials, jnp.fmin(least, now.u)), jnp.fmax(most, now.u))
    if model.switching is not None:
        trials = jnp.where(model.switching.mask(now.u.size), now.u, trials)
    return jnp.clip(trials, *model.bounds_in(now.segment))


def _gain(
    model: Any, now: Instant, costate: Vector, duals: Duals, mass: Vector, trials: Array, total: Any
) -> Array:
    """How far the Hamiltonian falls over moves of each control in turn."""

    def outputs(u: Vector) -> tuple[Array, Vector, Vector]:
        rates, integrands = model.rates(now._replace(u=u))
        powers = joined(*(u[each.index] ** each.power for each in model.resources))
        value = costate @ rates + duals.prices @ integrands + duals.resource_prices @ powers
        return value, rates, model.path(now._replace(u=u))

    values, rates, rows = jax.vmap(jax.vmap(outputs))(trials)
    gains = total(values[0] - values)
    if rows.size:
        # The smallest move gives the slopes that say what each constraint is worth.
        pull, push = (
            finite_or(gains[1] - gains[_MOVES + 1], 0.0),
            finite_or(rows[1] - rows[_MOVES + 1], 0.0),
        )
        prices = finite_or(jnp.abs(pull @ push) / jnp.sum(push**2, axis=0), 0.0)
        gains -= total(_PENALTY * jnp.maximum(rows - jnp.maximum(rows[0], 0.0), 0.0) @ prices)
        # Along an active limit on the state, the costate is known only to one sample's multiplier.
        doubt = jax.jacfwd(lambda x: mass @ model.path(now._replace(x=x)))(now.x)
        gains -= total(jnp.abs((rates - rates[0]) @ finite_or(doubt, 0.0)))
    return jnp.sum(jnp.max(finite_or(gains, 0.0), axis=0, initial=0.0))
