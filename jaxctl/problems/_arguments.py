"""Split the user's `args` into numbers, which may change without recompiling, and the rest."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._numbers import Free, Numbers


@dataclasses.dataclass(frozen=True)
class Structure:
    """`args` without its numbers: `fixed` is None wherever a number belongs."""

    treedef: Any
    fixed: tuple[Any, ...]

    def build(self, numbers: Sequence[Any]) -> Any:
        remaining = iter(numbers)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.fixed]
        return jax.tree.unflatten(self.treedef, leaves)


class Arguments(eqx.Module):
    """The numbers in `args`, some of them `Free`."""

    leaves: tuple[Any, ...]

    @classmethod
    def split(cls, args: Any, fix_integers: bool) -> tuple["Arguments", Structure]:
        leaves, treedef = jax.tree.flatten(args, is_leaf=lambda leaf: isinstance(leaf, Free))
        varying = (float, Free) if fix_integers else (int, float, Free)
        numbers, fixed = [], []
        for leaf in leaves:
            is_number = eqx.is_array(leaf) or isinstance(leaf, varying)
            if is_number and not isinstance(leaf, bool | str):
                numbers.append(leaf if isinstance(leaf, Free) else _strongly_typed(leaf))
                fixed.append(None)
            else:
                fixed.append(leaf)
        return cls(tuple(numbers)), Structure(treedef, tuple(fixed))

    @property
    def free(self) -> list[Free]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Free)]

    def shapes(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        arrays = (leaf.lower if isinstance(leaf, Free) else leaf for leaf in self.leaves)
        return tuple(
            jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
            for array in arrays
        )

    def fill(self, values: Float[Array, " free"]) -> tuple[Any, ...]:
        """The numbers, with the free ones read in order from the front of `values`."""
        filled, used = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, Free):
                size = leaf.lower.size
                filled.append(values[used : used + size].reshape(leaf.lower.shape))
                used += size
            else:
                filled.append(leaf)
        return tuple(filled)


def _strongly_typed(leaf: Any) -> Numbers:
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf)
    return jnp.asarray(leaf, leaf.dtype) if leaf.weak_type else leaf
