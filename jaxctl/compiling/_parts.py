"""Take a stage's arguments apart into their types and their arrays, and put results together.

A Newton step is several calls of some tens of microseconds, so this must take far less. What a
loop passes again and again is therefore taken apart once, and a fresh result not at all.
"""

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._support._arrays import namespace
from ._digest import digest

T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_RECENT = 16


class UserCode(eqx.Module):
    """A traced function of the user's."""

    def signature(self) -> "UserCode":
        """Its sizes and names, without its operations and numbers."""
        raise NotImplementedError


class Held(eqx.Module):
    """An argument that stages get again and again. Algebra sees its UserCode as signatures."""


class Passed(NamedTuple):
    """In a result, one of the user's functions that came in with the arguments."""

    place: int


_forms: weakref.WeakValueDictionary[Any, "Form"] = weakref.WeakValueDictionary()


class Form:
    """A pytree with the shape and dtype of each array in its place. Equal forms are one object."""

    def __init__(self, treedef: Any, leaves: tuple[Any, ...], types: tuple[Any, ...]):
        self.treedef, self.leaves, self.types = treedef, leaves, types
        self.is_all_arrays = len(types) == len(leaves)
        self.passes_code = any(type(leaf) is Passed for leaf in leaves)

    @staticmethod
    def of(treedef: Any, leaves: tuple[Any, ...], types: tuple[Any, ...]) -> "Form":
        key = (treedef, leaves, tuple(map(type, leaves)), types)
        return _forms.get(key) or _forms.setdefault(key, Form(treedef, leaves, types))

    def __reduce__(self) -> tuple[Any, ...]:
        return Form.of, (self.treedef, self.leaves, self.types)

    def content_digest(self) -> str:
        return digest(self.treedef, self.leaves, str(self.types))

    def filled(self, arrays: Sequence[Any], functions: Sequence[Any] = ()) -> Any:
        if self.is_all_arrays:
            return self.treedef.unflatten(arrays)
        remaining = iter(arrays)
        return self.treedef.unflatten(
            next(remaining)
            if leaf is None
            else functions[leaf.place]
            if type(leaf) is Passed
            else leaf
            for leaf in self.leaves
        )


class Parts(NamedTuple):
    form: Form
    arrays: Sequence[Any]
    functions: Sequence[Any] = ()


class Packed(eqx.Module):
    """A pytree as one array. Each array that a call takes or returns costs it some microseconds."""

    flat: Any
    form: Form = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        form, arrays, _ = split(*jax.tree.flatten(tree))
        xp = namespace(arrays)
        return cls(xp.concatenate([xp.ravel(each) for each in arrays], dtype=float), form)

    def opened(self) -> Any:
        """The pytree. If `flat` has batch axes, so has each of its arrays."""
        ends = np.cumsum([math.prod(shape) for shape, _ in self.form.types])
        xp = namespace(self.flat)
        parts, batch = xp.split(xp.asarray(self.flat), ends[:-1], axis=-1), self.flat.shape[:-1]
        pairs = zip(parts, self.form.types, strict=True)
        return self.form.filled(
            [part.reshape((*batch, *shape)).astype(kind) for part, (shape, kind) in pairs]
        )


def shared_out(
    forms: Sequence[Form], arrays: Sequence[Any]
) -> Iterator[tuple[Form, Sequence[Any]]]:
    used = 0
    for form in forms:
        yield form, arrays[used : (used := used + len(form.types))]


def split(leaves: list[Any], treedef: Any) -> Parts:
    arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
    static = tuple([None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves])
    return Parts(Form.of(treedef, static, tuple(map(_type_of, arrays))), arrays)


def _type_of(array: Any) -> tuple[Any, Any]:
    is_wide = not isinstance(array, jax.Array) and not jax.config.jax_enable_x64  # type: ignore
    return array.shape, jax.dtypes.canonicalize_dtype(array.dtype) if is_wide else array.dtype


def _is_user_code(node: Any) -> bool:
    return isinstance(node, UserCode)


def functions_in(tree: Any) -> list[Any]:
    return list(filter(_is_user_code, jax.tree.leaves(tree, is_leaf=_is_user_code)))


_held: dict[tuple[int, bool], Parts] = {}


class _Recent(threading.local):
    """The last results, which are kept alive so that their addresses stay their own."""

    def __init__(self) -> None:
        self.results: dict[int, tuple[Any, Parts]] = {}


_recent = _Recent()


def remember(result: Any, parts: Parts) -> None:
    results = _recent.results
    results[id(result)] = (result, parts)
    if len(results) > _RECENT:
        del results[next(iter(results))]


def parts_of(argument: Any, is_kernel: bool) -> Parts:
    if (known := _recent.results.get(id(argument))) is not None:
        return known[1]
    key = (id(argument), is_kernel)
    if (parts := _held.get(key)) is not None:
        return parts
    if not isinstance(argument, Held):
        return split(*jax.tree.flatten(argument))
    nodes, treedef = jax.tree.flatten(argument, is_leaf=_is_user_code)
    functions = list(filter(_is_user_code, nodes))
    if functions and not is_kernel:
        nodes = [_signature(node) if _is_user_code(node) else node for node in nodes]
    whole = (
        jax.tree.flatten(argument if is_kernel else treedef.unflatten(nodes))
        if functions
        else (nodes, treedef)
    )
    _held[key] = split(*whole)._replace(functions=functions)
    weakref.finalize(argument, _held.pop, key, None)
    return _held[key]


def once_for_each(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep a function's result for as long as its argument lives, which need not be hashable."""
    results: dict[int, T] = {}

    def kept(argument: Any) -> T:
        if id(argument) not in results:
            results[id(argument)] = function(argument)
            weakref.finalize(argument, results.pop, id(argument), None)
        return results[id(argument)]

    return kept


@once_for_each
def _signature(function: UserCode) -> Any:
    return function.signature()
