"""What static and dynamic solves share when the interior-point method refines candidates."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import by_precision, largest
from .._devices import core_count
from ..methods._driver import run
from ..methods._hybrid import Ranks
from ..methods._members import Members
from ..methods._method import State
from ..methods._stopping import Seconds, StoppingRule, Verdict
from ..methods.gradient._interior_point import DIVERGED, InteriorPoint, Iterate
from ..results._history import History
from ..transcription._program import Evaluation, Memory, Point, Program

T = TypeVar("T")
Scalar = Float[Array, ""]


class Effort(NamedTuple):
    """Settings that change between passes without recompiling."""

    barrier: Scalar
    tolerance: Scalar
    max_steps: Int[Array, ""]
    max_work: Scalar  # in integration steps
    floor: Scalar  # no variable's scale falls below this share of its typical one

    @classmethod
    def of(cls, method: InteriorPoint, screening: Any, warm: Any) -> "Effort":
        """Screening only has to rank candidates; a warm start must not be pushed far."""
        final = by_precision(1e-9, 1e-5) if method.tolerance is None else method.tolerance
        return cls(
            barrier=jnp.where(
                warm, jnp.minimum(method.barrier, by_precision(1e-5, 1e-4)), method.barrier
            ).astype(float),
            tolerance=jnp.where(
                screening, jnp.maximum(final, by_precision(1e-6, 1e-4)), final
            ).astype(float),
            max_steps=jnp.where(screening, min(method.max_steps, 100), method.max_steps).astype(
                int
            ),
            max_work=jnp.full((), jnp.inf, float),
            floor=jnp.where(warm, by_precision(1e-6, 1e-3), 0.1).astype(float),
        )


class _Spent(StoppingRule):
    effort: Effort

    def __call__(self, state: State, history: History, seconds: Seconds) -> Verdict:
        work = jnp.sum(state.members.memory[-1:])  # a static Program has no memory
        return (state.steps >= self.effort.max_steps) | (work > self.effort.max_work)


class Optimum(NamedTuple):
    """Where one run of the method ended. `violation` is the largest scaled one."""

    z: Point
    memory: Memory
    cost: Scalar
    violation: Scalar
    iterate: Iterate
    evaluations: Int[Array, ""]
    history: History

    @property
    def is_feasible(self) -> Bool[Array, ""]:
        return self.violation <= by_precision(1e-6, 1e-3)

    @property
    def diverged(self) -> Bool[Array, ""]:
        return largest(self.z) > DIVERGED

    def rank(self) -> Ranks:
        violation = jnp.where(self.violation <= by_precision(1e-5, 1e-3), 0.0, self.violation)
        return Ranks(violation, self.cost, self.evaluations, jnp.sum(self.memory[-1:]))


def scaled_violation(values: Evaluation | Members, scales: Evaluation) -> Scalar:
    missed = jnp.abs(values.equalities) / scales.equalities
    return jnp.max(jnp.append(missed, values.inequalities / scales.inequalities), initial=0.0)


def descend(method: InteriorPoint, effort: Effort, program: Program, z: Point) -> Optimum:
    limit = _Spent(effort)
    stop = limit if method.stop is None else limit | method.stop
    method = dataclasses.replace(
        method, barrier=effort.barrier, tolerance=effort.tolerance, stop=stop
    )
    result = run(method, program, jax.random.key(0), Members.unevaluated(program, z))
    state, best = result.state, result.state.best
    violation = jnp.where(
        jnp.isfinite(best.violation), scaled_violation(best, program.scales), jnp.inf
    )
    # The multipliers are those of the last point, which is the best one unless the run failed.
    residual = jnp.where(jnp.all(best.z == state.members.z), state.carry.kkt_residual, jnp.inf)
    iterate = state.carry._replace(kkt_residual=residual)
    return Optimum(
        best.z, best.memory, best.cost, violation, iterate, state.evaluations, result.history
    )


def repeat(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T, traced: bool) -> T:
    """A `while` loop: JAX's when traced, else Python's, which lets its parts compile apart."""
    if traced:
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def on_all_cores(best_in: Callable[[Any, Any], tuple[T, Ranks]], count: int) -> tuple[T, Ranks]:
    """Share the range from 0 to `count` among threads; one compiled loop uses only one core."""
    workers = min(core_count(), count) if jax.default_backend() == "cpu" else 1
    if workers == 1:
        return best_in(np.asarray(0), np.asarray(count))
    best_in(np.asarray(0), np.asarray(0))  # compile once, before the threads each would

    def one(index: int) -> tuple[T, Ranks]:
        result, ranks = best_in(np.asarray(index), np.asarray(index + 1))
        return result, Ranks(*(np.asarray(column)[index] for column in ranks))  # type: ignore

    pool = ThreadPoolExecutor(workers)
    try:
        results, each = zip(*pool.map(one, range(count)), strict=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    ranks = Ranks(*jax.device_put([np.array(column) for column in zip(*each, strict=True)]))
    return results[np.lexsort((np.asarray(ranks.cost), np.asarray(ranks.violation)))[0]], ranks
