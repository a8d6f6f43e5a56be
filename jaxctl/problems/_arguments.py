"""Split the user's `args` into numbers, which may change without recompiling, and the rest."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internals._tracers import Tracer
from .._support._arrays import is_key
from ._numbers import Free


@dataclasses.dataclass(frozen=True)
class Structure:
    """`args` without its numbers: `fixed` is None wherever a number belongs.

    `integers` lists the numbers that were Python integers, and `keys` those that are random keys.
    """

    treedef: Any
    fixed: tuple[Any, ...]
    integers: tuple[int, ...] = ()
    keys: tuple[tuple[int, str], ...] = ()

    def build(self, numbers: Sequence[Any]) -> Any:
        numbers = list(numbers)
        for index in self.integers:
            if not isinstance(numbers[index], Tracer) and not np.ndim(numbers[index]):
                numbers[index] = int(numbers[index])
        for index, kind in self.keys:
            numbers[index] = jax.random.wrap_key_data(numbers[index], impl=kind)
        remaining = iter(numbers)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.fixed]
        return jax.tree.unflatten(self.treedef, leaves)


def leaves_of(args: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(args, is_leaf=lambda leaf: isinstance(leaf, Free))


def split(args: Any) -> tuple[list[Any], Structure]:
    """The numbers, some of them `Free`, and the rest."""
    leaves, treedef = leaves_of(args)
    numbers, fixed, integers, keys = [], [], [], []
    for leaf in leaves:
        is_integer = isinstance(leaf, int | np.signedinteger)
        is_integer &= not isinstance(leaf, bool | np.timedelta64)
        if is_integer and abs(leaf) <= jnp.iinfo(jnp.result_type(int)).max:
            integers.append(len(numbers))
        elif is_key(leaf):
            keys.append((len(numbers), str(jax.random.key_impl(leaf))))
            leaf = jax.random.key_data(leaf)
        elif not (eqx.is_array(leaf) or isinstance(leaf, float | Free)) or _is_text(leaf):
            fixed.append(leaf)
            continue
        numbers.append(leaf if isinstance(leaf, Free) else _strongly_typed(leaf))
        fixed.append(None)
    return numbers, Structure(treedef, tuple(fixed), tuple(integers), tuple(keys))


def _is_text(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSUMm"


def _strongly_typed(leaf: Any) -> Any:
    if not isinstance(leaf, Tracer):
        return np.array(leaf)
    return jnp.asarray(leaf, leaf.dtype) if leaf.weak_type else leaf


class Arguments(eqx.Module):
    """The numbers in `args`. A `Free` one is None, and `places` says where its value is."""

    leaves: tuple[Any, ...]
    places: tuple[tuple[int, tuple[int, ...]] | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, numbers: Sequence[Any], tied: Collection[Free]) -> tuple["Arguments", list[Free]]:
        """The arguments and their ranges, in order. Each of `tied` is one variable throughout."""
        ranges, places, offsets = [], [], {}
        for leaf in numbers:
            if not isinstance(leaf, Free):
                places.append(None)
                continue
            if id(leaf) not in offsets or not any(leaf is each for each in tied):
                offsets[id(leaf)] = sum(each.lower.size for each in ranges)
                ranges.append(leaf)
            places.append((offsets[id(leaf)], leaf.lower.shape))
        leaves = tuple(None if isinstance(leaf, Free) else leaf for leaf in numbers)
        return cls(leaves, tuple(places)), ranges

    @property
    def has_free(self) -> bool:
        return any(place is not None for place in self.places)

    def fill(self, free: Float[Array, " free"]) -> tuple[Any, ...]:
        return tuple(
            leaf
            if place is None
            else free[place[0] :][: np.prod(place[1], dtype=int)].reshape(place[1])
            for leaf, place in zip(self.leaves, self.places, strict=True)
        )
