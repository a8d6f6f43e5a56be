"""Restate the custom derivatives that Newton's method could not use as they are.

A `custom_vjp` has no forward mode. A rule that closes over a traced value, such as an entry of
`args`, cannot be read once the trace has ended. Each becomes a `custom_jvp` with the same values
and the same Jacobian, to which all that it reads is passed.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._internals._jaxprs import Body, Equation
from .._internals._rules import RULE_DEPTH, derivative_rule
from .._internals._tracers import Tracer, reopened, variable_of
from .._support._arrays import by_precision, joined, largest
from .._support._fallback import or_do_without
from ._derivatives import Call, is_inexact, jacobian_of, raveled, reversible, with_rule


def with_usable_rules(body: Body, tracers: Sequence[Any], name: str) -> Body:
    """The same function, with its rules restated. `tracers` were its inputs when it was traced."""
    with or_do_without(f"restating the custom derivatives in `{name}`"), reopened(tracers):
        needs = _needs(body.equations, RULE_DEPTH)
        if needs.is_restated:
            run = functools.partial(_Interpreter(name, needs.captured).run, {}, body)
            return Body.tracing(run, *body.input_types)
    return body


class _Needs(NamedTuple):
    """Whether some rule must be restated, and the tracers that rules close over."""

    is_restated: bool
    captured: list[Any]


def _needs(equations: Iterable[Equation], depth: int) -> _Needs:
    is_restated, captured = False, []
    for equation in equations:
        bodies, remaining = [], depth
        if (flow := equation.control_flow) is not None:
            bodies = flow.bodies
        elif equation.custom_rule is not None:
            is_restated |= equation.custom_rule == "reverse"
            rule = derivative_rule(equation) if depth else None
            # Restating an untraceable rule raises an error that names the function.
            is_restated |= depth > 0 and rule is None
            if rule is not None:
                captured += [each for each in rule.consts if isinstance(each, Tracer)]
                bodies, remaining = [rule], depth - 1
        for inner in (_needs(each.equations, remaining) for each in bodies):
            is_restated, captured = is_restated or inner.is_restated, captured + inner.captured
    return _Needs(is_restated or bool(captured), list({id(t): t for t in captured}.values()))


class _Interpreter(NamedTuple):
    """Runs a body with its rules restated. `known` has a value for each of `captured`, by `id`."""

    name: str
    captured: list[Any]

    def run(self, known: dict[int, Any], body: Body, *inputs: Any) -> list[Any]:
        values: dict[Any, Any] = {}

        def apply(equation: Equation, operands: list[Any]) -> list[Any]:
            with reopened(self.captured):
                needs = _needs([equation], RULE_DEPTH)
            if not needs.is_restated:
                return equation.bind(operands)
            of_body = {id(variable): value for variable, value in values.items()}
            # A tracer from neither this body nor an enclosing one belongs to the caller or to an
            # inner body. The caller's is still valid, so it is used as it is.
            own = {
                id(each): of_body.get(id(variable_of(each)), known.get(id(each), each))
                for each in needs.captured
            }
            return self._restated(own, equation, operands)

        return body.walk(inputs, lambda value, _: known.get(id(value), value), apply, values)

    def _restated(
        self, known: dict[int, Any], equation: Equation, operands: list[Any]
    ) -> list[Any]:
        if (flow := equation.control_flow) is not None:
            return flow.run([functools.partial(self.run, known, b) for b in flow.bodies], operands)
        (body,), count, keys = equation.bodies, len(operands), list(known)

        def jacobian_by(moving: tuple[int, ...]) -> Call:
            derivative = self._traced(equation, moving, [*map(jax.typeof, known.values())])

            def run(*each: Any) -> list[Any]:
                return self.run(dict(zip(keys, each[count:], strict=True)), derivative, *each)

            return reversible(run)

        restated = with_rule(lambda *each: body(*each[:count]), jacobian_by)
        return list(restated(*operands, *known.values()))

    def _traced(self, equation: Equation, moving: tuple[int, ...], extra: list[Any]) -> Body:
        """The Jacobian, traced as a function of the operands and of `extra` ones."""
        types = [*equation.operand_types, *(jax.ShapeDtypeStruct(e.shape, e.dtype) for e in extra)]
        try:
            with reopened(self.captured):
                return Body.tracing(functools.partial(_jacobian, equation, moving), *types)
        except Exception as error:
            kind = "custom_jvp" if equation.custom_rule == "forward" else "custom_vjp"
            raise TypeError(
                f"`{self.name}` calls a {kind} whose rule cannot be used for first and second "
                f"derivatives ({type(error).__name__}). Write the rule as a jax.custom_jvp, in "
                "jax.numpy, and pass it every traced value as an argument. For diffeqsolve, give "
                "adjoint=diffrax.ForwardMode()."
            ) from error


def _jacobian(equation: Equation, moving: tuple[int, ...], *operands: Any) -> list[Any]:
    """The Jacobian of a call that has a custom rule, with respect to the operands at `moving`.

    The rule gives no derivative with respect to closed-over values, so those columns come from
    differentiating the function's code. They are NaN if the code's other derivatives disagree with
    the rule's, as in a bisection.
    """
    (body,), count, first = equation.bodies, len(equation.operand_types), equation.closed_over
    closed = [place for place in moving if place < first]
    passed = [p for p in range(first, count) if p in moving or (closed and is_inexact(operands[p]))]
    mode = jax.jacfwd if equation.custom_rule == "forward" else jax.jacrev
    results = [jnp.zeros_like(each) for each in equation.result_types if is_inexact(each)]
    rows = raveled(results)[0].size
    widths = {place: raveled([operands[place]])[0].size for place in {*moving, *passed}}

    def columns(function: Call, places: list[int], mode: Any) -> dict[int, Any]:
        (matrix,) = jacobian_of(function, places, mode)(*operands[:count])
        ends = np.cumsum([widths[place] for place in places], dtype=int)
        return {p: matrix[:, end - widths[p] : end] for p, end in zip(places, ends, strict=True)}

    blocks = columns(lambda *each: equation.bind(each), passed, mode) if passed else {}
    if closed:
        own = columns(body, closed + passed, jax.jacfwd)
        tolerance = by_precision(1e-6, 1e-3) * largest(joined(*own.values()))
        agree = largest(joined(*(own[place] - blocks[place] for place in passed))) <= tolerance
        blocks |= {place: own[place] * jnp.where(agree, 1.0, jnp.nan) for place in closed}
    # A value that only the rule reads does not affect the results, so its columns are zero.
    return [jnp.hstack([blocks.get(p, jnp.zeros((rows, widths[p]))) for p in moving])]
