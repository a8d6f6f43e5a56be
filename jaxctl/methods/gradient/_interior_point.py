"""The default local method: Newton steps on the KKT conditions, from inside the bounds."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._arrays import by_precision, largest, select
from ..._checks import check_count
from ...transcription._program import Program
from .._members import Members
from .._method import Method, State, starting_point
from ._filter_search import LineSearch
from ._newton_system import Iterate, NewtonSystem, Scalar, Vector, gaps_to_bounds, scaled_outputs

_FILTER_SIZE = 16
_MOST_STALLS = 6
# Scaled variables this large mean that the cost has no floor.
DIVERGED = 1e12


class InteriorPoint(Method):
    """A primal-dual interior-point method with exact second derivatives.

    It handles bounds, equalities and inequalities, and stops when the scaled KKT residual is
    below `tolerance`. Control problems reach it by multiple shooting, so an iteration costs time
    linear in the number of intervals.

    Each step solves one positive definite system: the constraints enter it with a large but
    finite weight, which also copes with dependent or inconsistent ones, and the Hessian is
    damped until the factorisation succeeds. A step is accepted by a filter on infeasibility and
    cost, or else by the augmented Lagrangian that the step is sure to reduce.

    `barrier` is the share of the cost's scale that the bounds may distort it by at first. A
    larger one smooths away shallow local optima; a smaller one stays nearer the start.
    """

    max_steps: int = 300
    tolerance: Any = None
    barrier: Any = 1e-2

    is_local: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        for name, value in (("tolerance", self.tolerance), ("barrier", self.barrier)):
            if isinstance(value, int | float) and not value > 0:
                raise ValueError(f"`{name}` must be positive, not {value}.")

    @property
    def _tolerance(self) -> Any:
        return by_precision(1e-9, 1e-5) if self.tolerance is None else self.tolerance

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        start = starting_point(program, start)
        push = jnp.clip(self.barrier, by_precision(1e-7, 1e-4), 1e-2)
        inset = push * jnp.minimum(program.upper - program.lower, 1.0)
        z = jnp.clip(start.z, program.lower + inset, program.upper - inset)
        point = Members.evaluate(program, z, start.memory)
        _, equalities, inequalities = scaled_outputs(program, point)
        barrier = jnp.asarray(self.barrier / _barrier_terms(program), float)
        slacks = jnp.maximum(jnp.abs(inequalities), push)
        zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf, float)
        iterate = Iterate(
            multipliers=jnp.concatenate([jnp.zeros_like(equalities), barrier / slacks]),
            bound_multipliers=barrier / gaps_to_bounds(program, z),
            slacks=slacks,
            barrier=barrier,
            damping=zero,
            least_damping=zero,
            rejected=jnp.full((_FILTER_SIZE, 2), jnp.inf, float),
            kkt_residual=infinity,
            least_error=infinity,
            stalls=jnp.zeros((), int),
        )
        return State.start(point, evaluations=1, carry=iterate)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        point, now = state.members, state.carry
        _, equalities, inequalities = scaled_outputs(program, point)
        count, gaps = equalities.size, gaps_to_bounds(program, point.z)
        weights = jnp.append(1.0, now.multipliers)
        derivatives = program.derivatives(point.z, point.memory, weights)
        gradient = derivatives.pull(weights)
        residuals = jnp.concatenate([equalities, inequalities + now.slacks])
        # The first step only estimates the multipliers, by least squares.
        estimating = state.steps == 0
        now, done = self._review(program, now, gradient, residuals, gaps, estimating)
        done |= ~jnp.isfinite(point.violation) | (largest(point.z) > DIVERGED)

        duals = now.slack_multipliers
        # Far from feasibility, softer constraints keep the multipliers from exploding.
        softness = 1e-3 * jnp.minimum(largest(residuals), 1.0) ** 2
        retry = jnp.where(now.damping > 0, jnp.maximum(now.damping / 4, 1e-12), 1e-4)
        system = NewtonSystem.at(program, derivatives, point.z, now, softness)
        # Damping holds back a variable that is near its bound, and barely one that has none.
        nearest = jnp.min(gaps, axis=0)
        drag = jnp.where(jnp.isinf(nearest), 1e-2, 1 / jnp.minimum(nearest, 1.0))
        first, drag = (jnp.where(estimating, 1.0, each) for each in (now.least_damping, drag))
        system = system.factored(first, retry, drag, skip=done)
        targets = jnp.append(equalities, inequalities + now.barrier / duals)
        targets = jnp.append(0.0, jnp.where(estimating, 0.0, targets))
        pull, damping = now.barrier / gaps, system.damping
        move = system.solve(
            pull[0] - pull[1] - gradient - derivatives.pull(system.penalties * targets)
        )
        change = derivatives.push(move)
        dual_move = (system.penalties * (change + targets))[1:]
        slack_move = now.barrier / duals - now.slacks * (1 + dual_move[count:] / duals)
        closing = jnp.stack([move, -move])
        bound_move = pull - now.bound_multipliers * (1 + closing / gaps)
        done |= ~jnp.all(jnp.isfinite(move))

        search = LineSearch(program, point, now, move, slack_move, change, system.softness)
        trial = search.run(skip=done | estimating)
        length = jnp.where(estimating, 1.0, trial.length)
        multipliers = now.multipliers + length * dual_move
        duals = _centred(multipliers[count:], duals, trial.slacks, now.barrier)
        bound_duals = now.bound_multipliers + jnp.where(estimating, 0.0, bound_move)
        bound_duals = _centred(
            bound_duals, now.bound_multipliers, gaps_to_bounds(program, trial.point.z), now.barrier
        )
        # Short steps mean that the quadratic model is trusted too far.
        hesitant = trial.tries > 3
        least_damping = jnp.where(hesitant, jnp.maximum(4 * damping, 1e-6), now.least_damping / 8)
        following = now._replace(
            multipliers=jnp.append(multipliers[:count], duals),
            bound_multipliers=bound_duals,
            slacks=trial.slacks,
            damping=jnp.where(estimating | (damping == 0), now.damping, damping),
            least_damping=jnp.where(least_damping > 1e-12, least_damping, 0.0),
            rejected=trial.rejected,
            stalls=now.stalls + (~trial.accepted & ~estimating),
        )
        converged = now.kkt_residual <= jnp.maximum(100 * self._tolerance, 1e-7)
        best = select(converged | ~_clearly_beats(state.best, trial.point), trial.point, state.best)
        carry = select(done, now, following)
        return state.advance(
            trial.point, evaluations=1 + trial.tries, carry=carry, done=done, best=best
        )

    def _review(
        self,
        program: Program,
        now: Iterate,
        gradient: Vector,
        residuals: Vector,
        gaps: Array,
        estimating: Array,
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
        error = jnp.maximum(stationarity, largest(residuals))
        kkt_residual = jnp.maximum(error, largest(products))
        error = jnp.maximum(error, largest(products - now.barrier))

        least = self._tolerance / _barrier_terms(program)
        # Rounding and integration noise put a floor under the error; give up near it.
        quiet = (error > 0.9 * now.least_error) & (error < 1e3 * self._tolerance)
        stalls = jnp.where(error < 0.5 * now.least_error, 0, now.stalls + quiet)
        centred = (error <= jnp.maximum(10 * now.barrier, self._tolerance)) | (quiet & (stalls > 1))
        lowered = jnp.maximum(least, jnp.minimum(0.2 * now.barrier, now.barrier**1.3))
        lowering = centred & ~estimating & (now.barrier > least)
        finished = (kkt_residual <= self._tolerance) & (now.barrier <= least)
        now = now._replace(
            barrier=jnp.where(lowering, lowered, now.barrier),
            rejected=jnp.where(lowering, jnp.inf, now.rejected),
            kkt_residual=kkt_residual,
            least_error=jnp.where(lowering, jnp.inf, jnp.minimum(error, now.least_error)),
            stalls=jnp.where(lowering, 0, stalls),
        )
        return now, finished | (now.stalls >= _MOST_STALLS)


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
