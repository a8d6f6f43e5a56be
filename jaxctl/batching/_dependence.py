"""Which values of a traced function vary between the items of a batch.

The others are computed once. That also keeps a loop's counter a plain index, where `jax.vmap` would
give each item its own as soon as their trip counts differ.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax

from .._internals._jaxprs import Body, ControlFlow, Equation
from .._support._arrays import select
from ._operations import is_over_items

Pattern = tuple[bool, ...]


def flow_of(equation: Equation) -> ControlFlow | None:
    """A batch is not differentiated, so a call with a derivative rule is a plain call."""
    if equation.custom_rule is not None:
        return ControlFlow("call", [next(equation.bodies)], ())
    flow = equation.control_flow
    if flow is not None and flow.kind == "while" and flow.bodies[0].output_types[0].shape:
        return ControlFlow("call", [_with_one_test(equation)], ())
    return flow


@functools.lru_cache(maxsize=256)
def _with_one_test(equation: Equation) -> Body:
    """A loop from `jax.vmap` has a test for each of its own members, and holds those that end."""
    flow: Any = equation.control_flow
    (test, step), (of_test, of_step) = flow.bodies, flow.settings

    def loop(*operands: Any) -> list[Any]:
        def goes_on(carry: list[Any]) -> Any:
            return test(*operands[:of_test], *carry)[0]

        def advance(carry: list[Any]) -> list[Any]:
            return select(goes_on(carry), list(step(*operands[of_test:][:of_step], *carry)), carry)

        first = list(operands[of_test + of_step :])
        return jax.lax.while_loop(lambda carry: goes_on(carry).any(), advance, first)

    return Body.tracing(loop, *equation.operand_types)


class Dependence:
    """Each method takes the pattern of the inputs that vary."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[Pattern, Body]] = {}

    def of_body(self, body: Body, given: Pattern) -> Pattern:
        key = (id(body.jaxpr), given)
        if key not in self._known:
            # The body is kept, so that its identity is not reused.
            self._known[key] = tuple(body.walk(given, lambda *_: False, self.of_equation)), body
        return self._known[key][0]

    def of_equation(self, equation: Equation, varies: Sequence[bool]) -> Pattern:
        types, given = equation.result_types, tuple(varies)
        if not any(given):
            return (False,) * len(types)
        flow = flow_of(equation)
        if flow is None:
            results = (not is_over_items(equation, given),) * len(types)
        else:
            results = self._of_flow(flow, given)
        return tuple(v and 0 not in each.shape for v, each in zip(results, types, strict=True))

    def _of_flow(self, flow: ControlFlow, given: Pattern) -> Pattern:
        if flow.kind == "call":
            return self.of_body(flow.bodies[0], given)
        if flow.kind == "cond":
            branches = [self.of_body(each, given[1:]) for each in flow.bodies]
            return tuple(given[0] or any(each) for each in zip(*branches, strict=True))
        if flow.kind == "scan":
            return self.within_scan(flow, given)[1]
        carry, is_divergent = self.within_while(flow, given)
        return tuple(is_divergent or each for each in carry)

    def within_scan(self, flow: ControlFlow, given: Pattern) -> tuple[Pattern, Pattern]:
        """The patterns of the body's inputs and outputs, on every turn."""
        (body,), (fixed, carried) = flow.bodies, flow.settings[:2]
        inputs = self._settled(body, given, fixed, carried)
        return inputs, inputs[fixed:][:carried] + self.of_body(body, inputs)[carried:]

    def within_while(self, flow: ControlFlow, given: Pattern) -> tuple[Pattern, bool]:
        """The carry's pattern among the items that are still looping, and if some may end first."""
        (test, step), (of_test, of_step) = flow.bodies, flow.settings
        carried = len(given) - of_test - of_step
        carry = self._settled(step, given[of_test:], of_step, carried)[of_step:]
        return carry, self.of_body(test, given[:of_test] + carry)[0]

    def _settled(self, step: Body, given: Pattern, fixed: int, carried: int) -> Pattern:
        carry = map(operator.or_, given[fixed:][:carried], self.of_body(step, given))
        following = (*given[:fixed], *carry, *given[fixed + carried :])
        return given if following == given else self._settled(step, following, fixed, carried)
