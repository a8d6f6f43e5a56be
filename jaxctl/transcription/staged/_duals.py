"""Costates and constraint multipliers, scaled as in the continuous problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import Vector, joined, namespace
from ...controls._signal import Signal
from ...integration._flow import ControlInterval
from ...model._model import Model
from ...model._regime import BOUND, STATED
from .._trajectory import Trajectory
from ..static._program import StaticProgram
from ._program import StagedProgram


class Duals(NamedTuple):
    """The Lagrangian's slopes: by the state at both ends of each interval, by the integrals, by
    the integral of each resource, and by each sample of the path constraints.
    """

    costates: Float[Array, "intervals 2 states"]
    prices: Vector
    resource_prices: Vector
    masses: Float[Array, "intervals parts+1 rows"]
    by_keyword: dict[str, Any]


def _keyword_of(label: str) -> str:
    """`terminal_eq[1]` is one of `terminal_eq`, and `waypoints[0].eq[1]` of `waypoints[0].eq`."""
    return label[: (label + "[").index("[", label.rfind(".") + 1)]


def from_keywords(labels: list[str], multipliers: dict[str, Any]) -> Vector:
    """The inverse of `_by_keyword`, with zero for a multiplier that is not given."""
    rest = {keyword: iter(multipliers.get(keyword, ())) for keyword in map(_keyword_of, labels)}
    values = [next(rest[_keyword_of(label)], 0.0) for label in labels]
    return namespace(values).asarray(values, float)


def _by_keyword(labels: list[str], values: Vector) -> dict[str, Vector]:
    keywords = list(map(_keyword_of, labels))
    places = {
        keyword: [i for i, each in enumerate(keywords) if each == keyword] for keyword in keywords
    }
    return {key: values[np.array(rows)] for key, rows in places.items() if " " not in key}


def static_multipliers(program: StaticProgram, scaled: Vector) -> dict[str, Vector]:
    model, (_, *labels) = program.model, program.model.finish_labels
    values = scaled * program.scales.objectives[0] / joined(*program.scales[1:])
    multipliers = _by_keyword([*labels[0], *labels[1]], values)
    if model.eq_tolerance is not None and "eq" in multipliers:
        above, below = jnp.split(multipliers["eq"], 2)
        multipliers["eq"] = above - below
    return multipliers


def duals_of(
    program: StagedProgram, weights: Vector, trajectory: Trajectory, integrals: Vector, ends: Array
) -> Duals:
    """From the Lagrangian's weights on all the scaled outputs. `ends` holds the state that each
    interval reaches, before any jump.
    """
    model, sizes, flow, count = (
        program.model,
        program.sizes,
        program.flow,
        program.model.state_count,
    )
    layout = program.layout
    junctions, boundary = layout.split_outputs(weights * program.scales.objectives[0])
    equalities, inequalities = jnp.split(boundary[1:], [layout.boundary_equalities])
    (of_eq, equalities), (of_ineq, inequalities) = (
        (rows[: scale.size] / scale, rows[scale.size :])
        for rows, scale in zip((equalities, inequalities), sizes.finish[1:], strict=True)
    )
    by_keyword = _by_keyword(
        [*model.finish_labels[1], *model.finish_labels[2]], joined(of_eq, of_ineq)
    )
    is_exact = [each.equals is not None for each in model.resources]
    exact, capped = iter(equalities[: sum(is_exact)]), iter(inequalities[: len(is_exact)])
    of_means = (
        joined(*(next(exact if flag else capped) for flag in is_exact)) / program.resource_scale
    )
    by_keyword |= {"resources": of_means} if model.resources else {}

    def lagrangian(integrals: Vector) -> Array:
        objectives, eq, ineq = model.finish(trajectory.states[-1], integrals, trajectory.free)
        cost = objectives[0] if program.goal is None else program.goal(objectives)[0][0]
        return weights[0] * cost + of_eq @ eq + of_ineq @ ineq

    prices = jax.grad(lagrangian)(integrals) if integrals.size else integrals
    margins, intervals = program.stages.margins, trajectory.intervals(model, program.control)
    masses = junctions[:, layout.stage_equalities :][:, : margins[0].size].reshape(margins.shape)
    masses = jnp.where(jnp.isfinite(margins), masses, 0.0) / sizes.path
    at_knots = jnp.vstack([equalities[sum(is_exact) :][:count], junctions[:, :count]]) / sizes.state
    if program.used is not None:
        at_knots = at_knots[jnp.minimum(np.arange(len(at_knots)), program.used)]
    arriving = at_knots[1:]
    if model.has_junctions:

        def before_junction(interval: ControlInterval, x: Vector, costate: Vector) -> Vector:
            def through(own: Vector) -> Vector:
                start = joined(own, x[count:])
                return joined(*flow.through_junction(interval, start, 0 * prices, trajectory.free))

            return joined(costate, prices) @ jax.jacfwd(through)(x[:count])

        arriving = jax.vmap(before_junction)(intervals, ends, arriving)
    costates = jnp.stack([at_knots[:-1], arriving], axis=1)
    return Duals(costates, prices, of_means / model.horizon(trajectory.free), masses, by_keyword)


def signals_of(
    program: StagedProgram, trajectory: Trajectory, duals: Duals
) -> tuple[Signal, dict[str, Any]]:
    """The costate of `H = running cost + costate @ dynamics`, and each constraint's multiplier.

    A periodic problem's Hamiltonian has the objective's gradient times `averages` in place of the
    running cost, so at a steady state the costate is the steady problem's multiplier.
    """
    model, flow, intervals = (
        program.model,
        program.flow,
        trajectory.intervals(program.model, program.control),
    )
    per_time = model.horizon(trajectory.free) if model.is_periodic else 1.0
    widths = jnp.where(intervals.width > 0, intervals.width, jnp.inf)
    density = per_time * jnp.sum(duals.masses, axis=1) / widths[:, None]
    knots = model.start_time + model.elapsed(trajectory.grid, trajectory.free)
    densities = {
        name: Signal._unbounded(knots, (density @ shares)[:, None], model.is_periodic)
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
                + per_time * duals.prices @ integrands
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
    return Signal.through(times, values, rates, model.is_periodic), duals.by_keyword | densities


def _path_shares(model: Model) -> dict[str, np.ndarray]:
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
