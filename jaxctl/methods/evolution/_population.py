"""Ordering, sampling and warm starts, which the evolutionary methods share."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...transcription._program import Program
from .._members import Members
from .._method import with_start

Points = Float[Array, "count variables"]
Indices = Int[Array, " count"]

# Up to this size, comparing all pairs beats a sort and lets XLA fuse the whole generation.
_PAIRWISE_LIMIT = 128


def ordering(primary: Float[Array, " count"], secondary: Float[Array, " count"]) -> Indices:
    """The stable order by `primary`, then by `secondary`."""
    if primary.size > _PAIRWISE_LIMIT:
        return jnp.lexsort((secondary, primary))
    place = jnp.arange(primary.size)
    ahead = place[:, None] > place
    for values in (secondary, primary):
        ahead = jnp.where(values[:, None] == values, ahead, values[:, None] > values)
    ranks = jnp.sum(ahead, axis=1)
    return jnp.sum(jnp.where(ranks == place[:, None], place, 0), axis=1)


def best_first(members: Members) -> Indices:
    """`members.order()`, faster for a small population."""
    return ordering(members.violation, members.cost)


def shuffled(key: PRNGKeyArray, count: int) -> Indices:
    draws = jax.random.uniform(key, (count,))
    return ordering(draws, draws)


def to_index(draws: Float[Array, "*shape"], count: int | Array) -> Int[Array, "*shape"]:
    """Turn uniform numbers into indices below `count`; `randint` compiles several generators."""
    return jnp.minimum((draws * count).astype(int), count - 1)


def uniform_population(
    program: Program, start: Members | None, key: PRNGKeyArray, count: int
) -> Members:
    """Unevaluated members, uniform in the unit box. The first is the guess, if there is one."""
    z = with_start(jax.random.uniform(key, (count, program.size)), start)
    members = Members.unevaluated(program, z)
    if start is None:
        return members
    return eqx.tree_at(lambda it: it.memory, members, members.memory.at[0].set(start.memory))


def inherited(program: Program, parents: Members) -> Float[Array, "count memory"]:
    """The parents' memory as their children's warm start, unless it is not finite."""
    usable = jnp.all(jnp.isfinite(parents.memory), axis=-1, keepdims=True)
    return jnp.where(usable, parents.memory, program.initial_memory())
