"""The default local method: Newton steps on the KKT conditions, from inside the bounds."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._support._arrays import (
    Scalar,
    Vector,
    by_precision,
    joined,
    known,
    largest,
    namespace,
    select,
)
from ..._support._checks import check_count
from ...compiling._loops import repeat
from ...compiling._stage import LOOP, ONCE, algebra, kernel
from ...nlp._derivatives import Linearisation
from ...nlp._line_search import Line, Trial
from ...nlp._newton_system import Iterate, NewtonSystem, Values, gaps_to_bounds
from ...nlp._restoration import Elastic, Phase, has_levelled, is_restored
from ...transcription._program import Memory, Point, Program
from .._members import Members
from .._method import Method
from .._state import State

_FILTER_SIZE = 16
_MOST_STALLS = 6
_LEAST_REGULARISATION = 1e-12
# A scaled curvature this far below zero is more than the Hessian's error.
_FLAT = 1e-8
# With more bounds than this, each one's barrier is small from the start, and must not fall faster.
_FEW_TERMS = 500
# How far inside its bounds a warm start is moved, so that it can leave one that no longer binds.
_WARM_PUSH = 1e-4
# A barrier this near the last one is not worth a step of its own.
_NEAR_LEAST = 100
# If the bounds cut a step to this share, the start was not warm: its barrier rises by this factor.
_CRAMPED, _RAISING = 0.2, 10
# The error that the Jacobian may have, as a share of the KKT residual.
_JACOBIAN_ERROR = 1e-3
# Scaled variables this large mean that the cost has no floor.
DIVERGED = 1e12


class WarmStart(NamedTuple):
    """The multipliers of a nearby optimum, which count only if it `is_warm`."""

    multipliers: Vector
    bound_multipliers: Array
    is_warm: Bool[Array, ""]


class InteriorPoint(Method):
    """A primal-dual interior-point method with exact second derivatives.

    It handles bounds, equalities and inequalities, and stops when the scaled KKT residual is
    below `tolerance`. Control problems reach it by collocation or shooting, so an iteration costs
    time linear in the number of intervals.

    Each step solves one positive definite system: the constraints enter it with a large but
    finite weight, which also copes with dependent or inconsistent ones, and the Hessian is
    regularised until the factorisation succeeds. A step is accepted by a filter on infeasibility
    and cost, or else by the augmented Lagrangian that the step is sure to reduce. If the dynamics
    have kinks, an exact penalty takes the filter's place. In a solve, a run that stops nearing
    feasibility gives way to a restoration phase, which minimises the violation.

    `barrier` is the share of the cost's scale that the bounds may distort it by at first. A
    larger one smooths away shallow local optima; a smaller one stays nearer the start.
    """

    max_steps: int = 300
    tolerance: Any = None
    barrier: Any = 1e-2
    # How far the first barrier may rise, should the start prove to be far from an optimum.
    _most_barrier: Any = eqx.field(default=0.0, kw_only=True, repr=False)

    is_local: ClassVar[bool] = True
    _is_newton: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        for name, value in (("tolerance", self.tolerance), ("barrier", self.barrier)):
            if isinstance(value, int | float) and not value > 0:
                raise ValueError(f"`{name}` must be positive, not {value}.")

    @property
    def _tolerance(self) -> Any:
        return by_precision(1e-9, 1e-5) if self.tolerance is None else self.tolerance

    def _least_barrier(self, program: Program) -> Scalar:
        return self._tolerance / _barrier_terms(program)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        return _first_state(self, program, self._inside(program, start, self.barrier), None, None)

    def _inside(self, program: Program, start: Members | None, barrier: Any) -> Members:
        xp = namespace(barrier, start, program.lower, program.upper)
        lower, upper = xp.asarray(program.lower), xp.asarray(program.upper)
        inset = _push(xp.asarray(barrier)) * xp.minimum(upper - lower, 1.0)
        z = xp.clip(0.5 if start is None else xp.asarray(start.z), lower + inset, upper - inset)
        return _evaluate(program, z, program.initial_memory() if start is None else start.memory)

    def _resumed(
        self,
        program: Program,
        start: Members,
        earlier: WarmStart | None,
        phase: Phase | None = None,
    ) -> State:
        """`init`, or if `earlier.is_warm` a start from the multipliers of a nearby optimum."""
        is_warm = earlier is not None and earlier.is_warm
        push = namespace(is_warm, self.barrier).where(is_warm, _WARM_PUSH, self.barrier)
        return _first_state(self, program, self._inside(program, start, push), earlier, phase)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        # Only two of these four stages contain the model.
        newton, trial = _newton_step(self, program, state, _differentiate(self, program, state))
        memory = state.members.memory

        def attempt(search: tuple[Array, Trial, State]) -> tuple[Array, Trial, State]:
            moved = _evaluate(program, search[1].z, memory)
            return _conclude(self, program, state, newton, search[1], moved)

        return repeat(lambda search: search[0], attempt, (known(True), trial, state))[2]

    def _review(
        self,
        program: Program,
        now: Iterate,
        gradient: Vector,
        residuals: Vector,
        gaps: Array,
        estimating: Array,
        noise: Scalar,
    ) -> tuple[Iterate, Bool[Array, ""]]:
        """Measure the KKT residual, decide whether to stop, and lower the barrier if due."""
        duals = now.slack_multipliers
        bounded = jnp.isfinite(gaps)
        products = jnp.append(
            jnp.where(bounded, now.bound_multipliers * gaps, now.barrier), duals * now.slacks
        )
        size = jnp.maximum(1.0, largest(now.multipliers) / 100)
        stationarity = (
            largest(gradient - now.bound_multipliers[0] + now.bound_multipliers[1]) / size
        )
        # On a switching surface, rounding picks the side, and the multipliers change with it.
        stationarity = jnp.minimum(stationarity, now.stationarity_at_rest / size)
        error = jnp.maximum(stationarity, largest(residuals))
        kkt_residual = jnp.maximum(error, largest(products))
        error = jnp.maximum(error, largest(products - now.barrier))

        least = self._least_barrier(program)
        # Rounding and integration noise put a floor under the error; give up near it.
        quiet = (error > 0.9 * now.least_error) & (error < noise)
        stalls = jnp.where(error < 0.5 * now.least_error, 0, now.stalls + quiet)
        centred = (error <= jnp.maximum(10 * now.barrier, self._tolerance)) | (quiet & (stalls > 1))
        crowd = jnp.maximum(1.0, _barrier_terms(program) / _FEW_TERMS)
        lowered = jnp.maximum(least, now.barrier * jnp.minimum(0.2, (crowd * now.barrier) ** 0.3))
        lowered = jnp.where(lowered < _NEAR_LEAST * least, least, lowered)
        lowering = (centred | has_levelled(now)) & ~estimating & (now.barrier > least)
        finished = ((kkt_residual <= self._tolerance) | has_levelled(now)) & (now.barrier <= least)
        now = now._replace(
            barrier=jnp.where(lowering, lowered, now.barrier),
            most_barrier=jnp.where(lowering, 0.0, now.most_barrier),
            rejected=jnp.where(lowering, jnp.inf, now.rejected),
            kkt_residual=kkt_residual,
            least_error=jnp.where(lowering, jnp.inf, jnp.minimum(error, now.least_error)),
            stalls=jnp.where(lowering, 0, stalls),
        )
        return now, finished | (now.stalls >= _MOST_STALLS)


class _Newton(NamedTuple):
    """One step's direction, and the iterate as it was reviewed before it."""

    now: Iterate
    line: Line
    dual_move: Vector
    bound_move: Array
    regularisation: Scalar
    done: Bool[Array, ""]


