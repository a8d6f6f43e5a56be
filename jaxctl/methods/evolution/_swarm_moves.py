"""The moves of the swarm hybrid. Each sees the population sorted from best to worst.

For a random member `q`, with each `r` a fresh uniform number:

    grey wolf    mean over the leaders b of  b - 2 (1 - progress) (2 r - 1) |2 r b - q|
    genetic      one-point crossover with a second member, cut inside a Gray-coded gene
    particle     q + step * v,  v <- inertia * v + c1 r (best - q) + c2 r (informant - q)

Mirjalili, Mirjalili and Lewis, "Grey Wolf Optimizer", 2014. Kennedy and Eberhart, "Particle swarm
optimization", 1995.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._checks import check_count
from .._settings import check_between
from ._population import Indices, Points, to_index


class Offspring(NamedTuple):
    """New points, their velocities, and the member that each is warm-started from."""

    z: Points
    velocity: Points
    parents: Indices


class Move(eqx.Module):
    """One kind of transformation of a `SwarmHybrid`."""

    @abc.abstractmethod
    def __call__(
        self, z: Points, velocity: Points, count: int, progress: Float[Array, ""], key: PRNGKeyArray
    ) -> Offspring:
        """The children of `count` transformations. `progress` runs from 0 to 1."""


class GreyWolfMove(Move):
    """Close in on the `leaders` best members.

    For a random member `q`, the child is the mean over leaders `b` of
    `b - 2 (1 - progress) (2 r - 1) * abs(2 r b - q)`, each `r` a fresh uniform number.

    Reading: the formula depends on the origin, which is taken at the centre of the box.
    """

    leaders: int = 4

    def __check_init__(self) -> None:
        check_count("leaders", self.leaders)

    def __call__(
        self, z: Points, velocity: Points, count: int, progress: Float[Array, ""], key: PRNGKeyArray
    ) -> Offspring:
        member_key, gene_key = jax.random.split(key)
        parents = to_index(jax.random.uniform(member_key, (count,)), len(z))
        leaders, wolves = z[: self.leaders, None] - 0.5, z[parents] - 0.5
        side, reach = jax.random.uniform(gene_key, (2, len(leaders), *wolves.shape))
        jumps = 2 * (1 - progress) * (2 * side - 1) * jnp.abs(2 * reach * leaders - wolves)
        return Offspring(0.5 + jnp.mean(leaders - jumps, axis=0), jnp.zeros_like(wolves), parents)


class GeneticMove(Move):
    """One-point crossover of two random members, with the cut inside a Gray-coded gene.

    The gene at the cut is rounded to `bits` bits, and the two codes swap their tails at a random
    bit. All later genes swap whole.
    """

    bits: int = 16

    def __check_init__(self) -> None:
        check_count("bits", self.bits, 2)
        check_between("bits", self.bits, 2, 24)

    def __call__(
        self, z: Points, velocity: Points, count: int, progress: Float[Array, ""], key: PRNGKeyArray
    ) -> Offspring:
        members, size = z.shape
        first, second, gene, bit = jax.random.uniform(key, (4, count))
        parents = to_index(jnp.concatenate([first, second]), members)
        partners = jnp.roll(parents, count)
        gene = jnp.tile(to_index(gene, size), 2)
        tail = jnp.tile((2 << to_index(bit, self.bits - 1)) - 1, 2)
        code = self._encode(z[parents, gene]) & ~tail | self._encode(z[partners, gene]) & tail
        offset = jnp.arange(size) - gene[:, None]
        children = jnp.where(offset < 0, z[parents], z[partners])
        children = jnp.where(offset == 0, self._decode(code)[:, None], children)
        return Offspring(children, jnp.zeros_like(children), parents)

    def _encode(self, gene: Float[Array, " count"]) -> Int[Array, " count"]:
        level = jnp.round(jnp.clip(gene, 0, 1) * (2**self.bits - 1)).astype(int)
        return level ^ (level >> 1)

    def _decode(self, code: Int[Array, " count"]) -> Float[Array, " count"]:
        for shift in (1, 2, 4, 8, 16):
            code ^= code >> shift
        return code / (2**self.bits - 1)


class ParticleMove(Move):
    """Move a random member `q` toward the best member and an informant.

    `v = inertia * v + best_pull * r * (best - q) + informant_pull * r * (informant - q)`, and the
    child is `q + step * v`. The informant is the best of `informants` random members.

    Reading: the larger of the paper's two weights pulls toward the informant, which keeps the
    population varied. Each `r` is one number for all components, so that a move can follow the
    narrow valley of a penalty. The child, not `q`, carries the new velocity.
    """

    inertia: float = 0.729
    best_pull: float = 0.15
    informant_pull: float = 0.85
    informants: int = 4
    step: float = 1.0

    def __check_init__(self) -> None:
        for name in ("inertia", "best_pull", "informant_pull"):
            check_between(name, getattr(self, name), 0)
        check_count("informants", self.informants)
        check_between("step", self.step, 0, strict=True)

    def __call__(
        self, z: Points, velocity: Points, count: int, progress: Float[Array, ""], key: PRNGKeyArray
    ) -> Offspring:
        member_key, gene_key = jax.random.split(key)
        drawn = to_index(jax.random.uniform(member_key, (1 + self.informants, count)), len(z))
        parents, informants = drawn[0], jnp.min(drawn[1:], axis=0)
        here = z[parents]
        to_best, to_informant = jax.random.uniform(gene_key, (2, count, 1))
        velocity = (
            self.inertia * velocity[parents]
            + self.best_pull * to_best * (z[0] - here)
            + self.informant_pull * to_informant * (z[informants] - here)
        )
        return Offspring(here + self.step * velocity, velocity, parents)
