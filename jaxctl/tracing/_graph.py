"""A function as a flat list of JAX operations, apart from its numbers.

Two functions that differ only in their numbers have equal graphs, and so share compiled code.
"""

import dataclasses
import functools
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._internals._tracers import Tracer
from .._support._arrays import is_key
from ..compiling import _digest

# For each indexing operation, the operands that are indices.
INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}
REARRANGING = frozenset({
    "broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gate", "gather", "pad", "reshape",
    "rev", "slice", "split", "squeeze", "stack", "transpose", "unstack",
})  # fmt: skip

Apply = Callable[[Sequence[Any]], list[Any]]


class Operation(NamedTuple):
    """One operation, from the slots `inputs` to the slots `outputs`.

    - `identity` is equal for portable operations that compute the same function.
    - `is_portable`: it runs no Python code, which `identity` could not describe.
    - `is_safe`: it terminates and does no harm on any operands, unlike a `while` or a callback.
    - `is_in_smooth`: it is part of a smooth function, even if it has a jump or a kink itself.
    """

    name: str
    identity: str
    apply: Apply
    parameters: Mapping[str, Any] = {}
    is_portable: bool = True
    is_safe: bool = True
    has_effects: bool = False
    is_in_smooth: bool = False
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], *settings: Any) -> "Operation":
        """An operation with one result, `function(*settings, *operands)`."""
        return cls(name, f"{name} {settings}", lambda operands: [function(*settings, *operands)])

    def on(self, values: Mapping[int, Any]) -> list[Any]:
        return self.apply([values[slot] for slot in self.inputs])


def _rearranged(operation: Operation, entries: np.ndarray, types: Sequence[Any]) -> np.ndarray:
    if operation.name != "slice":
        return entries.reshape(types[operation.outputs[0]].shape)
    begins, ends = (operation.parameters[name] for name in ("start_indices", "limit_indices"))
    strides = operation.parameters["strides"] or [1] * len(begins)
    return entries[tuple(map(slice, begins, ends, strides))]


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Operations over numbered slots. The first slots are the inputs.

    `runtime` slots get their values at run time. `fixed` ones, which are indices, keep theirs.
    """

    operations: list[Operation]
    types: list[jax.ShapeDtypeStruct]
    input_count: int
    outputs: tuple[int, ...]
    runtime: tuple[int, ...]
    fixed: dict[int, Any]

    @functools.cached_property
    def is_portable(self) -> bool:
        return all(each.is_portable for each in self.operations)

    @functools.cached_property
    def description(self) -> str:
        """A digest that is the same in every process. It covers all but Python code."""
        wiring = [(o.identity, o.is_in_smooth, o.inputs, o.outputs) for o in self.operations]
        types = [(each.shape, each.dtype.name) for each in self.types]
        slots = (self.input_count, self.outputs, self.runtime)
        return _digest.hashed(iter([wiring, types, slots, _digest.digest(self.fixed)]))

    @functools.cached_property
    def identity(self) -> str:
        return self.description if self.is_portable else uuid.uuid4().hex

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.identity == other.identity

    def content_digest(self) -> str:
        if not self.is_portable:
            raise _digest.Unportable
        return self.identity

    def constants(self, numbers: Sequence[Any]) -> dict[int, Any]:
        return self.fixed | dict(zip(self.runtime, numbers, strict=True))

    def values(
        self,
        numbers: Sequence[Any],
        inputs: Sequence[Any],
        apply: Callable[[int, list[Any]], list[Any]] | None = None,
    ) -> dict[int, Any]:
        """Every slot's value. `apply(index, operands)` may stand in for the operations."""
        values = self.constants(numbers) | dict(enumerate(inputs))
        for index, operation in enumerate(self.operations):
            operands = [values[slot] for slot in operation.inputs]
            results = operation.apply(operands) if apply is None else apply(index, operands)
            values.update(zip(operation.outputs, results, strict=True))
        return values

    def __call__(self, numbers: Sequence[Any], *inputs: Any) -> list[Any]:
        values = self.values(numbers, inputs)
        return [jnp.asarray(values[slot], self.types[slot].dtype) for slot in self.outputs]

    def entries_read(self, slot: int) -> set[int]:
        """The entries of a vector that may be read. Slices alone show that an entry is not."""
        parts, read = {slot: np.arange(self.types[slot].size)}, set()
        for operation in self.operations:
            for entries in (parts[each] for each in operation.inputs if each in parts):
                if operation.name in ("slice", "reshape", "squeeze"):
                    parts[operation.outputs[0]] = _rearranged(operation, entries, self.types)
                else:
                    read.update(entries.ravel().tolist())
        return read.union(*(parts[each].ravel().tolist() for each in self.outputs if each in parts))

    def is_real(self, slot: int) -> bool:
        return jnp.issubdtype(self.types[slot].dtype, jnp.floating)