@kernel(LOOP, to_host=False)
def _evaluate(program: Program, z: Point, memory: Memory) -> Members:
    return Members.evaluate(program, z, memory)


@kernel(LOOP, to_host=False)
def _differentiate(method: InteriorPoint, program: Program, state: State) -> Linearisation:
    """Convergence is declared at the last barrier alone, so till then the Jacobian may be rough."""
    point, now = state.members, state.carry
    least = _in_phase(method, program, now)[0]._least_barrier(program)
    error = jnp.where(now.barrier > least, _JACOBIAN_ERROR * now.kkt_residual, 0.0)
    memory = program._loosened(point.memory, error, needs_hessian=state.steps > 0)
    return program.derivatives(point.z, memory, jnp.append(now.cost_weight, now.multipliers))


def _in_phase(
    method: InteriorPoint, program: Program, now: Iterate
) -> tuple[InteriorPoint, Elastic | None]:
    """The method with its phase's tolerance, and the elastic rows if there can be any."""
    if now.elasticity is None:
        return method, None
    elastic = Elastic(now.elasticities, program.scales.equalities.size)
    tolerance = elastic.tolerance(now, method._tolerance)
    return dataclasses.replace(method, tolerance=tolerance), elastic


def _push(barrier: Any) -> Any:
    """How far inside its bounds a start is moved."""
    return namespace(barrier).clip(barrier, by_precision(1e-7, 1e-4), 1e-2)


