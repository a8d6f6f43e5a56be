"""The one loop that runs every method."""

import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from tqdm import tqdm

from .._arrays import is_traced
from .._compile import jit_loop, jit_population
from ..results._history import History
from ..transcription._program import Program
from ._members import Members
from ._method import Method, State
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
    start: Members | None = None,
    *,
    progress: bool | None = None,
) -> Run:
    """Step `method` on `program` until it is done, a stopping rule fires or its steps run out.

    Under a JAX transformation this is one `while_loop`. Eagerly it is the same loop in chunks,
    which gives the same result, shows progress, and keeps the best point on Ctrl-C.
    """
    if not is_traced(method, program, key, start):
        return _run_in_chunks(method, program, key, start, progress)
    rules = jax.tree.leaves(method, is_leaf=lambda node: isinstance(node, TimeLimit))
    if any(isinstance(rule, TimeLimit) for rule in rules):
        raise ValueError(
            "`stop`: TimeLimit needs a clock, which jit, vmap, sweep and the local stage of a "
            "Hybrid lack. Use StepLimit there."
        )
    first = _begin(method, program, key, start)
    return _advance(method, program, key, first, jnp.asarray(method.max_steps), jnp.zeros(()))


def progress_bar(progress: bool | None, total: int | None, label: str) -> tqdm:
    """A bar that, unless asked for, appears only on a terminal and only in a long run."""
    shown = sys.stderr.isatty() if progress is None else progress
    return tqdm(total=total, desc=label, disable=not shown, delay=0 if progress else 1, leave=False)


def _record(history: History, state: State) -> History:
    share = jnp.mean(state.members.feasible, dtype=float)
    row = History(state.best.cost, state.best.violation, state.evaluations.astype(float), share)
    return jax.tree.map(lambda column, value: column.at[state.steps].set(value), history, row)


@jit_loop
def _begin(method: Method, program: Program, key: PRNGKeyArray, start: Members | None) -> Run:
    state = method.init(program, start, jax.random.fold_in(key, 0))
    # Weak types would make the second chunk compile again.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    return Run(state, _record(History.blank(method.max_steps + 1), state), state.done)


@jit_population
def _advance(
    method: Method,
    program: Program,
    key: PRNGKeyArray,
    current: Run,
    until: Int[Array, ""],
    seconds: Seconds,
) -> Run:
    def step(current: Run) -> Run:
        taken = current.state.steps + 1
        state = method.step(program, current.state, jax.random.fold_in(key, taken))
        state = eqx.tree_at(lambda state: state.steps, state, taken)
        history = _record(current.history, state)
        ruled = False if method.stop is None else method.stop(state, history, seconds)
        return Run(state, history, state.done | ruled)

    return jax.lax.while_loop(lambda now: ~now.stopped & (now.state.steps < until), step, current)


def _run_in_chunks(
    method: Method,
    program: Program,
    key: PRNGKeyArray,
    start: Members | None,
    progress: bool | None,
) -> Run:
    current = _begin(method, program, key, start)
    taken, chunk, seconds = 0, 1, 0.0
    with progress_bar(progress, method.max_steps, type(method).__name__) as bar:
        try:
            while taken < method.max_steps and not current.stopped:
                until = jnp.asarray(min(taken + chunk, method.max_steps))
                began = time.perf_counter()
                current = jax.block_until_ready(
                    _advance(method, program, key, current, until, jnp.asarray(seconds))
                )
                # The first chunk's time is mostly compilation.
                elapsed = time.perf_counter() - began if taken else 0.0
                seconds += elapsed
                chunk = max(
                    1, int(chunk * min(32.0 if taken else 8.0, _CHUNK_SECONDS / max(elapsed, 1e-6)))
                )
                if not bar.disable:
                    bar.set_postfix_str(f"cost {float(current.state.best.cost):.8g}", False)
                bar.update(int(current.state.steps) - taken)
                taken = int(current.state.steps)
        except KeyboardInterrupt:
            return Run(current.state, current.history, current.stopped, interrupted=True)
    return current
