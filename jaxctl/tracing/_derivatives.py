"""Give a function both modes of differentiation, from its Jacobian in the one mode that it has.

    jvp:  dy = J(x) dx        vjp:  x_bar = J(x)' y_bar

The jvp is linear in `dx`, so JAX can transpose it into the vjp however `J` was computed.

Reference: Griewank and Walther, "Evaluating Derivatives", 2008.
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
    """Real or complex arrays as one real vector, and the inverse map."""
    parts = [(each.real, each.imag) if jnp.iscomplexobj(each) else each for each in arrays]
    vector, unravel = ravel_pytree(parts)
    return vector, lambda vector: [
        jax.lax.complex(*part) if isinstance(part, tuple) else part for part in unravel(vector)
    ]


def jacobian_of(function: Call, moving: Sequence[int], mode: Any = jax.jacfwd) -> Call:
    """A function whose one result is the Jacobian with respect to the operands at `moving`."""

    def jacobian(*operands: Any) -> list[Any]:
        point, unravel = raveled([operands[place] for place in moving])

        def outputs(point: Any) -> Any:
            moved = dict(zip(moving, unravel(point), strict=True))
            results = function(*(moved.get(place, each) for place, each in enumerate(operands)))
            return raveled(list(filter(is_inexact, results)))[0]

        return [mode(outputs)(point)]

    return jacobian


def with_rule(function: Call, jacobian_by: Callable[[tuple[int, ...]], Call]) -> Call:
    """`function` with a custom jvp, whose Jacobian function is `jacobian_by(moving)`."""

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
    """The same results, made to be batched by `vmap` whenever any operand is.

    `vmap` assumes that a custom rule's tangents are batched only where its results are.
    """
    arrays = [jnp.ravel(jax.random.key_data(each) if is_key(each) else each) for each in operands]
    either = sum(jnp.any(jax.lax.slice(each, [0], [0])) for each in arrays) > 0
    return [jax.lax.select(either, each, each) for each in results]


def reversible(function: Call, wrap: Callable[[Call], Call] = lambda call: call) -> Call:
    """Add reverse mode to a function that has only forward mode, such as a `while` loop.

    `wrap` is applied to the function and to each of its derivatives, and is never differentiated.
    """
    return with_rule(wrap(function), lambda moving: reversible(jacobian_of(function, moving), wrap))
