"""Derivatives of an optimum, from its KKT conditions. The search itself is never differentiated.

At an optimum the conditions F(w, p) = 0 hold for the variables and multipliers w. So
dw/dp = -(dF/dw)^-1 dF/dp, which takes one solve with the Newton matrix, and the cost's derivative
is the Lagrangian's, dL/dp. See Fiacco, Introduction to Sensitivity and Stability Analysis in
Nonlinear Programming, 1983.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import frozen
from ..._support._devices import in_full_precision
from ..._support._tolerances import tolerances
from ...model._model import Evaluation, Model
from ...nlp._newton_system import NewtonSystem, gaps_to_bounds
from ...results._solution import Solution
from ...transcription._program import Point, Program
from .._refiner import Fields
from ._finding import Polished

# This maps the differentiable inputs, and what the solve found, to stand-ins for some fields.
# It says whether they are `valid`. It may add a `zero`, whose NaN derivatives they all take on.
Surrogate = Callable[[Any, Any], Fields]

_DIFFERENTIABLE = (
    "cost",
    "_numbers",
    "x",
    "control",
    "state",
    "horizon",
    "x0",
    "averages",
    "_edges",
)


def with_derivatives(
    solution: Solution, surrogate: Surrogate, inputs: Any, found: Any, valid: Any = None
) -> Solution:
    """`solution`, with the derivatives of `surrogate`, which is traced only if they are asked for.

    Those of a failed solve are NaN. So are those of the fields that the surrogate leaves out,
    since a zero there would pass for an answer.
    """
    names = (
        *_DIFFERENTIABLE,
        "floquet_multipliers",
        "costate",
        "multipliers",
        "relaxed_cost",
        "gap",
        "case_costs",
    )
    fields = {name: getattr(solution, name) for name in names}
    fields = attached(
        inputs, found, fields, solution.success if valid is None else valid, surrogate=surrogate
    )
    return dataclasses.replace(solution, **fields)


@eqx.filter_custom_jvp
def attached(
    inputs: Any, found: Any, fields: Fields, valid: Array, *, surrogate: Surrogate
) -> Fields:
    """`fields`, with the derivatives of `surrogate(inputs, found)` where they are `valid`."""
    return fields


@attached.def_jvp
def _tangents(primals: Any, tangents: Any, *, surrogate: Surrogate) -> tuple[Fields, Fields]:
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
        # Through this sum NaN reaches every input, even one that only a comparison reads.
        every = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(varying))
        unknown = every * jnp.nan
        zero = every * jnp.where(valid & known.pop("valid"), 0.0, jnp.nan)
        zero += known.pop("zero", 0.0)
        rest = {
            name: jax.tree.map(lambda leaf: leaf + unknown, value)
            for name, value in fields.items()
            if name not in known
        }
        return eqx.filter(rest, eqx.is_inexact_array) | jax.tree.map(
            lambda leaf: leaf + zero, eqx.filter(known, eqx.is_inexact_array)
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


def shifted_optimum(
    program: Program, evaluate: Callable[[Point], Evaluation], optimum: Any
) -> tuple[Point, Float[Array, ""]]:
    """The optimum and its cost, to first order in whatever `program` depends on."""
    z, iterate, still = optimum.z, optimum.iterate, frozen(program)
    weights = jnp.append(1.0, iterate.multipliers)
    derivatives = still.derivatives(z, optimum.memory, weights).condensed(0 * weights)
    gaps = gaps_to_bounds(still._bounds, z)
    system = NewtonSystem.at(derivatives, gaps, iterate).factored(jnp.zeros(()), jnp.full((), 1e-9))
    if derivatives.eliminates:  # those variables follow first, while the others stand still
        z += _change_in(derivatives.correction(still.scaled(evaluate(z))))
    outputs, vjp = jax.vjp(
        lambda step: still.scaled(evaluate(z + derivatives.full_step(step))), jnp.zeros(z.size)
    )
    bounds = jnp.stack([program.lower, program.upper])
    bounds = jnp.where(jnp.isfinite(bounds), bounds, 0.0)
    force = (
        jnp.sum(system.bound_terms * bounds, axis=0)
        - vjp(weights)[0]
        - derivatives.vjp(system.penalties * outputs)
    )
    move = jax.lax.custom_linear_solve(
        system.times, force, lambda _, force: system.solve(force), symmetric=True
    )
    # The envelope theorem gives the cost's change without the move, even where that is not unique.
    pressure = iterate.bound_multipliers * bounds
    lagrangian = weights @ outputs + jnp.sum(pressure[0] - pressure[1])
    return z + derivatives.full_step(_change_in(move)), lagrangian * still.scales.objectives[0]


def _change_in(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


@eqx.filter_jit  # or a plain `grad` would compile its loops again on every call
@in_full_precision
def optimum_surrogate(model: Model, found: Polished) -> Fields:
    valid = found.candidate.iterate.kkt_residual < tolerances().stationary
    return found.refiner.surrogate(model, found.candidate) | {"valid": valid}
