"""The default global method: self-adaptive differential evolution on islands.

    mutant = base + F (a - b),    base = c,  or  z + F (best - z) for a greedy member
    child_j = mutant_j with probability CR, and otherwise z_j

`z` is the parent, and `a`, `b`, `c` and `best` are members of its island. Each member carries its
own `F` and `CR`, and redraws each with probability 0.1.

Brest, Greiner, Boskovic, Mernik and Zumer, "Self-adapting control parameters in differential
evolution: a comparative study on numerical benchmark problems", 2006.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import select
from ..._support._checks import check_count
from ...transcription._program import Program
from .._members import Members
from .._method import Method, with_start
from .._state import State


class _Carry(NamedTuple):
    controls: Float[Array, "count 3"]  # each member's step weight, crossover rate and greed
    first_tolerance: Float[Array, ""]


class DifferentialEvolution(Method):
    """Differential evolution on separate islands, so that several basins survive to the end.

    A child is a base plus a weighted difference of two members of its island, crossed with its
    parent, and replaces the parent if it is no worse. The base is a third member or, for a greedy
    parent, a step from it towards the island's best. The weight, the crossover rate and the
    greed are inherited and now and then redrawn, so the settings that work spread.

    Violations below a tolerance count as none. The tolerance falls to zero at four fifths of the
    run, which lets the population approach equalities from both sides.
    """

    population: int = 128
    max_steps: int = 200
    islands: int = 8

    uses_gradients: ClassVar[bool] = False
    _evaluates_at_first: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_count("islands", self.islands)
        check_count("population", self.population, least=4 * self.islands)
        if self.population % self.islands:
            raise ValueError(
                f"`population` ({self.population}) must be a multiple of `islands` "
                f"({self.islands})."
            )

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        members = Members.unevaluated(
            program, with_start(program.sample(key, self.population), start)
        )
        if start is not None:
            members = dataclasses.replace(members, memory=members.memory.at[0].set(start.memory))
        controls = jnp.tile(jnp.array([0.5, 0.9, 0.5]), (self.population, 1))
        return State.start(members, evaluations=0, carry=_Carry(controls, jnp.zeros(())))

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        members, (controls, first_tolerance) = state.members, state.carry
        count, size = self.population, self.population // self.islands
        draws = jax.random.uniform(key, (count, program.size + 10), jnp.float32).astype(float)
        genes, fresh, redraw, picks = jnp.split(
            draws, [program.size, program.size + 3, program.size + 6], 1
        )
        tried = jnp.where(
            redraw < 0.1, fresh * jnp.array([0.9, 1, 1]) + jnp.array([0.1, 0, 0]), controls
        )
        weight, crossover, greed = jnp.split(tried, 3, axis=1)
        tolerance = first_tolerance * jnp.maximum(1 - state.steps / (0.8 * self.max_steps), 0) ** 6

        def excess(members: Members) -> Float[Array, " count"]:
            return jnp.where(members.violation > tolerance, members.violation, 0.0)

        index = jnp.arange(count)
        island = index - index % size
        # Draw three members of the same island, of which the last two differ.
        offsets = 1 + (picks[:, :2] * (size - 1)).astype(int)
        offsets = (
            offsets[:, 0],
            offsets[:, 1],
            offsets[:, 1] + 1 + (picks[:, 2] * (size - 1)).astype(int),
        )
        base, ahead, behind = (members.z[island + (index + offset) % size] for offset in offsets)
        misses = excess(members).reshape(-1, size)
        costs = jnp.where(
            misses == jnp.min(misses, 1, keepdims=True), members.cost.reshape(-1, size), jnp.inf
        )
        leader = members.z[island + jnp.repeat(jnp.argmin(costs, axis=1), size)]
        base = jnp.where(greed > 0.8, members.z + weight * (leader - members.z), base)
        mutant = base + weight * (ahead - behind)
        mutant = jnp.where(
            mutant < 0, members.z / 2, jnp.where(mutant > 1, (members.z + 1) / 2, mutant)
        )
        crossed = (genes < crossover) | (
            jnp.arange(program.size) == (picks[:, 3:] * program.size).astype(int)
        )
        # The first step evaluates the initial population.
        is_first = state.steps == 0
        z = jax.vmap(program.project)(jnp.where(crossed & ~is_first, mutant, members.z))
        children = Members.evaluate(program, z, members.memory)

        ours, theirs = excess(children), excess(members)
        wins = jnp.where(ours == theirs, children.cost <= members.cost, ours < theirs)
        survivors = select(wins, children, members)
        violations = jnp.nan_to_num(children.violation, posinf=jnp.nan).reshape(-1, size)
        first_tolerance = jnp.where(
            is_first, jnp.nan_to_num(jnp.nanmean(jnp.nanmin(violations, 1))), first_tolerance
        )
        spread = jnp.max(jnp.ptp(survivors.z.reshape(self.islands, size, -1), axis=1))
        return state.advance(
            survivors,
            evaluations=count,
            carry=_Carry(select(wins, tried, controls), first_tolerance),
            done=spread < 1e-9,
            best=state.best.or_better(children.best()),
        )
