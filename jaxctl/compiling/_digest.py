"""Digests of computations and data that are the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import re
import types
import uuid
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._arrays import is_key
from . import _internals
from ._internals import Body

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Newton methods differentiate twice, so a custom rule's own rule matters too.
_RULE_DEPTH = 2
# Their classes are known by name, since the cache's key covers their code or their versions.
_KNOWN_PACKAGES = frozenset({
    "builtins", "collections", "diffrax", "equinox", "jax", "jaxctl", "jaxlib", "lineax", "numpy",
    "optimistix",
})  # fmt: skip

Words = Iterator[Any]


class Unportable(Exception):
    """The value is, or runs, Python code whose behaviour no digest can capture."""


def digest(*values: Any) -> str:
    """Equal for values with equal content, whatever their identity. May raise `Unportable`."""
    return hashed(_words(values))


def hashed(words: Words) -> str:
    total = hashlib.sha256()
    for word in words:
        total.update(word if isinstance(word, bytes) else str(word).encode())
        total.update(b"\0")
    return total.hexdigest()


def _words(value: Any) -> Words:
    if isinstance(value, str | bytes | int | float | complex | None | enum.Enum | np.dtype):
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        yield from of_array(value)
    elif isinstance(value, Body):
        yield from of_body(value)
    elif hasattr(value, "content_digest"):
        yield value.content_digest()
    elif isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] not in _KNOWN_PACKAGES or "<" in value.__qualname__:
            raise Unportable
        yield value.__module__, value.__qualname__
    elif isinstance(value, frozenset):
        yield sorted(map(digest, value))
    else:
        yield type(value).__name__ if isinstance(value, tuple) else digest(type(value))
        for part in _parts(value):
            yield from _words(part)
        yield "end"


def _parts(value: Any) -> list[Any]:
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
    raise Unportable


def of_array(value: Any) -> Words:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    yield array.dtype, array.shape
    yield array.tolist() if array.dtype.hasobject else array.tobytes()


def of_body(body: Body, rules: int = _RULE_DEPTH) -> Words:
    """The operations, their wiring and their numbers. A printed jaxpr would omit some."""
    jaxpr, numbering = body.jaxpr, {}

    def of_atoms(atoms: Any) -> Words:
        for atom in atoms:
            if _internals.is_literal(atom):
                yield from of_array(atom.val)
            else:
                yield numbering.setdefault(atom, len(numbering)), atom.aval.str_short()

    for constant in body.consts:
        yield from of_array(constant)
    yield from of_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from of_equation(equation, rules)
        yield from of_atoms([*equation.invars, *equation.outvars])
    yield from of_atoms(jaxpr.outvars)


def of_equation(equation: Any, rules: int = _RULE_DEPTH) -> Words:
    """What one operation does, apart from its operands."""
    if _internals.calls_python(equation):
        raise Unportable
    yield equation.primitive.name
    for name, value in sorted(equation.params.items()):
        bodies = list(_internals.inner_bodies(value))
        for body in bodies:
            yield from of_body(body, rules)
        if isinstance(value, jax.Array | np.ndarray):
            yield from of_array(value)
        elif not bodies:
            yield name, _ADDRESS.sub("", repr(value))
    rule = _internals.derivative_rule(equation) if rules else None
    if rule is not None:
        yield from of_body(rule, rules - 1)


def unique() -> str:
    """A digest that equals no other."""
    return uuid.uuid4().hex
