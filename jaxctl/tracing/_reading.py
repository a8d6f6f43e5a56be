"""Copy a jaxpr into a Graph as it is written, with all its operations in their own order.

Only its numbers are taken out, to become arguments. Branches and loops are kept. Verification
evaluates this graph, never the one that the search derives from it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._internals import _jaxprs
from .._internals._jaxprs import Body, ControlFlow, Equation
from .._support._fallback import or_do_without
from ..compiling._digest import Description, describe, digest, hashed
from ._derivatives import reversible
from ._graph import Builder, Graph, Operation


def read(body: Body) -> tuple[Graph, list[Any]]:
    """The graph and its run-time numbers. A jaxpr that cannot be read becomes one operation."""
    with or_do_without("reading a function's operations"):
        if _jaxprs.can_apply_equations():
            return _built(_Reader.take_in, body)
    return _built(_Reader.take_whole, body)


def _built(take: Any, body: Body) -> tuple[Graph, list[Any]]:
    reader = _Reader()
    inputs = list(map(reader.slot, body.input_types))
    return reader.finished(len(inputs), take(reader, body, inputs))


class _Reader(Builder):
    def take_in(self, body: Body, inputs: Sequence[int]) -> Sequence[int]:
        first = len(self.operations)
        outputs = body.walk(inputs, self.constant, self._of_equation)
        if body.is_smooth:
            self.operations[first:] = [
                o._replace(is_in_smooth=True) for o in self.operations[first:]
            ]
        return outputs

    def take_whole(self, body: Body, inputs: Sequence[int]) -> Sequence[int]:
        constants = [self.constant(each, jax.typeof(each)) for each in body.consts]

        def apply(operands: Sequence[Any]) -> list[Any]:
            return Body(body.jaxpr, operands[: len(constants)])(*operands[len(constants) :])

        described = Description(hashed(iter([body.jaxpr])), False)
        with or_do_without("caching a function's compiled code"):
            described = describe(body)
        whole = Operation("whole", described.digest, apply, {}, described.is_portable, False)
        return self.emit(whole, [*constants, *inputs], body.output_types)

    def _of_equation(self, equation: Equation, inputs: list[int]) -> Sequence[int]:
        name, types, flow = equation.name, equation.result_types, equation.control_flow
        if flow is not None and flow.kind == "call":
            return self.take_in(flow.bodies[0], inputs)
        if name == "convert_element_type":
            if self.types[inputs[0]].dtype == types[0].dtype:
                return inputs
            known = self.constants.get(inputs[0])
            is_number = isinstance(known, np.ndarray) and known.dtype.kind != "c"
            # Converting the constant now gives `1` and `1.5` the same graph.
            if is_number and jnp.issubdtype(types[0].dtype, jnp.inexact):
                return [self.constant(known, types[0])]
        may_harm = _may_harm(equation)
        if flow is None:
            identity, is_portable = describe(equation)
            operation = Operation(name, identity, equation.bind, equation.parameters, is_portable)
        else:
            operation, numbers = self._of_control_flow(flow, may_harm)
            inputs = [*inputs, *numbers]
        operation = operation._replace(
            is_safe=not (equation.has_effects or may_harm), has_effects=equation.has_effects
        )
        if types:
            return self.emit(operation, inputs, types)
        # Every operation needs a result, so one such as a print gets a dummy.
        with_result = operation._replace(apply=lambda each: [*operation.apply(each), np.True_])
        self.emit(with_result, inputs, [np.True_])
        return ()

    def _of_control_flow(self, flow: ControlFlow, may_harm: bool) -> tuple[Operation, list[int]]:
        """A branch or a loop as one operation, whose last operands are the numbers inside it."""
        graphs, slots = [], []
        for graph, numbers in map(read, flow.bodies):
            graphs.append(graph)
            slots += map(self.constant, numbers, (graph.types[slot] for slot in graph.runtime))

        def run(*operands: Any) -> list[Any]:
            own = len(operands) - len(slots)
            numbers = iter(operands[own:])
            calls = [functools.partial(g, [next(numbers) for _ in g.runtime]) for g in graphs]
            return flow.run(calls, operands[:own])

        call = run
        if flow.kind == "while":
            call = reversible(run)
        elif flow.kind == "cond" and may_harm:
            # Plain `vmap` would run every branch for every member, even where the condition is
            # there to prevent that.
            call = reversible(run, jax.custom_batching.sequential_vmap)
        identity = digest(flow.kind, flow.settings, [graph.description for graph in graphs])
        parameters = {"graphs": graphs, "settings": flow.settings}
        is_portable = all(graph.is_portable for graph in graphs)
        return Operation(flow.kind, identity, lambda o: [*call(*o)], parameters, is_portable), slots


def _may_harm(equation: Equation) -> bool:
    """Whether it may loop for ever, or call Python, on operands its author did not expect."""
    inner = (each for body in equation.bodies for each in body.equations)
    return equation.primitive == "while" or equation.calls_python or any(map(_may_harm, inner))
