"""Propagate intervals through a graph, one operation at a time.

    y = op(x),  x in [low, high]    =>    y in OP([low, high]),

where OP is an interval extension of op. An operation with no rule here is assumed to be smooth: its
result has no width if its operands have none, and is unbounded otherwise.

Reference: Moore, "Interval Analysis", 1966.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._internals._jaxprs import Body
from .._graph import REARRANGING, Graph, Operation
from .._reading import read
from ..nonsmooth._switches import COMPARISONS, EXTREMES
from ..rewriting._simplifying import simplified
from . import _smooth, _switching
from ._intervals import Interval, anywhere, difference, either, product

# These are non-decreasing in each real operand.
_INCREASING = REARRANGING | {
    "add", "add_any", "convert_element_type", "copy_p", "cummax", "cummin", "cumsum",
    "dynamic_update_slice", "reduce_max", "reduce_min", "reduce_sum", "scatter", "scatter-add",
    "stop_gradient", "tile",
}  # fmt: skip
_STAIRCASES = frozenset({"ceil", "floor", "round", "sign"})
_CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})


def enclosures(
    graph: Graph, numbers: Sequence[Any], inputs: Sequence[Any]
) -> dict[int, Interval | Any]:
    """Each slot's Interval, or its plain value if it is constant in time, as an input may be."""
    return _propagated(graph.operations, graph.constants(numbers) | dict(enumerate(inputs)))


def as_interval(value: Interval | Any) -> Interval:
    return value if isinstance(value, Interval) else Interval.exact(value)


def _propagated(operations: Sequence[Operation], values: dict[int, Any]) -> dict[int, Any]:
    degrees: dict[int, int] = {}  # The total degree of each power of a power.
    for operation in operations:
        operands = [values[slot] for slot in operation.inputs]
        if not any(isinstance(each, Interval) for each in operands):
            results = operation.apply(operands)
        elif (exponent := _whole_exponent(operation)) is not None and operands[0].is_real:
            degree = degrees[operation.outputs[0]] = exponent * degrees.get(operation.inputs[0], 1)
            is_plain = exponent >= 0 and abs(degree) <= _smooth.PLAIN_POWER
            results = [_smooth.power(operands[0], exponent, is_plain)]
        else:
            results = _nested(operation, operands) or _results(operation, operands)
        values.update(zip(operation.outputs, results, strict=True))
    return values


def _whole_exponent(operation: Operation) -> int | None:
    if operation.name == "square" or (operation.name == "mul" and len({*operation.inputs}) == 1):
        return 2
    return int(operation.parameters["y"]) if operation.name == "integer_pow" else None


def _nested(operation: Operation, operands: list[Any]) -> list[Any] | None:
    """The results of a table, a scan or a custom call, if its contents can be read."""
    name, parameters = operation.name, operation.parameters
    if name == "table":
        table = parameters["table"]
        given = dict(zip(table.inputs, operands, strict=True))
        return [_propagated(table.operations, given)[table.output]]
    if name == "scan" and "graphs" in parameters:
        return _scanned(parameters["graphs"][0], parameters["settings"], operands)
    if name in _CUSTOM_CALLS and (body := Body.within(parameters.get("call_jaxpr"))) is not None:
        return _called(*read(body), operands)
    return None


