"""How states and controls, as the user writes them, lie in one real vector."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._support._arrays import has_tracer, namespace
from ._numbers import Bounds, Numbers, as_bounds, as_numbers, as_range, as_vector


@dataclasses.dataclass(frozen=True)
class Layout:
    """The names, shapes and types of the parts of a vector.

    With no `names` there is one part, a 1-D array. A complex part's real half comes first. With
    `cases`, each number has that many consecutive entries, and each part gains a leading axis.
    """

    symbol: str
    names: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    cases: int = 0

    @classmethod
    def plain(cls, symbol: str, size: int) -> "Layout":
        return cls(symbol, None, ((size,),), (False,))

    @classmethod
    def like(cls, symbol: str, keyword: str, value: Any) -> "Layout":
        """The layout of an example, which is a vector or a dict of arrays."""
        if not isinstance(value, Mapping):
            value = as_array(keyword, value)
            if value.ndim > 1 or not value.size:
                as_vector(keyword, value.real)  # This raises the error for a wrong shape.
            return cls(symbol, None, ((value.size,),), (value.dtype.kind == "c",))
        if not value or not all(isinstance(name, str) for name in value):
            raise TypeError(f"`{keyword}` must have strings as its keys, not {list(value)}.")
        parts = [as_array(f"{keyword}[{name!r}]", part) for name, part in value.items()]
        kinds = tuple(part.dtype.kind == "c" for part in parts)
        return cls(symbol, tuple(value), tuple(part.shape for part in parts), kinds)

    @property
    def is_plain(self) -> bool:
        return self.names is None and not any(self.is_complex) and not self.cases

    @property
    def sizes(self) -> list[int]:
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def size(self) -> int:
        return sum(self.sizes) * (self.cases or 1)

    @property
    def parts(self) -> dict[str | None, tuple[tuple[int, ...], bool]]:
        """Each part's shape, and whether it is complex, by its name."""
        kinds = zip(self.shapes, self.is_complex, strict=True)
        return dict(zip(self.names or [None], kinds, strict=True))

    @property
    def labels(self) -> list[str]:
        return self.labelled(self.symbol if self.names is None else "")

    def labelled(self, prefix: str) -> list[str]:
        """A label for each real number, as in `x[1]`, `speed` or `dynamics[speed]`."""
        labels = []
        for name, shape, is_complex in zip(
            self.names or [""], self.shapes, self.is_complex, strict=True
        ):
            stem = f"{prefix}[{name}]" if prefix and name else prefix + name
            entries = [stem + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]
            halves = (".real", ".imag") if is_complex else ("",)
            labels += [entry + half for half in halves for entry in entries]
        cases = [f" in case {case}" for case in range(self.cases)] or [""]
        return [label + case for label in labels for case in cases]

    @classmethod
    def union(cls, layouts: Sequence["Layout"], what: str) -> "Layout":
        """A layout that contains each of `layouts`: all their names, or the longest vector."""
        parts: dict[Any, tuple[tuple[int, ...], bool]] = {}
        for layout in layouts:
            for name, part in layout.parts.items():
                known = parts.setdefault(name, part)
                if name is None and not (known[1] or part[1]):
                    parts[name] = max(known, part)
                elif known != part or (None in parts and len(parts) > 1):
                    raise ValueError(
                        f"`phases` give their {what} unlike shapes, types or kinds of name."
                    )
        if None in parts and len(parts) > 1:
            raise ValueError(f"`phases` must all name their {what}, or none.")
        shapes, kinds = zip(*parts.values(), strict=True)
        return cls(layouts[0].symbol, None if None in parts else tuple(parts), shapes, kinds)

    def places_of(self, part: "Layout") -> list[int]:
        """The indices of the numbers of `part` within this layout, which contains it."""
        if part.names is None:
            return list(range(part.size))
        starts = dict(zip(self.names or (), np.cumsum([0, *self.sizes]).tolist(), strict=False))
        return [
            starts[n] + i
            for n, size in zip(part.names, part.sizes, strict=True)
            for i in range(size)
        ]

    def order_for(self, wanted: "Layout", keyword: str) -> Int[np.ndarray, " size"]:
        """The indices that turn a vector of this layout, which `keyword` has, into one of `wanted`.

        Names are matched by name. If either has none, the numbers stay where they are.
        """
        what, count = "controls" if wanted.symbol == "u" else "states", sum(self.sizes)
        if self.names is None or wanted.names is None:
            if count != sum(wanted.sizes):
                raise ValueError(
                    f"`{keyword}` has {count} {what}, but the problem has {sum(wanted.sizes)}."
                )
            return np.arange(self.size)
        if set(self.names) != set(wanted.names):
            raise ValueError(
                f"`{keyword}` has {what} with the names {list(self.names)}, but the problem's are "
                f"{list(wanted.names)}. Names are matched by name, so give both the same."
            )
        for name in self.names:
            own, other = (each._described(name) for each in (self, wanted))
            if own != other:
                raise ValueError(f"`{keyword}` has {name!r} as {own}, but the problem as {other}.")
        cases = np.arange(self.cases or 1)
        return np.ravel(cases.size * np.array(self.places_of(wanted))[:, None] + cases)

    def _described(self, name: str) -> str:
        shape, is_complex = self.parts[name]
        kind = "complex" if is_complex else "real"
        return f"one {kind} number" if math.prod(shape) == 1 else f"a {kind} array of shape {shape}"

    def widened(self, part: "Layout", vector: Any) -> Any:
        """A vector of `part` as one of this layout, with zeros in the other places."""
        if part == self:
            return vector
        order = np.full(self.size, part.size)
        order[self.places_of(part)] = np.arange(part.size)
        return namespace(vector).append(vector, 0.0)[order]

    def extended(self, other: "Layout") -> "Layout":
        """This layout followed by another's parts."""
        if self.is_plain and other.is_plain:
            return Layout.plain(self.symbol, self.size + other.size)
        names = (*(self.names or ()), *(other.names or ()))
        if self.names is None or other.names is None or len(set(names)) < len(names):
            raise ValueError(
                "`algebraic` needs a dict of new names as its `guess` if the states have names, "
                "and else a real vector beside real states."
            )
        kinds = self.is_complex + other.is_complex
        return Layout(self.symbol, names, self.shapes + other.shapes, kinds)

    def leading(self, parts: int) -> "Layout":
        """The layout of the first few parts."""
        names = None if self.names is None else self.names[:parts]
        return Layout(self.symbol, names, self.shapes[:parts], self.is_complex[:parts], self.cases)

    def stored(self, flat: Any) -> Any:
        """`unpack`, in a form whose order JAX keeps."""
        value = self.unpack(flat)
        return value if self.names is None else OrderedDict(value)

    def unpack(self, flat: Any) -> Any:
        """The user's form of the last axis."""
        parts, used = [], 0
        if self.cases:
            flat = flat.reshape(*flat.shape[:-1], -1, self.cases).swapaxes(-1, -2)
        for shape, size, is_complex in zip(self.shapes, self.sizes, self.is_complex, strict=True):
            part = flat if size == flat.shape[-1] else flat[..., used:][..., :size]
            used += size
            if is_complex:
                part = part[..., : size // 2] + 1j * part[..., size // 2 :]
            parts.append(part.reshape((*flat.shape[:-1], *shape)))
        return parts[0] if self.names is None else dict(zip(self.names, parts, strict=True))

    def pack(self, keyword: str, value: Any) -> Numbers:
        """The real vector of a value in the user's form."""
        if self.names is None and isinstance(value, Mapping):
            raise TypeError(f"`{keyword}` is a dict, but `{self.symbol}` is an array.")
        if self.names is not None and (not isinstance(value, Mapping) or {*value} != {*self.names}):
            given = list(value) if isinstance(value, Mapping) else f"a {type(value).__name__}"
            raise ValueError(f"`{keyword}` needs the names {list(self.names)}, but gives {given}.")
        xp, flat = namespace(value), []
        for name, shape, is_complex in zip(
            self.names or [None], self.shapes, self.is_complex, strict=True
        ):
            label = keyword if name is None else f"{keyword}[{name!r}]"
            part = as_array(label, value if name is None else value[name])
            if part.shape != shape and not (part.size == math.prod(shape) == 1):
                raise ValueError(f"`{label}` has shape {part.shape}, but needs {shape}.")
            if part.dtype.kind == "c" and not is_complex:
                raise TypeError(f"`{label}` is complex, but that state starts as a real number.")
            flat += [half.ravel() for half in (part.real, xp.imag(part))[: 1 + is_complex]]
        return xp.concatenate(flat).astype(float)

    def bounds(self, keyword: str, bounds: Any) -> Bounds:
        """`(lower, upper)` vectors, from such a pair or from a dict that names some parts."""
        if not isinstance(bounds, Mapping):
            if any(self.is_complex):
                raise ValueError(f"`{keyword}` cannot bound a complex state. Use `path_ineq`.")
            return as_bounds(keyword, bounds, self.size)
        sides = [[np.full(size, sign * np.inf) for size in self.sizes] for sign in (-1, 1)]
        for name, pair in bounds.items():
            if name not in (self.names or ()):
                known = list(self.names) if self.names else "no names"
                raise ValueError(f"`{keyword}` names {name!r}, but `{self.symbol}` has {known}.")
            index, label = (self.names or ()).index(name), f"{keyword}[{name!r}]"
            if self.is_complex[index]:
                raise ValueError(f"`{label}` cannot bound a complex state. Use `path_ineq`.")
            for side, limit in zip(sides, _as_pair(label, pair), strict=True):
                if limit.shape not in ((), self.shapes[index]):
                    raise ValueError(
                        f"`{label}` has shape {limit.shape}, but needs {self.shapes[index]}."
                    )
                side[index] = namespace(limit).broadcast_to(limit, self.shapes[index]).ravel()
        lower, upper = (namespace(side).concatenate(side) for side in sides)
        return lower, upper


def _as_pair(keyword: str, pair: Any) -> Bounds:
    if not isinstance(pair, tuple | list | np.ndarray | jax.Array) or len(pair) != 2:
        raise TypeError(f"`{keyword}` must be a pair (lower, upper), not {pair!r}.")
    return as_range(keyword, *pair)


def as_array(keyword: str, value: Any) -> Any:
    """Real or complex numbers, which must be finite if they are known."""
    if any(map(np.iscomplexobj, jax.tree.leaves(value))):
        array = namespace(value).asarray(value)
    else:
        array = as_numbers(keyword, value)
    if not has_tracer(array) and not np.isfinite(array).all():
        raise ValueError(f"`{keyword}` must be finite, not {array}.")
    return array


def controls_of(bounds: Any) -> tuple[Layout, Bounds]:
    """The layout that `control_bounds` implies, and its two vectors."""
    if bounds is None:
        return Layout.plain("u", 0), (np.zeros(0), np.zeros(0))
    if not isinstance(bounds, Mapping):
        pair = as_bounds("control_bounds", bounds)
        return Layout.plain("u", pair[0].size), pair
    shapes = {k: _as_pair(f"control_bounds[{k!r}]", pair)[0].shape for k, pair in bounds.items()}
    layout = Layout.like("u", "control_bounds", {k: np.zeros(s) for k, s in shapes.items()})
    return layout, layout.bounds("control_bounds", bounds)
