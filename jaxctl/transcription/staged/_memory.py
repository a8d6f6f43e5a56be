"""What a staged Program keeps beside each point. Methods see it only as one flat array."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._support._arrays import Scalar, Vector, flattened
from .._program import Memory


class StagedMemory(NamedTuple):
    """`own` belongs to the kind of Program. `sums` are those over the stages at this point, and
    `work` is what all the evaluations on the way to it have taken.
    """

    own: Vector
    sums: Vector
    work: Scalar

    @classmethod
    def opened(cls, memory: Memory, sum_count: int = 0) -> "StagedMemory":
        first = memory.size - 1 - sum_count
        return cls(memory[:first], memory[first:-1], memory[-1])

    @property
    def flat(self) -> Memory:
        return flattened(self)


def work_in(memory: Memory) -> Scalar:
    """A static Program has no memory, and counts no work."""
    return StagedMemory.opened(memory).work if memory.size else jnp.zeros(())
