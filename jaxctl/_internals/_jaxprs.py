"""Read a jaxpr, and apply its equations one by one.

What is not recognised here stays one opaque equation, which JAX applies as it is. If no equation
can be applied alone, JAX's own interpreter runs the whole function.
"""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._tracers import optional

T = TypeVar("T")
Call = Callable[..., Sequence[Any]]

# The code of these packages is identified by its version, which is part of the cache's key.
KNOWN_PACKAGES = frozenset({
    "builtins", "collections", "diffrax", "equinox", "functools", "jax", "jaxctl", "jaxlib",
    "lineax", "numpy", "optimistix",
})  # fmt: skip

_CALLS = frozenset({"jit", "pjit", "closed_call", "eval_jaxpr", "remat2", "checkpoint"})
_CUSTOM_RULES = {"custom_jvp_call": "forward", "custom_vjp_call": "reverse"}
# The custom rules of these functions only pick one slope at a kink, so they can be inlined.
_RAMPS = frozenset({"relu", "relu6"})
_SMOOTH_MODULES = ("/numpy/linalg.py", "/scipy/linalg.py", "/scipy/special.py")
_SMOOTH_FUNCTIONS = frozenset({"log_softmax", "logsumexp", "sinc", "softmax"})

_eval_jaxpr = optional("jax.core", "eval_jaxpr")


def _type_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


