"""A user's function as a flat list of JAX operations, apart from its numbers.

Two functions that differ only in their numbers have equal graphs, and so share compiled code.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._arrays import is_key
from ..compiling import _digest, _internals
from ..compiling._internals import Body

# The operands of each indexing operation that say where.
_INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}


class Operation(NamedTuple):
    """`identity` is equal for operations that do the same to their operands."""

    name: str
    identity: str
    apply: Callable[[Sequence[Any]], list[Any]]
    parameters: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Operations over numbered slots. The first slots are the inputs.

    `lifted` slots get their values at run time. `fixed` ones, which are indices, keep theirs.
    """

    operations: list[Operation]
    types: list[jax.ShapeDtypeStruct]
    input_count: int
    outputs: tuple[int, ...]
    lifted: tuple[int, ...]
    fixed: dict[int, Any]
    is_portable: bool

    @functools.cached_property
    def identity(self) -> str:
        return self._digest([each.identity for each in self.operations])

    @property
    def description(self) -> str:
        """The same in every process, since it knows calls to Python only by their names."""
        return (
            self.identity if self.is_portable else self._digest([o.name for o in self.operations])
        )

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.identity == other.identity

    def content_digest(self) -> str:
        if not self.is_portable:
            raise _digest.Unportable
        return self.identity

    def _digest(self, operations: list[str]) -> str:
        wiring = [operations, [(each.inputs, each.outputs) for each in self.operations]]
        types = [(each.shape, each.dtype.name) for each in self.types]
        fixed = _digest.digest(self.fixed)
        return _digest.hashed(iter([wiring, types, self.outputs, self.lifted, fixed]))

    def values(
        self,
        numbers: Sequence[Any],
        inputs: Sequence[Any],
        apply: Callable[[int, list[Any]], list[Any]] | None = None,
    ) -> dict[int, Any]:
        """Every slot's value. `apply(index, operands)` may stand in for the operations."""
        values = {**self.fixed, **dict(enumerate(inputs))}
        values.update(zip(self.lifted, numbers, strict=True))
        for index, operation in enumerate(self.operations):
            operands = [values[slot] for slot in operation.inputs]
            results = operation.apply(operands) if apply is None else apply(index, operands)
            values.update(zip(operation.outputs, results, strict=True))
        return values

    def __call__(self, numbers: Sequence[Any], *inputs: Any) -> list[Any]:
        values = self.values(numbers, inputs)
        return [jnp.asarray(values[slot], self.types[slot].dtype) for slot in self.outputs]


def graph_of(body: Body) -> tuple[Graph, list[Any]]:
    """The graph, and the values of its lifted slots."""
    builder = _Builder()
    inputs = [builder.slot(variable.aval) for variable in body.jaxpr.invars]
    take_in = builder.inline if _internals.can_take_apart() else builder.keep_whole
    return builder.finished(len(inputs), take_in(body, inputs))