@algebra(ONCE, to_host=False)
def _first_state(
    method: InteriorPoint,
    program: Program,
    point: Members,
    earlier: WarmStart | None,
    phase: Phase | None,
) -> State:
    if earlier is not None:
        barrier = jnp.where(earlier.is_warm, method._tolerance, method.barrier)
        method = dataclasses.replace(method, barrier=barrier)
    *_, equalities, inequalities = values = scaled_values(program, point)
    barrier, own = jnp.asarray(method.barrier, float), {"cost_weight": jnp.ones(())}
    if phase is not None:
        barrier, own = phase.opened(values, barrier, program._elasticities)
    barrier /= _barrier_terms(program)
    slacks = jnp.maximum(jnp.abs(inequalities), _push(method.barrier))
    zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf, float)
    iterate = Iterate(
        multipliers=joined(jnp.zeros_like(equalities), barrier / slacks),
        bound_multipliers=barrier / gaps_to_bounds(program._bounds, point.z),
        slacks=slacks,
        barrier=barrier,
        most_barrier=jnp.asarray(method._most_barrier / _barrier_terms(program), float),
        regularisation=zero,
        least_regularisation=zero,
        rejected=jnp.full((_FILTER_SIZE, 2), jnp.inf, float),
        kkt_residual=infinity,
        stationarity_at_rest=infinity,
        least_error=infinity,
        stalls=jnp.zeros((), int),
        was_whole=jnp.zeros((), bool),
        overstatement=jnp.ones(()),
        was_indefinite=jnp.zeros((), bool),
        **own,
    )
    if (elastic := _in_phase(method, program, iterate)[1]) is not None:
        iterate = elastic.balanced(values, iterate)
    if earlier is not None:
        gaps, slacks = gaps_to_bounds(program._bounds, point.z), jnp.maximum(slacks, _WARM_PUSH)
        of_equalities, of_slacks = jnp.split(earlier.multipliers, [equalities.size])
        of_bounds = jnp.maximum(earlier.bound_multipliers, barrier / gaps)
        warm = iterate._replace(
            multipliers=joined(of_equalities, jnp.maximum(of_slacks, barrier / slacks)),
            bound_multipliers=jnp.where(gaps < jnp.inf, of_bounds, 0.0),
            slacks=slacks,
        )
        iterate = select(earlier.is_warm, warm, iterate)
    return State.start(point, evaluations=1, carry=iterate)


@algebra(LOOP, to_host=False)
def _newton_step(
    method: InteriorPoint, program: Program, state: State, linearisation: Linearisation
) -> tuple[_Newton, Trial]:
    point, now, noise = state.members, state.carry, 1e3 * method._tolerance
    values, (method, elastic) = scaled_values(program, point), _in_phase(method, program, now)
    *_, equalities, inequalities = values if elastic is None else elastic.stretched(values, now)
    elasticities = jnp.zeros_like(now.multipliers) if elastic is None else elastic.rows
    count, gaps = equalities.size, gaps_to_bounds(program._bounds, point.z)
    residuals = joined(equalities, inequalities + now.slacks)
    weights = jnp.append(now.cost_weight, now.multipliers)
    # The first step only estimates the multipliers, by least squares.
    estimating = state.steps == 0
    derivatives = linearisation.condensed(jnp.where(estimating, 0.0, jnp.append(0.0, residuals)))
    gradient = derivatives.vjp(weights)
    now, done = method._review(program, now, gradient, residuals, gaps, estimating, noise)
    done |= ~jnp.isfinite(point.violation) | (largest(point.z) > DIVERGED)

    duals = now.slack_multipliers
    # As they stand, stiff defects would outweigh every other row, and cut each step short.
    overstatements = jnp.asarray(linearisation.overstatements(), float)
    now, row_weights = now._replace(overstatement=largest(overstatements)), 1 / overstatements
    # Far from feasibility, more dual regularisation keeps the multipliers from exploding.
    dual_regularisation = 1e-3 * jnp.minimum(largest(row_weights * residuals), 1.0) ** 2
    retry = jnp.where(
        now.regularisation > 0, jnp.maximum(now.regularisation / 4, _LEAST_REGULARISATION), 1e-4
    )
    system = NewtonSystem.at(derivatives, gaps, now, dual_regularisation, elasticities)
    # Regularisation holds back a variable that is near its bound, and barely one that has none.
    nearest = jnp.min(gaps, axis=0)
    shares = jnp.where(nearest == jnp.inf, 1e-2, 1 / jnp.minimum(nearest, 1.0))
    first, shares = (
        jnp.where(estimating, 1.0, each) for each in (now.least_regularisation, shares)
    )
    system = system.factored(first, retry, shares, skip=done)
    targets = jnp.where(
        estimating, 0.0, joined(0.0, equalities, inequalities + now.barrier / duals)
    )
    pull = now.barrier / gaps
    # On a kink the multipliers never settle, so regularised equalities would never be met.
    is_exact = jnp.pad((now.stalls > 0) & (elasticities[:count] == 0), (1, duals.size))
    is_exact &= system.dual_regularisation > dual_regularisation
    move, change, dual_move = system.toward(
        pull[0] - pull[1] - gradient, targets, is_exact, weights
    )
    dual_move = dual_move[1:]
    slack_move = now.barrier / duals - now.slacks * (1 + dual_move[count:] / duals)
    bound_move = pull - now.bound_multipliers * (1 + jnp.stack([move, -move]) / gaps)
    done |= ~jnp.all(jnp.isfinite(move))
    bound_duals = now.bound_multipliers + bound_move
    left = gradient + derivatives.vjp(joined(0.0, dual_move)) - bound_duals[0] + bound_duals[1]
    is_at_rest = (largest(move) < by_precision(1e-6, 1e-4)) & ~estimating
    now = now._replace(stationarity_at_rest=jnp.where(is_at_rest, largest(left), jnp.inf))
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
    return _Newton(now, line, dual_move, bound_move, system.primal_regularisation, done), trial


