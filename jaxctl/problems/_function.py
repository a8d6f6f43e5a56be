"""A traced user function, which can be read as it is written or as a search needs it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import joined
from .._fallback import or_do_without
from .._internals._jaxprs import Body
from ..compiling._parts import UserCode
from ..tracing import _rounding, _switches
from ..tracing._dependence import Source
from ..tracing._elementary import is_fractional, root, sine_and_cosine
from ..tracing._graph import Graph, Operation
from ..tracing._reading import read
from ..tracing._rerolling import rerolled
from ..tracing._roles import Roles, roles_of
from ..tracing._simplifying import simplified
from ..tracing.tables._finding import with_tables

Vector = Float[Array, " size"]

# Operations that may drop a value which is not finite, or whose insides are unknown.
_BRANCHING = ("cond", "custom", "scan", "select_n", "table", "while", "whole")


class Counts(NamedTuple):
    """How many radicands, rounded kinks, and switches of each role a function has, and then what
    decides how it is best differentiated.
    """

    radicands: int
    kinks: int
    scheduled: int
    events: int
    watched: int
    operations: int = 0
    branches: int = 0


class Reading(eqx.Module):
    """How to evaluate functions. Verification reads them `as_written`.

    A search gives roots a finite slope at zero and extends them below it, and rounds kinks over
    `widths` if it has any.
    """

    as_written: bool = eqx.field(static=True)
    widths: Vector | None = None


class _Numbers(NamedTuple):
    """A graph's lifted numbers. The real scalars travel as one vector, since each array costs."""

    scalars: Any
    arrays: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class _Code:
    """A graph with its roles, and which of its lifted numbers are `packed` among the scalars."""

    graph: Graph
    roles: Roles
    packed: bytes

    @classmethod
    def of(cls, graph: Graph, numbers: list[Any], roles: Roles) -> tuple["_Code", _Numbers]:
        real = jnp.result_type(float)
        packed = [isinstance(n, np.ndarray) and not n.ndim and n.dtype == real for n in numbers]
        scalars = np.array([n for n, is_in in zip(numbers, packed, strict=True) if is_in], real)
        arrays = [n for n, is_in in zip(numbers, packed, strict=True) if not is_in]
        return cls(graph, roles, bytes(packed)), _Numbers(scalars, tuple(arrays))

    def count(self, role: str) -> int:
        return sum(map(math.prod, self.shapes(role)))

    def shapes(self, role: str) -> list[tuple[int, ...]]:
        shape = _rounding.width_shape if role == "rounded" else _switches.mode_shape
        return [shape(self.graph, self.graph.operations[i]) for i in getattr(self.roles, role)]

    def cut(self, role: str, vector: Vector) -> dict[int, Array]:
        """Each operation's share of a vector over all the operations with this role."""
        shapes = self.shapes(role)
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        return dict(zip(getattr(self.roles, role), map(jnp.reshape, parts, shapes), strict=False))


