"""Expose a graph's kinks and jumps to the search.

Branches and short maps are inlined, and common subexpressions are merged so that each switch
appears once.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import Builder, Graph, Operation
from ..nonsmooth._switches import JUMPS, KINKS

# Each iteration of an unrolled `lax.map` is compiled separately, so only short ones are unrolled.
_MOST_UNROLLED = 32

_MAX, _MIN = Operation.of("max", jax.lax.max), Operation.of("min", jax.lax.min)


def simplified(graph: Graph, numbers: Sequence[Any]) -> tuple[Graph, list[Any]]:
    builder = _Simplifier()
    inputs = list(map(builder.slot, graph.types[: graph.input_count]))
    runtime = list(map(builder.constant, numbers, (graph.types[slot] for slot in graph.runtime)))
    outputs = builder.inline(graph, runtime, inputs)
    builder.prune(outputs)
    return builder.finished(len(inputs), outputs)


class _Simplifier(Builder):
    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[Any, tuple[int, ...]] = {}

    def emit(
        self, operation: Operation, inputs: Sequence[int], types: Sequence[Any]
    ) -> tuple[int, ...]:
        """Add an operation, unless the same one is there already."""
        key = (operation.identity, operation.is_in_smooth, *inputs)
        if key not in self._seen or operation.has_effects or not operation.is_portable:
            self._seen[key] = super().emit(operation, inputs, types)
        return self._seen[key]

    def inline(self, graph: Graph, runtime: Sequence[int], inputs: Sequence[int]) -> list[int]:
        slots = dict(zip(graph.runtime, runtime, strict=True)) | dict(enumerate(inputs))
        slots |= {slot: self._index(value) for slot, value in graph.fixed.items()}
        for each in graph.operations:
            operands = [slots[s] for s in each.inputs]
            types = [graph.types[s] for s in each.outputs]
            slots.update(zip(each.outputs, self._of(each, operands, types), strict=True))
        return [slots[slot] for slot in graph.outputs]

    def _index(self, value: np.ndarray) -> int:
        """Equal indices share a slot, so that what is computed from them can be shared too."""
        key = (value.dtype, value.item())
        if key not in self._seen:
            self._seen[key] = (self.constant(value, value),)
            self.indices.update(self._seen[key])
        return self._seen[key][0]

    def _of(self, operation: Operation, inputs: list[int], types: list[Any]) -> Sequence[int]:
        if operation.is_in_smooth:  # It has no kink or jump to expose.
            return self.emit(operation, inputs, types)
        if operation.name == "clamp" and jnp.issubdtype(types[0].dtype, jnp.floating):
            raised = self.emit(_MAX, inputs[:2], [_broadcast(self.types, inputs[:2])])
            return self.emit(_MIN, [*raised, inputs[2]], types)
        graphs = operation.parameters.get("graphs")
        if operation.is_safe and graphs and graphs[0].outputs:
            own = len(inputs) - sum(len(graph.runtime) for graph in graphs)
            numbers = iter(inputs[own:])
            calls = [
                functools.partial(self.inline, g, [next(numbers) for _ in g.runtime])
                for g in graphs
            ]
            if operation.name == "cond":
                return self._of_branches(calls, inputs[0], inputs[1:own], types)
            fixed, carried, length, *_ = operation.parameters["settings"]
            has_switches = any(each.name in JUMPS | KINKS for each in graphs[0].operations)
            if has_switches and not carried and 0 < length <= _MOST_UNROLLED:
                return self._of_map(calls[0], inputs[:fixed], inputs[fixed:own], length, types)
        return self.emit(operation, inputs, types)

    def _of_branches(
        self, branches: list[Any], index: int, inputs: list[int], types: list[Any]
    ) -> Sequence[int]:
        """Evaluate every branch and select among the results, as `vmap` would anyway."""
        results = []
        for number, branch in enumerate(branches):
            gate = Operation.of("gate", _gated, number)
            own = [
                self.emit(gate, [index, slot], [self.types[slot]])[0]
                if jnp.issubdtype(self.types[slot].dtype, jnp.inexact)
                and not isinstance(self.constants.get(slot), np.ndarray)
                else slot
                for slot in inputs
            ]
            results.append(branch(own))
        choose = Operation.of("select_n", jax.lax.select_n)
        return [
            self.emit(choose, [index, *cases], [kind])[0]
            for kind, *cases in zip(types, *results, strict=True)
        ]

    def _of_map(
        self, body: Any, fixed: list[int], arrays: list[int], length: int, types: list[Any]
    ) -> Sequence[int]:
        def row(number: int, slot: int) -> int:
            kind = jax.ShapeDtypeStruct(self.types[slot].shape[1:], self.types[slot].dtype)
            return self.emit(Operation.of("slice", _row, number), [slot], [kind])[0]

        results = [body([*fixed, *(row(n, slot) for slot in arrays)]) for n in range(length)]
        stack = Operation.of("stack", lambda *rows: jnp.stack(rows))
        return [
            self.emit(stack, rows, [kind])[0] for kind, *rows in zip(types, *results, strict=True)
        ]


def _broadcast(types: list[jax.ShapeDtypeStruct], slots: list[int]) -> jax.ShapeDtypeStruct:
    shape = np.broadcast_shapes(*(types[slot].shape for slot in slots))
    return jax.ShapeDtypeStruct(shape, types[slots[0]].dtype)


def _row(number: int, array: Any) -> Any:
    return jax.lax.index_in_dim(array, number, keepdims=False)


def _gated(number: int, index: Any, value: Any) -> Any:
    """Stop derivatives through a branch that is not taken, since it may give NaN."""
    return jnp.where(index == number, value, jax.lax.stop_gradient(value))
