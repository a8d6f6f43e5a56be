"""Pass traced integers as floats wherever possible.

An integer must compute as Python's do, and JAX's do not: `10 ** -7` overflows, and an unsigned `3 -
5` wraps round. Only an attempt to trace shows which ones are needed as integers.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

import jax.numpy as jnp

from ...tracing._graph import Graph

T = TypeVar("T")


def is_whole(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.integer)


def check_seeds(graph: Graph) -> None:
    """Refuse a float as a random seed. JAX does so only on compiling, too late to retry."""
    for operation in graph.operations:
        if operation.name == "random_seed" and graph.is_real(operation.inputs[0]):
            raise TypeError("The seed of a random key must be an integer.")
        for inner in operation.parameters.get("graphs", ()):
            check_seeds(inner)


def with_fewest_integers(
    trace: Callable[[Collection[int]], T], choices: Iterable[set[int]]
) -> tuple[T, set[int]]:
    """`trace(whole)` with as few numbers kept as integers as possible, and their places.

    If floats alone fail, each of `choices` is tried in turn. The first that works is then reduced
    one number at a time.
    """

    def tried(whole: Collection[int]) -> T | Exception:
        try:
            return trace(whole)
        except (TypeError, ValueError, IndexError) as error:
            return error

    result = tried(())
    if not isinstance(result, Exception):
        return result, set()
    for whole in filter(None, choices):
        result = tried(whole)
        if not isinstance(result, Exception):
            for index in sorted(whole) if len(whole) > 1 else ():
                if not isinstance(fewer := tried(whole - {index}), Exception):
                    whole, result = whole - {index}, fewer
            return result, whole
    raise result