class Body(NamedTuple):
    """A jaxpr and the values of its constants."""

    jaxpr: Any
    consts: Sequence[Any]

    @classmethod
    def of(cls, traced: Any) -> "Body":
        return cls(getattr(traced, "jaxpr", traced), getattr(traced, "consts", ()))

    @classmethod
    def tracing(cls, function: Callable[..., Any], *arguments: Any) -> "Body":
        """The body of a function of the arguments' leaves, which returns its result's leaves."""
        return cls.of(jax.make_jaxpr(function)(*arguments))

    @classmethod
    def within(cls, value: Any) -> "Body | None":
        return cls.of(value) if hasattr(value, "eqns") else None

    def __call__(self, *inputs: Any) -> list[Any]:
        if _eval_jaxpr is None:
            return self.walk(inputs, lambda value, _: value, Equation.bind)
        return _eval_jaxpr(self.jaxpr, self.consts, *inputs)

    @property
    def input_types(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(_type_of, self.jaxpr.invars))

    @property
    def output_types(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(_type_of, self.jaxpr.outvars))

    @property
    def equations(self) -> list["Equation"]:
        return list(map(Equation, self.jaxpr.eqns))

    @property
    def source(self) -> str:
        """The name and the place of the function that was traced, or nothing."""
        info = getattr(self.jaxpr, "debug_info", None)
        return (getattr(info, "func_src_info", None) or "").replace("\\", "/")

    @property
    def is_smooth(self) -> bool:
        """Whether it is a smooth JAX function whose branches only choose an approximation."""
        name, _, place = self.source.partition(" ")
        is_listed = name in _SMOOTH_FUNCTIONS or any(each in place for each in _SMOOTH_MODULES)
        return _is_from_jax(self) and is_listed and "norm" not in name

    def walk(
        self,
        inputs: Sequence[T],
        constant: Callable[[Any, jax.ShapeDtypeStruct], T],
        apply: Callable[["Equation", list[T]], Sequence[T]],
        values: dict[Any, T] | None = None,
    ) -> list[T]:
        """Interpret the equations in order, recording each variable's value in `values`."""
        jaxpr, values = self.jaxpr, {} if values is None else values
        # Some libraries keep an open jaxpr, and pass its constants as operands.
        unbound = [None] * (len(jaxpr.constvars) - len(self.consts))
        for variable, value in zip(jaxpr.constvars, [*self.consts, *unbound], strict=True):
            values[variable] = constant(value, _type_of(variable))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> T:
            return constant(atom.val, _type_of(atom)) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            results = apply(Equation(equation), list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


class ControlFlow(NamedTuple):
    """`run(calls, operands)` does what an equation does, with `calls` in place of its `bodies`."""

    kind: str
    bodies: list[Body]
    settings: tuple[Any, ...]

    def run(self, calls: Sequence[Call], operands: Sequence[Any]) -> list[Any]:
        return list(_RUNNERS[self.kind](calls, list(operands), *self.settings))


class Equation(NamedTuple):
    """One operation of a jaxpr."""

    raw: Any

    @property
    def primitive(self) -> str:
        return self.raw.primitive.name

    @property
    def parameters(self) -> dict[str, Any]:
        """Its parameters. A higher-level primitive object appears as its class and parameters."""
        parameters = dict(self.raw.params)
        if self.primitive == "call_hi_primitive":
            for name, value in self.raw.params.items():
                if isinstance(own := getattr(value, "params", None), dict):
                    parameters |= {name: type(value)} | {f"{name}.{k}": v for k, v in own.items()}
        return parameters

    @property
    def operand_types(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(_type_of, self.raw.invars))

    @property
    def result_types(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(_type_of, self.raw.outvars))

    @property
    def has_effects(self) -> bool:
        return bool(self.raw.effects)

    @property
    def calls_python(self) -> bool:
        """Whether it calls back to Python, or is a primitive that the user has defined."""
        is_callback = "callback" in self.primitive or self.primitive.startswith("debug_")
        return is_callback or not _is_known(self.raw.primitive)

    @property
    def bodies(self) -> Iterator[Body]:
        """Every jaxpr among its parameters."""
        for value in self.parameters.values():
            for part in value if isinstance(value, list | tuple) else [value]:
                if (body := Body.within(part)) is not None:
                    yield body

    @property
    def name(self) -> str:
        """The primitive's name, or that of a JAX function that is treated as one operation."""
        if self.primitive not in _CALLS or not any(_is_from_jax(body) for body in self.bodies):
            return self.primitive
        shapes, results = [each.shape for each in self.operand_types], self.result_types
        # Under `vmap` a function keeps its name, but its operands gain axes.
        match self.parameters.get("name"), shapes:
            case "searchsorted", [(_,), value] if results[0].shape == value:
                return "searchsorted"
            case "_interp", [value, (_,), (_,)] if results[0].shape == value:
                return "interp"
            case "floor_divide" | "hypot" as name, [_, _] if set(shapes) <= {(), results[0].shape}:
                is_real = all(jnp.issubdtype(each.dtype, jnp.floating) for each in results)
                return name if is_real else self.primitive
        return self.primitive

    @property
    def control_flow(self) -> ControlFlow | None:
        """The equation as a call, a branch or a loop, if it is one and this JAX lets it be read."""
        try:
            flow = _control_flow(self)
        except Exception:
            return None
        return flow if flow is not None and _runs_alike(flow.kind) else None

    @property
    def custom_rule(self) -> str | None:
        """The mode, "forward" or "reverse", in which it has a derivative rule of its own."""
        return _CUSTOM_RULES.get(self.primitive)

    @property
    def closed_over(self) -> int:
        """How many leading operands are values that a function with a custom rule closes over."""
        return self.parameters["num_consts"]

    def bind(self, operands: Sequence[Any]) -> list[Any]:
        primitive, parameters = self.raw.primitive, self.raw.params
        # The user's products were traced outside `in_full_precision`, and need it as much.
        if self.primitive == "dot_general" and parameters.get("precision", ()) is None:
            parameters = parameters | {"precision": (jax.lax.Precision.HIGHEST,) * 2}
        result = primitive.bind(*operands, **primitive.get_bind_params(parameters))
        return list(result) if primitive.multiple_results else [result]


def _is_from_jax(body: Body) -> bool:
    return "jax/_src/" in body.source


_known_primitives: dict[Any, bool] = {}


def _is_known(primitive: Any) -> bool:
    """Whether a known package defines the primitive, which only its modules' variables show."""
    if primitive not in _known_primitives:
        base = type(primitive).__mro__[-2]
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in KNOWN_PACKAGES:
                values = list(getattr(module, "__dict__", {}).values())
                _known_primitives.update((v, True) for v in values if base in type(v).__mro__)
    return _known_primitives.setdefault(primitive, False)


def _control_flow(equation: Equation) -> ControlFlow | None:
    """Read a call, a branch or a loop.

    A loop's operands are classified by their shapes, since its parameters differ between releases.
    """
    name, parameters, bodies = equation.name, equation.parameters, list(equation.bodies)
    operands, results = equation.operand_types, equation.result_types
    if equation.custom_rule == "forward" and _is_from_jax(bodies[0]):
        name = "jit" if bodies[0].source.partition(" ")[0] in _RAMPS else name
    if name in _CALLS and [body.input_types for body in bodies] == [operands]:
        return ControlFlow("call", bodies, ())
    if name == "cond" and parameters.keys() == {"branches"}:
        return ControlFlow("cond", bodies, ())
    if name == "while":
        bodies = [Body.of(parameters[key]) for key in ("cond_jaxpr", "body_jaxpr")]
        return ControlFlow("while", bodies, (*(len(b.input_types) - len(results) for b in bodies),))
    if name == "scan":
        (step,) = bodies
        carried = sum(a == b for a, b in zip(results, step.output_types, strict=True))
        unsliced = sum(a == b for a, b in zip(operands, step.input_types, strict=True))
        order = (parameters[key] for key in ("length", "reverse", "unroll"))
        return ControlFlow("scan", bodies, (unsliced - carried, carried, *order))
    return None


def _scan(calls: Any, operands: list[Any], fixed: int, carried: int, *order: Any) -> list[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = list(calls[0](*operands[:fixed], *carry, *row))
        return results[:carried], results[carried:]

    first, rows = operands[fixed:][:carried], operands[fixed + carried :]
    carry, stacked = jax.lax.scan(step, first, rows, *order)
    return [*carry, *stacked]


def _while(calls: Any, operands: list[Any], of_test: int, of_step: int) -> list[Any]:
    return jax.lax.while_loop(
        lambda carry: calls[0](*operands[:of_test], *carry)[0],
        lambda carry: list(calls[1](*operands[of_test:][:of_step], *carry)),
        operands[of_test + of_step :],
    )


_RUNNERS: dict[str, Callable[..., Any]] = {
    "call": lambda calls, operands: calls[0](*operands),
    "cond": lambda calls, operands: jax.lax.switch(operands[0], calls, *operands[1:]),
    "scan": _scan,
    "while": _while,
}

# A probe for each kind. Its operands differ in shape, so that they fit in only one order.
_PROBES: dict[str, Callable[..., Any]] = {
    "call": jax.jit(lambda a, b, c: -a),
    "cond": lambda a, b, c: jax.lax.switch(c[0, 0].astype(np.int32), [lambda: a, lambda: a * b[0]]),
    "scan": lambda a, b, c: jax.lax.scan(lambda x, row: (x * a[0], row * x[0]), b, c, reverse=True),
    "while": lambda a, b, c: jax.lax.while_loop(lambda x: x[0] < a[0], lambda x: x + c[0, 0], b),
}


@functools.cache
def _runs_alike(kind: str) -> bool:
    """Whether reading and re-running a probe reproduces the equation that it was read from."""

    def only(body: Body) -> tuple[Equation, ControlFlow]:
        pairs = [(each, _control_flow(each)) for each in body.equations]
        return next((each, flow) for each, flow in pairs if flow and flow.kind == kind)

    try:
        inputs = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2,), (3,), (4, 5))]
        equation, flow = only(Body.tracing(_PROBES[kind], *inputs))
        calls = list(map(functools.partial, flow.bodies))  # JAX needs hashable functions.
        again = Body.tracing(lambda *each: flow.run(calls, each), *equation.operand_types)
        is_same = kind == "call" or only(again)[1].settings == flow.settings
        return is_same and again.output_types == equation.result_types
    except Exception:
        return False


@functools.cache
def can_apply_equations() -> bool:
    """Whether this JAX's equations can be read and applied one by one."""
    try:
        body = Body.tracing(lambda x: 2 * x, np.float32(1))
        again = Body.tracing(lambda x: body.walk([x], lambda v, _: v, Equation.bind), np.float32(1))
        return [each.name for each in again.equations] == ["mul"]
    except Exception:
        return False
