"""Run a function on a batch of items, by interpreting its jaxpr under a mask.

The mask says which items still need the part that is running. So a loop ends with its last active
item, a branch that none takes is skipped, and a method's loop queues only those that need it. See
Pharr and Mark, "ispc: A SPMD compiler for high-performance CPU programming", 2012.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._internals._jaxprs import Body, ControlFlow, Equation, can_apply_equations
from ._dependence import Dependence, Pattern, flow_of
from ._operations import Value, applied, over_items
from ._refilling import Arrays, Mask, is_marked, lanes_for, refilled_loop, refills_lanes

T = TypeVar("T")


def batched(
    function: Callable[[Any], T], rows: Any, active: Bool[Array, " items"], lanes: int | None = None
) -> T:
    """`jax.vmap(function)(rows)` for the `active` rows. The others' results may be anything.

    A loop marked by `refills_lanes` steps so many `lanes` at a time. The result has no derivatives.
    """
    if not can_apply_equations():
        return jax.vmap(function)(rows)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    inputs = [jnp.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(rows)]
    given, wanted = ((True,) * len(jax.tree.leaves(each)) for each in (rows, shapes))
    interpreter = _Interpreter(lanes or lanes_for(active.size))
    results = interpreter.run(Body.of(traced), given, wanted, active, *inputs)
    return jax.tree.structure(shapes).unflatten([jnp.moveaxis(each, -1, 0) for each in results])


def _in_pattern(values: Sequence[Value], pattern: Pattern, count: int) -> Arrays:
    """The arrays, of which those in the pattern have an axis for the items."""

    def array(value: Value, varies: bool) -> Any:
        if value.varies and not varies:  # it is empty
            return value.array[..., 0]
        return value.spread(count) if varies else value.array

    return [array(*each) for each in zip(values, pattern, strict=True)]


def _where(mask: Mask, new: Any, old: Any) -> Any:
    return jax.lax.select(jnp.broadcast_to(mask, new.shape), new, old)


class _Interpreter:
    """Each kind of control flow takes its operands and the mask, and gives its results."""

    def __init__(self, lanes: int):
        self._lanes, self._dependence = lanes, Dependence()
        self._calls: dict[Any, Callable[..., Arrays]] = {}

    def run(self, body: Body, given: Pattern, wanted: Pattern, mask: Mask, *inputs: Any) -> Arrays:
        def constant(value: Any, like: jax.ShapeDtypeStruct) -> Value:
            return Value(value, False)

        results = body.walk([*map(Value, inputs, given)], constant, partial(self._apply, mask))
        return _in_pattern(results, wanted, mask.size)

    def _apply(self, mask: Mask, equation: Equation, operands: list[Value]) -> list[Value]:
        given, arrays = tuple(each.varies for each in operands), [each.array for each in operands]
        if not any(given):
            return [Value(each, False) for each in equation.bind(arrays)]
        wanted, flow = self._dependence.of_equation(equation, given), flow_of(equation)
        if not (any(wanted) or equation.has_effects):
            types = equation.result_types
            if all(0 in each.shape for each in types):
                return [Value(jnp.zeros(each.shape, each.dtype), False) for each in types]
            if flow is None:
                return [Value(each, False) for each in over_items(equation, operands, mask.size)]
        if flow is None:
            results = [Value(each, True) for each in applied(equation, operands, mask.size)]
        else:
            results = getattr(self, f"_{flow.kind}")(flow, operands, given, wanted, mask)
        return [*map(Value, _in_pattern(results, wanted, mask.size), wanted)]

    def _call(
        self, flow: ControlFlow, operands: list[Value], given: Pattern, wanted: Pattern, mask: Mask
    ) -> list[Value]:
        key = (id(flow.bodies[0].jaxpr), given)
        if key not in self._calls:  # under `jit`, a function that recurs is interpreted once
            self._calls[key] = jax.jit(partial(self.run, flow.bodies[0], given, wanted))
        return [*map(Value, self._calls[key](mask, *(each.array for each in operands)), wanted)]

    def _cond(
        self, flow: ControlFlow, operands: list[Value], given: Pattern, wanted: Pattern, mask: Mask
    ) -> list[Value]:
        index, *arrays = (each.array for each in operands)
        branches = [partial(self.run, each, given[1:], wanted) for each in flow.bodies]
        if not given[0]:
            return [*map(Value, jax.lax.switch(index, branches, mask, *arrays), wanted)]
        types = zip(flow.bodies[0].output_types, wanted, strict=True)
        results = [jnp.zeros(each.shape + (mask.size,) * v, each.dtype) for each, v in types]

        def taken(branch: Callable[..., Arrays], own: Mask, others: Arrays) -> Arrays:
            pairs = zip(branch(own, *arrays), others, wanted, strict=True)
            return [_where(own, new, old) if varies else old for new, old, varies in pairs]

        for number, branch in enumerate(branches):
            own = mask & (index == number)
            results = jax.lax.cond(jnp.any(own), partial(taken, branch, own), list, results)
        return [*map(Value, results, wanted)]

    def _scan(
        self, flow: ControlFlow, operands: list[Value], given: Pattern, wanted: Pattern, mask: Mask
    ) -> list[Value]:
        inputs, outputs = self._dependence.within_scan(flow, given)
        step = partial(self.run, flow.bodies[0], inputs, outputs, mask)
        return [*map(Value, flow.run([step], _in_pattern(operands, inputs, mask.size)), outputs)]

    def _while(
        self, flow: ControlFlow, operands: list[Value], given: Pattern, wanted: Pattern, mask: Mask
    ) -> list[Value]:
        inner, is_divergent = self._dependence.within_while(flow, given)
        count, first = mask.size, operands[sum(flow.settings) :]
        fixed = [each.array for each in operands[: sum(flow.settings)] if each.varies]
        if is_divergent and count > self._lanes and is_marked(flow.bodies[0]):
            every = (True,) * len(first)  # lanes are at different steps, so they share no carry
            parts = self._parts(flow, operands, every, True)
            carry = _in_pattern(first, every, count)
            return [*map(Value, refilled_loop(*parts, fixed, carry, mask, self._lanes), every)]
        test, step = self._parts(flow, operands, inner, is_divergent)
        carry = _in_pattern(first, inner, count)
        if not is_divergent:
            test, step = (partial(each, fixed, mask=mask) for each in (test, step))
            return [*map(Value, jax.lax.while_loop(test, step, carry), inner)]

        def advance(loop: tuple[Mask, Arrays, Arrays]) -> tuple[Mask, Arrays, Arrays]:
            """What the looping items share is kept a second time, as each item has left it."""
            live, shared, own = loop
            carry = [b if varies else a for a, b, varies in zip(shared, own, inner, strict=True)]
            carry = step(fixed, carry, live)
            pairs = zip(map(Value, carry, inner), own, strict=True)
            own = [_where(live, new.spread(count), old) for new, old in pairs]
            return live & test(fixed, carry, live), without_varying(carry), own

        def without_varying(carry: Arrays) -> Arrays:
            return [None if varies else each for each, varies in zip(carry, inner, strict=True)]

        own = [each.spread(count) for each in first]
        start = (mask & test(fixed, carry, mask), without_varying(carry), own)
        # The mark passes on to a batch of such batches, as in a sweep of multi-starts.
        mark = refills_lanes if is_marked(flow.bodies[0]) else jnp.asarray
        last = jax.lax.while_loop(lambda loop: mark(jnp.any(loop[0])), advance, start)
        return [Value(each, True) for each in last[2]]

    def _parts(
        self, flow: ControlFlow, operands: list[Value], inner: Pattern, is_divergent: bool
    ) -> tuple[Callable[..., Any], Callable[..., Arrays]]:
        """A loop's test and step, as functions of the constants that vary, the carry and a mask."""
        constants, of_test = operands[: sum(flow.settings)], flow.settings[0]

        def part(
            body: Body, span: slice, wanted: Pattern, fixed: Arrays, carry: Arrays, mask: Mask
        ) -> Arrays:
            varying = iter(fixed)
            arrays = [next(varying) if each.varies else each.array for each in constants]
            given = tuple(each.varies for each in constants[span]) + inner
            return self.run(body, given, wanted, mask, *arrays[span], *carry)

        test = partial(part, flow.bodies[0], slice(of_test), (is_divergent,))
        step = partial(part, flow.bodies[1], slice(of_test, None), inner)
        return lambda *each, **named: test(*each, **named)[0], step