class _Builder:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.types: list[jax.ShapeDtypeStruct] = []
        self.constants: dict[int, Any] = {}
        self.is_portable = True
        self._effects: list[int] = []
        self._seen: dict[Any, tuple[int, ...]] = {}

    def slot(self, aval: Any) -> int:
        self.types.append(jax.ShapeDtypeStruct(aval.shape, aval.dtype))
        return len(self.types) - 1

    def constant(self, value: Any, aval: Any) -> int:
        is_known = not isinstance(value, Tracer) and not is_key(value)
        self.constants[self.slot(aval)] = np.array(value, aval.dtype) if is_known else value
        return len(self.types) - 1

    def emit(
        self,
        name: str,
        identity: str,
        apply: Callable[[Sequence[Any]], list[Any]],
        inputs: Sequence[int],
        avals: Sequence[Any],
        parameters: dict[str, Any] | None = None,
    ) -> tuple[int, ...]:
        """Add an operation, unless the same one is there already."""
        key = (identity, *inputs)
        if key not in self._seen:
            self._seen[key] = outputs = tuple(map(self.slot, avals))
            operation = Operation(name, identity, apply, parameters or {}, (*inputs,), outputs)
            self.operations.append(operation)
        return self._seen[key]

    def keep_whole(self, body: Body, inputs: Sequence[int]) -> Sequence[int]:
        self.is_portable = False
        constants = list(map(self.constant, body.consts, (v.aval for v in body.jaxpr.constvars)))
        count, avals = len(constants), [atom.aval for atom in body.jaxpr.outvars]

        def apply(operands: Sequence[Any]) -> list[Any]:
            return Body(body.jaxpr, operands[:count])(*operands[count:])

        return self.emit("whole", _digest.unique(), apply, [*constants, *inputs], avals)

    def inline(self, body: Body, inputs: Sequence[int]) -> Sequence[int]:
        jaxpr = body.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, body.consts, strict=True):
            slots[variable] = self.constant(value, variable.aval)

        def read(atom: Any) -> int:
            return (
                self.constant(atom.val, atom.aval) if _internals.is_literal(atom) else slots[atom]
            )

        for equation in jaxpr.eqns:
            results = self._of_equation(equation, list(map(read, equation.invars)))
            slots.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _of_equation(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        name, avals = _internals.name_of(equation), [each.aval for each in equation.outvars]
        if (body := _internals.wrapped_body(equation)) is not None:
            return self.inline(body, inputs)
        if equation.effects:
            return self._of_effect(equation, inputs, avals)
        if (branches := _internals.branches(equation)) is not None:
            return self._of_branches(branches, inputs[0], inputs[1:], avals)
        if (loop := _internals.loop_parts(equation)) is not None:
            return self._of_loop(name, *loop, inputs, avals)
        if name == "clamp" and jnp.issubdtype(avals[0].dtype, jnp.floating):
            raised = self.emit("max", "max", _alone(jax.lax.max), inputs[:2], avals)
            return self.emit("min", "min", _alone(jax.lax.min), [*raised, inputs[2]], avals)
        if name == "convert_element_type":
            if self.types[inputs[0]].dtype == avals[0].dtype:
                return inputs
            known = self.constants.get(inputs[0])
            if isinstance(known, np.ndarray) and known.dtype.kind != "c":  # so 1 and 1.5 are alike
                return [self.constant(known, avals[0])]
        try:
            identity = _digest.hashed(_digest.of_equation(equation))
        except _digest.Unportable:
            identity, self.is_portable = _digest.unique(), False
        apply = functools.partial(_internals.apply, equation.primitive, equation.params)
        return self.emit(name, identity, apply, inputs, avals, equation.params)

    def _of_effect(self, equation: Any, inputs: list[int], avals: list[Any]) -> Sequence[int]:
        """A print or a callback stays though nothing reads it, so it gets a result of its own."""

        def apply(operands: Sequence[Any]) -> list[Any]:
            return [*_internals.apply(equation.primitive, equation.params, operands), np.True_]

        *results, done = self.emit("effect", _digest.unique(), apply, inputs, [*avals, np.True_])
        self._effects.append(done)
        self.is_portable = False
        return results

    def _of_branches(
        self, branches: list[Body], index: int, inputs: list[int], avals: list[Any]
    ) -> Sequence[int]:
        """Every branch, and a choice among their results: what `vmap` makes of it anyway."""
        results = []
        for number, branch in enumerate(branches):
            gate = _alone(functools.partial(_gated, number))
            own = [
                self.emit("gate", f"gate {number}", gate, [index, slot], [self.types[slot]])[0]
                if jnp.issubdtype(self.types[slot].dtype, jnp.inexact)
                and not isinstance(self.constants.get(slot), np.ndarray)
                else slot
                for slot in inputs
            ]
            results.append(self.inline(branch, own))
        return [
            self.emit("select_n", "choose", _alone(jax.lax.select_n), [index, *cases], [aval])[0]
            for aval, *cases in zip(avals, *results, strict=True)
        ]

    def _of_loop(
        self,
        name: str,
        bodies: list[Body],
        layout: dict[str, Any],
        inputs: list[int],
        avals: list[Any],
    ) -> Sequence[int]:
        """The loop as one operation, whose last operands are the numbers inside it."""
        graphs, extra = [], []
        for body in bodies:
            graph, numbers = graph_of(body)
            graphs.append(graph)
            extra += map(self.constant, numbers, (graph.types[slot] for slot in graph.lifted))
            self.is_portable &= graph.is_portable

        def apply(operands: Sequence[Any]) -> list[Any]:
            numbers = iter(operands[len(inputs) :])
            parts = [functools.partial(g, [next(numbers) for _ in g.lifted]) for g in graphs]
            run = _scan if name == "scan" else _while
            return run(*parts, operands=list(operands[: len(inputs)]), **layout)

        identity = _digest.digest(name, layout, [graph.identity for graph in graphs])
        # A scan round a `while` loop is no easier to differentiate than that is.
        inner = {each.name for graph in graphs for each in graph.operations}
        return self.emit(
            "while" if "while" in inner else name, identity, apply, inputs + extra, avals
        )

    def finished(self, input_count: int, outputs: Sequence[int]) -> tuple[Graph, list[Any]]:
        """Drop what the outputs do not need, and number the slots in their order of use."""
        needed, indices, kept = {*outputs, *self._effects}, set(), []
        for operation in reversed(self.operations):
            if needed.isdisjoint(operation.outputs):
                continue
            kept.append(operation)
            needed.update(operation.inputs)
            indices.update(operation.inputs[_INDICES.get(operation.name, slice(0))])
            if not indices.isdisjoint(operation.outputs):
                indices.update(s for s in operation.inputs if self.types[s].dtype.kind in "iu")
        kept.reverse()
        used = [slot for each in kept for slot in (*each.inputs, *each.outputs)]
        order = dict.fromkeys([*range(input_count), *used, *outputs])
        new = {slot: place for place, slot in enumerate(order)}
        constants = {slot: self.constants[slot] for slot in order if slot in self.constants}
        fixed = {
            slot: value
            for slot, value in constants.items()
            if isinstance(value, np.ndarray) and slot in indices and not value.ndim
        }
        lifted = [slot for slot in constants if slot not in fixed]

        def renumbered(slots: Sequence[int]) -> tuple[int, ...]:
            return tuple(new[slot] for slot in slots)

        graph = Graph(
            [o._replace(inputs=renumbered(o.inputs), outputs=renumbered(o.outputs)) for o in kept],
            [self.types[slot] for slot in order],
            input_count,
            renumbered(outputs),
            renumbered(lifted),
            {new[slot]: value for slot, value in fixed.items()},
            self.is_portable,
        )
        return graph, [constants[slot] for slot in lifted]


def _alone(function: Callable[..., Any]) -> Callable[[Sequence[Any]], list[Any]]:
    return lambda operands: [function(*operands)]


def _gated(number: int, index: Any, value: Any) -> Any:
    """A branch that is not taken may give NaN, which must not reach a derivative."""
    return jnp.where(index == number, value, jax.lax.stop_gradient(value))


def _scan(
    body: Any, operands: list[Any], num_consts: int, num_carry: int, length: int, reverse: bool
) -> list[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:num_consts], *carry, *row)
        return results[:num_carry], results[num_carry:]

    first, rows = operands[num_consts:][:num_carry], operands[num_consts + num_carry :]
    carry, stacked = jax.lax.scan(step, first, rows, length, reverse)
    return [*carry, *stacked]


def _while(
    unfinished: Any, body: Any, operands: list[Any], cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    of_body, first = operands[cond_nconsts:][:body_nconsts], operands[cond_nconsts + body_nconsts :]
    return jax.lax.while_loop(
        lambda carry: unfinished(*operands[:cond_nconsts], *carry)[0],
        lambda carry: body(*of_body, *carry),
        first,
    )
