"""An interpolated table as one operation, whose kinks can be smoothed.

With `e` the edge nearest to a coordinate `q`, a continuous table obeys

    T(q) = T(max(q, e)) + T(min(q, e)) - T(e).

Each term stays within one cell, so smoothing that maximum and minimum smooths the table. This needs
only the table's values. With several coordinates, their corrections add up.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support._arrays import Vector, finite_or, joined
from .._derivatives import reversible
from .._graph import Operation
from ..nonsmooth import _switches
from ..nonsmooth._rounding import fillet
from ._axes import Axis

# A vector up to this size may hold the coordinates of one point, so its entries are shifted one at
# a time. A longer one holds many points, which can all be shifted at once.
_MOST_DIMENSIONS = 6
# A smoothed kink stays convex only if half a cell is at least this many times its width.
_HALF_CELL_PER_WIDTH = 4
# Edges within so many rounding errors are one edge, found by two switches.
_SAME_EDGE = 1e3


class Table(NamedTuple):
    """`operations` compute the slot `output` from the slots `inputs`. The coordinates come first.

    `kinks` has the size of each coordinate along which the slope jumps, and 0 for the others.
    `mode_sizes` has the size of each switch's mode, in order.
    """

    axes: tuple[Axis, ...]
    kinks: tuple[int, ...]
    mode_sizes: tuple[int, ...]
    operations: tuple[Operation, ...]
    inputs: tuple[int, ...]
    output: int

    def __call__(self, operands: Sequence[Any]) -> list[Any]:
        return [self._values(operands)[self.output]]

    def bending(self, operands: Sequence[Any]) -> Vector:
        """The coordinates whose edges are kinks."""
        return joined(*(each for each, size in zip(operands, self.kinks, strict=False) if size))

    def modes(self, operands: Sequence[Any]) -> Vector:
        return joined(*(_switches.mode_of(*each) for each in self._switches(operands)))

    def margins(self, operands: Sequence[Any], modes: Vector) -> Vector:
        shares = jnp.split(modes, np.cumsum(self.mode_sizes[:-1], dtype=int))
        return joined(
            *(
                _switches.margins_of(operation, own, share.reshape(jnp.shape(result)))
                for (operation, own, result), share in zip(
                    self._switches(operands), shares, strict=True
                )
            )
        )

    def rounded(self, operands: Sequence[Any], widths: Vector) -> Any:
        """The table with its kinks smoothed over `widths`.

        With few coordinates, its own Jacobian is cheaper than derivatives with respect to
        everything that the function reads.
        """
        if sum(jnp.size(each) for each in operands[: len(self.axes)]) > _MOST_DIMENSIONS:
            return self._rounded(operands, widths)
        return reversible(lambda *each: [self._rounded(each[:-1], each[-1])])(*operands, widths)[0]

    def _rounded(self, operands: Sequence[Any], widths: Vector) -> Any:
        values, count = dict(zip(self.inputs, operands, strict=True)), len(self.axes)
        point = list(map(jnp.asarray, operands[:count]))
        variants, shares = [point], jnp.split(widths, np.cumsum(self.kinks[:-1], dtype=int))
        for place, (axis, q, width) in enumerate(zip(self.axes, point, shares, strict=True)):
            if not width.size:
                continue
            edge, shift = _rounded_edge(axis.edges(values, q, q), q, width.reshape(q.shape))
            masks = np.eye(q.size) if q.size <= _MOST_DIMENSIONS else np.ones((1, q.size))
            variants += [
                [*point[:place], jnp.where(mask.reshape(q.shape), moved, q), *point[place + 1 :]]
                for mask in masks.astype(bool)
                for moved in (q + shift, edge - shift, edge)
            ]
        stacks = [jnp.stack(column) for column in zip(*variants, strict=True)]
        results = jax.vmap(lambda *each: self([*each, *operands[count:]])[0])(*stacks)
        sharp, (own, other, at_edge) = results[0], (results[first::3] for first in (1, 2, 3))
        # A table may be NaN beyond its last edge, which is then no kink.
        return sharp + jnp.sum(finite_or((own - sharp) + (other - at_edge), 0.0), axis=0)

    def _values(self, operands: Sequence[Any]) -> dict[int, Any]:
        values = dict(zip(self.inputs, operands, strict=True))
        for operation in self.operations:
            values.update(zip(operation.outputs, operation.on(values), strict=True))
        return values

    def _switches(self, operands: Sequence[Any]) -> list[tuple[Operation, list[Any], Any]]:
        values = self._values(operands)
        return [
            (each, [values[slot] for slot in each.inputs], values[each.outputs[0]])
            for each in (switch.operation for axis in self.axes for switch in axis.switches)
        ]


def _rounded_edge(edges: Array, q: Array, width: Array) -> tuple[Array, Array]:
    """The nearest edge, and how far smoothing shifts the coordinate away from it.

    That shift fades out within half a cell, where another edge becomes the nearest.
    """
    edge = jnp.take_along_axis(edges, jnp.argmin(jnp.abs(edges - q), 0, keepdims=True), 0)[0]
    gaps = jax.lax.stop_gradient(jnp.abs(edges - edge))
    is_other = gaps > _SAME_EDGE * jnp.finfo(q.dtype).eps * jnp.max(jnp.abs(edges), axis=0)
    half_cell = jnp.min(jnp.where(is_other, gaps, math.inf), axis=0) / 2
    side = jnp.where(q >= edge, 1.0, -1.0)
    distance = side * (q - edge)
    fade = jnp.where(distance < half_cell, 1 - (distance / half_cell) ** 2, 0.0) ** 3
    shift = side * fade * fillet(distance, jnp.minimum(width, half_cell / _HALF_CELL_PER_WIDTH))
    return edge, shift.astype(q.dtype)
