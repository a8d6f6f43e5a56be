"""Digests of computations and data that are the same in every process."""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ..problems._graph import Graph
from ._cases import is_key

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# How far to follow closures and the attributes of plain objects.
_DEPTH = 8

Words = Iterator[Any]


def digest(*values: Any) -> str:
    """Equal for values with equal content, whatever their identity."""
    total = hashlib.sha256()
    for word in _words(values, _DEPTH):
        total.update(word if isinstance(word, bytes) else str(word).encode())
        total.update(b"\0")
    return total.hexdigest()


def calls_host(jaxpr: Any) -> bool:
    """Whether it runs Python code, whose behaviour no digest can capture."""
    return any(isinstance(word, str) and word.endswith("_callback") for word in _of_jaxpr(jaxpr))


def _words(value: Any, depth: int) -> Words:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        yield from _of_array(value)
    elif isinstance(value, Graph):
        yield value.constant_slots, value.output
        yield from _words(value.literals, depth)
        for primitive, parameters, inputs, outputs in value.operations:
            yield from _of_operation(primitive, parameters)
            yield inputs, outputs
    elif hasattr(value, "eqns"):
        yield from _of_jaxpr(value)
    elif isinstance(value, type | types.ModuleType):
        yield value.__name__
    elif isinstance(value, set | frozenset):
        yield sorted(map(digest, value))
    elif isinstance(value, str | bytes | int | float | complex | None):
        yield repr(value)
    else:
        yield type(value).__name__
        is_data = isinstance(value, list | tuple | dict) or dataclasses.is_dataclass(value)
        if depth:
            for part in _parts(value):
                yield from _words(part, depth - (not is_data))
        yield "end"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, types.FunctionType):
        code = value.__code__
        cells = [_content(cell) for cell in value.__closure__ or ()]
        read = [value.__globals__.get(name) for name in code.co_names]
        numbers = [each for each in read if isinstance(each, int | float | np.ndarray | jax.Array)]
        return [code, cells, numbers, value.__defaults__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [vars(value)] if hasattr(value, "__dict__") else [_ADDRESS.sub("", repr(value))]


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _of_array(value: Any) -> Words:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    yield array.dtype, array.shape
    yield array.tolist() if array.dtype.hasobject else array.tobytes()


def _of_jaxpr(traced: Any) -> Words:
    """The operations and their wiring. A printed jaxpr would omit inner constants."""
    jaxpr, numbering = getattr(traced, "jaxpr", traced), {}

    def of_atoms(atoms: Any) -> Words:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield from _of_array(atom.val)
            else:
                yield numbering.setdefault(atom, len(numbering)), atom.aval.str_short()

    yield from of_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from _of_operation(equation.primitive, equation.params)
        yield from of_atoms([*equation.invars, *equation.outvars])
    yield from of_atoms(jaxpr.outvars)


def _of_operation(primitive: Any, parameters: dict[str, Any]) -> Words:
    yield primitive.name
    for name in sorted(parameters):
        value = parameters[name]
        for part in value if type(value) in (list, tuple) else [value]:
            if hasattr(part, "eqns"):
                yield from _of_jaxpr(part)
                for constant in getattr(part, "consts", ()):
                    yield from _of_array(constant)
            elif isinstance(part, jax.Array | np.ndarray):
                yield from _of_array(part)
            else:
                yield name, _ADDRESS.sub("", repr(part))
