"""Notice when a number that a function reads from outside has changed since it was traced."""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 5
_MOST_ENTRIES = 256

Snapshot = dict[tuple[Any, ...], Any]


class _Same:
    """Equal by identity. It keeps the object alive, so that its address is not reused."""

    def __init__(self, target: Any):
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.target is other.target


def snapshot(function: Any) -> Snapshot:
    """The values reachable through the function's closure, globals and attributes, by path."""
    found: Snapshot = {}

    def visit(path: tuple[Any, ...], value: Any) -> None:
        if isinstance(value, int | float | str | np.generic | None):
            found[path] = repr(value)
        elif isinstance(value, np.ndarray):
            found[path] = (value.shape, hash(value.tobytes()))
        else:
            found[path] = _Same(value)
            if len(path) < _DEPTH and not isinstance(value, jax.Array):
                for name, part in _parts(value):
                    visit((*path, name), part)

    visit((), function)
    return found


def steady_part(before: Snapshot, after: Snapshot) -> Snapshot:
    """Drop what the function changes by being called, such as a call counter."""
    return {path: value for path, value in before.items() if after.get(path) == value}


def has_changed(then: Snapshot, now: Snapshot) -> bool:
    return any(now.get(path, value) != value for path, value in then.items())


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "numpy", "equinox"):
            yield "wrapped", getattr(value, "__wrapped__", None)
            return
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            try:
                yield name, cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        names = _names(value.__code__)
        for name in names & value.__globals__.keys():
            target = value.__globals__[name]
            if isinstance(target, types.ModuleType | type):  # as in `settings.RATE`
                yield from (((name, key), vars(target)[key]) for key in names & vars(target).keys())
            else:
                yield name, target
        yield "defaults", value.__defaults__
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), ("function", value.__func__))
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, dict | list | tuple):
        yield "length", len(value)
        if len(value) <= _MOST_ENTRIES:
            yield from value.items() if isinstance(value, dict) else enumerate(value)
    elif not isinstance(value, types.ModuleType | type):
        yield from getattr(value, "__dict__", {}).items()


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, type(code)))
    return set(code.co_names).union(*inner)
