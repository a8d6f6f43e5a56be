"""Replace each subgraph in which a look-up's jumps cancel by one Table."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._internals._tracers import literal_of
from ...compiling._digest import digest
from .._graph import Builder, Graph, Operation
from ..nonsmooth._dependence import Dependence, Source
from ..nonsmooth._switches import mode_shape
from ._axes import LOOK_UPS, Axis, axes_of
from ._probing import Findings, probed
from ._regions import Region, needed_for, regions_of
from ._table import Table


class _Along(NamedTuple):
    """How the slots behave along one axis.

    Some are `continuous` across its edges. Among those, the `interpolated` ones are computed from
    discontinuous values. The slopes of the `bending` slots jump.
    """

    axis: Axis
    region: Region
    bending: set[int]
    continuous: set[int]
    interpolated: set[int]


def with_tables(
    graph: Graph, numbers: list[Any], sources: Sequence[Source], inputs: Sequence[Any]
) -> tuple[Graph, list[Any]]:
    """The same function. `inputs` has a NumPy array for each input whose value is known."""
    dependence, constants = Dependence.of(graph, numbers, sources), graph.constants(numbers)
    axes = axes_of(graph, dependence)
    if all(axis.is_known for axis in axes):
        return graph, numbers
    values = {slot: literal_of(each) for slot, each in [*constants.items(), *enumerate(inputs)]}
    known = {slot: value for slot, value in values.items() if isinstance(value, np.ndarray)}
    found = zip(
        axes, regions_of(graph, dependence, axes), probed(graph, dependence, known), strict=True
    )
    along = [_followed(graph, dependence, *each) for each in found if not each[0].is_known]
    interpolated = set().union(*(each.interpolated for each in along))
    needed, operations = set(graph.outputs), []
    for operation in reversed(graph.operations):
        if operation.has_effects or not needed.isdisjoint(operation.outputs):
            slot = operation.outputs[0]
            operations.append(
                _as_table(graph, slot, along, constants) if slot in interpolated else operation
            )
            needed.update(operations[-1].inputs)
    builder = Builder(operations[::-1], graph.types, constants, set(graph.fixed))
    return builder.finished(graph.input_count, graph.outputs)


def _followed(
    graph: Graph, dependence: Dependence, axis: Axis, region: Region, findings: Findings
) -> _Along:
    """Follow the jumps of an axis's switches to where they cancel."""
    own = {switch.operation.outputs[0] for switch in axis.switches}
    jumping, looked_up, unverified, interpolated = set(own), set(), set(), set()
    for operation in graph.operations:
        name, inputs, outputs = operation.name, operation.inputs, operation.outputs
        slot = outputs[0]
        if slot in own or slot not in region.switched:
            continue
        # The probe may have tried only one branch of a selection that is independent of this axis.
        is_hidden = name == "select_n" and dependence.varies(inputs[0])
        is_hidden &= inputs[0] not in region.slots and not jumping.isdisjoint(inputs)
        if is_hidden or slot in findings.flipping or not unverified.isdisjoint(inputs):
            unverified.update(outputs)
        # If the value looked up never changed, the probe may have missed the table altogether.
        if (name in LOOK_UPS and slot in findings.jumping) or not looked_up.isdisjoint(inputs):
            looked_up.update(outputs)
        if jumping.isdisjoint(inputs):
            # Both branches of a `cond` may hold the table, which should be evaluated only once.
            is_choice = name == "select_n" and not dependence.varies(inputs[0])
            if is_choice and slot not in unverified and not interpolated.isdisjoint(inputs):
                interpolated.add(slot)
            continue
        if len(outputs) > 1 or slot in findings.jumping or not graph.is_real(slot):
            jumping.update(outputs)
        elif slot in unverified:
            jumping.add(slot)
        elif slot in looked_up and dependence.slopes(slot):
            interpolated.add(slot)
    continuous = region.switched - jumping - unverified
    return _Along(axis, region, findings.bending, continuous, interpolated)


def _as_table(
    graph: Graph, output: int, along: list[_Along], constants: dict[int, Any]
) -> Operation:
    """The Table operation that computes `output`.

    It includes every axis that is interpolated on the way, as when one is interpolated after
    another.
    """
    own, operations, made = [], [], {output}
    while len(own) < len(
        more := [each for each in along if output in each.continuous and made & each.interpolated]
    ):
        own, coordinates = more, [each.axis.coordinate for each in more]
        inner = set().union(*(each.region.slots for each in own)) - set(coordinates)
        operations = needed_for(graph, {output}, inner)
        made = {slot for each in operations for slot in each.outputs}
    axes = tuple(
        axis._replace(switches=(*(s for s in axis.switches if s.operation.outputs[0] in made),))
        for axis, *_ in own
    )
    coordinates = [axis.coordinate for axis in axes]
    kinks = tuple(
        math.prod(graph.types[slot].shape) * (output in each.bending)
        for slot, each in zip(coordinates, own, strict=True)
    )
    switches = [switch.operation for axis in axes for switch in axis.switches]
    sizes = tuple(math.prod(mode_shape(graph, each)) for each in switches)
    others = {slot for each in operations for slot in each.inputs} - made - set(coordinates)
    inputs = (*coordinates, *sorted(others))
    operations = _without_repeats(operations, constants)
    table = Table(axes, kinks, sizes, tuple(operations), inputs, output)
    wiring = [(each.identity, each.inputs, each.outputs) for each in operations]
    identity = digest(wiring, inputs, kinks, [each.outputs for each in switches])
    is_portable = all(each.is_portable for each in operations)
    operation = Operation("table", identity, table, {"table": table}, is_portable)
    return operation._replace(inputs=inputs, outputs=(output,))


def _without_repeats(operations: list[Operation], constants: dict[int, Any]) -> list[Operation]:
    """Merge repeated operations, since libraries recompute each weight for every cell corner."""
    firsts: dict[Any, int] = {}
    same = {
        slot: firsts.setdefault((value.dtype, value.tobytes()), slot)
        for slot, value in constants.items()
        if isinstance(value, np.ndarray) and not value.ndim
    }
    copy, kept = Operation.of("copy", lambda value: value), []
    for each in operations:
        key, slot = (each.identity, *(same.get(s, s) for s in each.inputs)), each.outputs[0]
        same[slot] = firsts.setdefault(key, slot) if len(each.outputs) == 1 else slot
        kept.append(
            each if same[slot] == slot else copy._replace(inputs=(same[slot],), outputs=(slot,))
        )
    return kept
