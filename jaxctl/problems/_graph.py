"""A user's function as a flat list of JAX operations.

Holding operations in place of Python code does three things. Equal code compiles once, even if
it is a new lambda each time. Closed-over arrays become ordinary inputs that can be
differentiated. And roots and fractional powers can be made safe at zero.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from ._elementary import root, sine_and_cosine

# Operations whose result is NaN whenever any element of any input is.
_SPREADS_NAN = frozenset({
    "abs", "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy",
    "cos", "div", "dot_general", "exp", "integer_pow", "log", "logistic", "max", "min", "mul",
    "neg", "pow", "reduce_sum", "reshape", "sin", "sqrt", "square", "squeeze", "stack", "sub",
    "tanh", "transpose",
})  # fmt: skip
_NEVER_NEGATIVE = frozenset({"abs", "exp", "logistic", "sqrt", "square"})
_KEEPS_SIGN = frozenset({"add", "convert_element_type", "div", "mul", "reduce_sum"})


class _Operation(NamedTuple):
    primitive: Any
    parameters: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph:
    """Operations over numbered slots; hashable by what they compute."""

    def __init__(self, traced: Any, leading: int):
        """`leading` counts the inputs that vary along a trajectory."""
        self.operations: list[_Operation] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}
        self.inputs = self._slots = len(traced.in_avals)
        (self.output,) = self._inline(traced, range(self.inputs))
        self.constant_slots = tuple(self.constants)
        self.guarded = self._guarded_roots(leading)
        self._key = (
            tuple(_identity(operation) for operation in self.operations),
            tuple((slot, np.asarray(value).tobytes()) for slot, value in self.literals.items()),
            (self.constant_slots, self.output, self.guarded, tuple(traced.in_avals)),
        )
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._key == other._key)

    def reads(self, slot: int) -> bool:
        return slot == self.output or any(slot in each.inputs for each in self.operations)

    def _new_slot(self, table: dict[int, Any] | None = None, value: Any = None) -> int:
        if table is not None:
            table[self._slots] = value
        self._slots += 1
        return self._slots - 1

    def _inline(self, traced: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = traced.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, traced.consts, strict=True):
            slots[variable] = self._new_slot(self.constants, value)

        def read(atom: Any) -> int:
            return self._new_slot(self.literals, atom.val) if type(atom) is Literal else slots[atom]

        for equation in jaxpr.eqns:
            sources = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit":
                results = self._inline(equation.params["jaxpr"], sources)
            else:
                results = [self._new_slot() for _ in equation.outvars]
                operation = _Operation(equation.primitive, equation.params, sources, (*results,))
                self.operations.append(operation)
            slots.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _is_root(self, operation: _Operation) -> bool:
        if operation.primitive.name != "pow":
            return operation.primitive.name == "sqrt"
        base, exponent = operation.inputs
        power = self.literals.get(exponent, 0.5)
        return base not in self.literals and bool(power > 0 and power % 1)

    def _guarded_roots(self, leading: int) -> frozenset[int]:
        """The roots whose argument varies, may turn negative, and would then spoil the output.

        A root behind a `jnp.where` is left out: its author already handles negative arguments.
        """
        spoiling = {self.output}
        for operation in reversed(self.operations):
            if operation.primitive.name in _SPREADS_NAN and spoiling & set(operation.outputs):
                spoiling.update(operation.inputs)
        varying = set(range(leading))
        unsigned = {slot for slot, value in self.literals.items() if np.all(np.asarray(value) >= 0)}
        guarded = set()
        for operation in self.operations:
            name, inputs = operation.primitive.name, set(operation.inputs)
            if varying & inputs:
                varying.update(operation.outputs)
            if (
                name in _NEVER_NEGATIVE
                or (name in _KEEPS_SIGN and inputs <= unsigned)
                or (name == "max" and inputs & unsigned)
                or (name == "mul" and len(inputs) == 1)
                or (name == "integer_pow" and operation.parameters["y"] % 2 == 0)
            ):
                unsigned.update(operation.outputs)
            if self._is_root(operation) and operation.inputs[0] in varying - unsigned:
                guarded.update(spoiling & set(operation.outputs))
        return frozenset(guarded)

    def run(
        self, constants: Sequence[Any], inputs: Sequence[Any], guard: bool = True
    ) -> tuple[Array, list[Array]]:
        """The output, and the arguments of the guarded roots, which ought not to be negative."""
        values = {**self.literals, **dict(enumerate(inputs))}
        values.update(zip(self.constant_slots, constants, strict=True))
        radicands = []
        for operation in self.operations:
            primitive, parameters, sources, targets = operation
            arguments = [values[slot] for slot in sources]
            if self._is_root(operation) and not jnp.iscomplexobj(arguments[0]):
                power = 0.5 if len(sources) == 1 else arguments[1]
                is_literal = len(sources) == 1 or sources[1] in self.literals
                below_zero = 0.0 if guard and targets[0] in self.guarded else jnp.nan
                power = float(power) if is_literal else power
                result, radicand = root(arguments[0], power, below_zero)
                if targets[0] in self.guarded:
                    radicands.append(jnp.ravel(radicand))
            elif primitive.name in ("sin", "cos") and _is_cpu_double(arguments[0]):
                result = sine_and_cosine(arguments[0])[primitive.name == "cos"]
            else:
                result = primitive.bind(*arguments, **primitive.get_bind_params(parameters))
            results = result if primitive.multiple_results else [result]
            values.update(zip(targets, results, strict=True))
        return jnp.asarray(values[self.output]), radicands


def _identity(operation: _Operation) -> Hashable:
    def hashable(value: Any) -> Hashable:
        try:
            hash(value)
        except TypeError:
            return id(value)  # the graph keeps the value alive
        return value

    parameters = tuple((name, hashable(value)) for name, value in operation.parameters.items())
    return operation.primitive, parameters, operation.inputs, operation.outputs


def _is_cpu_double(value: Any) -> bool:
    return jnp.result_type(value) == jnp.float64 and jax.default_backend() == "cpu"


class Function(eqx.Module):
    """A traced user function that returns a vector of `size` numbers."""

    constants: tuple[Any, ...]
    graph: Graph = eqx.field(static=True)
    name: str = eqx.field(static=True)
    size: int = eqx.field(static=True)
    is_scalar: bool = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Float[Array, " size"]:
        return self.graph.run(self.constants, inputs)[0]

    def as_written(self, *inputs: Any) -> Float[Array, " size"]:
        """The value with no root extended below zero."""
        return self.graph.run(self.constants, inputs, guard=False)[0]

    def radicands(self, *inputs: Any) -> Float[Array, " roots"]:
        """What the function takes roots of. It is defined only where none is negative."""
        found = self.graph.run(self.constants, inputs)[1] if self.graph.guarded else []
        return jnp.concatenate([jnp.zeros(0), *found])

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.is_scalar else [f"{self.name}[{i}]" for i in range(self.size)]


def call_all(functions: Sequence[Function], *inputs: Any) -> Float[Array, " outputs"]:
    """The functions' outputs, end to end."""
    outputs = [function(*inputs) for function in functions]
    return jnp.concatenate(outputs) if outputs else jnp.zeros(0)


def labels_of(functions: Sequence[Function]) -> list[str]:
    return [label for function in functions for label in function.labels]


def size_of(functions: Sequence[Function]) -> int:
    return sum(function.size for function in functions)
