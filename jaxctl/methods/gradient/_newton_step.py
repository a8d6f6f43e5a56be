"""One interior-point step: its direction, and the update once a trial point is evaluated.

`nlp/_newton_system.py` gives `dz` and `dy`. With barrier `mu`, the slacks `s` and the bound
multipliers `v` follow from the linearised complementarity conditions:

    ds = mu / y - s (1 + dy / y),    dv = mu / gap - v (1 + dgap / gap)

`z`, `s` and `y` move by the line search's step length, and `v` by a full step.

Waechter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", 2006.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._support._arrays import Scalar, Vector, by_precision, joined, largest, select
from ...compiling._stage import LOOP, algebra
from ...nlp._barrier import near_central_path, update_barrier
from ...nlp._derivatives import Linearisation
from ...nlp._line_search import Line, Trial
from ...nlp._newton_system import Iterate, NewtonSystem, Values, gaps_to_bounds
from ...nlp._restoration import Elastic, is_restored
from ...transcription._program import Program
from .._members import Members
from .._state import State

if TYPE_CHECKING:
    from ._interior_point import InteriorPoint

_LEAST_REGULARISATION = 1e-12
# A scaled curvature this far below zero is more than the Hessian's error.
_CURVATURE_NOISE = 1e-8
# If the bounds cut a step to less than this share, the start was not near an optimum after all.
_SHORT_STEP = 0.2
# The barrier then rises by this factor.
_BARRIER_RISE = 10
# Scaled variables this large mean that the cost is unbounded below.
DIVERGED = 1e12


class _Direction(NamedTuple):
    """One step's direction, and the iterate after the barrier update that preceded it."""

    now: Iterate
    line: Line
    dual_move: Vector
    bound_move: Array
    regularisation: Scalar
    done: Bool[Array, ""]


@algebra(LOOP, to_host=False)
def newton_step(
    method: "InteriorPoint", program: Program, state: State, linearisation: Linearisation
) -> tuple[_Direction, Trial]:
    """Update the barrier, solve for the direction, and give the line search's first trial."""
    point, now, noise = state.members, state.carry, 1e3 * method._tolerance
    values, (method, elastic) = scaled_values(program, point), in_phase(method, program, now)
    *_, equalities, inequalities = values if elastic is None else elastic.relaxed(values, now)
    elasticities = jnp.zeros_like(now.multipliers) if elastic is None else elastic.rows
    count, gaps = equalities.size, gaps_to_bounds(program._bounds, point.z)
    residuals = joined(equalities, inequalities + now.slacks)
    weights = jnp.append(now.cost_weight, now.multipliers)
    # The first step only estimates the multipliers, by least squares.
    estimating = state.steps == 0
    derivatives = linearisation.condensed(jnp.where(estimating, 0.0, jnp.append(0.0, residuals)))
    gradient = derivatives.vjp(weights)
    now, done = update_barrier(
        now, gradient, residuals, gaps, estimating, noise, method._tolerance, barrier_terms(program)
    )
    done |= ~jnp.isfinite(point.violation) | (largest(point.z) > DIVERGED)

    duals = now.slack_multipliers
    # Unweighted, stiff defects would outweigh every other row, and cut each step short.
    overstatements = jnp.asarray(linearisation.overstatements(), float)
    now, row_weights = now._replace(overstatement=largest(overstatements)), 1 / overstatements
    # Far from feasibility, more dual regularisation keeps the multipliers from exploding.
    dual_regularisation = 1e-3 * jnp.minimum(largest(row_weights * residuals), 1.0) ** 2
    retry = jnp.where(
        now.regularisation > 0, jnp.maximum(now.regularisation / 4, _LEAST_REGULARISATION), 1e-4
    )
    system = NewtonSystem.at(derivatives, gaps, now, dual_regularisation, elasticities)
    # Primal regularisation is strongest for a variable near its bound, and weak for one with none.
    nearest = jnp.min(gaps, axis=0)
    shares = jnp.where(nearest == jnp.inf, 1e-2, 1 / jnp.minimum(nearest, 1.0))
    first = jnp.where(estimating, 1.0, now.least_regularisation)
    shares = jnp.where(estimating, 1.0, shares)
    system = system.factored(first, retry, shares, skip=done)
    targets = jnp.where(
        estimating, 0.0, joined(0.0, equalities, inequalities + now.barrier / duals)
    )
    barrier_force = now.barrier / gaps
    # On a kink the multipliers never settle, so regularised equalities would never be met.
    is_exact = jnp.pad((now.stalls > 0) & (elasticities[:count] == 0), (1, duals.size))
    is_exact &= system.dual_regularisation > dual_regularisation
    move, change, dual_move = system.toward(
        barrier_force[0] - barrier_force[1] - gradient, targets, is_exact, weights
    )
    dual_move = dual_move[1:]
    slack_move = now.barrier / duals - now.slacks * (1 + dual_move[count:] / duals)
    bound_move = barrier_force - now.bound_multipliers * (1 + jnp.stack([move, -move]) / gaps)
    done |= ~jnp.all(jnp.isfinite(move))
    bound_duals = now.bound_multipliers + bound_move
    dual_residual = (
        gradient + derivatives.vjp(joined(0.0, dual_move)) - bound_duals[0] + bound_duals[1]
    )
    is_at_rest = (largest(move) < by_precision(1e-6, 1e-4)) & ~estimating
    now = now._replace(stationarity_at_rest=jnp.where(is_at_rest, largest(dual_residual), jnp.inf))
    cost_change, searched = change[0], now
    if elastic is not None:
        done |= is_restored(values, now, row_weights)
        cost_change = jnp.sum(elastic.slopes(values, now) * change)
        slack_move = jnp.where(elastic.rows[count:] > 0, 0.0, slack_move)
        values, searched = elastic.as_cost(values, now)
    line, trial = Line.along(
        program._bounds,
        values,
        searched,
        (move, slack_move),
        cost_change,
        system.dual_regularisation,
        program._has_defects,
        row_weights,
    )
    trial = trial._replace(z=jnp.where(done | estimating, point.z, trial.z))
    return _Direction(now, line, dual_move, bound_move, system.primal_regularisation, done), trial