@algebra(LOOP, to_host=False)
def _conclude(
    method: InteriorPoint,
    program: Program,
    state: State,
    newton: _Newton,
    trial: Trial,
    moved: Members,
) -> tuple[Bool[Array, ""], Trial, State]:
    """Whether the line search goes on, its next trial, and the state if it ends here."""
    now, line, dual_move, bound_move, regularisation, done = newton
    estimating, count = state.steps == 0, now.multipliers.size - now.slacks.size
    stays = done | estimating
    before, after = (scaled_values(program, each) for each in (state.members, moved))
    kinds = program._has_kinked_constraints, program._has_defects
    (method, elastic), searched = _in_phase(method, program, now), now
    if elastic is not None:
        (before, searched), after = elastic.as_cost(before, now), elastic.as_cost(after, now)[0]
    judged = line.judged(program._bounds, before, searched, trial, after, *kinds)
    trial = select(stays, trial, judged)
    point = select(trial.accepted, moved, state.members)
    multipliers = now.multipliers + jnp.where(estimating, 1.0, trial.length) * dual_move
    duals = _centred(multipliers[count:], now.slack_multipliers, trial.slacks, now.barrier)
    bound_duals = now.bound_multipliers + jnp.where(estimating, 0.0, bound_move)
    gaps = gaps_to_bounds(program._bounds, point.z)
    # Short steps mean that the quadratic model is trusted too far.
    least_regularisation = jnp.where(
        trial.tries > 3, jnp.maximum(4 * regularisation, 1e-6), now.least_regularisation / 8
    )
    # A step that only the bounds cut short is no sign of a stall.
    was_cut = trial.accepted & (trial.tries == 1) & (trial.length < 1)
    raised = jnp.minimum(_RAISING * now.barrier, now.most_barrier)
    rises = was_cut & (trial.length < _CRAMPED) & (raised > now.barrier)
    following = now._replace(
        barrier=jnp.where(rises, raised, now.barrier),
        multipliers=joined(multipliers[:count], duals),
        bound_multipliers=_centred(bound_duals, now.bound_multipliers, gaps, now.barrier),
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
        & (regularisation > jnp.maximum(now.least_regularisation, _FLAT)),
    )
    is_best = now.kkt_residual <= jnp.maximum(100 * method._tolerance, 1e-7)
    if elastic is not None:
        weight = following.barrier * _barrier_terms(program)
        following = elastic.after_step(scaled_values(program, point), following, weight)
        is_best |= now.elasticity > 0
    best = select(is_best | ~_clearly_beats(state.best, point), point, state.best)
    carry = select(done, now, following)
    ended = state.advance(point, evaluations=1 + trial.tries, carry=carry, done=done, best=best)
    return ~(stays | trial.is_last), trial, ended


def scaled_values(program: Program, point: Members) -> Values:
    objectives, equalities, inequalities = program.scales
    cost = point.cost / objectives[0]
    return Values(point.z, cost, point.equalities / equalities, point.inequalities / inequalities)


def _barrier_terms(program: Program) -> Array:
    bounded = jnp.isfinite(program.lower) | jnp.isfinite(program.upper)
    return jnp.maximum(10, jnp.sum(bounded) + program.scales.inequalities.size)


def _centred(proposed: Array, old: Array, gaps: Array, barrier: Scalar) -> Array:
    """Keep multipliers positive, and within a wide band round the central path."""
    central = barrier / gaps
    return jnp.clip(jnp.maximum(proposed, 1e-2 * old), 1e-6 * central, 1e10 * central)


def _clearly_beats(first: Members, second: Members) -> Bool[Array, ""]:
    floor = by_precision(1e-7, 1e-3)
    ours, theirs = jnp.maximum(first.violation, floor), jnp.maximum(second.violation, floor)
    return jnp.where(ours == theirs, first.cost < second.cost, ours < theirs)
