"""The nesting of `args` as JSON, so that a file needs neither pickle nor the user's classes."""

import collections
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...problems._arguments import Structure

_SEQUENCES = {"list": list, "tuple": tuple}
_MAPPINGS = {"dict": dict, "ordered_dict": collections.OrderedDict}
_NUMBER = object()


def entries_of_args(structure: Structure, numbers: Sequence[Any]) -> dict[str, Any]:
    entries = {
        "args/layout": json.dumps(_layout_of(structure.build(numbers), structure)),
        "args/dtypes": np.array([number.dtype.name for number in numbers], str),
    }
    if structure.keys:
        entries["args/keys"] = json.dumps(structure.keys)
    for index, number in enumerate(numbers):
        # NumPy's files cannot name bfloat16 and the like, and float32 holds them exactly.
        is_native = number.dtype.isbuiltin == 1
        entries[f"args/{index}"] = number if is_native else number.astype(np.float32)
    return entries


def args_in(entries: Mapping[str, Any]) -> tuple[Structure, tuple[Any, ...]]:
    leaves, treedef = jax.tree.flatten(_rebuilt(json.loads(str(entries["args/layout"]))))
    fixed = tuple(None if leaf is _NUMBER else leaf for leaf in leaves)
    keys = tuple(map(tuple, json.loads(str(entries.get("args/keys", "[]")))))
    numbers = tuple(
        entries[f"args/{index}"].astype(jnp.dtype(name), copy=False)
        for index, name in enumerate(entries["args/dtypes"].tolist())
    )
    return Structure(treedef, fixed, keys=keys), numbers


def _layout_of(args: Any, structure: Structure) -> Any:
    """Nested `[tag, content...]` lists. The numbers are stored apart, in their tags' order."""
    fixed = iter(structure.fixed)

    def visit(node: Any) -> Any:
        if node is None:
            return _constant(None)
        if jax.tree_util.all_leaves([node]):
            return ["number"] if next(fixed) is None else _constant(node)
        level = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        children = [visit(child) for _, child in level]
        if type(node) in (list, tuple):
            return [type(node).__name__, children]
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            return ["namedtuple", type(node).__name__, list(getattr(node, "_fields")), children]  # noqa: B009
        keys = [_constant(_plain_key(path[0])) for path, _ in level]
        # JAX sorts a dict's keys, so any whose order could change on loading keeps it explicitly.
        is_plain = type(node) is dict and all(key[0] != "opaque" for key in keys)
        return ["dict" if is_plain else "ordered_dict", keys, children]

    return visit(args)


def _plain_key(entry: Any) -> Any:
    return next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))


def _constant(value: Any) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return ["constant", value]
    if isinstance(value, complex):
        return ["complex", value.real, value.imag]
    if isinstance(value, tuple):
        return ["tuple", [_constant(part) for part in value]]
    return ["opaque", f"<{value.__name__}>" if hasattr(value, "__name__") else repr(value)]


def _rebuilt(layout: Any) -> Any:
    match layout:
        case ["number"]:
            return _NUMBER
        case ["constant" | "opaque", value]:
            return value
        case ["complex", real, imaginary]:
            return complex(real, imaginary)
        case [tag, children] if tag in _SEQUENCES:
            return _SEQUENCES[tag](map(_rebuilt, children))
        case [tag, keys, children] if tag in _MAPPINGS:
            return _MAPPINGS[tag](zip(map(_rebuilt, keys), map(_rebuilt, children), strict=True))
        case ["namedtuple", name, fields, children]:
            return collections.namedtuple(name, fields, rename=True)(*map(_rebuilt, children))  # type: ignore[misc]
    raise ValueError(f"{layout!r} does not describe args")
