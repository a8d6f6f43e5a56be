"""Mutation: random changes to genes, within the unit box.

    normal, Cauchy    z + scale * noise, clipped
    non-uniform       z + r (1 - progress)^decay (b - z),  r uniform in [0, 1]
    boundary          b,  where b is 0 or 1 at random

Michalewicz, "Genetic Algorithms + Data Structures = Evolution Programs", 1996.
"""

import abc
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._settings import check_between, check_choice
from ._population import Points, to_index

Progress = Float[Array, ""]


class Mutation(eqx.Module):
    """A subclass proposes new genes; `scope` and `rate` decide which are taken.

    With `scope="all"` or `"one"`, a member mutates with probability `rate` (default 0.15), in all
    its genes or in a random one. With `"each"`, each gene does so by itself (default 0.015).
    """

    scope: Literal["all", "one", "each"] = eqx.field(default="each", kw_only=True)
    rate: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("scope", self.scope, "all", "one", "each")
        if self.rate is not None:
            check_between("rate", self.rate, 0, 1)

    @abc.abstractmethod
    def propose(self, z: Points, progress: Progress, key: PRNGKeyArray) -> Points:
        """A new value for every gene. `progress` is the share of the generations spent."""

    def __call__(self, z: Points, progress: Progress, key: PRNGKeyArray) -> Points:
        choice_key, value_key = jax.random.split(key)
        count, size = z.shape
        if self.scope == "each":
            rate = 0.015 if self.rate is None else self.rate
            chosen = jax.random.uniform(choice_key, z.shape) < rate
        else:
            chance, gene = jax.random.uniform(choice_key, (2, count, 1))
            chosen = chance < (0.15 if self.rate is None else self.rate)
            if self.scope == "one":
                chosen &= jnp.arange(size) == to_index(gene, size)
        return jnp.where(chosen, jnp.clip(self.propose(z, progress, value_key), 0, 1), z)


class NormalMutation(Mutation):
    """Add normal noise and clip. Reading: its deviation is `scale` times the gene's range."""

    scale: float = 0.3

    def __check_init__(self) -> None:
        check_between("scale", self.scale, 0, strict=True)

    def propose(self, z: Points, progress: Progress, key: PRNGKeyArray) -> Points:
        # Noise needs no more than 32 bits, in which a CPU vectorises it.
        return z + self.scale * jax.random.normal(key, z.shape, jnp.float32).astype(z.dtype)


class CauchyMutation(Mutation):
    """Add Cauchy noise and clip. Reading: its median size is `scale` times the gene's range."""

    scale: float = 0.1

    def __check_init__(self) -> None:
        check_between("scale", self.scale, 0, strict=True)

    def propose(self, z: Points, progress: Progress, key: PRNGKeyArray) -> Points:
        return z + self.scale * jax.random.cauchy(key, z.shape)


class NonUniformMutation(Mutation):
    """Go a share `r * (1 - progress) ** decay` of the way to a random bound, `r` uniform."""

    decay: float = 2.0

    def __check_init__(self) -> None:
        check_between("decay", self.decay, 0)

    def propose(self, z: Points, progress: Progress, key: PRNGKeyArray) -> Points:
        side, share = jax.random.uniform(key, (2, *z.shape))
        return z + (jnp.round(side) - z) * share * (1 - progress) ** self.decay


class BoundaryMutation(Mutation):
    """Jump to a random bound, which suits bang-bang controls."""

    def propose(self, z: Points, progress: Progress, key: PRNGKeyArray) -> Points:
        return jnp.round(jax.random.uniform(key, z.shape))
