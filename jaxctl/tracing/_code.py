"""An executable graph, rewritten for the search if need be.

Each operation is evaluated as its role demands: kinks are smoothed, jumps are held on one branch,
and roots are extended below zero.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support._arrays import Vector, frozen, joined
from .._support._devices import is_accelerator
from .._support._fallback import or_do_without
from ._graph import Graph, Operation
from ._terms import terms_of
from .bounds._enclosing import as_interval, enclosures
from .bounds._intervals import Interval
from .nonsmooth import _rounding, _switches
from .nonsmooth._dependence import Source
from .nonsmooth._elementary import is_fractional, root, sine_and_cosine
from .nonsmooth._roles import Roles, roles_of
from .rewriting._rerolling import rerolled
from .rewriting._simplifying import simplified
from .tables._finding import with_tables

# These operations may discard a non-finite value, or their contents are unknown.
_BRANCHING = ("cond", "custom", "scan", "select_n", "table", "while", "whole")


class RuntimeNumbers(NamedTuple):
    """The numbers that were taken out of a graph, to be passed at run time.

    The real scalars share one vector, since each array argument adds overhead to a call.
    """

    scalars: Any
    arrays: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Code:
    """A graph with its roles. `packed` flags the run-time numbers that are among the scalars."""

    graph: Graph
    roles: Roles
    packed: bytes

    @classmethod
    def of(cls, graph: Graph, numbers: list[Any], roles: Roles) -> tuple["Code", RuntimeNumbers]:
        real = jnp.result_type(float)
        packed = [isinstance(n, np.ndarray) and not n.ndim and n.dtype == real for n in numbers]
        scalars = np.array([n for n, is_in in zip(numbers, packed, strict=True) if is_in], real)
        arrays = [n for n, is_in in zip(numbers, packed, strict=True) if not is_in]
        return cls(graph, roles, bytes(packed)), RuntimeNumbers(scalars, tuple(arrays))

    def unpacked(self, packed: RuntimeNumbers) -> list[Any]:
        scalars, arrays = iter(jnp.unstack(packed[0]) if packed[0].size else ()), iter(packed[1])
        return [next(scalars if is_packed else arrays) for is_packed in self.packed]

    def count(self, role: str) -> int:
        return sum(map(math.prod, self.shapes(role)))

    @property
    def work(self) -> int:
        return sum(_work_of(self.graph, each) for each in self.graph.operations)

    @property
    def branches(self) -> int:
        return sum(each.name.startswith(_BRANCHING) for each in self.graph.operations)

    def shapes(self, role: str) -> list[tuple[int, ...]]:
        shape = _rounding.width_shape if role == "rounded" else _switches.mode_shape
        return [shape(self.graph, self.graph.operations[i]) for i in getattr(self.roles, role)]

    def cut(self, role: str, vector: Vector) -> dict[int, Array]:
        """Split a vector over all operations with this role into one array for each."""
        shapes = self.shapes(role)
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        return dict(zip(getattr(self.roles, role), map(jnp.reshape, parts, shapes), strict=False))


def for_search(
    graph: Graph, numbers: list[Any], sources: Sequence[Source], known: Sequence[Any]
) -> tuple[Code, RuntimeNumbers]:
    """Rewrite a graph for the search, and find the roles of its operations.

    Radicands are guarded only in a function of `(t, x, u)`, where a path constraint can keep them
    non-negative.
    """
    graph, numbers = simplified(graph, numbers)
    with or_do_without("telling interpolated tables from jumps"):
        graph, numbers = with_tables(graph, numbers, sources, known)
    graph, numbers = rerolled(graph, numbers)
    roles = roles_of(graph, numbers, sources)
    if not any(Source.CONTROL in each for each in sources):
        roles = roles._replace(guarded=(), sometimes_guarded=())
    code, packed = Code.of(graph, numbers, roles)
    if roles.watched or roles.rounded:
        _try_out(code)
    return code, packed


@functools.lru_cache(maxsize=256)
def _try_out(code: Code) -> None:
    """Trace what the search will ask of the kinks and switches, so that any fault shows now."""
    graph, real = code.graph, jnp.result_type(float)
    arrays = [
        graph.types[s] for s, is_in in zip(graph.runtime, code.packed, strict=True) if not is_in
    ]
    numbers = RuntimeNumbers(jax.ShapeDtypeStruct((sum(code.packed),), real), tuple(arrays))

    def ask(numbers: RuntimeNumbers, inputs: tuple[Any, ...]) -> None:
        get = functools.partial(evaluate, code)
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
def evaluate(
    code: Code,
    what: str,
    role: str,
    as_written: bool,
    packed: RuntimeNumbers,
    inputs: Sequence[Any],
    widths: Vector | None,
    modes: Vector | None,
) -> Vector:
    """Compute `what`: the "value", "radicands", "terms", "kinks", "modes" or "margins".

    Kinks are smoothed over `widths`, and the jumps with this `role` are held on the branches
    `modes`, if those are given.
    """
    graph, roles, operations = code.graph, code.roles, code.graph.operations
    numbers = code.unpacked(packed)
    width = {} if widths is None else code.cut("rounded", widths)
    mode = {} if modes is None else code.cut(role, modes)
    extended = {*roles.guarded, *roles.sometimes_guarded}
    roots, sinusoids = (() if as_written else set(each) for each in (roles.roots, roles.waves))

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
        if index in sinusoids and dtype == jnp.float64 and not is_accelerator():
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

        # A NaN in place of the root reaches the result only if its branch is taken.
        def with_nan_root(place: int, operands: list[Any]) -> list[Any]:
            return [result * jnp.nan] if place == index else apply(place, operands)

        is_used = jnp.any(jnp.isnan(graph.values(numbers, inputs, with_nan_root)[graph.outputs[0]]))
        return jnp.where(is_used, base, 1.0)

    if what == "radicands":
        return joined(*map(radicand, sorted(extended)))
    if what == "terms":  # The inputs start with (t, x), so slot 1 is the state.
        return terms_of(graph, values, apply, source=1)
    if what == "kinks":
        return joined(*(_rounding.measure_of(*parts(index)) for index in roles.rounded))
    if what == "modes":
        return joined(*(_switches.mode_of(*parts(index)) for index in getattr(roles, role)))
    if what == "margins":
        return joined(*(_switches.margins_of(*parts(i)[:2], each) for i, each in mode.items()))
    return jnp.asarray(values[graph.outputs[0]])


def enclose(
    code: Code, packed: RuntimeNumbers, moving: Sequence[Any], still: Sequence[Any]
) -> Callable[[int], Interval]:
    """A function that gives each slot's Interval, at one of the SAMPLES.

    The graph's inputs are the `moving` ones, which vary with time, and then the `still` ones.
    """
    packed, moving, still = frozen((packed, moving, still))
    values = enclosures(code.graph, code.unpacked(packed), [*map(Interval.exact, moving), *still])
    return lambda slot: as_interval(values[slot])


def _work_of(graph: Graph, operation: Operation) -> int:
    """Estimate an operation's cost as its result's size times the work for each entry."""
    work = math.prod(graph.types[operation.outputs[0]].shape)
    if operation.name == "table":
        return work * sum(each.name != "copy" for each in operation.parameters["table"].operations)
    if operation.name != "dot_general":
        return work
    summed = operation.parameters["dimension_numbers"][0][0]
    shape = graph.types[operation.inputs[0]].shape
    return work * math.prod(shape[axis] for axis in summed)
