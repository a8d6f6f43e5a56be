"""The part of a graph in which the jumps of an axis could cancel."""

from collections.abc import Sequence
from typing import NamedTuple

from .._graph import Graph, Operation
from ..nonsmooth._dependence import Dependence
from ..nonsmooth._switches import JUMPS, KINKS
from ._axes import LOOK_UPS, Axis

# An interpolation ends within so many real operations of its last look-up. A tricubic one takes
# about half as many.
_MOST_OPERATIONS = 24
# These have roles of their own in the search, so a table must not absorb a neighbouring one.
_NONSMOOTH = JUMPS | KINKS | {"hypot", "pow", "select_n", "sqrt"}


class Region(NamedTuple):
    """The slots that are smooth functions of one coordinate, and those that its switches reach."""

    smooth: set[int]
    switched: set[int]

    @property
    def slots(self) -> set[int]:
        return self.smooth | self.switched


def regions_of(graph: Graph, dependence: Dependence, axes: Sequence[Axis]) -> list[Region]:
    coordinates = {axis.coordinate for axis in axes}
    return [_region(graph, dependence, axis, coordinates - {axis.coordinate}) for axis in axes]


def _region(graph: Graph, dependence: Dependence, axis: Axis, others: set[int]) -> Region:
    """The Region of one axis. It stops at `others`, the coordinates of the other axes."""
    chains = {each.outputs[0] for switch in axis.switches for each, _ in switch.chain}
    smooth, own = {axis.coordinate, *chains}, {each.operation.outputs for each in axis.switches}
    distances: dict[int, int] = {}
    for operation in graph.operations:
        varying = set(filter(dependence.varies, operation.inputs))
        nearest = min((distances[s] for s in varying - others if s in distances), default=None)
        if not operation.is_safe:
            continue
        if operation.outputs in own or (nearest is not None and operation.name in LOOK_UPS):
            distances |= dict.fromkeys(operation.outputs, 0)
        elif nearest is not None and nearest < _MOST_OPERATIONS:
            distances |= {slot: nearest + graph.is_real(slot) for slot in operation.outputs}
        elif varying and varying <= smooth - others and operation.name not in _NONSMOOTH:
            smooth.update(operation.outputs)
    return Region(smooth, set(distances))


def needed_for(graph: Graph, slots: set[int], within: set[int]) -> list[Operation]:
    """The operations, in order, that compute `slots` from values that are not `within`."""
    needed, operations = set(slots), []
    for operation in reversed(graph.operations):
        if not (needed & within).isdisjoint(operation.outputs):
            operations.append(operation)
            needed.update(operation.inputs)
    return operations[::-1]
