"""Estimate the size of the terms in a function's result, which bounds its rounding error.

This is a first-order running error bound, in units of the machine precision:

    e(v) = |v| + sum_i |dv/dw_i| e(w_i)    for each operation v = op(w_1, ..., w_n),

starting from e(x) = |x|. It counts terms that cancel, as in `exp(z) - 1` near zero.

Reference: Higham, "Accuracy and Stability of Numerical Algorithms", 2002.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support._arrays import finite_or
from ._graph import Graph

# Their error is capped. At a huge argument rounding spans a period, and any residual would pass for
# rounding error.
_PERIODIC = frozenset({"sin", "cos", "tan"})
# Operations whose names start like this may hide cancellation inside them.
_OPAQUE = ("cond", "conv_", "custom", "fft", "scan", "table", "triangular_solve", "while", "whole")


def hides_terms(graph: Graph) -> bool:
    """Whether `terms_of` may underestimate by an arbitrary factor."""
    return any(each.name.startswith(_OPAQUE) for each in graph.operations)


def terms_of(
    graph: Graph, values: dict[int, Any], apply: Callable[[int, list[Any]], list[Any]], source: int
) -> Array:
    """The bound for each entry of the result, over the input `source` and what depends on it."""
    terms = {source: _magnitude(values[source])}
    for index, operation in enumerate(graph.operations):
        moving = [place for place, slot in enumerate(operation.inputs) if slot in terms]
        results = {
            place: slot
            for place, slot in enumerate(operation.outputs)
            if jnp.issubdtype(graph.types[slot].dtype, jnp.inexact)
        }
        if not moving or not results:
            continue
        operands = [values[slot] for slot in operation.inputs]
        if operation.name == "dot_general":  # Errors must not cancel in its sums.
            operands = [jnp.abs(each).astype(each.dtype) for each in map(jnp.asarray, operands)]
        terms |= {slot: _magnitude(values[slot]) for slot in results.values()}
        # The errors of two operands could cancel, so each is propagated alone. An operation with
        # more nearly always just rearranges them.
        for group in [moving] if len(moving) > 2 else [[place] for place in moving]:
            errors = {place: terms[operation.inputs[place]] for place in group}
            passed = _propagated(lambda at, index=index: apply(index, at), operands, errors)
            for place, slot in results.items():
                error = finite_or(jnp.abs(passed[place]), 0.0)
                if operation.name in _PERIODIC:
                    error = jnp.minimum(error, jnp.finfo(error.dtype).eps ** -0.5)
                terms[slot] += error
    result = graph.outputs[0]
    return terms[result] if result in terms else _magnitude(values[result])


def _propagated(
    function: Callable[[list[Any]], list[Any]], operands: list[Any], errors: dict[int, Array]
) -> list[Array]:
    """The jvp that carries `errors` in some of the operands to the results."""

    def of_some(some: dict[int, Array]) -> list[Any]:
        return function([some.get(place, each) for place, each in enumerate(operands)])

    some = {place: jnp.asarray(operands[place]) for place in errors}
    tangents = {place: errors[place].astype(each.dtype) for place, each in some.items()}
    return jax.jvp(of_some, (some,), (tangents,))[1]


def _magnitude(value: Any) -> Array:
    """`abs(value)` plus a floor, since near underflow the rounding error stops shrinking."""
    size = jnp.abs(value)
    return finite_or(size, 0.0) + jnp.finfo(size.dtype).tiny / jnp.finfo(size.dtype).eps
