"""One operation on a batch, whose items lie along the last axis.

`jax.vmap` moves the items to the first axis at almost every step. A small model's arrays are then
too short to vectorise, so the common operations have rules here that leave the items last.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._internals._jaxprs import Equation

_ELEMENTWISE = frozenset({
    "abs", "acos", "add", "add_any", "and", "asin", "atan", "atan2", "cbrt", "ceil", "clamp",
    "convert_element_type", "copy", "cos", "cosh", "div", "eq", "erf", "exp", "exp2", "expm1",
    "floor", "ge", "gt", "integer_pow", "is_finite", "le", "le_to", "log", "log1p", "logistic",
    "lt", "lt_to", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt",
    "select_n", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh",
    "xor",
})  # fmt: skip
# Their parameters count axes from the first, so they stay right when another is added last.
_ALONG_AXES = frozenset({
    "argmax", "argmin", "concatenate", "cummax", "cummin", "cumsum", "optimization_barrier",
    "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum", "rev",
    "sort", "split", "squeeze", "stack", "unstack",
})  # fmt: skip
# Up to this many multiplications, a fused sum of products is faster than a call of BLAS.
_MOST_FUSED = 4096


class Value(NamedTuple):
    """If it `varies` between the items, the array has a last axis for them."""

    array: Any
    varies: bool

    def spread(self, count: int) -> Any:
        """The array, with a last axis even if all `count` items share it."""
        if self.varies:
            return self.array
        shape = np.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, count), range(len(shape)))


def applied(equation: Equation, operands: Sequence[Value], count: int) -> list[Any]:
    """The results for each of `count` items."""
    name = equation.primitive
    if name in _ELEMENTWISE:
        return equation.bind(_aligned(operands, equation.result_types[0].shape, count))
    if name in _ALONG_AXES:
        return equation.bind([each.spread(count) for each in operands])
    result = _RULES[name](equation, operands, count) if name in _RULES else None
    return _vmapped(equation, operands, count, -1) if result is None else [result]


def is_over_items(equation: Equation, varies: Sequence[bool]) -> bool:
    """Whether it gives one answer for the whole batch, as Equinox's loops ask of their tests."""
    name, results = equation.primitive, equation.result_types
    if name in _ELEMENTWISE or name in _ALONG_AXES or name in _RULES:
        return False
    if any(each.shape or jnp.issubdtype(each.dtype, jnp.inexact) for each in results):
        return False
    pairs = zip(equation.operand_types, varies, strict=True)
    types = [jax.ShapeDtypeStruct(each.shape + (2,) * v, each.dtype) for each, v in pairs]
    try:
        jax.eval_shape(lambda *each: over_items(equation, [*map(Value, each, varies)], 2), *types)
    except ValueError:  # `vmap` has found a result that varies
        return False
    return True


def over_items(equation: Equation, operands: Sequence[Value], count: int) -> list[Any]:
    return _vmapped(equation, operands, count, None)


def _vmapped(equation: Equation, operands: Sequence[Value], count: int, axis: Any) -> list[Any]:
    axes = [-1 if each.varies else None for each in operands]
    mapped = jax.vmap(equation.bind, (axes,), axis, axis_size=count)
    return mapped([each.array for each in operands])


def _aligned(operands: Sequence[Value], shape: tuple[int, ...], count: int) -> list[Any]:
    """All in the result's shape, but for shared scalars, which every such operation takes."""
    full = (*shape, count)

    def aligned(array: Any, varies: bool) -> Any:
        own = np.shape(array)
        if own == full or not own:
            return array
        return lax.broadcast_in_dim(
            array, full, [*range(len(own) - varies), *[len(shape)] * varies]
        )

    arrays = [aligned(*each) for each in operands]
    if len(arrays) > 2:  # a selection's cases, and what is clamped, cannot be scalars
        return [each if np.shape(each) else lax.broadcast(each, full) for each in arrays]
    return arrays


def _broadcast(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    shape, axes = equation.result_types[0].shape, equation.parameters["broadcast_dimensions"]
    return lax.broadcast_in_dim(operands[0].array, (*shape, count), (*axes, len(shape)))


def _reshape(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    if equation.parameters["dimensions"] is not None:
        return None
    return lax.reshape(operands[0].array, (*equation.result_types[0].shape, count))


def _transpose(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    order = equation.parameters["permutation"]
    return lax.transpose(operands[0].array, (*order, len(order)))


def _slice(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    start, limit, strides = (
        equation.parameters[key] for key in ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(operands[0].array, (*start, 0), (*limit, count), strides and (*strides, 1))


def _pad(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    (array, _), (fill, fill_varies) = operands
    widths = (*equation.parameters["padding_config"], (0, 0, 0))
    return None if fill_varies else lax.pad(array, fill, widths)


def _shared_corner(indices: Sequence[Value]) -> list[Any] | None:
    if not indices or any(each.varies for each in indices):
        return None
    corner = [each.array for each in indices]
    return [*corner, np.zeros((), jnp.result_type(corner[0]))]


def _dynamic_slice(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    corner, sizes = _shared_corner(operands[1:]), (*equation.result_types[0].shape, count)
    return corner and lax.dynamic_slice(
        operands[0].array, corner, sizes, allow_negative_indices=False
    )


def _dynamic_update(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    corner, (whole, part) = _shared_corner(operands[2:]), operands[:2]
    return corner and lax.dynamic_update_slice(
        whole.spread(count), part.spread(count), corner, allow_negative_indices=False
    )


def _product(equation: Equation, operands: Sequence[Value], count: int) -> Any:
    summed, stacked = equation.parameters["dimension_numbers"]
    types, (result,) = equation.operand_types, equation.result_types
    inner = tuple(types[0].shape[axis] for axis in summed[0])
    shape = (*inner, *result.shape, count)
    if math.prod(shape[:-1]) > _MOST_FUSED or any(each.dtype != result.dtype for each in types):
        return None
    factors, first = [], len(inner) + len(stacked[0])
    for side, operand in enumerate(operands):
        common = [*summed[side], *stacked[side]]
        own = [axis for axis in range(len(types[side].shape)) if axis not in common]
        ordered = lax.transpose(operand.spread(count), [*common, *own, len(common) + len(own)])
        places = [*range(len(common)), *range(first, first + len(own)), len(shape) - 1]
        factors.append(lax.broadcast_in_dim(ordered, shape, places))
        first += len(own)
    return jnp.sum(factors[0] * factors[1], tuple(range(len(inner))), result.dtype)


# A rule gives None where it does not apply.
_RULES: dict[str, Callable[[Equation, Sequence[Value], int], Any]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}
