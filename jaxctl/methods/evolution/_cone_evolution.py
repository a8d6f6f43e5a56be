"""Evolution under cone dominance, by non-dominated sorting and crowding distance.

    a dominates b  if  B (J(a) - J(b)) <= 0 in every row, and < 0 in one

The rows of `B` are the cone's weightings. The identity gives Pareto dominance.

Deb, Pratap, Agarwal and Meyarivan, "A fast and elitist multiobjective genetic algorithm: NSGA-II",
2002.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._arrays import concatenate, positive_or
from ..._support._checks import check_count
from ...problems._cone import Cone, check_cone, weightings
from ...transcription._program import Program
from .._members import Members
from .._method import Method, with_start
from .._state import State
from ._population import Points, inherited, ordering, to_index

Scores = Float[Array, "weightings count"]


class ConeEvolution(Method):
    """Evolve a population towards the points that no other dominates under `cone`.

    Parents and children compete together. Less violation wins. Feasible members rank by
    non-dominated sorting on `cone.matrix @ objectives`, and within a layer the less crowded wins.
    `pareto` fills in `cone`; with none, dominance is Pareto's.

    Reading: the paper names no operators. A child takes some genes from a second parent, shifted
    by a multiple of the difference of two members, and now and then one gene jumps. The multiple
    and the share of genes are drawn for each child, to suit separable and coupled problems alike.
    """

    population: int = 64
    max_steps: int = 200
    cone: Cone | None = None

    uses_gradients: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("population", self.population, least=4)
        check_count("max_steps", self.max_steps)
        check_cone(self.cone)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        z = with_start(program.sample(key, self.population), start)
        members = Members.unevaluated(program, z)
        if start is not None:
            members = dataclasses.replace(members, memory=members.memory.at[0].set(start.memory))
        return State.start(members, evaluations=0)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        members = state.members
        parents, z = _offspring(members.z, key)
        # The first step evaluates the initial population.
        is_first = state.steps == 0
        parents = jnp.where(is_first, jnp.arange(self.population), parents)
        z = jax.vmap(program.project)(jnp.where(is_first, members.z, z))
        children = Members.evaluate(program, z, inherited(program, members[parents]))

        pool = concatenate(children, members)
        matrix = jnp.asarray(weightings(self.cone, pool.objectives.shape[1]))
        scores = matrix @ jnp.where(pool.feasible[:, None], pool.objectives, 0.0).T
        layers = _layers(scores, pool.feasible, self.population)
        crowding = _crowding_distance(scores, layers)
        order = ordering(layers, jnp.where(pool.feasible, -crowding, pool.violation))
        return state.advance(pool[order[: self.population]], evaluations=self.population)


def _offspring(z: Points, key: PRNGKeyArray) -> tuple[Int[Array, " count"], Points]:
    """Each child's first parent, and the children. `z` runs from the best member to the worst."""
    count, size = z.shape
    draws = jax.random.uniform(key, (count, size + 12), jnp.float32).astype(float)
    genes, picks = draws[:, :size], to_index(draws[:, size : size + 6], count)
    weight, share, crossed, mutated, jump, chance = jnp.split(draws[:, size + 6 :], 6, axis=1)
    # Of two random members, the earlier wins the tournament.
    parents, donors = jnp.minimum(picks[:, 0], picks[:, 1]), jnp.minimum(picks[:, 2], picks[:, 3])
    donated = z[donors] + weight**2 * (z[picks[:, 4]] - z[picks[:, 5]])
    place = jnp.arange(size)
    taken = (genes < 1.2 * share**2) | (place == to_index(crossed, size))
    jumps = (place == to_index(mutated, size)) & (chance < 0.3)
    children = jnp.where(taken, donated, z[parents]) + jumps * (2 * jump - 1) ** 3 / 2
    return parents, jnp.clip(children, 0.0, 1.0)


def _layers(scores: Scores, feasible: Array, needed: int) -> Float[Array, " count"]:
    """Peel off non-dominated layers until `needed` members have one. Infeasible ones come last."""
    place = jnp.arange(feasible.size)
    # Of members with equal scores, the first dominates the rest.
    no_worse, better = feasible[None], place[None] < place[:, None]
    for row in scores:
        no_worse, better = no_worse & (row <= row[:, None]), better | (row < row[:, None])
    beaten_by = no_worse & better

    def peel(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        layers, left = loop
        left &= jnp.any(beaten_by & left, axis=1)
        return layers + left, left

    def unfinished(loop: tuple[Array, Array]) -> Array:
        return jnp.any(loop[1]) & (jnp.sum(feasible & ~loop[1]) < needed)

    layers, _ = jax.lax.while_loop(unfinished, peel, (jnp.zeros(feasible.size), feasible))
    return jnp.where(feasible, layers, jnp.inf)


def _crowding_distance(scores: Scores, layers: Float[Array, " count"]) -> Float[Array, " count"]:
    """The crowding distance: the sides of the box between a member's neighbours in its layer."""
    crowding, first = jnp.zeros(layers.size), layers == 0
    for row in scores:
        ahead = jnp.where(layers == layers[:, None], row - row[:, None], jnp.nan)
        above = jnp.min(jnp.where(ahead > 0, ahead, jnp.inf), axis=1)
        below = jnp.min(jnp.where(ahead < 0, -ahead, jnp.inf), axis=1)
        # Tied members get nothing, or all that tie at an end would have an infinite distance.
        alone = jnp.sum(ahead == 0, axis=1) == 1
        span = jnp.max(jnp.where(first, row, -jnp.inf)) - jnp.min(jnp.where(first, row, jnp.inf))
        crowding += jnp.where(alone, above + below, 0.0) / positive_or(span, 1.0)
    return crowding
