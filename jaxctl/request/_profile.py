"""A guessed control or state, as rows of the Model's real numbers."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import frozen, has_tracer, namespace
from ..controls._signal import Signal
from ..problems._cases import NEEDS_A_VALUE
from ..problems._guess import Table
from ..problems._layout import Layout, as_array

Times = Float[Array, " times"]
Rows = Float[Array, "times components"]

NOT_TRACEABLE = (
    "Under jit, vmap, grad and `sweep`, a function in `guess` gets a traced time, which it cannot "
    "pass to NumPy, `math`, float() or a Python `if`. Use jax.numpy, or give (times, values)."
)


class Target(eqx.Module):
    """What is guessed. `whole` is its layout with the algebraic states, which take no guess."""

    keyword: str = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    whole: Layout = eqx.field(static=True)

    def packed(self, value: Any, rows: tuple[int, ...] = (), spreads: bool = False) -> Any:
        """Real vectors, NaN for names that a dict omits. If `spreads`, a number is broadcast."""
        layout = self.layout
        if not isinstance(value, Mapping):
            if layout.names is None:
                return self._part(self.keyword, value, 0, rows, spreads)
            if any(layout.is_complex):
                raise ValueError(f"`{self.keyword}` must be a dict, with {list(layout.names)}.")
            flat = Target(self.keyword, Layout.plain(layout.symbol, layout.size), self.whole)
            return flat.packed(value, rows, spreads)
        self._check_names(value)
        parts = [
            self._part(f"{self.keyword}[{name!r}]", value[name], index, rows, spreads)
            if name in value
            else np.full((*rows, layout.sizes[index]), np.nan)
            for index, name in enumerate(layout.names or ())
        ]
        return namespace(parts).concatenate(parts, axis=-1)

    def _check_names(self, value: Mapping[Any, Any]) -> None:
        if self.layout.names is None:
            raise TypeError(
                f"`{self.keyword}` gives a dict, but `{self.layout.symbol}` is an array."
            )
        for name in (name for name in value if name not in self.layout.names):
            if name in (self.whole.names or ()):
                raise ValueError(
                    f"`{self.keyword}` names {name!r}, an algebraic state. Leave it out, since its "
                    "equation fixes it, starting from the `guess` of Algebraic."
                )
            raise ValueError(
                f"`{self.keyword}` names {name!r}, but `{self.layout.symbol}` has "
                f"{list(self.layout.names)}."
            )

    def _part(
        self, label: str, value: Any, index: int, rows: tuple[int, ...], spreads: bool
    ) -> Float[Array, "*rows size"]:
        part, shape = as_array(label, value), self.layout.shapes[index]
        xp, found, size = namespace(part), part.shape[len(rows) :], math.prod(shape)
        is_single = math.prod(found) == 1 and (spreads or size == 1)
        if found != shape and not is_single:
            has_algebraic = found == (self.whole.size,) != (self.layout.size,)
            raise ValueError(
                f"`{label}` has shape {found} at one time, but needs {shape}."
                + " Leave out the algebraic states, which their equations fix." * has_algebraic
            )
        if part.dtype.kind == "c" and not self.layout.is_complex[index]:
            raise TypeError(f"`{label}` is complex, but the problem has real numbers there.")
        part = xp.broadcast_to(part.reshape(*rows, -1), (*rows, size))
        halves = (xp.real(part), xp.imag(part))[: 1 + self.layout.is_complex[index]]
        return xp.concatenate(halves, axis=-1).astype(float)


class _Function(eqx.Module):
    """The user's function of time, for all the components or those of one `name`."""

    function: Callable[[Any], Any]
    target: Target
    name: str | None = eqx.field(static=True)

    def __call__(self, times: Times) -> Rows:
        if has_tracer(times):
            try:
                return jax.vmap(self.at)(times)
            except NEEDS_A_VALUE as error:
                raise TypeError(NOT_TRACEABLE) from error
        rows = [self.at(t) for t in np.asarray(times)]
        return namespace(rows).stack(rows)

    def at(self, t: Any) -> Float[Array, " components"]:
        value = self.function(t)
        value = value if self.name is None else {self.name: value}
        try:
            return self.target.packed(value, spreads=self.target.layout.symbol == "u")
        except ValueError as error:
            raise error if has_tracer(t) else ValueError(f"At t = {t:g}: {error}") from None


class Profile(eqx.Module):
    """Called with times, it gives a row for each, with NaN for what is not guessed.

    `spans` has the first and last time of each table.
    """

    parts: tuple[Signal | _Function, ...]
    spans: tuple[tuple[Any, Any], ...]

    @classmethod
    def of(cls, stated: Any, target: Target) -> "Profile":
        named = list(stated.items()) if isinstance(stated, Mapping) else []
        parts, spans = [], []
        for name, part in named or [(None, stated)]:
            if callable(part):
                parts.append(_Function(part, target, name))
                spans += [(part.knots[0], part.knots[-1])] if isinstance(part, Signal) else []
            elif isinstance(part, Table):
                values = part.values if name is None else {name: part.values}
                rows = target.packed(values, part.times.shape)
                xp = namespace(rows)
                lines = xp.stack([rows[:-1], xp.diff(rows, axis=0)], axis=1)
                parts.append(Signal._unbounded(part.times, lines, False))
                spans.append((part.times[0], part.times[-1]))
            else:
                row = target.packed(part if name is None else {name: part}, spreads=True)
                parts.append(Signal._unbounded(np.arange(2.0), row[None, None], False))
        return cls(tuple(parts), tuple(spans))

    def __call__(self, times: Times) -> Rows:
        rows = frozen([part(times) for part in self.parts])
        return functools.reduce(namespace(rows).fmax, rows)
