"""The scaled cost and its gradient, for first-order methods."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model._model import Evaluation
from ...transcription._program import Memory, Point, Program
from .._members import Members
from .._method import starting_point
from .._settings import check_one_objective


def unevaluated_start(program: Program, start: Members | None) -> Members:
    """The starting point and its memory, without values that may belong to another Program."""
    start = starting_point(program, start)
    return eqx.tree_at(lambda it: it.memory, Members.unevaluated(program, start.z), start.memory)


def evaluate_with_gradient(
    program: Program, z: Point, memory: Memory
) -> tuple[Members, Float[Array, ""], Point]:
    """The member at `z`, its scaled cost (infinite if it has none) and that cost's gradient."""

    def scaled_cost(z: Point) -> tuple[Array, tuple[Evaluation, Memory]]:
        values, remembered = program.evaluate_near(z, memory)
        return values.objectives[0] / program.scales.objectives[0], (values, remembered)

    gradient, (values, remembered) = jax.grad(scaled_cost, has_aux=True)(z)
    member = Members.of(program, z, values, remembered)
    return member, member.cost / program.scales.objectives[0], gradient


def is_usable(cost: Float[Array, ""], gradient: Point) -> Array:
    return jnp.isfinite(cost) & jnp.all(jnp.isfinite(gradient))


def check_projectable(method: Any, program: Program) -> None:
    """Refuse a problem with constraints that projection does not keep."""
    check_one_objective(method, program)
    if program.scales.equalities.size + program.scales.inequalities.size:
        name = type(method).__name__
        raise ValueError(
            f"`method`: {name} keeps only bounds and resource limits, and the problem has other "
            f"constraints. Use ShiftedPenalty({name}(...))."
        )
