"""The time and the state that a controller is given, checked."""

import math
from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, Float

from .._support._arrays import namespace
from ..problems._layout import Layout
from ..problems._numbers import check_no_clock_time


def measured(layout: Layout, whole: Layout, x: Any) -> Float[Array, "*batch states"]:
    """A state in the user's form as a real vector of `layout`. It may be NaN.

    `whole` has the algebraic states too. `x` may include them, and they are left out.
    """
    parts = _named_parts(layout, whole, x) if layout.names else [_only_part(layout, whole, x)]
    xp, halves = namespace(parts), []
    for part, is_complex in zip(parts, layout.is_complex, strict=True):
        if part.dtype.kind == "c" and not is_complex:
            raise TypeError("`x` is complex where the problem's state is real.")
        halves += (part.real, xp.imag(part)) if is_complex else (part,)
    return xp.asarray(halves[0] if len(halves) == 1 else xp.concatenate(halves, -1), float)


def _as_array(value: Any) -> Any:
    array = namespace(value).asarray(value)
    check_no_clock_time("x", array)
    return array


def _only_part(layout: Layout, whole: Layout, x: Any) -> Any:
    if isinstance(x, Mapping):
        raise TypeError("`x` is a dict, but the problem's states have no names.")
    part, (count,), (most,) = namespace(x).atleast_1d(_as_array(x)), *layout.shapes, *whole.shapes
    if part.shape[-1] not in (count, most):
        raise ValueError(
            f"`x` has {part.shape[-1]} numbers, but the state has {count}"
            + (f", or {most} with its algebraic part." if most > count else ".")
        )
    return part[..., :count]


def _named_parts(layout: Layout, whole: Layout, x: Any) -> list[Any]:
    names, known = list(layout.names or ()), list(whole.names or ())
    if not isinstance(x, Mapping):
        raise TypeError(f"`x` must be a dict with the names {names}.")
    if missing := [name for name in names if name not in x]:
        raise ValueError(f"`x` lacks {missing}. It has the names {list(x)}.")
    if unknown := [name for name in x if name not in known]:
        raise ValueError(f"`x` has the names {unknown}, but the problem's states are {known}.")
    parts = [_as_array(x[name]) for name in names]
    for name, part, shape in zip(names, parts, layout.shapes, strict=True):
        if part.size != math.prod(shape) or (part.squeeze().ndim > 1 and part.shape != shape):
            raise ValueError(f"`x[{name!r}]` has shape {part.shape}, but needs {shape}.")
    return [part.ravel() for part in parts]
