"""Everything that jaxctl assumes of JAX beyond its public interface.

`tests/compiling/test_internals.py` checks each assumption. Where one fails, a user's function is
kept whole, as one operation that JAX's own interpreter runs: slower to optimise, but never wrong.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context, eval_jaxpr
from jax.extend.core import Literal

# Calls that only wrap a body, and the parameter that holds it.
_WRAPPERS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
_CUSTOM_RULES = {"custom_jvp_call": "forward", "custom_vjp_call": "reverse"}
# Library functions that mean more as one operation than as their parts, by number of operands.
_KEPT_WHOLE = {("searchsorted", 2): "searchsorted", ("_interp", 3): "interp", ("hypot", 2): "hypot"}


class Body(NamedTuple):
    """A jaxpr and the values of its constants."""

    jaxpr: Any
    consts: Sequence[Any]

    @classmethod
    def of(cls, traced: Any) -> "Body":
        return cls(getattr(traced, "jaxpr", traced), getattr(traced, "consts", ()))

    def __call__(self, *inputs: Any) -> list[Any]:
        return eval_jaxpr(self.jaxpr, self.consts, *inputs)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def name_of(equation: Any) -> str:
    """The primitive's name, or that of a library function that is kept whole."""
    name: str = equation.primitive.name
    if name in _WRAPPERS and _is_from_jax(equation):
        return _KEPT_WHOLE.get((equation.params.get("name"), len(equation.invars))) or name
    return name


def _is_from_jax(equation: Any) -> bool:
    source = Body.of(equation.params[_WRAPPERS[equation.primitive.name]]).jaxpr.debug_info
    return "jax/_src/" in (source.func_src_info or "").replace("\\", "/")


def wrapped_body(equation: Any) -> Body | None:
    """What a call runs, if running that in its place changes nothing."""
    name = name_of(equation)
    if name in _WRAPPERS:
        return Body.of(equation.params[_WRAPPERS[name]])
    if name == "custom_jvp_call":  # relu's rule only picks one slope at the kink
        body = Body.of(equation.params["call_jaxpr"])
        source = (body.jaxpr.debug_info.func_src_info or "").replace("\\", "/")
        return body if source.startswith("relu ") and "jax/_src/" in source else None
    return None


def branches(equation: Any) -> list[Body] | None:
    """The branches of a `cond` or `switch` that has no side effect."""
    if equation.primitive.name != "cond" or equation.effects:
        return None
    return [Body.of(branch) for branch in equation.params["branches"]]


def loop_parts(equation: Any) -> tuple[list[Body], dict[str, Any]] | None:
    """The bodies of a `scan` or `while`, and how it divides its operands among them."""
    name, parameters = equation.primitive.name, equation.params
    if name == "scan":
        keys = ("num_consts", "num_carry", "length", "reverse")
        return [Body.of(parameters["jaxpr"])], {key: parameters[key] for key in keys}
    if name == "while":
        bodies = [Body.of(parameters[key]) for key in ("cond_jaxpr", "body_jaxpr")]
        return bodies, {key: parameters[key] for key in ("cond_nconsts", "body_nconsts")}
    return None


def apply(primitive: Any, parameters: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    result = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return list(result) if primitive.multiple_results else [result]


def derivative_rule(equation: Any) -> Body | None:
    """A custom derivative, traced. It is Python code, so the jaxpr alone does not show it."""
    mode = _CUSTOM_RULES.get(equation.primitive.name)
    if mode is None:
        return None
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    closed_over = equation.params["num_consts"]
    varies = [i >= closed_over and np.issubdtype(s.dtype, np.inexact) for i, s in enumerate(shapes)]

    def derivative(*operands: Any) -> Any:
        def call(*varied: Any) -> list[Any]:
            given = iter(varied)
            merged = [next(given) if v else each for v, each in zip(varies, operands, strict=True)]
            results = apply(equation.primitive, equation.params, merged)
            return [each for each in results if np.issubdtype(each.dtype, np.inexact)]

        varied = tuple(each for v, each in zip(varies, operands, strict=True) if v)
        if mode == "forward":
            return jax.jvp(call, varied, varied)
        results, pull = jax.vjp(call, *varied)
        return pull(results)

    return Body.of(jax.make_jaxpr(derivative)(*shapes))


def inner_bodies(parameter: Any) -> Iterator[Body]:
    for part in parameter if isinstance(parameter, list | tuple) else [parameter]:
        if hasattr(part, "eqns"):
            yield Body.of(part)


def calls_python(equation: Any) -> bool:
    return "callback" in equation.primitive.name


@functools.cache
def can_take_apart() -> bool:
    """Whether this JAX's operations can be read and applied one by one."""
    try:
        (call,) = jax.make_jaxpr(jax.jit(lambda x: -x))(np.float32(1)).eqns
        body = wrapped_body(call)
        assert body is not None
        (negation,) = body.jaxpr.eqns
        jax.eval_shape(lambda x: apply(negation.primitive, negation.params, [x]), np.float32(1))
    except Exception:
        return False
    return True


def _trace_state() -> Any:
    try:
        from jax.extend.core import get_opaque_trace_state
    except ImportError:
        return object()  # equal to nothing, so callers take their slow path
    return get_opaque_trace_state()


with eval_context():
    _TOP_LEVEL = _trace_state()


def is_top_level() -> bool:
    """True only if no JAX transformation is in progress."""
    return _trace_state() == _TOP_LEVEL


_threads = threading.local()


def _note_cache_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        getattr(_threads, "hits", []).append(event)


jax.monitoring.register_event_listener(_note_cache_hit)


@contextlib.contextmanager
def hits_of_jax_cache() -> Iterator[list[str]]:
    """What JAX's own disk cache supplies in this thread. Such code loses parts if saved again."""
    _threads.hits = []
    try:
        yield _threads.hits
    finally:
        del _threads.hits


class _Empty(eqx.Module):
    pass


@functools.cache
def equinox_marks() -> list[Any]:
    """Objects in a Module's pytree structure that Equinox knows by identity."""
    data = (jax.tree.structure(_Empty()).node_data() or (None, ()))[1]
    parts = data if isinstance(data, tuple) else ()
    return [part for part in parts if type(part).__module__.startswith("equinox")]


def prepare_lapack() -> None:
    """JAX binds LAPACK's routines when it lowers a call; a loaded executable would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
