"""The index method for one or two criteria.

    minimise  f(y(t)) over t in [0, 1]    subject to  g_j(y(t)) <= 0,  j = 1, ..., m

`y` is a space-filling curve. A trial's *index* is the first `j` that it violates, or `m + 1`. The
form for two criteria follows Markina's paper on approximating the Pareto set.

Strongin and Sergeyev, "Global Optimization with Non-Convex Constraints", 2000.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._arrays import by_precision
from ..._support._checks import check_count
from ...transcription._program import Point, Program
from .._members import Members
from .._method import Method
from .._settings import check_between
from .._state import State
from ._curve import curve_bits, curve_point
from ._trial_log import Proposal, TrialLog


class IndexSearch(Method):
    """A deterministic global search for costly Lipschitz problems of a few variables.

    A Hilbert curve maps [0, 1] onto the box. A trial evaluates the constraints in order, stops at
    the first violated one, and evaluates the criteria only if all hold. The next trial splits the
    interval of highest score, by Strongin's formulas. With `D = length ** (1 / N)`, `m` the
    `reliability` times the steepest slope seen, and `z*` the value to beat:

        ends of equal index:  D + (zr - zl)**2 / (m**2 D) - 2 (zr + zl - 2 z*) / m
        otherwise:            2 D - 4 (z - z*) / m, from the end of higher index

    `z*` is the least value seen at the highest index, and `-reserve` at lower ones. The search
    stops after `max_steps` trials, or when the chosen interval's `D` is under `tolerance`
    (default 1e-3, or 1e-2 in 32 bits). It uses no guess and no random numbers.

    With two criteria it solves `min f2 subject to f1 <= min f1 + i * level_step` for every `i` at
    once. With no `level_step` every value of f1 is a level, which fills in the whole front.

    Reading: for one level, a feasible interval is scored on f1 against the level and on f2 against
    the least f2 within it, and the lesser score counts. The interval takes its best level, and the
    criterion that gave the score places the trial. The lowest level is scored on f1 alone. The
    curve is denser near the faces of the box, where optima often lie.

    `state.members` holds every trial in order. An infeasible trial has infinite objectives, and
    its `violation` is the number of constraints it did not reach plus `g / (1 + g)`, with `g` the
    value of the one it failed.
    """

    max_steps: int = 500
    level_step: float | None = None
    reliability: float = 3.0
    tolerance: float | None = None
    reserve: float = 0.0

    uses_gradients: ClassVar[bool] = False
    _keeps_order: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if self.level_step is not None:
            check_between("level_step", self.level_step, 0, strict=True)
        check_between("reliability", self.reliability, 1, strict=True)
        if self.tolerance is not None:
            check_between("tolerance", self.tolerance, 0, 0.1, strict=True)
        check_between("reserve", self.reserve, 0)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        if program.scales.equalities.size:
            raise ValueError(
                "`method`: IndexSearch cannot meet exact equalities. Give the problem an "
                "`eq_tolerance`, or state them as inequalities."
            )
        constraints, criteria = len(program.ordered_constraints()), program.scales.objectives.size
        log = empty_log(self, program.size, constraints, criteria)
        members = Members.unevaluated(program, jnp.full((self.max_steps, program.size), 0.5))
        return State.start(members, evaluations=0, carry=(log, next_trial(self, log)[0]))

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        log, proposal = state.carry
        z = program.project(curve_point(proposal.position, program.size))
        index, values = _evaluate_in_order(program, z)
        log = log.record(proposal, index, values)
        trial = _as_member(program, z, log.top - index, values)
        members = jax.tree.map(lambda all, one: all.at[state.steps].set(one), state.members, trial)
        proposal, done = next_trial(self, log)
        best = state.best.or_better(trial)
        return state.advance(members, evaluations=1, carry=(log, proposal), done=done, best=best)


def empty_log(search: IndexSearch, dimension: int, constraints: int, criteria: int) -> TrialLog:
    """An empty record of trials. Refuses a problem that the search cannot resolve."""
    if criteria > 2:
        raise ValueError(f"`method`: IndexSearch takes one or two criteria, not {criteria}.")
    finest = 2.0 ** -curve_bits(dimension)
    if _tolerance(search) < finest:
        raise ValueError(
            f"`tolerance`: in {dimension} variables the curve resolves only {finest:.2g} of each "
            f"range, not {_tolerance(search):g}. Use fewer variables, a larger tolerance or an "
            "evolutionary method."
        )
    return TrialLog.empty(search.max_steps, dimension, constraints, criteria)


def next_trial(search: IndexSearch, log: TrialLog) -> tuple[Proposal, Array]:
    """Where to try next, and whether that would split an interval under the tolerance."""
    proposal = log.propose(search.reliability, search.reserve, search.level_step)
    return proposal, proposal.diameter <= _tolerance(search)


def _tolerance(search: IndexSearch) -> float:
    return by_precision(1e-3, 1e-2) if search.tolerance is None else search.tolerance


def _evaluate_in_order(
    program: Program, z: Point
) -> tuple[Int[Array, ""], Float[Array, " criteria"]]:
    """The index and values at `z`. Nothing after the first violated constraint runs."""
    blocks, criteria = program.ordered_constraints(), program.scales.objectives.size

    def from_block(number: int) -> tuple[Array, Array]:
        index = jnp.asarray(number + 1, int)
        if number == len(blocks):
            return index, program.objectives(z)
        rows = blocks[number](z)
        # XLA's maximum of a long vector skips NaN.
        worst = jnp.max(jnp.where(jnp.isnan(rows), jnp.inf, rows), initial=-jnp.inf)
        failed = index, jnp.full(criteria, worst, float)
        return jax.lax.cond(worst <= 0, lambda: from_block(number + 1), lambda: failed)

    return from_block(0)


def _as_member(
    program: Program, z: Point, unmet: Int[Array, ""], values: Float[Array, " criteria"]
) -> Members:
    finite = jnp.all(jnp.isfinite(values))
    violation = jnp.where(unmet == 0, 0, unmet - 1 + values[0] / (1 + values[0]))
    blank = Members.unevaluated(program, z)
    return eqx.tree_at(
        lambda member: (member.objectives, member.inequalities, member.violation),
        blank,
        (
            jnp.where(finite & (unmet == 0), values, jnp.inf),
            # The blocks need not match the Program's rows, so only feasibility is recorded.
            jnp.where(unmet == 0, 0, blank.inequalities),
            jnp.where(finite, violation, jnp.inf),
        ),
    )
