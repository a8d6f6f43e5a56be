"""The loop runner, where alone an eager solve and a traced one differ.

Eagerly these are Python's loops over compiled stages, which notice Ctrl-C and use every core.
Under a JAX transformation they are `lax`'s.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support._arrays import namespace, take
from .._support._devices import core_count, is_accelerator
from .._support._threads import Workers
from ..batching._batch import batched
from ..batching._refilling import refills_lanes
from ._stage import LOOP, is_precompiling, is_traced, kernel
from ._stopping import check_stop, stoppable

T = TypeVar("T")
S = TypeVar("S")


def blank_like(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of the function's result."""
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def _like(template: T, tree: T) -> T:
    return jax.tree.map(lambda old, new: jnp.asarray(new, jnp.asarray(old).dtype), template, tree)


def repeat(
    unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T, refills: bool = False
) -> T:
    """A `while` loop. In a batch, one that `refills` gives a finished lane to the next item."""
    if is_traced(state):
        first = _like(state, state)
        test = (lambda now: refills_lanes(unfinished(now))) if refills else unfinished
        return jax.lax.while_loop(test, lambda now: _like(first, advance(now)), first)
    if is_precompiling():
        return advance(state)
    while unfinished(state):
        check_stop()
        state = advance(state)
    return state


def unfused(value: Any) -> Any:
    """`value`, by way of a sort. XLA compiles a loop with no such call as one function, and for a
    long body that takes twice as long.
    """
    return jnp.sort(jnp.stack([value, value]))[0]


def retry(
    attempt: Callable[[S], T], review: Callable[[S, T, T], tuple[S, T, Any]], plan: S
) -> tuple[S, T]:
    """Make attempts, at least one, for as long as their reviews ask for another.

    `review(plan, result, kept)` gives the next plan, the result to keep, and whether to go on.
    On the first turn `kept` means nothing.
    """
    kept = None
    if is_traced(plan):
        plan, attempt = _like(plan, plan), jax.jit(attempt)  # so that it is traced only once
        kept = blank_like(attempt, plan)

    def advance(loop: tuple[S, Any, Any]) -> tuple[S, T, Any]:
        result = attempt(loop[0])
        return review(loop[0], result, result if loop[1] is None else loop[1])

    return repeat(lambda loop: loop[2], advance, (plan, kept, np.True_))[:2]  # type: ignore


def either(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """An `if`. Eagerly, the branch that is not taken is not compiled."""
    if is_traced(condition):
        otherwise = if_false()
        typed = _like(otherwise, otherwise)
        return jax.lax.cond(condition, lambda: _like(typed, if_true()), lambda: typed)
    return if_true() if condition and not is_precompiling() else if_false()


def each(
    function: Callable[[Any], T], rows: Any, begin: Any, end: Any, may_batch: bool = True
) -> T:
    """`function` of `rows[begin:end]`, stacked. Places outside that range hold anything.

    Under a trace an accelerator takes the rows as one batch, which has no derivatives. A CPU takes
    them in turn, which measures faster there: see docs/architecture.md.
    """
    count = len(jax.tree.leaves(rows)[0])
    places = np.arange(count)
    if not is_traced(rows, begin, end):
        results = _in_threads(function, [take(rows, place) for place in range(begin, end)])
        chosen = [results[place] for place in np.clip(places - begin, 0, len(results) - 1)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
    if count == 1:
        return take(function(take(rows, 0)), None)
    if may_batch and is_accelerator():
        # The other places repeat a row, so that they too compute on numbers that make sense.
        rows = take(rows, jnp.clip(places, begin, end - 1))
        return batched(function, rows, jnp.asarray((places >= begin) & (places < end)))
    function = jax.jit(function)

    def turn(place: Any, results: T) -> T:
        result = function(take(rows, place))
        return jax.tree.map(lambda stack, leaf: stack.at[place].set(leaf), results, result)

    blank = blank_like(function, take(rows, jnp.asarray(0)))
    blank = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), blank)
    return jax.lax.fori_loop(jnp.asarray(begin), jnp.asarray(end), turn, blank)


def over_rows(function: Callable[[Any, Any], T], shared: Any, rows: Any, begin: Any, end: Any) -> T:
    """`each` of `function(shared, row)`. An accelerator batches the rows in an eager solve too."""
    if is_accelerator():
        span = tuple(map(namespace(begin, end).asarray, (begin, end)))
        return each_compiled(function, shared, rows, span, True)
    return each(partial(function, shared), rows, begin, end)


@kernel(LOOP)
def each_compiled(
    function: Callable[[Any, Any], T],
    shared: Any,
    rows: Any,
    span: tuple[Any, Any],
    may_batch: bool,
) -> T:
    return each(partial(function, shared), rows, *span, may_batch)


def _in_threads(function: Callable[[Any], T], rows: list[Any]) -> list[T]:
    """One compiled loop uses one core, so each core gets a thread."""
    workers = 1 if is_accelerator() else min(core_count(), len(rows))
    if workers == 1 or is_precompiling():
        return [function(row) for row in (rows[:1] if is_precompiling() else rows)]
    pool = Workers(workers)
    with stoppable() as stop:
        try:
            futures = [pool.submit(function, row) for row in rows]
            return [future.result() for future in futures]
        except BaseException:
            stop.set()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
