"""Smooth kinks over a width `w`, so that Newton's method can approach them.

    |x|        ->  sqrt(x^2 + w^2)                  (and likewise a norm)
    max(a, b)  ->  (a + b + sqrt((a - b)^2 + w^2)) / 2
    max_i x_i  ->  w log sum_i exp(x_i / w)

Each form tends to the operation itself as w -> 0. A linear interpolant is smoothed as a sum of
ramps max(x - node, 0).

Reference: Chen and Mangasarian, "A class of smoothing functions for nonlinear and mixed
complementarity problems", 1996.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import finite_or
from .._graph import Graph, Operation

Real = Float[Array, "*shape"]


def width_shape(graph: Graph, operation: Operation) -> tuple[int, ...]:
    if operation.name == "table":
        return (sum(operation.parameters["table"].kinks),)
    return graph.types[operation.outputs[0]].shape


def measure_of(operation: Operation, operands: Sequence[Any], result: Real) -> Real:
    """The quantity in whose units the width is given."""
    if operation.name == "table":
        return operation.parameters["table"].bending(operands)
    if operation.name in ("max", "min", "select_n"):
        result = finite_or(operands[-2] - operands[-1], 0.0)
    return operands[0] if operation.name == "interp" else result


def rounded(operation: Operation, operands: Sequence[Any], width: Real) -> Real:
    name, value = operation.name, operands[0]
    if name in ("abs", "hypot", "sqrt"):
        squares = [value] if name == "sqrt" else [jnp.real(v * jnp.conj(v)) for v in operands]
        return jnp.sqrt(sum(squares) + width**2)
    if name in ("reduce_max", "reduce_min"):
        sign, axes = (1 if name == "reduce_max" else -1), operation.parameters["axes"]
        return sign * width * jax.nn.logsumexp(sign * value / jnp.expand_dims(width, axes), axes)
    if name == "table":
        return operation.parameters["table"].rounded(operands, width)
    if name == "interp":
        return _rounded_line(operation, operands, width)
    first, second = operands[-2:]
    # Where its two branches meet, a selection is their maximum or their minimum.
    if name == "select_n":
        takes_first = value == 0
    else:
        takes_first = ((first >= second) == (name == "max")) | jnp.isnan(first)
    chosen, other = jnp.where(takes_first, first, second), jnp.where(takes_first, second, first)
    gap = chosen - other
    rises = gap >= 0 if name == "select_n" else name == "max"
    sign = jnp.where(rises, 1.0, -1.0)
    extra = fillet(sign * finite_or(gap, 0.0), width)
    return chosen + jnp.where(jnp.isfinite(gap), sign * extra, 0.0)


def fillet(distance: Real, width: Real) -> Real:
    """What smoothing adds to `max(v, 0)` at `distance = abs(v)` from the kink.

    This is `(sqrt(v^2 + w^2) - |v|) / 2`, in a form that is free of cancellation.
    """
    return width**2 / (2 * (jnp.sqrt(distance**2 + width**2) + distance))


def _rounded_line(operation: Operation, operands: Sequence[Any], width: Real) -> Real:
    """A linear interpolant as a sum of ramps, each of them smoothed."""
    value, nodes, heights = (jnp.asarray(each, float) for each in operands)
    span = nodes[-1] - nodes[0]

    def beyond(node: Real) -> Real:
        """The value outside the table, which is held or extrapolated as the user chose."""
        return operation.apply([jnp.full_like(operands[0], node), *operands[1:]])[0][..., None]

    gaps = jnp.diff(nodes)
    slopes = jnp.where(gaps > 0, jnp.diff(heights) / jnp.where(gaps > 0, gaps, 1.0), 0.0)
    before = (heights[0] - beyond(nodes[0] - span)) / span
    after = (beyond(nodes[-1] + span) - heights[-1]) / span
    slopes = jnp.broadcast_to(slopes, (*value.shape, slopes.size))
    slope_changes = jnp.diff(jnp.concatenate([before, slopes, after], axis=-1))
    past = value[..., None] - nodes
    ramps = jnp.where(past >= 0, past, 0.0)
    ramps += fillet(jnp.where(past >= 0, past, -past), width[..., None])
    steps = jnp.where((gaps == 0) & (past[..., 1:] >= 0), jnp.diff(heights), 0.0)
    line = heights[0] + before[..., 0] * past[..., 0]
    return line + jnp.sum(slope_changes * ramps, axis=-1) + jnp.sum(steps, axis=-1)
