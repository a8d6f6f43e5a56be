"""How large the terms of a function's result are, and so how much rounding it may hold.

This is a running error bound to first order (Higham, "Accuracy and Stability of Numerical
Algorithms"), in units of the precision. It sees terms that cancel, as in `exp(z) - 1` near zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support._arrays import finite_or
from ._graph import Graph

# Far out, where rounding spans their period, any result would pass for rounding.
_PERIODIC = frozenset({"sin", "cos", "tan"})
# Operations whose names start like this may add and subtract within, unseen.
_OPAQUE = ("cond", "conv_", "custom", "fft", "scan", "table", "triangular_solve", "while", "whole")


def hides_terms(graph: Graph) -> bool:
    """Whether `terms_of` may fall short by any factor."""
    return any(each.name.startswith(_OPAQUE) for each in graph.operations)


def terms_of(
    graph: Graph, values: dict[int, Any], apply: Callable[[int, list[Any]], list[Any]], source: int
) -> Array:
    """For each entry of the result, counting the input `source` and all that is made from it."""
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
        if operation.name == "dot_general":  # errors must not cancel in its sums
            operands = [jnp.abs(each).astype(each.dtype) for each in map(jnp.asarray, operands)]
        terms |= {slot: _magnitude(values[slot]) for slot in results.values()}
        # Two operands may pull opposite ways. More than two are nearly always just rearranged.
        for group in [moving] if len(moving) > 2 else [[place] for place in moving]:
            errors = {place: terms[operation.inputs[place]] for place in group}
            passed = _passed_on(lambda at, index=index: apply(index, at), operands, errors)
            for place, slot in results.items():
                error = finite_or(jnp.abs(passed[place]), 0.0)
                if operation.name in _PERIODIC:
                    error = jnp.minimum(error, jnp.finfo(error.dtype).eps ** -0.5)
                terms[slot] += error
    result = graph.outputs[0]
    return terms[result] if result in terms else _magnitude(values[result])


def _passed_on(
    function: Callable[[list[Any]], list[Any]], operands: list[Any], errors: dict[int, Array]
) -> list[Array]:
    """What errors in the operands at some places do to the results."""

    def of_some(some: dict[int, Array]) -> list[Any]:
        return function([some.get(place, each) for place, each in enumerate(operands)])

    some = {place: jnp.asarray(operands[place]) for place in errors}
    ways = {place: errors[place].astype(each.dtype) for place, each in some.items()}
    return jax.jvp(of_some, (some,), (ways,))[1]


def _magnitude(value: Any) -> Array:
    """Near underflow, rounding no longer shrinks with the value."""
    size = jnp.abs(value)
    return finite_or(size, 0.0) + jnp.finfo(size.dtype).tiny / jnp.finfo(size.dtype).eps
