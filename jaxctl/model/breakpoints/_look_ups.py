"""Find a function's look-ups that depend on time alone, and say when each is outside its table."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jax.lax import GatherScatterMode
from jaxtyping import Array, Bool

from ...tracing._graph import INDICES, Graph, Operation

_INDEXING = ("dynamic_slice", "gather")
# These only rearrange numbers, or change their type.
_MOVES = ("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose")


class LookUps:
    """A graph's look-ups in time, its first input. The `given` slots have known values."""

    def __init__(self, graph: Graph, given: Collection[int]):
        self._graph, self._makers = graph, {s: o for o in graph.operations for s in o.outputs}
        self._known, self._timed = {0, *given, *graph.fixed}, {0}
        for operation in graph.operations:
            if operation.is_safe and self._known.issuperset(operation.inputs):
                self._known.update(operation.outputs)
                if not self._timed.isdisjoint(operation.inputs):
                    self._timed.update(operation.outputs)
        self.operations = list(filter(self._is_look_up, graph.operations))

    def overruns(self, given: Mapping[int, Any], t: Array) -> Bool[Array, " look_ups"]:
        """For each look-up, whether it is outside its table and its value reaches the result."""
        values = {0: t, **given, **self._graph.fixed}
        for operation in self._graph.operations:
            if self._known.issuperset(operation.outputs):
                values.update(zip(operation.outputs, operation.on(values), strict=True))
        return jnp.stack([self._reaches_result(each, values) for each in self.operations])

    def _is_look_up(self, operation: Operation) -> bool:
        name, inputs = operation.name, operation.inputs
        if name == "interp":
            return inputs[0] in self._timed and inputs[1] in self._known
        if name == "searchsorted":
            # An interpolation reads the edges at both ends of the cell.
            reads = [o for o in self._graph.operations if self._reads(o) == inputs[0]]
            return operation.outputs[0] in self._timed and len(reads) > 1
        if (
            operation.name == "gather"
            and operation.parameters["mode"] == GatherScatterMode.FILL_OR_DROP
        ):
            fill = operation.parameters["fill_value"]
            return self._reads(operation) is not None and (fill is None or fill != fill)
        return self._reads(operation) is not None

    def _reads(self, operation: Operation) -> int | None:
        """The table that an operation indexes by time, if it does."""
        is_indexing = operation.name in _INDEXING
        is_timed = is_indexing and not self._timed.isdisjoint(
            operation.inputs[INDICES[operation.name]]
        )
        return operation.inputs[0] if is_timed else None

    def _is_outside(self, look_up: Operation, values: Mapping[int, Any]) -> Bool[Array, ""]:
        if look_up.name not in _INDEXING:
            first, second = (values[slot] for slot in look_up.inputs[:2])
            time, edges = (first, second) if look_up.name == "interp" else (second, first)
            return jnp.any((time < edges[0]) | (time > edges[-1]))
        is_outside = jnp.zeros((), bool)
        for index, last in self._indices(look_up):
            stated = self._before_wrapping(index)
            is_outside |= jnp.any((values[stated] < 0) | (values[stated] > last))
            if (search := self._search_behind(stated)) is not None:
                edges, time = (jnp.asarray(values[slot]) for slot in search.inputs)
                # If the table has one entry for each edge, the last edge starts one more cell.
                if 1 < edges.size == last + 1:
                    is_outside |= jnp.any(time > edges[-1] + jnp.max(jnp.diff(edges)))
        return is_outside

    def _indices(self, look_up: Operation) -> Iterator[tuple[int, int]]:
        """Each index that depends on time, and the largest that is within the table."""
        shape, slots = self._graph.types[look_up.inputs[0]].shape, look_up.inputs[1:]
        axes, sizes = range(len(shape)), look_up.parameters["slice_sizes"]
        if look_up.name == "gather":
            axes = look_up.parameters["dimension_numbers"].start_index_map
            joining = self._makers.get(slots[0])
            slots = joining.inputs if len(axes) > 1 and joining is not None else slots
        if len(slots) == len(axes):
            pairs = zip(slots, axes, strict=True)
            yield from ((s, shape[axis] - sizes[axis]) for s, axis in pairs if s in self._timed)

    def _origin(self, slot: int) -> int:
        while (maker := self._makers.get(slot)) is not None and maker.name in _MOVES:
            slot = maker.inputs[0]
        return slot

    def _before_wrapping(self, index: int) -> int:
        """The index as stated, before JAX wraps it by `select(i < 0, i + length, i)`."""
        choice = self._makers.get(self._origin(index))
        if choice is None or choice.name != "select_n":
            return index
        test, shifted = (self._makers.get(choice.inputs[place]) for place in (0, -1))
        pattern = [(each.name, each.inputs[0]) for each in (test, shifted) if each is not None]
        return (
            choice.inputs[1] if pattern == [(n, choice.inputs[1]) for n in ("lt", "add")] else index
        )

    def _search_behind(self, index: int) -> Operation | None:
        """The `searchsorted` that gives this index, up to an offset and with no clipping."""
        maker = self._makers.get(self._origin(index))
        if maker is not None and maker.name in ("add", "sub"):
            return self._search_behind(maker.inputs[0])
        return maker if maker is not None and maker.name == "searchsorted" else None

    def _reaches_result(self, look_up: Operation, values: Mapping[int, Any]) -> Bool[Array, ""]:
        is_stale = dict.fromkeys(look_up.outputs, self._is_outside(look_up, values))
        for operation in self._graph.operations:
            flags = [
                is_stale[slot] & self._passes(operation, place, look_up, values)
                for place, slot in enumerate(operation.inputs)
                if slot in is_stale
            ]
            if flags:
                is_stale |= dict.fromkeys(operation.outputs, jnp.any(jnp.stack(flags)))
        return is_stale.get(self._graph.outputs[0], jnp.zeros((), bool))

    def _passes(
        self, operation: Operation, place: int, look_up: Operation, values: Mapping[int, Any]
    ) -> Any:
        """Whether an operand matters: a `where` may choose another, and a factor may be zero."""
        inputs = operation.inputs
        if operation.name == "mul" and self._is_mask(other := inputs[1 - place]):
            return jnp.any(values[other] != 0)
        if operation.name != "select_n" or not place or inputs[0] not in self._timed:
            return True
        passes = jnp.any(values[inputs[0]] == place - 1)
        for other in set(inputs[1:]) - {inputs[place]} if look_up.name == "searchsorted" else ():
            # A fill of NaN or of the table's end value is the interpolator's own, not the user's
            # guard.
            is_end = self._is_end_of_table(other, look_up.outputs[0])
            passes |= is_end or (other in values and jnp.all(jnp.isnan(values[other])))
        return passes

    def _is_mask(self, slot: int) -> bool:
        return slot in self._timed and self._graph.types[self._origin(slot)].dtype == bool

    def _is_end_of_table(self, slot: int, after: int) -> bool:
        """Whether it is sliced from a table after the slot `after`, and so is not an argument."""
        tables = map(self._reads, self._graph.operations)
        origins = {self._origin(table) for table in tables if table is not None}
        while (maker := self._makers.get(slot)) is not None and maker.name in _MOVES:
            if maker.name == "slice":
                return slot > after and self._origin(slot) in origins
            slot = maker.inputs[0]
        return False
