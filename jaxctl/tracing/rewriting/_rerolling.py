"""Vectorise the thousands of small operations that a Python loop leaves in a graph.

XLA's compile time grows faster than the number of operations, and a Hessian multiplies that number.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._internals._jaxprs import Body
from ..._support._arrays import namespace
from .._graph import Builder, Graph, Operation
from .._reading import read
from ._simplifying import simplified

_LARGE = 600
_LEAST_GROUP = 8
_REDUCTIONS = {"add": jnp.sum, "max": jnp.max, "min": jnp.min}
_ELEMENTWISE = frozenset({
    *_REDUCTIONS, "abs", "cos", "div", "exp", "ge", "gt", "integer_pow", "le", "log", "lt", "mul",
    "neg", "select_n", "sin", "sqrt", "square", "sub", "tanh",
})  # fmt: skip


def rerolled(graph: Graph, numbers: list[Any]) -> tuple[Graph, list[Any]]:
    """The same function, up to the order of its sums. A small graph is left as it is."""
    if len(graph.operations) < _LARGE or any(each.has_effects for each in graph.operations):
        return graph, numbers
    tables = [each for each in graph.operations if each.name == "table"]
    types = [*graph.types[: graph.input_count], *(graph.types[t.outputs[0]] for t in tables)]
    run = functools.partial(_in_groups, graph, numbers)
    grouped, numbers = simplified(*read(Body.tracing(run, *types)))

    # Each table is put back just after its operands are computed.
    builder = Builder(list(grouped.operations), grouped.types, grouped.constants(numbers))
    outputs, operands = grouped.outputs[: len(graph.outputs)], grouped.outputs[len(graph.outputs) :]
    for slot, table in enumerate(tables, graph.input_count):
        own, operands = operands[: len(table.inputs)], operands[len(table.inputs) :]
        makers = [i for i, each in enumerate(builder.operations) if set(each.outputs) & set(own)]
        place = max(makers, default=-1) + 1
        builder.operations.insert(place, table._replace(inputs=own, outputs=(slot,)))
    return builder.finished(graph.input_count, outputs)


def _with_reductions(graph: Graph) -> list[Operation]:
    """A long chain of sums, minima or maxima becomes one operation on all of its terms."""
    uses = Counter([*graph.outputs, *(slot for each in graph.operations for slot in each.inputs)])
    chains: dict[int, tuple[str, list[int], list[int]]] = {}
    for operation in graph.operations:
        if operation.name in _REDUCTIONS:
            terms, inner = [], []
            for slot in operation.inputs:
                joins = uses[slot] == 1 and chains.get(slot, [""])[0] == operation.name
                _, more, within = chains.pop(slot) if joins else ("", [slot], [])
                terms, inner = terms + more, inner + within + [slot] * joins
            chains[operation.outputs[0]] = (operation.name, terms, inner)
    long = {slot: chain for slot, chain in chains.items() if len(chain[1]) >= _LEAST_GROUP}
    dropped = {slot for _, _, inner in long.values() for slot in inner}
    return [
        each._replace(name=f"reduce {each.name}", inputs=(*long[each.outputs[0]][1],))
        if each.outputs[0] in long
        else each
        for each in graph.operations
        if each.outputs[0] not in dropped
    ]


def _in_groups(graph: Graph, numbers: Sequence[Any], *inputs: Any) -> list[Any]:
    """Evaluate the graph, with identical operations at the same depth as one vectorised call.

    Tables are left out. Their results are extra inputs, and their operands are extra outputs.
    """
    tables = [each for each in graph.operations if each.name == "table"]
    given = [*range(graph.input_count), *(each.outputs[0] for each in tables)]
    lone = {
        **graph.fixed,
        **dict(zip(given, inputs, strict=True)),
        **dict(zip(graph.runtime, numbers, strict=True)),
    }
    rows: dict[int, tuple[Any, int]] = {}

    def value(slot: int) -> Any:
        if slot not in lone:
            lone[slot] = rows[slot][0][rows[slot][1]]
        return lone[slot]

    def stacked(slots: Sequence[int], shape: tuple[int, ...]) -> Any:
        stacks = {id(rows[slot][0]): rows[slot][0] for slot in slots if slot in rows}
        others = list(dict.fromkeys(slot for slot in slots if slot not in rows))
        xp = namespace([lone[slot] for slot in others])
        blocks = [_spread(stack, shape) for stack in stacks.values()]
        blocks += (
            [xp.stack([xp.broadcast_to(lone[slot], shape) for slot in others])] if others else []
        )
        starts = dict(zip([*stacks, None], np.cumsum([0, *map(len, blocks)]), strict=False))
        places = {slot: starts[None] + index for index, slot in enumerate(others)}
        order = [starts[id(rows[s][0])] + rows[s][1] if s in rows else places[s] for s in slots]
        whole = namespace(blocks).concatenate(blocks)
        return whole if order == list(range(len(whole))) else whole[np.array(order)]

    depth, groups = defaultdict(int), defaultdict(list)
    for index, each in enumerate(_with_reductions(graph)):
        level = 1 + max((depth[slot] for slot in each.inputs), default=0)
        depth.update(dict.fromkeys(each.outputs, level))
        types = tuple(graph.types[slot] for slot in each.inputs)
        groups[level, (each.identity, types) if each.name in _ELEMENTWISE else index].append(each)
    for _, group in sorted(groups.items(), key=lambda entry: entry[0][0]):
        first = group[0]
        if first.name.startswith("reduce "):
            terms = stacked(first.inputs, graph.types[first.outputs[0]].shape)
            lone[first.outputs[0]] = _REDUCTIONS[first.name.split()[1]](terms, axis=0)
        elif len(group) >= _LEAST_GROUP:
            columns = zip(*(each.inputs for each in group), strict=True)
            (stack,) = jax.vmap(first.apply)([stacked(c, graph.types[c[0]].shape) for c in columns])
            rows.update({each.outputs[0]: (stack, row) for row, each in enumerate(group)})
        elif first.name == "table":
            # A table's operands must be computed before anything that reads its result.
            list(map(value, first.inputs))
        else:
            for each in group:
                lone.update(zip(each.outputs, each.apply([*map(value, each.inputs)]), strict=True))
    return [value(slot) for slot in (*graph.outputs, *(s for t in tables for s in t.inputs))]


def _spread(stack: Any, shape: tuple[int, ...]) -> Any:
    """Each row broadcast to `shape`."""
    padded = stack.reshape(len(stack), *(1,) * (len(shape) + 1 - stack.ndim), *stack.shape[1:])
    return jnp.broadcast_to(padded, (len(stack), *shape))
