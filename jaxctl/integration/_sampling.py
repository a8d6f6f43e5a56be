"""The state as a Signal, from samples of it.

Between two samples it is the cubic Hermite interpolant of x and x' = f. An algebraic state's slope
comes from differentiating its equation g(t, x, z, u) = 0 along the trajectory.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support._arrays import finite_or, joined
from ..controls._signal import Signal
from ..model._equations import StateVector
from ..model._interval import ControlInterval
from ..model._model import FreeValues
from ._flow import Flow


def integrated_samples(
    flow: Flow,
    split: int,
    intervals: ControlInterval,
    free: FreeValues,
    starts: Float[Array, "intervals states"],
) -> tuple[Float[Array, "intervals samples states"], Float[Array, " integrals"]]:
    """The state across each interval, with each part `split` evenly, and the integrals."""

    def across(x: Array, interval: ControlInterval) -> tuple[Array, Array]:
        def advance(x: Array, span: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            later, integrals = flow.between(x, interval, free, *span)
            return later, (later, integrals)

        positions = flow.positions(interval, split)
        later, integrals = jax.lax.scan(advance, x, (positions[:-1], positions[1:]))[1]
        return jnp.concatenate([x[None], later]), jnp.sum(integrals, axis=0)

    states, integrals = jax.vmap(across)(starts, intervals)
    return states, jnp.sum(integrals, axis=0)


def state_signal(
    flow: Flow,
    intervals: ControlInterval,
    free: FreeValues,
    positions: Float[Array, "intervals samples"],
    states: Float[Array, "intervals samples states"],
) -> Signal:
    """The cubic through the samples and their rates, with any algebraic states.

    If the samples end with algebraic states, those pick the branch, and else the guess does.
    """
    model = flow.model

    def at(interval: ControlInterval, position: Array, x: StateVector) -> tuple[Array, Array]:
        instant = flow.instants(interval, free)
        rate = model.rates(instant(position, x))[0]
        if not model.algebraic_count:
            return x, rate
        pace = 1 / jnp.where(interval.width > 0, interval.width, jnp.inf)
        rate = jnp.pad(rate, (0, x.size - rate.size))
        return jax.jvp(lambda *point: model.observed(instant(*point)), (position, x), (pace, rate))

    values, rates = jax.vmap(jax.vmap(at, (None, 0, 0)))(intervals, positions, states)
    times = intervals.start[:, None] + intervals.width[:, None] * positions
    return model.boundary.extended(Signal.through(times, values, finite_or(rates, 0.0)))


def along_branch(
    flow: Flow,
    x: StateVector,
    intervals: ControlInterval,
    free: FreeValues,
    roots: Float[Array, "intervals parts algebraic"],
) -> tuple[StateVector, Any]:
    """The final state, and then the integrals and samples for `state_signal`, on a known branch.

    `roots` are its algebraic states at the start of each of an interval's even parts.
    """
    model = flow.model

    def cross(carry: tuple[Array, Array], row: tuple[ControlInterval, Array]) -> tuple[Any, Array]:
        (x, total), (interval, roots) = carry, row

        def part(x: StateVector, span: tuple[Array, ...]) -> tuple[StateVector, Any]:
            own = flow.with_model(model.with_algebraic_guess(span[0]))
            later, integrals = own.between(x, interval, free, *span[1:])
            return later, (joined(x, span[0]), integrals)

        edges = flow.positions(interval, len(roots) // flow.parts)
        x, (samples, integrals) = jax.lax.scan(part, x, (roots, edges[:-1], edges[1:]))
        last, total = joined(x, roots[-1]), total + jnp.sum(integrals, axis=0)
        carry = (
            flow.through_junction(interval, last, total, free)
            if model.has_junctions
            else (x, total)
        )
        return carry, jnp.concatenate([samples, last[None]])

    (x, total), samples = jax.lax.scan(
        cross, (x, jnp.zeros(model.integral_count)), (intervals, roots)
    )
    return x, (total, samples)
