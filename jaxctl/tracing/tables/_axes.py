"""The coordinates by which a function looks up values, and the edges of their cells.

A switch on a coordinate `q` compares s(q) = gain * q + offset with some levels, so its edges are

    q_k = (level_k - offset) / gain.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._graph import INDICES, Graph, Operation
from ..nonsmooth._dependence import Dependence, Source
from ..nonsmooth._switches import COMPARISONS, JUMPS, QUOTIENTS, deciding_inputs

# The operands that choose among stored values. An equality does so as a one-hot vector.
LOOK_UPS = INDICES | {"eq": slice(None)}

_AFFINE = frozenset({
    "add", "broadcast_in_dim", "convert_element_type", "copy", "div", "gate", "mul", "neg",
    "reshape", "squeeze", "sub",
})  # fmt: skip
_CLIPS = frozenset({"max", "min"})
# At most so many cells of an evenly spaced axis are examined.
_MOST_CELLS = 4096


class Switch(NamedTuple):
    """A jump whose operand at `place` is an affine function of a coordinate, apart from clipping.

    `chain` computes that function. A jump that rounds picks one of `cells` evenly spaced cells.
    """

    operation: Operation
    place: int
    chain: tuple[tuple[Operation, int], ...]
    cells: int

    def edges(
        self, values: Mapping[int, Any], like: Any, near: Any = None
    ) -> Float[Array, "edges ..."]:
        """The coordinates at which it jumps: all, or at least the three closest to `near`."""
        name, operands = self.operation.name, self.operation.inputs
        offset = self._level(values, jnp.zeros(like.shape, like.dtype))
        gain = self._level(values, jnp.ones(like.shape, like.dtype)) - offset
        level, spare = None if near is None else offset + gain * near, (1,) * len(like.shape)
        if name in COMPARISONS or name == "searchsorted":
            levels = jnp.ravel(values[operands[1 - self.place]])
            if name == "searchsorted" and level is not None:
                window = jnp.searchsorted(levels, level) + np.arange(-2, 2).reshape(-1, *spare)
                return (jnp.take(levels, window, mode="clip") - offset) / gain
            return (levels.reshape(-1, *spare) - offset) / gain
        if name == "sign":
            return (-offset / gain)[None]
        spacing, shift = 1.0, 0.5 * (name == "round")
        if name in QUOTIENTS:
            divisor = values[operands[1]]
            spacing = jnp.reshape(divisor, like.shape if jnp.size(divisor) > 1 else ())
        counts = np.arange(self.cells + 1.0).reshape(-1, *spare)
        if level is not None:
            counts = jnp.round(level / spacing - shift) + np.arange(-1.0, 2).reshape(-1, *spare)
        return ((counts + shift) * spacing - offset) / gain

    def _level(self, values: Mapping[int, Any], coordinate: Any) -> Any:
        level = coordinate
        for operation, place in self.chain:
            if operation.name not in _CLIPS:
                inputs = enumerate(operation.inputs)
                (level,) = operation.apply([level if i == place else values[s] for i, s in inputs])
        return jnp.reshape(level, coordinate.shape)


class Axis(NamedTuple):
    """A slot that is a coordinate, and all switches on it. The first one picks a table's cell.

    An axis that `is_known` depends only on time or on integer controls, so its edges need not be
    located as events.
    """

    coordinate: int
    switches: tuple[Switch, ...]
    is_known: bool

    def edges(self, values: Mapping[int, Any], like: Any, near: Any = None) -> Array:
        parts = [each.edges(values, like, near) for each in self.switches]
        return jnp.concatenate(parts).astype(like.dtype)


def axes_of(graph: Graph, dependence: Dependence) -> list[Axis]:
    """The coordinates with a switch that leads to a look-up."""
    makers = {slot: each for each in graph.operations for slot in each.outputs}
    uses = Counter(slot for each in graph.operations for slot in each.inputs)
    lengths, switches = _lengths(graph, dependence), defaultdict(list)
    for operation in graph.operations:
        deciding = (
            deciding_inputs(graph, operation)
            if operation.name in JUMPS and not operation.is_in_smooth
            else ()
        )
        places = [i for i, slot in enumerate(deciding) if dependence.varies(slot)]
        if len(places) != 1 or not dependence.slopes(slot := deciding[places[0]]):
            continue
        if operation.name not in COMPARISONS and places[0] != (operation.name == "searchsorted"):
            continue  # The edges vary here, and not the coordinate.
        chain = []
        while (maker := makers.get(slot)) and (place := _affine_in(graph, dependence, maker)) >= 0:
            # A shared clip belongs to the coordinate, not to the index.
            if maker.name in _CLIPS and uses[slot] > 1:
                break
            chain.insert(0, (maker, place))
            slot = maker.inputs[place]
        cells = min(lengths.get(operation.outputs[0], 0), _MOST_CELLS)
        switches[slot].append(Switch(operation, places[0], tuple(chain), cells))
    known = (Source.TIME, Source.CONTROL | Source.WHOLE)
    return [
        Axis(slot, tuple(sorted(own, key=_precedence)), dependence.reach[slot] in known)
        for slot, own in switches.items()
        if any(each.cells for each in own)
    ]


def _precedence(switch: Switch) -> tuple[bool, bool]:
    return not switch.cells, switch.operation.name in COMPARISONS


def _affine_in(graph: Graph, dependence: Dependence, operation: Operation) -> int:
    """The place of the only varying operand, if the result is elementwise affine in it, or -1."""
    places = [i for i, slot in enumerate(operation.inputs) if dependence.varies(slot)]
    if operation.name not in _AFFINE | _CLIPS or len(places) != 1:
        return -1
    slots = (operation.inputs[places[0]], operation.outputs[0])
    is_alike = len({math.prod(graph.types[slot].shape) for slot in slots}) == 1
    is_reordered = operation.name == "reshape" and operation.parameters.get("dimensions")
    is_reciprocal = operation.name == "div" and places[0] == 1
    is_affine = is_alike and graph.is_real(slots[0]) and not (is_reordered or is_reciprocal)
    return places[0] if is_affine else -1


def _lengths(graph: Graph, dependence: Dependence) -> dict[int, int]:
    """For each slot that an index is a step function of, the longest axis of the array indexed."""
    lengths: dict[int, int] = {}
    for operation in reversed(graph.operations):
        steps = [s for s in operation.outputs if s in lengths and not dependence.slopes(s)]
        found = dict.fromkeys(operation.inputs, max(map(lengths.__getitem__, steps), default=0))
        for slot in operation.inputs[LOOK_UPS.get(operation.name, slice(0))]:
            sides = [side for each in operation.inputs for side in graph.types[each].shape]
            found[slot] = max(found[slot], *sides, 0)
        lengths |= {s: max(n, lengths.get(s, 0)) for s, n in found.items() if n > 1}
    return lengths
