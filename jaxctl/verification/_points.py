"""Verify a point of a static problem: that it is feasible and, at a kink, that it is a minimum.

The KKT conditions do not apply at a kink, so there the test is a poll, as in direct search. For
many short moves `d` that stay nearly feasible, it requires

    f(x) - f(x + d) - multipliers . (added violation of the constraints) <= tolerance.

Kolda, Lewis and Torczon, "Optimization by Direct Search: New Perspectives on Some Classical and
Modern Methods", 2003.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support._arrays import Vector, by_precision, finite_or, highest, joined
from .._support._tolerances import tolerances
from ..compiling._loops import blank_like
from ..compiling._stage import LOOP, ONCE, kernel
from ..model._checks import timeless
from ..model._function import labels_of
from ..model._model import FreeValues
from ..model._static import StaticModel
from ..transcription._scales import Scales
from ._allowance import allowance
from ._certificate import Certificate, judge, with_input_checks

_RANDOM_DIRECTIONS = 64


@kernel(ONCE)
def certify_point(
    model: StaticModel, free: FreeValues, sizes: Scales, in_order: bool
) -> Certificate:
    """Evaluate the point afresh. If `in_order`, call nothing past a violated constraint."""
    model = model.as_written()
    if in_order:
        objectives, excess = _in_order(model, free)
        allowed, labels = tolerances().gap, labels_of((*model.ending.ineq, *model.ending.eq))
        judged = jnp.where(jnp.any(excess > allowed), 0.0, objectives)
    else:
        objectives, equalities, inequalities = model.evaluate(free)

        def rows(free: FreeValues) -> Vector:
            _, eq, ineq = model.for_tolerances().evaluate(free)
            return joined(jnp.where(equalities < 0, -eq, eq), ineq)

        excess, judged = joined(jnp.abs(equalities), inequalities), objectives
        allowed = allowance(rows, free, sizes.free, jnp.abs(free)) if excess.size else 0.0
        labels = [*model.finish_labels[1], *model.finish_labels[2]]
    status = judge(judged, timeless(excess, allowed), labels + model.finish_labels[0])
    status = with_input_checks(status, {"bounds": jnp.less_equal(*model.free_bounds)})
    return Certificate(objectives, highest(excess, initial=0.0), status, sizes)


def _in_order(model: StaticModel, free: FreeValues) -> tuple[Vector, Vector]:
    holds, rows = jnp.asarray(True), []
    for block in model.constraint_blocks():
        rows.append(jax.lax.cond(holds, block, lambda at, block=block: blank_like(block, at), free))
        holds &= jnp.all(rows[-1] <= tolerances().gap)
    unknown = jnp.full(model.objective_count, jnp.nan, float)
    objectives = jax.lax.cond(holds, lambda: model.objectives(free), lambda: unknown)
    return objectives, joined(*rows)


@kernel(LOOP)
def is_unimprovable_kink(
    model: StaticModel, free: FreeValues, sizes: Scales, weights: Vector
) -> Bool[Array, ""]:
    """Whether the point is at a switch, and no point nearby has a lower weighted cost.

    A descent direction may lie along a ridge or a constraint, which random directions would miss.
    So the directions, steepest descent among them, are also projected onto the null space of the
    active switches, constraints and bounds.
    """
    model, limits, scale = model.for_tolerances(), tolerances(), sizes.free
    functions, finish, near = model.ending.functions, sizes.finish, by_precision(1e-5, 1e-3)

    def inputs(move: Vector) -> tuple:
        return tuple(model.inputs(free + scale * move))

    def outputs(move: Vector) -> tuple[Array, Vector, Vector]:
        objectives, eq, ineq = model.evaluate(free + scale * move)
        cost = weights @ objectives / (jnp.abs(weights) @ finish.objectives)
        return cost, eq / finish.equalities, ineq / finish.inequalities

    def margins(move: Vector) -> Vector:
        pairs = zip(functions, modes, strict=True)
        return joined(
            *(f.margins("watched", inputs(move), model.smoothing, own) for f, own in pairs)
        )

    here = jnp.zeros(free.size)
    modes = [function.modes("watched", inputs(here), model.smoothing) for function in functions]
    cost, eq, ineq = outputs(here)
    gradient, of_eq, of_ineq, of_switches = (
        finite_or(each, 0.0) for each in jax.jacfwd(lambda m: (*outputs(m), margins(m)))(here)
    )
    is_switching = margins(here) < near * jnp.sum(jnp.abs(of_switches), axis=1)
    lower, upper = ((side - free) / scale for side in model.free_bounds)

    def projected(rows: Array, directions: Array) -> Array:
        rows = finite_or(rows / jnp.linalg.norm(rows, axis=1, keepdims=True), 0.0)
        return (
            directions - directions @ jnp.linalg.pinv(rows, rtol=near) @ rows
            if len(rows)
            else directions
        )

    draws = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, free.size))
    directions = jnp.vstack([-gradient, np.eye(free.size), -np.eye(free.size), draws])
    active = [of_eq, of_ineq * (ineq > -near)[:, None], jnp.diag(jnp.minimum(-lower, upper) < near)]
    held = (active[:1], active, [*active, of_switches * is_switching[:, None]])
    directions = jnp.vstack([projected(jnp.vstack(rows), directions) for rows in held])
    directions = finite_or(directions / jnp.max(jnp.abs(directions), axis=1, keepdims=True), 0.0)

    def multipliers(of_active: Array) -> Vector:
        rows = jnp.vstack([of_eq, of_active, *held[2][2:]])
        return (-gradient @ jnp.linalg.pinv(rows, rtol=near))[: eq.size + ineq.size]

    # A move along a curved constraint violates it slightly, and is charged for that by the
    # multiplier. Of two opposed inequalities, as in a relaxed equality, only one can have a
    # positive multiplier, so the estimate is repeated with those alone.
    prices = multipliers(active[1] * (multipliers(active[1])[eq.size :] > 0)[:, None])

    def gain(move: Vector) -> Array:
        move = jnp.clip(move, lower, upper)
        there, eq_there, ineq_there = outputs(move)
        missed = joined(eq_there - eq, jnp.maximum(ineq_there - jnp.maximum(ineq, 0.0), 0.0))
        is_close = jnp.all(jnp.abs(missed) <= limits.feasible * 100)
        is_close &= jnp.all((missed[eq.size :] == 0) | (prices[eq.size :] > 0))
        return jnp.where(is_close, finite_or(cost - there - prices @ missed, 0.0), 0.0)

    moves = np.array([1e-3, 1e-4, 1e-5])[:, None, None] * directions
    gains = jax.vmap(gain)(jnp.reshape(moves, (-1, free.size)))
    return jnp.any(is_switching) & (jnp.max(gains) <= limits.feasible / 10)
