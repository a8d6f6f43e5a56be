"""The default local method: Newton steps on the KKT conditions, from inside the bounds.

    minimise    f(z) - mu sum log(s) - mu sum log(z - lower) - mu sum log(upper - z)
    subject to  c_E(z) = 0,  c_I(z) + s = 0

The barrier `mu` falls towards zero. `_first_iterate.py` starts a run and `_newton_step.py` takes a
step, with the barrier update, linear algebra, line search and restoration of `jaxctl.nlp`.

Waechter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", 2006.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._support._arrays import Scalar, Vector, by_precision, known, namespace
from ..._support._checks import check_count
from ...compiling._loops import repeat
from ...compiling._stage import LOOP, kernel
from ...nlp._derivatives import Linearisation
from ...nlp._line_search import Trial
from ...nlp._restoration import Phase
from ...transcription._program import Memory, Point, Program
from .._members import Members
from .._method import Method
from .._state import State
from ._first_iterate import WARM_INSET, bound_inset, first_state
from ._newton_step import barrier_terms, in_phase, judge_trial, newton_step

# The error that the Jacobian may have, as a share of the KKT residual.
_JACOBIAN_ERROR = 1e-3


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
        return self._tolerance / barrier_terms(program)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        return first_state(self, program, self._inside(program, start, self.barrier), None, None)

    def _inside(self, program: Program, start: Members | None, barrier: Any) -> Members:
        xp = namespace(barrier, start, program.lower, program.upper)
        lower, upper = xp.asarray(program.lower), xp.asarray(program.upper)
        inset = bound_inset(xp.asarray(barrier)) * xp.minimum(upper - lower, 1.0)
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
        distance = namespace(is_warm, self.barrier).where(is_warm, WARM_INSET, self.barrier)
        return first_state(self, program, self._inside(program, start, distance), earlier, phase)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        # Of the four compiled stages, only `_differentiate` and `_evaluate` contain the model.
        newton, trial = newton_step(self, program, state, _differentiate(self, program, state))
        memory = state.members.memory

        def attempt(search: tuple[Array, Trial, State]) -> tuple[Array, Trial, State]:
            moved = _evaluate(program, search[1].z, memory)
            return judge_trial(self, program, state, newton, search[1], moved)

        return repeat(lambda search: search[0], attempt, (known(True), trial, state))[2]


@kernel(LOOP, to_host=False)
def _evaluate(program: Program, z: Point, memory: Memory) -> Members:
    return Members.evaluate(program, z, memory)


@kernel(LOOP, to_host=False)
def _differentiate(method: InteriorPoint, program: Program, state: State) -> Linearisation:
    """Only the final barrier can end the run, so until then the Jacobian may be inexact."""
    point, now = state.members, state.carry
    least = in_phase(method, program, now)[0]._least_barrier(program)
    error = jnp.where(now.barrier > least, _JACOBIAN_ERROR * now.kkt_residual, 0.0)
    memory = program._loosened(point.memory, error, needs_hessian=state.steps > 0)
    return program.derivatives(point.z, memory, jnp.append(now.cost_weight, now.multipliers))
