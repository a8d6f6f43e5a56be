"""Give a function both modes of differentiation, from its Jacobian in the one mode that it has.

The tangent `J @ dx` is linear in `dx`, so JAX can transpose it whatever computed `J`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._support._arrays import is_key

# A function of arrays that returns a list of arrays.
Call = Callable[..., Sequence[Any]]


def is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def raveled(arrays: Sequence[Any]) -> tuple[Float[Array, " size"], Callable[[Any], list[Any]]]:
    """Real or complex arrays as one real vector, and the way back."""
    parts = [(each.real, each.imag) if jnp.iscomplexobj(each) else each for each in arrays]
    vector, unravel = ravel_pytree(parts)
    return vector, lambda vector: [
        jax.lax.complex(*part) if isinstance(part, tuple) else part for part in unravel(vector)
    ]


def jacobian_of(function: Call, moving: Sequence[int], mode: Any = jax.jacfwd) -> Call:
    """The function whose one result is the Jacobian by the operands at the places `moving`."""

    def jacobian(*operands: Any) -> list[Any]:
        point, unravel = raveled([operands[place] for place in moving])

        def outputs(point: Any) -> Any:
            moved = dict(zip(moving, unravel(point), strict=True))
            results = function(*(moved.get(place, each) for place, each in enumerate(operands)))
            return raveled(list(filter(is_inexact, results)))[0]

        return [mode(outputs)(point)]

    return jacobian


def with_rule(function: Call, jacobian_by: Callable[[tuple[int, ...]], Call]) -> Call:
    """`function`, differentiated by `jacobian_by(moving)`, which is as `jacobian_of` gives."""

    @jax.custom_jvp
    def call(*operands: Any) -> list[Any]:
        return _batched_with(operands, function(*operands))

    def rule(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        moving = tuple(
            place
            for place, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and is_inexact(tangent)
        )
        results, (matrix,) = call(*operands), jacobian_by(moving)(*operands)
        values, unravel = raveled(list(filter(is_inexact, results)))
        change = matrix @ raveled([tangents[place] for place in moving])[0]
        changes = iter(unravel(change.astype(values.dtype)))
        return results, [
            next(changes) if is_inexact(each) else np.zeros(each.shape, jax.dtypes.float0)
            for each in results
        ]

    call.defjvp(rule, symbolic_zeros=True)
    return lambda *operands: call(*map(jnp.asarray, operands))


def _batched_with(operands: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """The results, which `vmap` now batches whenever it batches any operand.

    It takes for granted that a custom rule's tangents are batched only where the results are.
    """
    arrays = [jnp.ravel(jax.random.key_data(each) if is_key(each) else each) for each in operands]
    either = sum(jnp.any(jax.lax.slice(each, [0], [0])) for each in arrays) > 0
    return [jax.lax.select(either, each, each) for each in results]


def reversible(function: Call, wrap: Callable[[Call], Call] = lambda call: call) -> Call:
    """A function with forward derivatives alone, such as a `while` loop, with both modes.

    `wrap` is applied to it and to each of its derivatives, and is never differentiated.
    """
    return with_rule(wrap(function), lambda moving: reversible(jacobian_of(function, moving), wrap))
