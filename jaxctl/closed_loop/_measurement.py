"""The states, controls and measurements that a step is given, checked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._support._arrays import namespace
from ..problems._layout import Layout
from ..problems._numbers import check_no_clock_time

Order = Int[np.ndarray, " size"]

# What each keyword is a value of.
_SUBJECTS = {"x": "state", "u": "control", "y": "measurement"}


def measured(
    layout: Layout, whole: Layout, value: Any, keyword: str = "x"
) -> Float[Array, "*batch size"]:
    """A value in the user's form as a real vector of `layout`. It may be NaN.

    `whole` has the algebraic states too. A state may include them, and they are left out.
    """
    read = _named_parts if layout.names else _only_part
    parts = read(layout, whole, value, keyword)
    xp, halves = namespace(parts), []
    for part, is_complex in zip(parts, layout.is_complex, strict=True):
        if part.dtype.kind == "c" and not is_complex:
            raise TypeError(
                f"`{keyword}` is complex where the problem's {_SUBJECTS[keyword]} is real."
            )
        halves += (part.real, xp.imag(part)) if is_complex else (part,)
    return xp.asarray(halves[0] if len(halves) == 1 else xp.concatenate(halves, -1), float)


def order_between(wanted: Layout, given: Layout, keyword: str) -> Order:
    """The indices that turn a vector of `given`, which `keyword` has, into one of `wanted`."""
    if given != wanted and None in (given.names, wanted.names):
        raise ValueError(
            f"`{keyword}` must have the same states and controls as the problem, but has "
            f"{given.labels} for {wanted.labels}."
        )
    return given.order_for(wanted, keyword)


def _as_array(keyword: str, value: Any) -> Any:
    array = namespace(value).asarray(value)
    check_no_clock_time(keyword, array)
    return array


def _only_part(layout: Layout, whole: Layout, value: Any, keyword: str) -> list[Any]:
    subject, (count,), (most,) = _SUBJECTS[keyword], *layout.shapes, *whole.shapes
    if isinstance(value, Mapping):
        raise TypeError(f"`{keyword}` is a dict, but the problem's {subject}s have no names.")
    part = namespace(value).atleast_1d(_as_array(keyword, value))
    if part.shape[-1] not in (count, most):
        raise ValueError(
            f"`{keyword}` has {part.shape[-1]} numbers, but the {subject} has {count}"
            + (f", or {most} with its algebraic part." if most > count else ".")
        )
    return [part[..., :count]]


def _named_parts(layout: Layout, whole: Layout, value: Any, keyword: str) -> list[Any]:
    names, known = list(layout.names or ()), list(whole.names or ())
    if not isinstance(value, Mapping):
        raise TypeError(f"`{keyword}` must be a dict with the names {names}.")
    if missing := [name for name in names if name not in value]:
        raise ValueError(f"`{keyword}` lacks {missing}. It has the names {list(value)}.")
    if unknown := [name for name in value if name not in known]:
        raise ValueError(
            f"`{keyword}` has the names {unknown}, but the problem's {_SUBJECTS[keyword]}s are "
            f"{known}."
        )
    parts = [_as_array(keyword, value[name]) for name in names]
    for name, part, shape in zip(names, parts, layout.shapes, strict=True):
        if part.size != math.prod(shape) or (part.squeeze().ndim > 1 and part.shape != shape):
            raise ValueError(f"`{keyword}[{name!r}]` has shape {part.shape}, but needs {shape}.")
    return [part.ravel() for part in parts]
