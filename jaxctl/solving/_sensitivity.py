"""Derivatives of an optimum, from its KKT conditions. The search itself is never differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import frozen
from ..controls._signal import Signal
from ..dynamics._flow import Flow, Piece
from ..methods.gradient._newton_system import NewtonSystem
from ..problems._models import DynamicModel, FreeValues, StaticModel
from ..results._solution import Solution
from ..transcription._links import MOST_STEPS, Resolution
from ..transcription._program import Evaluation, Point, Program
from ..transcription._static import local_program
from ._newton import Optimum
from ._polish import Polished, Setup
from ._static import StaticOutcome

Fields = dict[str, Any]
# Maps the differentiable inputs, and what the solve found, to stand-ins for some of its fields.
Surrogate = Callable[[Any, Any], Fields]

_DIFFERENTIABLE = ("cost", "_numbers", "x", "control", "state", "horizon", "x0", "averages")


def with_derivatives(
    solution: Solution, surrogate: Surrogate, inputs: Any, found: Any, valid: Any = None
) -> Solution:
    """`solution`, with the derivatives of `surrogate`, which is traced only if they are asked for.

    Those of a failed solve are NaN. So are those of the fields that the surrogate leaves out,
    since a zero there would pass for an answer.
    """
    names = (*_DIFFERENTIABLE, "floquet_multipliers", "costate", "multipliers")
    fields = {name: getattr(solution, name) for name in names}
    fields = _attach(
        inputs, found, fields, solution.success if valid is None else valid, surrogate=surrogate
    )
    return dataclasses.replace(solution, **fields)


@eqx.filter_custom_jvp
def _attach(
    inputs: Any, found: Any, fields: Fields, valid: Array, *, surrogate: Surrogate
) -> Fields:
    return fields


@_attach.def_jvp
def _attach_tangents(primals: Any, tangents: Any, *, surrogate: Surrogate) -> tuple[Fields, Fields]:
    inputs, found, fields, valid = primals
    moved = jax.tree.map(
        lambda tangent: tangent is not None, tangents[0], is_leaf=lambda leaf: leaf is None
    )
    moved = jax.tree.map(
        lambda leaf, moves: None if leaf is None else moves,
        inputs,
        moved,
        is_leaf=lambda leaf: leaf is None,
    )
    varying, fixed = eqx.partition(inputs, moved)

    def stand_in(varying: Any) -> Fields:
        known = surrogate(eqx.combine(varying, fixed), found)
        unknown = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(varying)) * jnp.nan
        gate = jnp.where(valid & known.pop("valid"), 1.0, jnp.nan)
        rest = {
            name: jax.tree.map(lambda leaf: leaf + unknown, value)
            for name, value in fields.items()
            if name not in known
        }
        return eqx.filter(rest, eqx.is_inexact_array) | jax.tree.map(
            lambda leaf: gate * leaf, eqx.filter(known, eqx.is_inexact_array)
        )

    varying = _first_order_only(varying)
    return fields, jax.jvp(stand_in, (varying,), (tangents[0],))[1]


@jax.custom_jvp
def _first_order_only(tree: Any) -> Any:
    return tree


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("jaxctl gives only first derivatives of a solution.")


def without_optimum(inputs: Any, found: Any) -> Fields:
    raise ValueError(
        "Derivatives of a solution come from its KKT conditions, so `method` must end with "
        "InteriorPoint, as the default does."
    )


def _shifted(
    program: Program, evaluate: Callable[[Point], Evaluation], optimum: Optimum
) -> tuple[Point, Float[Array, ""]]:
    """The optimum and its cost, to first order in whatever `program` depends on."""
    z, iterate, still = optimum.z, optimum.iterate, frozen(program)
    weights = jnp.append(1.0, iterate.multipliers)
    outputs, pull = jax.vjp(lambda z: still.scaled(evaluate(z)), z)
    derivatives = still.derivatives(z, optimum.memory, weights)
    system = NewtonSystem.at(still, derivatives, z, iterate).factored(
        jnp.zeros(()), jnp.full((), 1e-9)
    )
    bounds = jnp.stack([program.lower, program.upper])
    bounds = jnp.where(jnp.isfinite(bounds), bounds, 0.0)
    force = (
        jnp.sum(system.stiffness * bounds, axis=0)
        - pull(weights)[0]
        - derivatives.pull(system.penalties * outputs)
    )
    move = jax.lax.custom_linear_solve(
        system.times, force, lambda _, force: system.solve(force), symmetric=True
    )
    # The envelope theorem gives the cost's change without the move, even where that is not unique.
    pressure = iterate.bound_multipliers * bounds
    lagrangian = weights @ outputs + jnp.sum(pressure[0] - pressure[1])
    return z + (move - jax.lax.stop_gradient(move)), lagrangian * still.scales.objectives[0]


def _converged(optimum: Optimum) -> Array:
    return optimum.iterate.kkt_residual < (1e-5 if optimum.z.dtype == jnp.float64 else 1e-2)


def static_surrogate(model: StaticModel, outcome: StaticOutcome) -> Fields:
    program = local_program(model, outcome.scale, outcome.scales, None)
    z, cost = _shifted(program, program.evaluate, outcome.optimum)
    free = program.free(z)
    numbers = tuple(map(jnp.asarray, model.arguments.fill(free)))
    return {
        "cost": cost,
        "x": model.inputs(free)[0],
        "_numbers": numbers,
        "valid": _converged(outcome.optimum),
    }


def dynamic_surrogate(model: DynamicModel, found: tuple[Setup, Polished]) -> Fields:
    setup, outcome = found[0], found[1].outcome
    setup = dataclasses.replace(setup, flow=dataclasses.replace(setup.flow, model=model))
    program = setup.program(
        outcome.sizes, outcome.intervals, Resolution(jnp.zeros(()), jnp.asarray(MOST_STEPS))
    )
    memory = program.for_exact_hessians(outcome.optimum.memory)
    optimum = outcome.optimum._replace(memory=memory)
    z, cost = _shifted(program, lambda z: program.evaluate_at(z, memory), optimum)
    design = program.design(z)
    steps = setup.flow.stepper.steps if setup.accuracy is None else program.most_steps_used(memory)
    steps = -(-steps * setup.flow.samples // setup.kept_parts)
    flow = Flow(
        model, setup.flow.stepper.with_steps(steps, "either"), setup.kept_parts, setup.flow.clips
    )
    pieces = design.pieces(model, setup.control)
    later, integrals = jax.vmap(flow.cross, (0, 0, None))(design.states[:-1], pieces, design.free)
    control = design.control_signal(model, setup.control)
    fields = trajectory_fields(
        flow, control, pieces, design.free, design.states[:-1], later, jnp.sum(integrals, axis=0)
    )
    return fields | {"cost": cost, "valid": _converged(outcome.optimum)}


def trajectory_fields(
    flow: Flow,
    control: Signal,
    pieces: Piece,
    free: FreeValues,
    starts: Float[Array, "intervals states"],
    later: Float[Array, "intervals samples states"],
    integrals: Float[Array, " integrals"],
) -> Fields:
    """A Solution's fields, from a differentiable integration that is sampled as its state is."""
    model, positions = flow.model, jnp.arange(flow.samples + 1) / flow.samples
    states = jnp.concatenate([starts[:, None], later], axis=1)
    times = pieces.start[:, None] + pieces.width[:, None] * positions

    def rate(piece: Piece, position: Array, t: Array, x: Array) -> Array:
        return model.rates(t, x, flow.control(piece, position), free)[0]

    rates = jax.vmap(jax.vmap(rate, (None, 0, 0, 0)), (0, None, 0, 0))(
        pieces, positions, times, states
    )
    fields = {
        "control": control,
        "state": Signal.through(times, states, rates, model.is_periodic),
        "horizon": model.horizon(free),
        "x0": starts[0],
        "_numbers": tuple(map(jnp.asarray, model.arguments.fill(free))),
    }
    return fields | ({"averages": integrals / fields["horizon"]} if model.is_periodic else {})
