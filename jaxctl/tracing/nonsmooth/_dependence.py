"""What each value in a graph depends on."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._graph import Graph
from ._switches import ROUNDINGS


class Source(enum.IntFlag):
    """What a value depends on.

    `UNKNOWN` marks a traced number. `WHOLE` marks an integer control, which may index a table
    without making a switch.
    """

    NOTHING = 0
    TIME = 1
    STATE = 2
    CONTROL = 4
    FREE = 8
    UNKNOWN = 16
    WHOLE = 32


VARIABLES = Source.STATE | Source.CONTROL | Source.FREE
MOVING = Source.TIME | Source.STATE | Source.CONTROL


class Dependence(NamedTuple):
    """Each slot's sources.

    `reach` has all of them, and `slope` leaves out those that act only through a jump.
    """

    reach: tuple[Source, ...]
    slope: tuple[Source, ...]

    @classmethod
    def of(cls, graph: Graph, numbers: Sequence[Any], sources: Sequence[Source]) -> "Dependence":
        reach = [*sources, *[Source.NOTHING] * (len(graph.types) - len(sources))]
        for slot, number in zip(graph.runtime, numbers, strict=True):
            reach[slot] = Source.NOTHING if isinstance(number, np.ndarray) else Source.UNKNOWN
        slope = list(reach)
        for operation in graph.operations:
            inputs, is_stepwise = operation.inputs, operation.name in {*ROUNDINGS, "sign"}
            for slot in operation.outputs:
                is_smooth = jnp.issubdtype(graph.types[slot].dtype, jnp.inexact) and not is_stepwise
                reach[slot] = union(reach, inputs)
                slope[slot] = union(slope, inputs if is_smooth else ())
        return cls(tuple(reach), tuple(slope))

    def varies(self, slot: int) -> bool:
        return bool(self.reach[slot] & (MOVING | Source.FREE))

    def slopes(self, slot: int) -> bool:
        return bool(self.slope[slot] & (MOVING | Source.FREE))


def union(sources: Sequence[Source], slots: Sequence[int]) -> Source:
    total = 0
    for slot in slots:
        total |= sources[slot].value
    return Source(total)
