"""The free values that a Guess gives as its `horizon` and `args`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from .._support._arrays import by_precision, has_tracer, is_key, namespace
from ..model._model import FreeValues
from ..problems._arguments import Structure
from ..problems._guess import Guess
from ..problems._layout import as_array
from ..problems._numbers import Numbers


class _Entry(NamedTuple):
    """A guess at the free values from `first` on."""

    label: str
    first: int
    values: Numbers


@dataclasses.dataclass
class _Leaf:
    """A leaf of the problem's `args`. A Free one has a `place`, and any other a `value`."""

    place: tuple[int, tuple[int, ...]] | None
    value: Any


def guessed_free_values(
    guess: Guess, model: Any, structure: Structure
) -> tuple[FreeValues, Bool[np.ndarray, " free"]]:
    """The free values, and which of them are guessed. The others are zero."""
    entries = [
        *_durations(guess.horizon, model),
        *_arguments("guess.args", guess.args, _leaves_of(model, structure)),
    ]
    free, is_given = np.zeros(model.free_count), np.zeros(model.free_count, bool)
    earlier: dict[int, _Entry] = {}
    for entry in entries:
        label, first, values = entry
        places = slice(first, first + values.size)
        _check_range(entry, *(side[places] for side in model.free_bounds))
        twin = earlier.setdefault(first, entry)
        if not has_tracer(values, twin.values) and not _agree(values, twin.values):
            raise ValueError(
                f"`{twin.label}` is {twin.values} and `{label}` is {values}, but they are the same "
                "Free."
            )
        xp = namespace(free, values)
        free = xp.concatenate([free[:first], values.ravel(), free[places.stop :]])
        is_given[places] = True
    return free, is_given  # type: ignore[return-value]


def _agree(one: Any, other: Any) -> bool:
    return bool(np.allclose(one, other, rtol=by_precision(1e-9, 1e-5), atol=0))


def _check_range(entry: _Entry, lower: Numbers, upper: Numbers) -> None:
    values = entry.values.ravel()
    if not has_tracer(values, lower, upper) and not _agree(values, np.clip(values, lower, upper)):
        lower, upper = (side.reshape(entry.values.shape) for side in (lower, upper))
        raise ValueError(
            f"`{entry.label}` is {entry.values}, outside its range, Free({lower}, {upper})."
        )


def _check_fixed(label: str, given: Any, fixed: Any) -> None:
    """A guess may repeat a fixed value, so that a Solution's whole `args` can be passed."""
    if has_tracer(given, fixed):
        raise ValueError(
            f"`{label}` is not Free in the problem, and traced numbers cannot be seen to agree. "
            "Leave it out, or give None for it."
        )
    given, fixed = (jax.random.key_data(each) if is_key(each) else each for each in (given, fixed))
    try:
        is_same = given is fixed or np.array_equal(given, fixed) or _agree(given, fixed)
    except (TypeError, ValueError):
        is_same = False
    if not is_same:
        raise ValueError(
            f"`{label}` is {given}, but the problem fixes it at {fixed}. Leave it out, or make it "
            "Free in the problem."
        )


def _durations(horizon: Any, model: Any) -> Iterator[_Entry]:
    if horizon is None:
        return
    segments = [each for each in model.segments if each.since is not None]
    durations = horizon if isinstance(horizon, tuple) else (horizon,)
    if len(durations) != len(segments):
        needed = f"one for each of the {len(segments)} phases" if len(segments) > 1 else "one"
        raise ValueError(f"`guess.horizon` has {len(durations)} duration(s), but needs {needed}.")
    for index, (segment, duration) in enumerate(zip(segments, durations, strict=True)):
        label = "guess.horizon" + f"[{index}]" * isinstance(horizon, tuple)
        if duration is not None and isinstance(segment.end, int):
            yield _Entry(label, segment.end, duration)
        elif duration is not None:
            _check_fixed(label, duration, segment.end)


def _leaves_of(model: Any, structure: Structure) -> Any:
    """The problem's `args`, with a `_Leaf` for each leaf."""
    values = model.numbers(np.zeros(model.free_count))  # type: ignore[arg-type]
    numbers = map(_Leaf, model.arguments.places, values)
    leaves = [next(numbers) if each is None else _Leaf(None, each) for each in structure.fixed]
    return structure.treedef.unflatten(leaves)


def _arguments(label: str, given: Any, own: Any) -> Iterator[_Entry]:
    """Match by key, so that a dict may stand for some fields of any container."""
    if given is None:
        return
    if own is None:
        raise ValueError(f"`{label}` is given, but the problem has None there, and nothing Free.")
    if isinstance(own, _Leaf) and own.place is None:
        _check_fixed(label, given, own.value)
    elif isinstance(own, _Leaf) and own.place is not None:
        (first, shape), values = own.place, as_array(label, given)
        if values.dtype.kind == "c":
            raise TypeError(f"`{label}` is complex, but a Free is real.")
        if values.shape != shape:
            raise ValueError(f"`{label}` has shape {values.shape}, but its Free has shape {shape}.")
        yield _Entry(label, first, values)
    else:
        known = _children(own) or {}
        parts = _children(list(given) if getattr(given, "ndim", 0) else given)
        if parts is None or (isinstance(given, list | tuple) and len(parts) != len(known)):
            raise ValueError(
                f"`{label}` must be laid out like the problem's, which has the entries "
                f"{list(known)}, but is {given!r}."
            )
        for key, part in parts.items():
            if key not in known:
                raise ValueError(f"`{label}` has {key!r}, but the problem's has {list(known)}.")
            yield from _arguments(f"{label}[{key!r}]", part, known[key])


def _children(node: Any) -> dict[Any, Any] | None:
    """A container's entries by key, name or index, and None for anything else."""
    if isinstance(node, Mapping):
        return dict(node)
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda each: each is not node)
    if any(not path for path, _ in pairs):
        return None
    names = (jax.tree_util.keystr(path, simple=True) for path, _ in pairs)
    keys = (int(name) if name.isdigit() else name for name in names)
    return dict(zip(keys, (child for _, child in pairs), strict=True))
