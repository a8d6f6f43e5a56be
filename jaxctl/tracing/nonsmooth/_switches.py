"""Switching functions, which say on which branch each nonsmooth operation is.

A *mode* `m` numbers the branch. It holds while the operation's switching function `s`, such as a -
b for `a > b`, stays in that branch's range:

    margins = (s - low(m), high(m) - s) >= 0.

An event is located where a margin turns negative.

Reference: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", 1993.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import finite_or
from .._graph import Graph, Operation

Real = Float[Array, "*shape"]

COMPARISONS = {"lt": -1, "le": -1, "gt": 1, "ge": 1}
ROUNDINGS = {
    "floor": (0.0, 1.0),
    "floor_divide": (0.0, 1.0),
    "ceil": (-1.0, 0.0),
    "round": (-0.5, 0.5),
}
QUOTIENTS = frozenset({"floor_divide", "rem"})
EXTREMES = {"reduce_max": 1, "reduce_min": -1, "argmax": 1, "argmin": -1}

JUMPS = frozenset({*COMPARISONS, *ROUNDINGS, "convert_element_type", "rem", "searchsorted", "sign"})
KINKS = frozenset({"abs", "interp", "max", "min", "reduce_max", "reduce_min", "table"})


def deciding_inputs(graph: Graph, operation: Operation) -> tuple[int, ...]:
    """The operands that decide the operation's branch, or none if it is not a switch."""
    name, inputs = operation.name, operation.inputs
    if name not in JUMPS | KINKS | EXTREMES.keys():
        return ()
    if name == "convert_element_type" and graph.types[operation.outputs[0]].dtype.kind not in "iu":
        return ()
    if name in ("floor_divide", "interp", "searchsorted"):  # These take integers too.
        return inputs[:2]
    if name == "table":
        return inputs[: len(operation.parameters["table"].axes)]
    return inputs if graph.is_real(inputs[0]) else ()


def mode_shape(graph: Graph, operation: Operation) -> tuple[int, ...]:
    if operation.name == "table":
        return (sum(operation.parameters["table"].mode_sizes),)
    is_of_input = operation.name in EXTREMES or operation.name == "interp"
    return graph.types[(operation.inputs if is_of_input else operation.outputs)[0]].shape


def mode_of(operation: Operation, operands: Sequence[Any], result: Any) -> Real:
    name, value = operation.name, operands[0]
    if name == "table":
        result = operation.parameters["table"].modes(operands)
    elif name == "rem":
        result = jnp.round((value - result) / operands[1])
    elif name == "interp":
        result = jnp.searchsorted(operands[1], value, side="right")
    elif name in EXTREMES:
        signed = EXTREMES[name] * value
        result = signed == jnp.max(signed, operation.parameters["axes"], keepdims=True)
    elif name in KINKS:
        result = _level(name, operands) >= 0
    return jnp.asarray(result, float)


def held(operation: Operation, operands: Sequence[Any], mode: Real, dtype: Any) -> Any:
    """A jump's result if it is held on the branch `mode`, whatever its operands are."""
    return (operands[0] - mode * operands[1] if operation.name == "rem" else mode).astype(dtype)


def margins_of(operation: Operation, operands: Sequence[Any], mode: Real) -> Float[Array, " twice"]:
    if operation.name == "table":
        return operation.parameters["table"].margins(operands, mode)
    name, level = operation.name, _level(operation.name, operands)
    if name in EXTREMES:
        signed, axes = EXTREMES[name] * level, operation.parameters["axes"]
        level = jnp.max(jnp.where(mode > 0, signed, -jnp.inf), axes, keepdims=True) - signed
        low, high = jnp.where(mode > 0, -jnp.inf, 0.0), jnp.inf
    elif name in ("interp", "searchsorted"):
        edges = jnp.asarray(operands[name == "interp"], float)
        edges = jnp.pad(edges, 1, constant_values=(-jnp.inf, jnp.inf))
        low, high = edges[mode.astype(int)], edges[mode.astype(int) + 1]
    elif name in ROUNDINGS:
        low, high = (mode + offset for offset in ROUNDINGS[name])
    elif name in ("convert_element_type", "rem"):  # Both round towards zero.
        low, high = mode - (mode <= 0), mode + (mode >= 0)
    elif name == "sign":
        low, high = jnp.where(mode < 0, -jnp.inf, 0.0), jnp.where(mode > 0, jnp.inf, 0.0)
    else:
        low, high = jnp.where(mode > 0, 0.0, -jnp.inf), jnp.where(mode > 0, jnp.inf, 0.0)
    sides = [jnp.broadcast_to(side, mode.shape) for side in (level - low, high - level)]
    return finite_or(jnp.stack(sides), 1.0).ravel().astype(float)


def _level(name: str, operands: Sequence[Any]) -> Real:
    """The switching function, whose range the branches divide."""
    if name in COMPARISONS or name in ("max", "min"):
        return COMPARISONS.get(name, 1) * (operands[0] - operands[1])
    return operands[0] / operands[1] if name in QUOTIENTS else operands[name == "searchsorted"]
