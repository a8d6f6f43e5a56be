"""Trace each user function once, and explain what is wrong when that fails."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import errors
from jax.core import Tracer

from . import _captured
from ._arguments import Arguments, Structure
from ._graph import Function, Graph

T = TypeVar("T")

_CACHE_SIZE = 256
_cache: OrderedDict[Any, tuple[Any, _captured.Snapshot, Any]] = OrderedDict()


class Tracing:
    """Traces the functions of one problem against its `args`."""

    def __init__(self, args: Any, fix_integers: bool):
        self.arguments: Arguments
        self.structure: Structure
        self.arguments, self.structure = Arguments.split(args, fix_integers)

    @classmethod
    def attempt(cls, args: Any, build: Callable[["Tracing"], T]) -> T:
        """Let Python ints in `args` vary like other numbers, unless a function needs them fixed."""
        try:
            return build(cls(args, fix_integers=False))
        except (TypeError, ValueError):
            if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
                raise
        return build(cls(args, fix_integers=True))

    def function(
        self, name: str, function: Any, inputs: dict[str, tuple[int, ...]], guard: bool = False
    ) -> Function:
        """Trace `function(*inputs, args)`; `guard` extends its roots by zero below zero."""
        call = f"{name}({', '.join([*inputs, 'args'])})"
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, {call}, not {function!r}.")
        dtype = jnp.result_type(float)
        shapes = (
            *(jax.ShapeDtypeStruct(s, dtype) for s in inputs.values()),
            *self.arguments.shapes(),
        )
        key = (id(function), name, shapes, self.structure)
        try:
            _, captured, traced = _cache[key]
        except KeyError:
            pass
        except TypeError:  # `args` holds something unhashable
            key = None
        else:
            if not _captured.has_changed(captured, _captured.snapshot(function)):
                return traced
        before = _captured.snapshot(function)
        traced = self._trace(name, function, call, shapes, len(inputs), guard)
        if key is not None and not any(isinstance(c, Tracer) for c in traced.constants):
            steady = _captured.steady_part(before, _captured.snapshot(function))
            _cache[key] = (function, steady, traced)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        return traced

    def optional(
        self, name: str, function: Any, inputs: dict[str, tuple[int, ...]], guard: bool = False
    ) -> tuple[Function, ...]:
        """No function, one, or each of a list."""
        if isinstance(function, list | tuple) and all(map(callable, function)):
            named = [(f"{name}[{index}]", each) for index, each in enumerate(function)]
        else:
            named = [] if function is None else [(name, function)]
        return tuple(self.function(label, each, inputs, guard) for label, each in named)

    def _trace(
        self, name: str, function: Any, call: str, shapes: Sequence[Any], leading: int, guard: bool
    ) -> Function:
        _check_signature(name, function, call, leading + 1)
        returned: list[tuple[int, ...]] = []

        def flat(*inputs: Any) -> Any:
            value = function(*inputs[:leading], self.structure.build(inputs[leading:]))
            if value is None or jnp.iscomplexobj(value := jnp.asarray(value)):
                raise TypeError(f"it must return real numbers, not {value}")
            returned.append(value.shape)
            return value.astype(float).reshape(-1)

        try:
            traced = jax.make_jaxpr(flat)(*shapes)
        except Exception as error:
            raise _explained(name, call, shapes[:leading], error) from error
        if len(returned[0]) > 1:
            raise ValueError(
                f"`{name}` must return a scalar or a 1-D array, but gave shape {returned[0]}. "
                "Note that `u` is an array even with one control: write u[0]."
            )
        _check_indices(name, call, traced, shapes[:leading])
        graph = Graph(traced, leading if guard else 0)
        constants, graph.constants = tuple(graph.constants.values()), {}
        constants = tuple(c if isinstance(c, jax.Array) else c.__array__() for c in constants)
        return Function(constants, graph, name, traced.out_avals[0].size, not returned[0])


def _check_signature(name: str, function: Any, call: str, count: int) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a built-in with no signature
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        raise TypeError(
            f"`{name}` is called as {call}, with {count} arguments, but it takes {signature}."
        ) from None


def _check_indices(name: str, call: str, traced: Any, shapes: Sequence[Any]) -> None:
    """JAX clamps `x[5]` on a shorter `x` in silence, which would solve the wrong problem."""
    written = {}  # a literal index reaches the slice through the selection that wraps negatives
    for equation in traced.jaxpr.eqns:
        if equation.primitive.name == "select_n":
            written[id(equation.outvars[0])] = getattr(equation.invars[1], "val", 0)
        if equation.primitive.name == "dynamic_slice":
            array, *starts = equation.invars
            for start, length in zip(starts, array.aval.shape, strict=True):
                index = int(getattr(start, "val", written.get(id(start), 0)))
                if not -length <= index < length:
                    raise ValueError(
                        f"`{name}` reads index {index} of an array of length {length}. In {call} "
                        f"the inputs have shapes {[s.shape for s in shapes]}, and indices count "
                        "from 0."
                    )


def _explained(name: str, call: str, shapes: Sequence[Any], error: Exception) -> Exception:
    if isinstance(error, errors.TracerBoolConversionError):
        return TypeError(
            f"`{name}` uses a Python `if`, `while`, `and`, `or`, `min` or `max` on a traced "
            "value. Use jax.numpy: jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        )
    untraceable = errors.TracerArrayConversionError | errors.ConcretizationTypeError
    causes = (error, error.__cause__, error.__context__)
    if any(
        isinstance(cause, untraceable | errors.TracerIntegerConversionError) for cause in causes
    ):
        return TypeError(
            f"`{name}` passes a traced value to NumPy, `math`, float() or int(). Use jax.numpy: "
            "jnp.sin for np.sin or math.sin, jnp.array for np.array."
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(
        f"`{name}` failed when called as {call} on inputs of shapes "
        f"{[s.shape for s in shapes]}: {type(error).__name__}: {error}. Note that `u` is an "
        "array even with one control: write u[0]."
    )