@dataclasses.dataclass
class Builder:
    """A graph under construction. Its `indices` are constants that are known to stay fixed."""

    operations: list[Operation] = dataclasses.field(default_factory=list)
    types: list[jax.ShapeDtypeStruct] = dataclasses.field(default_factory=list)
    constants: dict[int, Any] = dataclasses.field(default_factory=dict)
    indices: set[int] = dataclasses.field(default_factory=set)

    def slot(self, kind: Any) -> int:
        self.types.append(jax.ShapeDtypeStruct(kind.shape, kind.dtype))
        return len(self.types) - 1

    def constant(self, value: Any, kind: Any) -> int:
        is_known = not isinstance(value, Tracer) and not is_key(value)
        self.constants[self.slot(kind)] = np.array(value, kind.dtype) if is_known else value
        return len(self.types) - 1

    def emit(
        self, operation: Operation, inputs: Sequence[int], types: Sequence[Any]
    ) -> tuple[int, ...]:
        outputs = tuple(map(self.slot, types))
        self.operations.append(operation._replace(inputs=(*inputs,), outputs=outputs))
        return outputs

    def prune(self, outputs: Sequence[int]) -> None:
        """Drop the operations that have no effect, and that the outputs do not need."""
        needed, kept = set(outputs), []
        for operation in reversed(self.operations):
            if operation.has_effects or not needed.isdisjoint(operation.outputs):
                kept.append(operation)
                needed.update(operation.inputs)
        self.operations = kept[::-1]

    def finished(self, input_count: int, outputs: Sequence[int]) -> tuple[Graph, list[Any]]:
        """The graph, with its slots numbered in their order of use, and its run-time numbers."""
        indices = set(self.indices)
        for operation in reversed(self.operations):
            indices.update(operation.inputs[INDICES.get(operation.name, slice(0))])
            if not indices.isdisjoint(operation.outputs):
                indices.update(s for s in operation.inputs if _is_discrete(self.types[s]))
        used = [slot for each in self.operations for slot in (*each.inputs, *each.outputs)]
        order = dict.fromkeys([*range(input_count), *used, *outputs])
        new = {slot: place for place, slot in enumerate(order)}
        constants = {slot: self.constants[slot] for slot in order if slot in self.constants}
        fixed = {
            slot: value
            for slot, value in constants.items()
            if isinstance(value, np.ndarray) and slot in indices and not value.ndim
        }
        runtime = [slot for slot in constants if slot not in fixed]

        def renumbered(slots: Sequence[int]) -> tuple[int, ...]:
            return tuple(new[slot] for slot in slots)

        graph = Graph(
            [
                each._replace(inputs=renumbered(each.inputs), outputs=renumbered(each.outputs))
                for each in self.operations
            ],
            [self.types[slot] for slot in order],
            input_count,
            renumbered(outputs),
            renumbered(runtime),
            {new[slot]: value for slot, value in fixed.items()},
        )
        return graph, [constants[slot] for slot in runtime]


def _is_discrete(kind: jax.ShapeDtypeStruct) -> bool:
    return kind.dtype == bool or jnp.issubdtype(kind.dtype, jnp.integer)
