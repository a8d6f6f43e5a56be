"""The one loop that runs every method."""

import dataclasses
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._history import History
from .._support._arrays import namespace
from .._support._progress import progress_bar
from ..compiling._loops import repeat, unfused
from ..compiling._stage import LOOP, ONCE, WIDE, algebra, is_precompiling, is_traced, kernel
from ..compiling._stopping import check_stop
from ..transcription._program import Program
from ._members import Members
from ._method import Method
from ._state import State
from ._stopping import Seconds, TimeLimit

# An eager run returns to Python about this often, to show progress and to notice Ctrl-C.
_CHUNK_SECONDS = 0.1


class Run(eqx.Module):
    """A method's last state, and its history, which is NaN past the index `state.steps`."""

    state: State
    history: History
    stopped: Bool[Array, ""]
    interrupted: bool = eqx.field(static=True, default=False)


def run(
    method: Method,
    program: Program,
    key: PRNGKeyArray,
    start: Members | State | None = None,
    *,
    progress: bool | None = None,
) -> Run:
    """Step `method` on `program` until it is done, a stopping rule fires or its steps run out.

    Under a JAX transformation this is one `while_loop`. Eagerly it is the same loop in chunks,
    which gives the same result, shows progress, and keeps the best point on Ctrl-C.
    """
    if not is_traced(method, program, key, start):
        return _run_in_chunks(method, program, key, start, progress)
    check_no_clock(method)
    first = _begin(method, program, key, start)
    return _advance(method, program, key, first, jnp.asarray(method.max_steps), jnp.zeros(()))


def check_no_clock(method: Method) -> None:
    rules = jax.tree.leaves(method, is_leaf=lambda node: isinstance(node, TimeLimit))
    if any(isinstance(rule, TimeLimit) for rule in rules):
        raise ValueError(
            "`stop`: TimeLimit needs a clock, which jit, vmap, sweep and the local stage of a "
            "Hybrid lack. Use StepLimit there."
        )


def _record(history: History, state: State) -> History:
    share = jnp.mean(state.members.feasible, dtype=float)
    row = History(state.best.cost, state.best.violation, state.evaluations.astype(float), share)
    put = jax.lax.dynamic_update_index_in_dim
    return jax.tree.map(lambda column, value: put(column, value, state.steps, 0), history, row)


@algebra(ONCE, to_host=False)
def _first_run(state: State, length: int) -> Run:
    # Weak types would make the loop's types change after its first step.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    return Run(state, _record(History.blank(length), state), state.done)


@algebra(ONCE, to_host=False)
def _record_and_check(
    method: Method, state: State, history: History, steps: Int[Array, ""], seconds: Seconds
) -> tuple[Int[Array, ""], History, Bool[Array, ""]]:
    state = eqx.tree_at(lambda state: state.steps, state, steps + 1)
    history = _record(history, state)
    rule_fires = False if method.stop is None else method.stop(state, history, seconds)
    stopped = state.done | rule_fires
    return state.steps, history, unfused(stopped) if method._is_newton else stopped


def _begin(
    method: Method, program: Program, key: PRNGKeyArray, start: Members | State | None
) -> Run:
    own_key = key if method._is_newton else jax.random.fold_in(key, 0)
    state = start if isinstance(start, State) else method.init(program, start, own_key)
    return _first_run(state, method.max_steps + 1)


def _advance(
    method: Method,
    program: Program,
    key: PRNGKeyArray,
    current: Run,
    until: Int[Array, ""],
    seconds: Seconds,
) -> Run:
    def step(now: tuple[State, History, Array]) -> tuple[State, History, Array]:
        steps = now[0].steps
        own_key = key if method._is_newton else jax.random.fold_in(key, steps + 1)
        state = method.step(program, now[0], own_key)
        steps, history, stopped = _record_and_check(method, state, now[1], steps, seconds)
        if not method._is_newton:
            state = dataclasses.replace(state, steps=steps)
        return state, history, stopped

    def unfinished(now: tuple[State, History, Array]) -> Array:
        xp = namespace(now[2], now[0].steps, until)
        return xp.logical_not(now[2]) & xp.less(now[0].steps, until)

    first = (current.state, current.history, current.stopped)
    return Run(*repeat(unfinished, step, first, refills=True))


_begin_at_once = kernel(LOOP, to_host=False)(_begin)
_begin_unevaluated = algebra(ONCE, to_host=False)(_begin)
_advance_at_once = kernel(WIDE, to_host=False)(_advance)


def _run_in_chunks(
    method: Method,
    program: Program,
    key: PRNGKeyArray,
    start: Members | State | None,
    progress: bool | None,
) -> Run:
    begin = _begin_at_once if method._evaluates_at_first else _begin_unevaluated
    begin, advance = (_begin, _advance) if method._is_newton else (begin, _advance_at_once)
    current = begin(method, program, key, start)
    if is_precompiling():
        return advance(method, program, key, current, np.asarray(0), np.asarray(0.0))  # type: ignore
    taken, chunk, seconds = 0, 1, 0.0
    with progress_bar(progress, method.max_steps, type(method).__name__) as bar:
        try:
            while taken < method.max_steps and not current.stopped:
                until, began = np.asarray(min(taken + chunk, method.max_steps)), time.perf_counter()
                following = advance(method, program, key, current, until, np.asarray(seconds))  # type: ignore
                steps, current = int(following.state.steps), following
                # The first chunk's time is mostly compilation.
                elapsed = time.perf_counter() - began if taken else 0.0
                seconds += elapsed
                growth = min(32.0 if taken else 8.0, _CHUNK_SECONDS / max(elapsed, 1e-6))
                chunk = max(1, int(chunk * growth))
                if not bar.disable:
                    bar.set_postfix_str(
                        f"cost {np.asarray(current.state.best.objectives)[0]:.8g}", False
                    )
                bar.update(steps - taken)
                taken = steps
                check_stop()
        except KeyboardInterrupt:
            return Run(current.state, current.history, current.stopped, interrupted=True)
    return current
