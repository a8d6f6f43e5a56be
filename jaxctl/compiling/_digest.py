"""Digests of computations and data that are the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import itertools
import re
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._internals._jaxprs import KNOWN_PACKAGES, Body, Equation
from .._internals._rules import RULE_DEPTH, derivative_rule
from .._internals._tracers import Tracer
from .._support._arrays import has_tracer, is_key

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# The word that stands for Python code.
_PYTHON = "<python>"

Words = Iterator[Any]


class Unportable(Exception):
    """The value is, or runs, Python code whose behaviour no digest can capture."""


class Description(NamedTuple):
    """A computation's digest. Unless it `is_portable`, it also runs Python code."""

    digest: str
    is_portable: bool


def digest(*values: Any) -> str:
    """Equal for values with equal content, whatever their identity. May raise `Unportable`."""
    return hashed(_words(values, _refuse))


def describe(computation: Body | Equation) -> Description:
    of = _of_body if isinstance(computation, Body) else _of_equation
    short, *python = _shortened(of(computation, RULE_DEPTH))  # type: ignore[arg-type]
    return Description(short, not python)


def hashed(words: Words) -> str:
    total = hashlib.sha256()
    for word in words:
        total.update(word if isinstance(word, bytes) else str(word).encode())
        total.update(b"\0")
    return total.hexdigest()


def of_array(value: Any) -> Words:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    yield array.dtype, array.shape
    yield array.tolist() if array.dtype.hasobject else array.tobytes()


def _refuse(value: Any) -> Words:
    raise Unportable


def _words(value: Any, of_other: Callable[[Any], Words]) -> Words:
    """`of_other` is for whatever is not plain data, or code of a known package."""
    if isinstance(value, str | bytes | int | float | complex | range | None | enum.Enum | np.dtype):
        yield repr(value)
    elif isinstance(value, Tracer):
        yield from of_other(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        yield from of_array(value)
    elif hasattr(value, "content_digest"):
        yield value.content_digest()
    elif isinstance(value, type | types.FunctionType):
        is_named = _is_known(value) and "<" not in value.__qualname__
        yield from [(value.__module__, value.__qualname__)] if is_named else of_other(value)
    elif isinstance(value, frozenset):
        members = [_shortened(_words((each,), of_other)) for each in value]
        yield sorted(each[0] for each in members)
        yield from [word for each in members for word in each[1:]]
    elif (parts := _parts(value)) is not None:
        if isinstance(value, tuple):
            yield type(value).__name__
        else:
            yield from _shortened(_words((type(value),), of_other))
        for part in parts:
            yield from _words(part, of_other)
        yield "end"
    else:
        yield from of_other(value)


def _shortened(words: Words) -> list[str]:
    """One word for many, and another if they stand for Python code."""
    listed = list(words)
    return [hashed(iter(listed))] + [_PYTHON] * any(word is _PYTHON for word in listed)


def _is_known(code: Any) -> bool:
    return (code.__module__ or "").partition(".")[0] in KNOWN_PACKAGES


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if type(value).__module__.startswith("equinox"):  # its marks for a module's unset fields
        return [getattr(value, "__dict__", None)]
    return None


def _of_body(body: Body, rules: int) -> Words:
    """The operations, their wiring and their numbers. A printed jaxpr would omit some."""
    words, numbers = [], itertools.count()

    def slot(kind: jax.ShapeDtypeStruct) -> int:
        words.append((kind.shape, kind.dtype.name))
        return next(numbers)

    def constant(value: Any, kind: jax.ShapeDtypeStruct) -> int:
        # A library that passes a body's constants as operands leaves tracers in their place.
        words.extend([] if value is None or isinstance(value, Tracer) else of_array(value))
        return slot(kind)

    def apply(equation: Equation, operands: list[int]) -> list[int]:
        words.extend([*_of_equation(equation, rules), operands])
        return list(map(slot, equation.result_types))

    outputs = body.walk(list(map(slot, body.input_types)), constant, apply)
    yield from [*words, outputs]


def _of_equation(equation: Equation, rules: int) -> Words:
    """What one operation does, apart from its operands."""

    def of_other(value: Any) -> Words:
        if (body := Body.within(value)) is not None:
            yield from _of_body(body, rules)
        elif isinstance(value, jax.sharding.Mesh) or (
            _is_known(type(value)) and not callable(value) and not isinstance(value, Tracer)
        ):
            yield _ADDRESS.sub("", repr(value))
        else:
            yield _PYTHON

    yield equation.primitive
    if equation.calls_python:
        yield _PYTHON
    if equation.custom_rule is None:
        yield from _words(sorted(equation.parameters.items()), of_other)
        return
    for body in equation.bodies:
        yield from _of_body(body, rules)
    if rules:
        rule = derivative_rule(equation)
        is_closed = rule is not None and not has_tracer(rule.consts)
        yield from _of_body(rule, rules - 1) if rule is not None and is_closed else [_PYTHON]