class Function(UserCode):
    """It returns a vector of `size` numbers. `first_kink` is its place in a Reading's widths.

    `written` is the user's own computation, and `code` the search's rewriting of it. If it has
    `pieces`, its events stay on those.
    """

    numbers: _Numbers | None
    written_numbers: _Numbers | None
    code: _Code | None = eqx.field(static=True)
    written: _Code | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    counts: Counts = eqx.field(static=True)
    first_kink: int = eqx.field(static=True)
    pieces: Any = None

    @classmethod
    def of(
        cls,
        body: Body,
        sources: Sequence[Source],
        known: Sequence[Any] | None,
        name: str,
        labels: Sequence[str],
        first_kink: int,
    ) -> "Function":
        """`known` has a NumPy array for each input whose value is known now.

        With no `known`, the function is only to be checked, and is not rewritten for a search.
        """
        graph, lifted = read(body)
        written, written_numbers = _Code.of(graph, lifted, Roles())
        code, numbers = written, written_numbers
        if known is not None:
            with or_do_without(f"the kinks and jumps of `{name}`"):
                code, numbers = _for_search(graph, lifted, sources, known)
        counts = Counts(
            code.count("guarded") + code.count("sometimes_guarded"),
            *map(code.count, ("rounded", "scheduled", "events", "watched")),
            operations=sum(_work_of(code.graph, each) for each in code.graph.operations),
            branches=sum(each.name.startswith(_BRANCHING) for each in code.graph.operations),
        )
        return cls(numbers, written_numbers, code, written, name, (*labels,), counts, first_kink)

    @property
    def size(self) -> int:
        return len(self.labels)

    def outline(self) -> "Function":
        counts = self.counts._replace(operations=0, branches=0)
        return Function(None, None, None, None, self.name, self.labels, counts, self.first_kink)

    def reads(self, slot: int) -> bool:
        assert self.code is not None
        graph = self.code.graph
        return slot in graph.outputs or any(slot in each.inputs for each in graph.operations)

    def __call__(self, inputs: Sequence[Any], reading: Reading, events: Any = None) -> Vector:
        """The value. Given the modes of its `events`, it stays on their pieces."""
        return self._get("value", inputs, reading, self.pieces if events is None else events)

    def held_at(self, inputs: Sequence[Any], reading: Reading) -> "Function":
        return dataclasses.replace(self, pieces=self.modes("events", inputs, reading))

    def radicands(self, inputs: Sequence[Any], reading: Reading) -> Vector:
        """What the function takes roots of. It is defined only where none is negative."""
        return self._get("radicands", inputs, reading) if self.counts.radicands else jnp.zeros(0)

    def kinks(self, inputs: Sequence[Any], reading: Reading) -> Vector:
        """The quantities that give each rounded kink's width its units."""
        return self._get("kinks", inputs, reading) if self.counts.kinks else jnp.zeros(0)

    def modes(self, role: str, inputs: Sequence[Any], reading: Reading) -> Vector:
        if not getattr(self.counts, role):
            return jnp.zeros(0)
        return self._get("modes", inputs, reading, None, role)

    def margins(self, role: str, inputs: Sequence[Any], reading: Reading, modes: Vector) -> Vector:
        """Two for each of `modes`, which are not negative while it holds."""
        if not getattr(self.counts, role):
            return jnp.zeros(0)
        return self._get("margins", inputs, reading, modes, role)

    def _get(
        self,
        what: str,
        inputs: Sequence[Any],
        reading: Reading,
        modes: Any = None,
        role: str = "events",
    ) -> Vector:
        assert self.code is not None, "algebra may not call a user's function"
        widths = reading.widths
        if widths is not None:
            widths = widths[self.first_kink :][: self.counts.kinks] if self.counts.kinks else None
        modes = modes if getattr(self.counts, role) else None
        code, numbers = self.code, self.numbers
        if reading.as_written and what == "value" and modes is None:
            code, numbers = self.written, self.written_numbers
        return _evaluate(code, what, role, reading.as_written, numbers, inputs, widths, modes)


def _for_search(
    graph: Graph, numbers: list[Any], sources: Sequence[Source], known: Sequence[Any]
) -> tuple[_Code, _Numbers]:
    """Roots are guarded only in a function of time, where a path constraint can hold them."""
    graph, numbers = simplified(graph, numbers)
    with or_do_without("telling interpolated tables from jumps"):
        graph, numbers = with_tables(graph, numbers, sources, known)
    graph, numbers = rerolled(graph, numbers)
    roles = roles_of(graph, numbers, sources)
    if not any(Source.CONTROL in each for each in sources):
        roles = roles._replace(guarded=(), sometimes_guarded=())
    code, packed = _Code.of(graph, numbers, roles)
    if roles.watched or roles.rounded:
        _try_out(code)
    return code, packed


@functools.lru_cache(maxsize=256)
def _try_out(code: _Code) -> None:
    """Trace what the search will ask of the kinks and switches, so that any fault shows now."""
    graph, real = code.graph, jnp.result_type(float)
    arrays = [
        graph.types[s] for s, is_in in zip(graph.lifted, code.packed, strict=True) if not is_in
    ]
    numbers = _Numbers(jax.ShapeDtypeStruct((sum(code.packed),), real), tuple(arrays))

    def ask(numbers: _Numbers, inputs: tuple[Any, ...]) -> None:
        get = functools.partial(_evaluate, code)
        if code.roles.rounded:
            widths = get("kinks", "events", False, numbers, inputs, None, None)
            assert widths.size == code.count("rounded")
            value = get("value", "events", False, numbers, inputs, widths, None)
            assert value.shape == graph.types[graph.outputs[0]].shape
        if code.roles.watched:
            modes = get("modes", "watched", True, numbers, inputs, None, None)
            margins = get("margins", "watched", True, numbers, inputs, None, modes)
            assert 2 * modes.size == margins.size == 2 * code.count("watched")

    jax.eval_shape(ask, numbers, tuple(graph.types[: graph.input_count]))