def _called(graph: Graph, numbers: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    graph, numbers = simplified(graph, numbers)
    values = enclosures(graph, numbers, inputs)
    return [values[slot] for slot in graph.outputs]


def _scanned(body: Graph, settings: tuple[Any, ...], operands: list[Any]) -> list[Interval]:
    (fixed, carried, *order), own = settings, body.input_count

    def with_array_flag(each: Any) -> Interval:
        """Make `is_loose` an array, since it may change between iterations."""
        return Interval(*map(jnp.asarray, as_interval(each)))

    def step(carry: list[Interval], rows: list[Any]) -> tuple[list[Interval], list[Interval]]:
        pairs = zip(rows, operands[fixed + carried : own], strict=True)
        rows = [Interval(*r, is_loose=w.is_loose) if isinstance(r, tuple) else r for r, w in pairs]
        inputs = [*operands[:fixed], *carry, *rows]
        results = list(map(with_array_flag, _called(body, operands[own:], inputs)))
        return results[:carried], results[carried:]

    first = list(map(with_array_flag, operands[fixed:][:carried]))
    rows = [e[:3] if isinstance(e, Interval) else e for e in operands[fixed + carried : own]]
    last, stacks = jax.lax.scan(step, first, rows, *order)
    return [*last, *(each._replace(is_loose=jnp.any(each.is_loose)) for each in stacks)]


def _results(operation: Operation, given: list[Any]) -> list[Interval]:
    operands, moves = list(map(as_interval, given)), [isinstance(e, Interval) for e in given]
    values = operation.apply([each.value for each in operands])
    if operands[0].is_real and len(values) == 1:
        result = _nonlinear(operation, operands, moves, Interval.exact(values[0]))
        if result is not None:
            return [result]
    if all(each.is_exact for each in operands):
        return list(map(Interval.exact, values))
    if all(Interval.exact(each).is_real for each in values):
        results = _arithmetic(operation, operands, values)
        if results is not None:
            return results
    is_loose = either(map(_switching.strays, operands))
    return [_switching.unbounded_if(is_loose, each) for each in values]


def _nonlinear(
    operation: Operation, operands: list[Interval], moves: list[bool], plain: Interval
) -> Interval | None:
    """The interval of an operation that may be unresolved. `plain` is its sampled value."""
    name, first, value = operation.name, operands[0], plain.value

    def of_first(at: Any) -> Any:
        return operation.apply([at, *(each.value for each in operands[1:])])[0]

    def on_one_branch(branch: Any, level: Interval, *others: Interval) -> Interval:
        flags = [_switching.changes(branch, level), *map(_switching.strays, others)]
        return _switching.unbounded_if(either(flags), value)

    def quotient() -> Interval:
        divisor = operands[1]
        inverse = _smooth.power(divisor, -1) if moves[1] else Interval.exact(1 / divisor.value)
        return product(first, inverse)

    match name:
        case _ if name in _smooth.PIECEWISE_MONOTONIC:
            return _smooth.piecewise_monotonic(name, of_first, first)
        case "sin" | "cos":
            return _smooth.sinusoid(value, first)
        case "tan":
            return _smooth.tangent(first)
        case "atan2":
            return _smooth.angle(value, *operands)
        case "div":
            result = quotient()
            return plain if result.is_exact else result._replace(value=value)
        case "pow" if moves[1]:
            return _smooth.exponential(first, operands[1], moves[0])._replace(value=value)
        case "pow":
            return _smooth.power(first, operands[1].value)._replace(value=value)
        case "hypot":
            x, y = (_smooth.power(each, 2, is_plain=True) for each in operands)
            squares = difference(x, difference(Interval.exact(0.0), y))
            return _smooth.piecewise_monotonic("sqrt", jnp.sqrt, squares)._replace(value=value)
        case _ if name in _STAIRCASES:
            return _switching.staircase(of_first, first)
        case _ if name in COMPARISONS:
            return on_one_branch(lambda at: getattr(operator, name)(at, 0), difference(*operands))
        case "eq" | "ne" if len({*operation.inputs}) == 1:  # This is a test for NaN.
            return plain
        case "eq" | "ne" if not all(each.is_exact for each in operands):
            # A gap that follows a polynomial is zero only at isolated times.
            gap = difference(*operands)
            meets = anywhere(_smooth.distance(*gap.span) == 0)
            return plain._replace(is_loose=meets & _switching.strays(gap))
        case "convert_element_type" if jnp.issubdtype(value.dtype, jnp.integer):
            return on_one_branch(jnp.trunc, first)
        case "floor_divide":
            return on_one_branch(jnp.floor, quotient())
        case "rem":
            return on_one_branch(jnp.trunc, quotient(), *operands)
        case "searchsorted":
            return on_one_branch(lambda at: operation.apply([first.value, at])[0], *operands[::-1])
        case "interp":
            cell = functools.partial(jnp.searchsorted, operands[1].value, side="right")
            return on_one_branch(cell, first, *operands)
        case "max" | "min":
            return _switching.extreme(value, 1 if name == "max" else -1, *operands)
        case _ if name in EXTREMES and first.value.size:
            lead = _switching.overtaking(first, EXTREMES[name], operation.parameters["axes"])
            if not plain.is_real:
                return plain._replace(is_loose=jnp.any(lead > 0))
            is_loose = either([first.is_loose, jnp.any(lead > 0)])
            return Interval(
                value, of_first(first.low) - lead, of_first(first.high) + lead, is_loose
            )
    return None


def _arithmetic(
    operation: Operation, operands: list[Interval], values: list[Any]
) -> list[Interval] | None:
    """The real results of an operation that propagates width but creates none."""
    name, is_loose = operation.name, either(each.is_loose for each in operands)
    if name == "select_n":
        return [_switching.chosen(operation.apply, operands[0], operands[1:])]
    if name == "gate":  # Its index affects only derivatives.
        return [operands[1]]
    if name in _INCREASING:
        sides = ([each[side] for each in operands] for side in (1, 2))
        lows, highs = map(operation.apply, sides)
        # If an index or another integer is loose, the result could be anything.
        is_unbounded = either(each.is_loose for each in operands if not each.is_real)
        if is_unbounded is not False:
            lows = [jnp.where(is_unbounded, -jnp.inf, each) for each in lows]
            highs = [jnp.where(is_unbounded, jnp.inf, each) for each in highs]
        return [Interval(*each, is_loose) for each in zip(values, lows, highs, strict=True)]
    if not all(each.is_real for each in operands):
        return None
    if name == "neg":
        return [Interval(values[0], -operands[0].high, -operands[0].low, is_loose)]
    if name in ("sub", "mul"):
        return [(difference if name == "sub" else product)(*operands)]
    if name == "dot_general":
        (a, b), (value,) = operands, values
        terms = [] if a.is_exact else [[a.width, jnp.abs(b.value) + b.width]]
        terms += [] if b.is_exact else [[jnp.abs(a.value), b.width]]
        radius = sum(operation.apply(each)[0] for each in terms)
        return [Interval(value, value - radius, value + radius, is_loose)]
    return None
