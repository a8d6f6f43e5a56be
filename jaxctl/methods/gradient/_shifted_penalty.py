"""The shifted penalty method, Algorithm 5 of the periodic-control thesis.

    minimise  J + weight / 2 * (|eq - s|^2 + |max(ineq - s, 0)|^2)

A projected method solves this for each weight and shifts `s`. It is an augmented Lagrangian whose
multipliers are `-weight * s`.

Powell, "A method for nonlinear constraints in minimization problems", 1969.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import by_precision, largest, select
from ..._support._checks import check_count
from ...model._model import Evaluation
from ...transcription._program import Memory, Point, Program
from .._members import Members
from .._method import Method
from .._settings import check_between, check_kind, check_one_objective
from .._state import State
from ._objective import unevaluated_start
from ._projected_gradient import ProjectedGradient

_FIRST_THRESHOLD = 0.1


class _Penalty(NamedTuple):
    weight: Float[Array, ""]
    shifts: Float[Array, " constraints"]
    threshold: Float[Array, ""]


class _Penalised(Program):
    """`base` with its constraints moved into the cost.

    The memory ends with the values of `base`, so reading them takes no second evaluation.
    """

    base: Program
    penalty: _Penalty
    margin: float
    lower: Point
    upper: Point
    scales: Evaluation

    def __init__(self, base: Program, penalty: _Penalty, margin: float) -> None:
        self.base, self.penalty, self.margin = base, penalty, margin
        self.lower, self.upper = base.lower, base.upper
        self.scales = Evaluation(jnp.ones(1), jnp.ones(0), jnp.ones(0))

    @property
    def metric(self) -> Point:
        return self.base.metric

    def project(self, z: Point) -> Point:
        return self.base.project(z)

    def initial_memory(self) -> Memory:
        return jnp.concatenate([self.base.initial_memory(), *self.base.scales])

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        values, remembered = self.base.evaluate_near(z, self._unpack(memory)[1])
        cost = values.objectives / self.base.scales.objectives
        cost += self.penalty.weight / 2 * jnp.sum(self.excess(values) ** 2)
        return Evaluation(cost, jnp.zeros(0), jnp.zeros(0)), jnp.concatenate([remembered, *values])

    def excess(self, values: Evaluation) -> Float[Array, " constraints"]:
        """The scaled constraints past their shifts."""
        shifted = self.base.scaled(values)[1:] - self.penalty.shifts
        equalities, inequalities = jnp.split(shifted, [values.equalities.size])
        return jnp.concatenate([equalities, jnp.maximum(inequalities + self.margin, 0)])

    def wrap(self, member: Members) -> Members:
        values = (member.objectives, member.equalities, member.inequalities)
        memory = jnp.concatenate([member.memory, *values])
        return eqx.tree_at(lambda it: it.memory, Members.unevaluated(self, member.z), memory)

    def unwrap(self, member: Members) -> Members:
        return Members.of(self.base, member.z, *self._unpack(member.memory))

    def _unpack(self, memory: Memory) -> tuple[Evaluation, Memory]:
        scales = self.base.scales
        first = self.base.initial_memory().size
        own, *values = jnp.split(memory, [first, first + 1, first + 1 + scales.equalities.size])
        return Evaluation(*values), own


class ShiftedPenalty(Method):
    """Meet general constraints by a series of problems that have only projectable ones.

    `inner` minimises `J + weight / 2 * (|eq - s|^2 + |max(ineq - s, 0)|^2)` in scaled units. Then
    the shifts `s` become minus the terms inside the norms. If they moved by less than a threshold,
    the threshold shrinks by `tightening`; if not, the weight grows and the shifts shrink by
    `growth`. The method stops when they move by at most `tolerance` (default 1e-8, or 1e-4 in 32
    bits). `max_steps` counts the inner method's steps over all rounds.

    Reading: the shifts' change stands for the violation, since it also measures complementarity.
    Inequalities are tightened by `tolerance`, so that the last point is on their feasible side.
    """

    inner: Method = eqx.field(default_factory=ProjectedGradient)
    max_steps: int = 5000
    weight: float = 10.0
    growth: float = 4.0
    tightening: float = 0.25
    tolerance: float | None = None

    is_local: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_kind("inner", self.inner, Method)
        if not self.inner.is_local:
            raise ValueError("`inner` must be a local method, such as ProjectedGradient().")
        if self.inner.stop is not None:
            raise ValueError("`inner` takes no `stop`; limit it by its `max_steps` or `tolerance`.")
        check_count("max_steps", self.max_steps)
        check_between("weight", self.weight, 0, strict=True)
        check_between("growth", self.growth, 1, strict=True)
        check_between("tightening", self.tightening, 0, 1, strict=True)
        if self.tolerance is not None:
            check_between("tolerance", self.tolerance, 0, strict=True)

    @property
    def _tolerance(self) -> float:
        return by_precision(1e-8, 1e-4) if self.tolerance is None else self.tolerance

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        check_one_objective(self, program)
        shifts = jnp.zeros(program.scales.equalities.size + program.scales.inequalities.size)
        penalty = _Penalty(jnp.asarray(self.weight, float), shifts, jnp.asarray(_FIRST_THRESHOLD))
        penalised = _Penalised(program, penalty, self._tolerance)
        here = unevaluated_start(program, start)
        inner = self.inner.init(penalised, penalised.wrap(here), key)
        return State.start(here, evaluations=inner.evaluations, carry=(penalty, inner))

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        penalty, before = state.carry
        penalised = _Penalised(program, penalty, self._tolerance)
        inner = self.inner.step(penalised, before, key)
        here = penalised.unwrap(inner.best)
        finished = inner.done | (inner.steps >= self.inner.max_steps)

        shifts = -penalised.excess(Evaluation(here.objectives, here.equalities, here.inequalities))
        change = largest(shifts - penalty.shifts)
        tightened = _Penalty(penalty.weight, shifts, penalty.threshold * self.tightening)
        heavier = _Penalty(penalty.weight * self.growth, shifts / self.growth, penalty.threshold)
        following = select(change <= penalty.threshold, tightened, heavier)
        restarted = self.inner.init(
            _Penalised(program, following, self._tolerance), inner.best, jax.random.fold_in(key, 1)
        )

        converged = inner.done & (change <= self._tolerance)
        # Past this weight the cost is lost in rounding, and the constraints are not being met.
        has_failed = ~jnp.isfinite(here.cost) | (penalty.weight > by_precision(1e14, 1e7))
        spent = inner.evaluations - before.evaluations + finished * restarted.evaluations
        best = state.best.or_better(here)
        return state.advance(
            here,
            evaluations=spent,
            carry=select(finished, (following, restarted), (penalty, inner)),
            done=finished & (converged | has_failed),
            best=select(converged & ~(best.feasible & (best.cost < here.cost)), here, best),
        )
