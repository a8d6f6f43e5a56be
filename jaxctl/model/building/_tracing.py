"""Trace the user's functions, afresh on every call, and explain what is wrong when that fails."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import errors

from ..._internals._jaxprs import Body, Equation
from ..._internals._tracers import Tracer
from ..._support._arrays import has_tracer, namespace
from ..._support._fallback import or_do_without
from ...problems._arguments import Arguments, Structure, split
from ...problems._numbers import Bounds, Free, Numbers
from ...tracing._custom_rules import with_usable_rules
from ...tracing.nonsmooth._dependence import Source
from .._function import Function
from ._integers import check_seeds, is_whole, with_fewest_integers

T = TypeVar("T")


class Input(NamedTuple):
    """The shape and the source of one input that comes before `args`."""

    shape: tuple[int, ...]
    source: Source


class Signature(NamedTuple):
    """How a user's function is called. `present` turns `inputs` into the arguments `names`."""

    names: tuple[str, ...]
    inputs: tuple[Input, ...]
    present: Callable[..., Sequence[Any]] = lambda *inputs: inputs


class Setting(NamedTuple):
    """The options for tracing one problem.

    `stops` are breakpoints from outside the problem, or None if no breakpoints at all are wanted. A
    horizon that `is_sliding` may start at any time. With `has_modes`, some controls are integers.
    """

    stops: Any
    is_sliding: bool
    has_modes: bool


class Tracing:
    """Traces the functions of one problem against its `args`, and lists its free values.

    A known integer is passed as a Python int, and any other as a float. The exceptions are at the
    places `whole`, which some function needs as JAX integers.
    """

    def __init__(self, args: Any, tied: Collection[Any], setting: Setting, whole: Collection[int]):
        self._numbers, structure = split(args)
        self.structure: Structure = structure
        self.arguments, self._ranges = Arguments.of(self._numbers, tied)
        self._tied, self._whole, self.setting = tied, whole, setting
        self.kink_count = 0

    @classmethod
    def attempt(
        cls, args: Any, tied: Collection[Any], setting: Setting, build: Callable[["Tracing"], T]
    ) -> T:
        numbers, structure = split(args)
        integers = _integers_among(numbers, structure)
        return with_fewest_integers(
            lambda whole: build(cls(args, tied, setting, whole)),
            (integers - set(structure.integers), integers),
        )[0]

    def place_of(self, free: Free) -> int:
        """Where a range starts among the free values. A tied one is added only once."""
        is_tied = any(free is each for each in self._tied)
        index = next((i for i, each in enumerate(self._ranges) if is_tied and each is free), None)
        if index is None:
            index = len(self._ranges)
            self._ranges.append(free)
        return sum(each.lower.size for each in self._ranges[:index])

    @property
    def free_bounds(self) -> Bounds:
        sides = [[side.ravel() for side in (each.lower, each.upper)] for each in self._ranges]
        xp = namespace(sides)
        lower, upper = map(xp.concatenate, zip([np.zeros(0)] * 2, *sides, strict=True))
        return lower, upper

    def function(
        self,
        name: str,
        function: Any,
        signature: Signature,
        finish: Callable[[Any], tuple[Numbers, Sequence[str]]] | None = None,
    ) -> Function:
        """Trace `function(*inputs, args)`. `finish` gives its result as a vector, with labels."""
        call, leading = f"{name}({', '.join([*signature.names, 'args'])})", len(signature.inputs)
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, {call}, not {function!r}.")
        _check_signature(name, function, call, len(signature.names) + 1)
        shapes = [jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s, _ in signature.inputs]
        labels: list[str] = []
        tracers: list[Any] = []

        def flat(*inputs: Any) -> Any:
            tracers.extend(inputs)
            given = signature.present(*inputs[:leading])
            try:
                value = function(*given, self._presented(inputs[leading:]))
                value = _as_reals(value) if finish is None else value
            except Exception as error:
                raise _explained(name, call, given, error) from error
            vector, names = _labelled(name, value) if finish is None else finish(value)
            labels.extend(names)
            return jnp.asarray(vector, float)

        body = Body.tracing(flat, *shapes, *map(_type_of, self._numbers))
        _check_indices(name, call, body, shapes)
        body = with_usable_rules(body, tracers, name)
        sources = [*(each.source for each in signature.inputs), *map(_source_of, self._numbers)]
        if self.setting.has_modes:
            sources = [s | Source.WHOLE if s == Source.CONTROL else s for s in sources]
        known = None if self.setting.stops is None else [None] * leading + self._numbers
        result = Function.of(body, sources, known, name, labels, self.kink_count)
        assert result.written is not None
        check_seeds(result.written.graph)
        self.kink_count += result.counts.kinks
        return result

    def optional(self, name: str, function: Any, signature: Signature) -> tuple[Function, ...]:
        """Trace a keyword that may be None, a function, or a list of functions."""
        if isinstance(function, list | tuple) and all(map(callable, function)):
            named = [(f"{name}[{index}]", each) for index, each in enumerate(function)]
        else:
            named = [] if function is None else [(name, function)]
        return tuple(self.function(label, each, signature) for label, each in named)

    def _presented(self, inputs: Sequence[Any]) -> Any:
        numbers = list(inputs)
        structure = self.structure
        for index in _integers_among(self._numbers, structure).difference(self._whole):
            is_python = index in structure.integers
            numbers[index] = self._numbers[index] if is_python else numbers[index].astype(float)
        known = tuple(index for index in structure.integers if index not in self._whole)
        return Structure(structure.treedef, structure.fixed, known, structure.keys).build(numbers)


