"""The terminal-control paper's hybrid of grey wolf, genetic and particle swarm search.

    minimise  cost + penalty_weight * |(equalities, max(inequalities, 0))|    over the box

Each generation keeps the best of the members and their children. `_swarm_moves.py` gives the moves
and their sources.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._support._arrays import concatenate
from ..._support._checks import check_count
from ...transcription._program import Program
from .._members import Members
from .._method import Method
from .._settings import check_between, check_kind, check_one_objective
from .._state import State
from ._population import Indices, best_first, inherited, ordering, uniform_population
from ._swarm_moves import GeneticMove, GreyWolfMove, Move, ParticleMove


class SwarmHybrid(Method):
    """Each generation makes `transformations` moves and keeps the best `population` points.

    The defaults are the terminal-control paper's. Pass a single move to run it alone.

    With a `penalty_weight`, members rank by `cost + penalty_weight * norm(miss)`, where `miss`
    holds the equalities and the inequalities' excesses in the problem's own units. Without one,
    they rank by violation and then by cost, which suits inequalities only.

    Reading: the paper draws the kind of each move at random. A generation's moves are made all
    at once here, so each kind gets an equal share of them.
    """

    population: int = 1024
    max_steps: int = 512
    transformations: int = 512
    moves: tuple[Move, ...] = (GreyWolfMove(), GeneticMove(), ParticleMove())
    penalty_weight: float | None = None

    uses_gradients: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("population", self.population, 2)
        check_count("max_steps", self.max_steps)
        if not isinstance(self.moves, tuple | list) or not self.moves:
            raise TypeError(f"`moves` must be a sequence of one move or more, not {self.moves!r}.")
        for move in self.moves:
            check_kind("moves", move, Move)
        check_count("transformations", self.transformations, len(self.moves))
        if self.penalty_weight is not None:
            check_between("penalty_weight", self.penalty_weight, 0, strict=True)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        check_one_objective(self, program)
        drawn = uniform_population(program, start, key, self.population)
        members = Members.evaluate(program, jax.vmap(program.project)(drawn.z), drawn.memory)
        members = members[self._order(members)]
        at_rest = jnp.zeros_like(members.z)
        return State.start(members, evaluations=self.population, carry=at_rest, best=members[0])

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        members, velocity = state.members, state.carry
        kinds, progress = len(self.moves), state.steps / self.max_steps
        keys = jax.random.split(key, kinds)
        of_moves = (
            move(members.z, velocity, (self.transformations + i) // kinds, progress, keys[i])
            for i, move in enumerate(self.moves)
        )
        offspring = concatenate(*of_moves)
        z = jax.vmap(program.project)(jnp.clip(offspring.z, 0, 1))
        children = Members.evaluate(program, z, inherited(program, members[offspring.parents]))
        everyone = concatenate(members, children)
        kept = self._order(everyone)[: self.population]
        members, velocity = everyone[kept], jnp.concatenate([velocity, offspring.velocity])[kept]
        return state.advance(members, evaluations=len(z), carry=velocity, best=members[0])

    def _order(self, members: Members) -> Indices:
        if self.penalty_weight is None:
            return best_first(members)
        miss = jnp.concatenate([members.equalities, jnp.maximum(members.inequalities, 0)], -1)
        merit = members.cost + self.penalty_weight * jnp.linalg.norm(miss, axis=-1)
        return ordering(jnp.where(jnp.isnan(merit), jnp.inf, merit), members.violation)