# Under `jit`, a function is traced and differentiated once, however many stages call it.
@functools.partial(jax.jit, static_argnums=range(4))
def _evaluate(
    code: _Code,
    what: str,
    role: str,
    as_written: bool,
    packed: _Numbers,
    inputs: Sequence[Any],
    widths: Vector | None,
    modes: Vector | None,
) -> Vector:
    graph, roles, operations = code.graph, code.roles, code.graph.operations
    scalars, arrays = iter(jnp.unstack(packed[0]) if packed[0].size else ()), iter(packed[1])
    numbers = [next(scalars if is_packed else arrays) for is_packed in code.packed]
    width = {} if widths is None else code.cut("rounded", widths)
    mode = {} if modes is None else code.cut(role, modes)
    extended = {*roles.guarded, *roles.sometimes_guarded}
    roots, waves = (() if as_written else set(each) for each in (roles.roots, roles.waves))

    def apply(index: int, operands: list[Any]) -> list[Any]:
        operation = operations[index]
        dtype = graph.types[operation.outputs[0]].dtype
        if index in mode and operation.name in _switches.JUMPS:
            return [_switches.held(operation, operands, mode[index], dtype)]
        if index in width:
            return [_rounding.rounded(operation, operands, width[index]).astype(dtype)]
        if index in roots:
            base, power = (*operands, None)[:2]
            return [root(base, power, 0.0 if index in extended else jnp.nan).astype(dtype)]
        if index in waves and dtype == jnp.float64 and jax.default_backend() == "cpu":
            return [sine_and_cosine(operands[0])[operation.name == "cos"]]
        return operation.apply(operands)

    values = graph.values(numbers, inputs, apply)

    def parts(index: int) -> tuple[Any, list[Any], Any]:
        operation = operations[index]
        return operation, [values[slot] for slot in operation.inputs], values[operation.outputs[0]]

    def radicand(index: int) -> Array:
        _, (base, *power), result = parts(index)
        base = jnp.where(is_fractional(*power or [0.5]), jnp.broadcast_to(base, result.shape), 1.0)
        if index in roles.guarded:
            return base

        def poisoned(place: int, operands: list[Any]) -> list[Any]:
            return [result * jnp.nan] if place == index else apply(place, operands)

        is_used = jnp.any(jnp.isnan(graph.values(numbers, inputs, poisoned)[graph.outputs[0]]))
        return jnp.where(is_used, base, 1.0)

    if what == "radicands":
        return joined(*map(radicand, sorted(extended)))
    if what == "kinks":
        return joined(*(_rounding.measure_of(*parts(index)) for index in roles.rounded))
    if what == "modes":
        return joined(*(_switches.mode_of(*parts(index)) for index in getattr(roles, role)))
    if what == "margins":
        return joined(*(_switches.margins_of(*parts(i)[:2], each) for i, each in mode.items()))
    return jnp.asarray(values[graph.outputs[0]])


def call_all(functions: Sequence[Function], inputs: Sequence[Any], reading: Reading) -> Vector:
    """The functions' outputs, end to end."""
    return joined(*(function(inputs, reading) for function in functions))


def labels_of(functions: Sequence[Function]) -> list[str]:
    return [label for function in functions for label in function.labels]


def size_of(functions: Sequence[Function]) -> int:
    return sum(function.size for function in functions)


def count_of(kind: str, functions: Sequence[Function]) -> int:
    return sum(getattr(function.counts, kind) for function in functions)


def _work_of(graph: Graph, operation: Operation) -> int:
    """The numbers that an operation gives, times the terms of each if it multiplies matrices."""
    work = math.prod(graph.types[operation.outputs[0]].shape)
    if operation.name == "table":
        return work * sum(each.name != "copy" for each in operation.parameters["table"].operations)
    if operation.name != "dot_general":
        return work
    summed, shape = (
        operation.parameters["dimension_numbers"][0][0],
        graph.types[operation.inputs[0]].shape,
    )
    return work * math.prod(shape[axis] for axis in summed)