@algebra(LOOP, to_host=False)
def judge_trial(
    method: "InteriorPoint",
    program: Program,
    state: State,
    newton: _Direction,
    trial: Trial,
    moved: Members,
) -> tuple[Bool[Array, ""], Trial, State]:
    """Whether the line search goes on, its next trial, and the state if it ends here."""
    now, line, dual_move, bound_move, regularisation, done = newton
    estimating, count = state.steps == 0, now.multipliers.size - now.slacks.size
    stays = done | estimating
    before, after = (scaled_values(program, each) for each in (state.members, moved))
    kinds = program._has_kinked_constraints, program._has_defects
    (method, elastic), searched = in_phase(method, program, now), now
    if elastic is not None:
        (before, searched), after = elastic.as_cost(before, now), elastic.as_cost(after, now)[0]
    judged = line.judged(program._bounds, before, searched, trial, after, *kinds)
    trial = select(stays, trial, judged)
    point = select(trial.accepted, moved, state.members)
    multipliers = now.multipliers + jnp.where(estimating, 1.0, trial.length) * dual_move
    duals = near_central_path(multipliers[count:], now.slack_multipliers, trial.slacks, now.barrier)
    bound_duals = now.bound_multipliers + jnp.where(estimating, 0.0, bound_move)
    gaps = gaps_to_bounds(program._bounds, point.z)
    # Short steps mean that the quadratic model is trusted too far.
    least_regularisation = jnp.where(
        trial.tries > 3, jnp.maximum(4 * regularisation, 1e-6), now.least_regularisation / 8
    )
    # A step that was shortened only by the bounds is no sign of a stall.
    was_cut = trial.accepted & (trial.tries == 1) & (trial.length < 1)
    raised = jnp.minimum(_BARRIER_RISE * now.barrier, now.most_barrier)
    rises = was_cut & (trial.length < _SHORT_STEP) & (raised > now.barrier)
    following = now._replace(
        barrier=jnp.where(rises, raised, now.barrier),
        multipliers=joined(multipliers[:count], duals),
        bound_multipliers=near_central_path(bound_duals, now.bound_multipliers, gaps, now.barrier),
        slacks=trial.slacks,
        regularisation=jnp.where(
            estimating | (regularisation == 0), now.regularisation, regularisation
        ),
        least_regularisation=jnp.where(
            least_regularisation > _LEAST_REGULARISATION, least_regularisation, 0.0
        ),
        rejected=jnp.where(rises, jnp.inf, trial.rejected),
        stalls=jnp.maximum(now.stalls + (~trial.accepted & ~estimating) - was_cut, 0),
        was_whole=trial.accepted & (trial.length == 1) & (regularisation == 0),
        was_indefinite=~estimating
        & (regularisation > jnp.maximum(now.least_regularisation, _CURVATURE_NOISE)),
    )
    is_best = now.kkt_residual <= jnp.maximum(100 * method._tolerance, 1e-7)
    if elastic is not None:
        weight = following.barrier * barrier_terms(program)
        following = elastic.after_step(scaled_values(program, point), following, weight)
        is_best |= now.elasticity > 0
    best = select(is_best | ~_clearly_beats(state.best, point), point, state.best)
    carry = select(done, now, following)
    ended = state.advance(point, evaluations=1 + trial.tries, carry=carry, done=done, best=best)
    return ~(stays | trial.is_last), trial, ended


def in_phase(
    method: "InteriorPoint", program: Program, now: Iterate
) -> tuple["InteriorPoint", Elastic | None]:
    """The method with its phase's tolerance, and the elastic rows if there can be any."""
    if now.elasticity is None:
        return method, None
    elastic = Elastic(now.elasticities, program.scales.equalities.size)
    tolerance = elastic.tolerance(now, method._tolerance)
    return dataclasses.replace(method, tolerance=tolerance), elastic


def scaled_values(program: Program, point: Members) -> Values:
    objectives, equalities, inequalities = program.scales
    cost = point.cost / objectives[0]
    return Values(point.z, cost, point.equalities / equalities, point.inequalities / inequalities)


def barrier_terms(program: Program) -> Array:
    """How many bounded variables and inequalities share the barrier, counted as at least ten."""
    bounded = jnp.isfinite(program.lower) | jnp.isfinite(program.upper)
    return jnp.maximum(10, jnp.sum(bounded) + program.scales.inequalities.size)


def _clearly_beats(first: Members, second: Members) -> Bool[Array, ""]:
    floor = by_precision(1e-7, 1e-3)
    ours, theirs = jnp.maximum(first.violation, floor), jnp.maximum(second.violation, floor)
    return jnp.where(ours == theirs, first.cost < second.cost, ours < theirs)