def _integers_among(numbers: Sequence[Any], structure: Structure) -> set[int]:
    places = {i for i, each in enumerate(numbers) if not isinstance(each, Free) and is_whole(each)}
    return places - {index for index, _ in structure.keys}


def _type_of(number: Any) -> jax.ShapeDtypeStruct:
    array = number.lower if isinstance(number, Free) else number
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


def _source_of(number: Any) -> Source:
    if isinstance(number, Free):
        return Source.FREE
    return Source.UNKNOWN if isinstance(number, Tracer) else Source.NOTHING


def _as_reals(value: Any) -> Any:
    if value is None or jnp.iscomplexobj(value := jnp.asarray(value)):
        raise TypeError(
            f"it must return real numbers, not {value if not has_tracer(value) else 'complex ones'}"
        )
    return value


def _labelled(name: str, value: Any) -> tuple[Numbers, list[str]]:
    if value.ndim > 1:
        raise ValueError(
            f"`{name}` must return a scalar or a 1-D array, but gave shape {value.shape}. "
            "Note that `u` is an array even with one control: write u[0]."
        )
    return value.reshape(-1), [f"{name}[{i}]" for i in range(value.size)] if value.ndim else [name]


def _check_signature(name: str, function: Any, call: str, count: int) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # A built-in may have no signature.
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        raise TypeError(
            f"`{name}` is called as {call}, with {count} arguments, but it takes {signature}."
        ) from None


def _check_indices(name: str, call: str, body: Body, shapes: Sequence[Any]) -> None:
    """Refuse an index out of range, which JAX would clamp and so solve the wrong problem."""
    stated = []

    def literal(value: Any, kind: Any) -> int:
        is_index = not kind.shape and jnp.issubdtype(kind.dtype, jnp.integer)
        return int(value) if is_index and not has_tracer(value) else 0

    def apply(equation: Equation, operands: list[int]) -> list[int]:
        if equation.name == "dynamic_slice":
            stated.extend(zip(operands[1:], equation.operand_types[0].shape, strict=True))
        # A literal index reaches the slice through the selection that wraps negative indices.
        return [operands[1] if equation.name == "select_n" else 0] * len(equation.result_types)

    with or_do_without(f"a check of the indices in `{name}`"):
        body.walk([0] * len(body.input_types), literal, apply)
    for index, length in stated:
        if not -length <= index < length:
            raise ValueError(
                f"`{name}` reads index {index} of an array of length {length}. In {call} the "
                f"inputs have shapes {[s.shape for s in shapes]}, and indices count from 0."
            )


def _explained(name: str, call: str, inputs: Sequence[Any], error: Exception) -> Exception:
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
    shapes = jax.tree.map(jnp.shape, list(inputs))
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(
        f"`{name}` failed when called as {call} on inputs of shapes "
        f"{shapes}: {type(error).__name__}: {error}. {note_on_control(shapes[2:] == [(0,)])}"
    )


def note_on_control(is_empty: bool) -> str:
    """The likeliest cause of a wrong shape."""
    if is_empty:
        return "Note that `u` is empty with no `control_bounds`."
    return "Note that `u` is an array even with one control: write u[0]."
