"""Costates and constraint multipliers, scaled as in the continuous problem.

The multipliers of the continuity rows give the costate lambda at the knots. Those of a path
constraint's samples, summed over an interval and divided by its length, give its density mu. Then

    lambda' = -dH/dx,  H = lambda . f + nu . l + mu . c,

with the multipliers nu of the integrals of l, gives the slopes of a cubic between the knots. See
Bryson and Ho, Applied Optimal Control, 1975.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import Vector, joined
from ...controls._signal import Signal
from ...model._dynamic import DynamicModel
from ...model._interval import ControlInterval
from ...model._regime import BOUND, STATED
from ...model.features.limits._limit import Rows
from .._multipliers import by_keywords
from .._trajectory import Trajectory
from ._program import StagedProgram


class Duals(NamedTuple):
    """The Lagrangian's derivatives, in the user's units.

    `costates` are those by the state at both ends of each interval. `of_path` has one for each
    sample of the path constraints.
    """

    costates: Float[Array, "intervals 2 states"]
    of_integrals: Vector
    of_path: Float[Array, "intervals parts+1 rows"]
    by_keyword: dict[str, Any]


def duals_of(
    program: StagedProgram, weights: Vector, trajectory: Trajectory, integrals: Vector, ends: Array
) -> Duals:
    """The duals, from the Lagrangian's `weights` on all the scaled outputs.

    `ends` holds the state that each interval reaches, before any jump.
    """
    model, sizes, flow = program.model, program.sizes, program.flow
    stages, (_, equalities, inequalities) = program.layout.outputs(
        weights * program.scales.objectives[0]
    )
    of_eq = equalities.stated / sizes.finish.equalities
    of_ineq, count = inequalities.stated / sizes.finish.inequalities, model.state_count
    labels = [*model.finish_labels[1], *model.finish_labels[2]]
    by_keyword = by_keywords(labels, joined(of_eq, of_ineq))
    for limit, *rows in zip(model.limits, equalities.limits, inequalities.limits, strict=True):
        by_keyword |= limit.multipliers(Rows(*rows), sizes.control)

    def lagrangian(integrals: Vector) -> Array:
        objectives, eq, ineq = model.finish(trajectory.states[-1], integrals, trajectory.free)
        cost = objectives[0] if program.goal is None else program.goal(objectives)[0][0]
        return weights[0] * cost + of_eq @ eq + of_ineq @ ineq

    of_integrals = jax.grad(lagrangian)(integrals) if integrals.size else integrals
    intervals = trajectory.intervals(model, program.control)
    of_path = program.path_multipliers(stages) / sizes.path
    at_knots = jnp.vstack([equalities.start, stages.equalities.arrival[:, :count]]) / sizes.state
    if program.used is not None:
        at_knots = at_knots[jnp.minimum(np.arange(len(at_knots)), program.used)]
    arriving = at_knots[1:]
    if model.has_junctions:

        def before_junction(interval: ControlInterval, x: Vector, costate: Vector) -> Vector:
            def through(own: Vector) -> Vector:
                start = joined(own, x[count:])
                return joined(
                    *flow.through_junction(interval, start, 0 * of_integrals, trajectory.free)
                )

            return joined(costate, of_integrals) @ jax.jacfwd(through)(x[:count])

        arriving = jax.vmap(before_junction)(intervals, ends, arriving)
    costates = jnp.stack([at_knots[:-1], arriving], axis=1)
    return Duals(costates, of_integrals, of_path, by_keyword)


def signals_of(
    program: StagedProgram, trajectory: Trajectory, duals: Duals
) -> tuple[Signal, dict[str, Any]]:
    """The costate of `H = running cost + costate @ dynamics`, and each constraint's multiplier.

    A periodic problem's Hamiltonian has the objective's gradient times `averages` in place of the
    running cost, so at a steady state the costate is the steady problem's multiplier.
    """
    model = program.model
    flow = program.flow
    intervals = trajectory.intervals(program.model, program.control)
    per_time = model.boundary.integral_weight(model.horizon(trajectory.free))
    widths = jnp.where(intervals.width > 0, intervals.width, jnp.inf)
    density = per_time * jnp.sum(duals.of_path, axis=1) / widths[:, None]
    knots = model.start_time + model.elapsed(trajectory.grid, trajectory.free)
    densities = {
        name: model.boundary.extended(Signal._unbounded(knots, (density @ shares)[:, None]))
        for name, shares in _path_shares(model).items()
    }

    def rate(
        interval: ControlInterval, density: Vector, position: Array, x: Vector, costate: Vector
    ) -> Vector:
        def hamiltonian(x: Vector) -> Array:
            now = flow.instant(interval, position, x, trajectory.free)
            of_state, integrands = model.rates(now)
            return (
                costate @ of_state
                + per_time * duals.of_integrals @ integrands
                + density @ model.path(now)
            )

        return -jax.jacfwd(hamiltonian)(x)

    times, states = (
        jnp.stack([each[:-1], each[1:]], axis=1) for each in (knots, trajectory.states)
    )
    at_both_ends, values = jax.vmap(rate, (None, None, 0, 0, 0)), per_time * duals.costates
    rates = jax.vmap(at_both_ends, (0, 0, None, 0, 0))(
        intervals, density, jnp.arange(2.0), states, values
    )
    return model.boundary.extended(
        Signal.through(times, values, rates)
    ), duals.by_keyword | densities


def _path_shares(model: DynamicModel) -> dict[str, np.ndarray]:
    """For each keyword, the matrix from the path's rows to the components that it reports."""
    kinds, shares = model.path_kinds, {}
    if STATED in kinds:
        shares["path_ineq"] = np.eye(kinds.size)[:, kinds == STATED]
    if any(regime.state_bounds is not None for regime in model.regimes):
        states = np.eye(model.state_layout.size)
        signed = [
            sign * states[index]
            for regime in model.regimes
            for sign, side in zip((-1, 1), regime.bounded_states, strict=True)
            for index, _ in side
        ]
        shares["state_bounds"] = np.eye(kinds.size)[:, kinds == BOUND] @ np.reshape(
            signed, (-1, len(states))
        )
    return shares
