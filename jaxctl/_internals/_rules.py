"""Trace custom derivative rules, which are Python code that a jaxpr alone does not show."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ._jaxprs import Body, Equation

# Newton methods differentiate twice, so a custom rule's own rule matters too.
RULE_DEPTH = 2


# A library's functions are under `jit`, so the same equations recur in every solve.
@functools.lru_cache(maxsize=256)
def derivative_rule(equation: Equation) -> Body | None:
    """The derivative of a call that has a custom rule, or None if that cannot be traced.

    What the rule closes over is among the body's constants.
    """
    try:
        types = equation.operand_types
        varies = [
            place >= equation.closed_over and jnp.issubdtype(each.dtype, jnp.inexact)
            for place, each in enumerate(types)
        ]
        return Body.tracing(functools.partial(_derivative, equation, varies), *types)
    except Exception:
        return None


def _derivative(equation: Equation, varies: list[bool], *operands: Any) -> Any:
    def call(*varied: Any) -> list[Any]:
        given = iter(varied)
        merged = [next(given) if v else each for v, each in zip(varies, operands, strict=True)]
        return [each for each in equation.bind(merged) if jnp.issubdtype(each.dtype, jnp.inexact)]

    varied = tuple(each for v, each in zip(varies, operands, strict=True) if v)
    if equation.custom_rule == "forward":
        return jax.jvp(call, varied, varied)
    results, vjp = jax.vjp(call, *varied)
    return vjp(results)
