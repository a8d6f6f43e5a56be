"""Costates and constraint multipliers, scaled as in the continuous problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import jit_glue
from ..controls._signal import Signal
from ..dynamics._flow import Piece
from ..problems._graph import size_of
from ..problems._models import PeriodicModel, TerminalModel
from ._polish import Outcome, Setup

Vector = Float[Array, " size"]


@jit_glue
def duals_of(setup: Setup, outcome: Outcome, integrals: Vector) -> tuple[Signal, dict[str, Any]]:
    """The costate of `H = running cost + costate @ dynamics`, and each constraint's multiplier.

    A periodic problem's Hamiltonian has the objective's gradient times `averages` in place of the
    running cost, so at a steady state the costate is the steady problem's multiplier.
    """
    model, sizes, design = setup.flow.model, outcome.sizes, outcome.design
    program = setup.program(sizes, outcome.intervals, None)
    weights = jnp.append(1.0, outcome.optimum.iterate.multipliers) * program.scales.objectives[0]
    links, ends = program.split_outputs(weights)
    equalities, inequalities = jnp.split(ends[1:], [program.end_equalities])
    stated_eq, stated_ineq = sizes.finish.equalities.size, sizes.finish.inequalities.size
    of_eq, of_ineq = (
        equalities[:stated_eq] / sizes.finish.equalities,
        inequalities[:stated_ineq] / sizes.finish.inequalities,
    )

    multipliers: dict[str, Any] = {}
    if isinstance(model, TerminalModel):
        eq, ineq = size_of(model.terminal_eq), size_of(model.terminal_ineq)
        multipliers |= {"terminal_eq": of_eq[:eq], "integral_eq": of_eq[eq:]}
        multipliers |= {"terminal_ineq": of_ineq[:ineq], "integral_ineq": of_ineq[ineq:]}
    else:
        multipliers |= {"average_eq": of_eq, "average_ineq": of_ineq}
    exact, capped = iter(equalities[stated_eq:]), iter(inequalities[stated_ineq:])
    prices = [next(capped if each.equals is None else exact) for each in model.resources]
    multipliers["resources"] = jnp.asarray(prices, float) / program.resource_scale
    multipliers = {name: value for name, value in multipliers.items() if value.size}

    per_time = model.horizon(design.free) if isinstance(model, PeriodicModel) else 1.0
    pieces, knots = design.pieces(model, setup.control), design.knots(model)
    rows = (setup.flow.samples + 1) * sizes.path.size
    path = links[:, program.link_rows[0] :][:, :rows].reshape(
        len(links), setup.flow.samples + 1, -1
    )
    path = (
        jnp.sum(jnp.where(jnp.isfinite(outcome.intervals.margins), path, 0.0), axis=1) / sizes.path
    )
    density = per_time * path / jnp.where(pieces.width > 0, pieces.width, jnp.inf)[:, None]

    def stepwise(values: Array) -> Signal:
        unbounded = jnp.full(values.shape[-1], jnp.inf, float)
        return Signal(knots, values[:, None], -unbounded, unbounded, model.is_periodic)

    own = size_of(model.path_ineq)
    if own:
        multipliers["path_ineq"] = stepwise(density[:, :own])
    if model.state_bounds is not None:
        lower, upper = (np.eye(model.state_count)[list(side)] for side in model.bounded_states)
        multipliers["state_bounds"] = stepwise(
            density[:, own : len(model.path_labels)] @ np.vstack([-lower, upper])
        )

    def lagrangian(integrals: Vector) -> Array:
        objectives, eq, ineq = model.finish(design.states[-1], integrals, design.free)
        cost = objectives[0] if setup.goal is None else setup.goal(objectives)[0][0]
        return cost + of_eq @ eq + of_ineq @ ineq

    of_integrals = per_time * jax.grad(lagrangian)(integrals)
    first = equalities[stated_eq + sum(each.equals is not None for each in model.resources) :]
    costates = (
        per_time
        * jnp.vstack([first[: model.state_count], links[:, : model.state_count]])
        / sizes.state
    )

    def rate(piece: Piece, density: Vector, position: Array, x: Vector, costate: Vector) -> Vector:
        def hamiltonian(x: Vector) -> Array:
            inputs = (
                piece.start + position * piece.width,
                x,
                setup.flow.control(piece, position),
                design.free,
            )
            of_state, integrands = model.rates(*inputs)
            return costate @ of_state + of_integrals @ integrands + density @ model.path(*inputs)

        return -jax.grad(hamiltonian)(x)

    times, states, values = (
        jnp.stack([each[:-1], each[1:]], axis=1) for each in (knots, design.states, costates)
    )
    at_both_ends = jax.vmap(rate, (None, None, 0, 0, 0))
    rates = jax.vmap(at_both_ends, (0, 0, None, 0, 0))(
        pieces, density, jnp.array([0.0, 1.0]), states, values
    )
    return Signal.through(times, values, rates, model.is_periodic), multipliers
