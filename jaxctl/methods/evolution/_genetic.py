"""A genetic algorithm of replaceable operators: Algorithms 1 to 3 of the periodic-control thesis.

    children = repair(mutate(cross(select(parents))))
    parents <- succession(parents, children)

Michalewicz, "Genetic Algorithms + Data Structures = Evolution Programs", 1996.
"""

from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..._support._arrays import select
from ..._support._checks import check_count
from ...transcription._program import Program
from .._members import Members
from .._method import Method
from .._settings import check_between, check_choice, check_kind, check_one_objective
from .._state import State
from ._crossover import Crossover, UniformCrossover
from ._level_penalty import LevelPenalty
from ._mutation import Mutation, NormalMutation
from ._population import Indices, Points, inherited, to_index, uniform_population
from ._selection import Selection, Tournament
from ._succession import Elitist, Succession


class GeneticAlgorithm(Method):
    """Select, cross, mutate, repair, evaluate, replace: the periodic-control thesis's loop.

    If `selection` returns a full pool, its members cross in pairs with probability
    `crossover_rate` (the thesis's variant b). A smaller pool, as from tournaments without
    replacement, is kept whole and its children fill the other places (variant a, the default).

    `repair` meets the resource limits: `"reconstruct"` changes a few random stages (Algorithm 2),
    and `"project"` takes the nearest point. Other constraints rank members by violation first,
    or by `penalty` (Algorithm 3). Each child's evaluation starts from a parent's orbit.

    `max_steps` counts generations, the first of which is uniform in the box.
    """

    population: int = 20
    max_steps: int = 2000
    selection: Selection = eqx.field(default_factory=lambda: Tournament(replacement=False))
    crossover: Crossover = eqx.field(default_factory=UniformCrossover)
    mutation: Mutation = eqx.field(default_factory=NormalMutation)
    succession: Succession = eqx.field(default_factory=Elitist)
    crossover_rate: float = 0.5
    repair: Literal["reconstruct", "project"] = "reconstruct"
    penalty: LevelPenalty | None = None

    uses_gradients: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("population", self.population, 2)
        check_count("max_steps", self.max_steps)
        check_kind("selection", self.selection, Selection)
        check_kind("crossover", self.crossover, Crossover)
        check_kind("mutation", self.mutation, Mutation)
        check_kind("succession", self.succession, Succession)
        check_between("crossover_rate", self.crossover_rate, 0, 1)
        check_choice("repair", self.repair, "reconstruct", "project")
        if self.penalty is not None:
            check_kind("penalty", self.penalty, LevelPenalty)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        check_one_objective(self, program)
        members = uniform_population(program, start, key, self.population)
        calibration = None if self.penalty is None else self.penalty.calibrate(members)
        return State.start(members, evaluations=0, carry=calibration)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        keys = jax.random.split(key, 5 + self.population)
        parents, calibration = state.members, state.carry

        def judge(members: Members) -> Members:
            if self.penalty is None:
                return members
            return self.penalty.judge(members, calibration, state.steps, self.max_steps)

        pool = self.selection(judge(parents), keys[0])
        z, lineage = self._cross(program, parents.z, pool, keys[1], keys[2])
        z = self.mutation(z, state.steps / self.max_steps, keys[3])
        # The first step evaluates the starting population, so the model compiles only once.
        first = state.steps == 0
        z, lineage = select(first, (parents.z, jnp.arange(self.population)), (z, lineage))
        if self.repair == "reconstruct":
            z = jax.vmap(program.reconstruct)(z, keys[5:])
        else:
            z = jax.vmap(program.project)(z)
        children = Members.evaluate(program, z, inherited(program, parents[lineage]))
        members = select(first, children, self.succession(parents, children, judge, keys[4]))
        if self.penalty is not None:
            calibration = select(first, self.penalty.calibrate(children), calibration)
        best = state.best.or_better(children.best())
        return state.advance(members, evaluations=self.population, carry=calibration, best=best)

    def _cross(
        self,
        program: Program,
        z: Points,
        pool: Int[Array, " pool"],
        pair_key: PRNGKeyArray,
        gene_key: PRNGKeyArray,
    ) -> tuple[Points, Indices]:
        """A full set of children, and the parent that each takes after."""
        size = len(pool)
        if size < self.population:
            pairs = -(-(self.population - size) // 2)
            place, offset = jax.random.uniform(pair_key, (2, pairs))
            place = to_index(place, size)
            mothers, fathers = pool[place], pool[(place + 1 + to_index(offset, size - 1)) % size]
            kept, crossed = pool, jnp.ones((pairs, 1), bool)
        else:
            pairs = self.population // 2
            mothers, fathers, kept = pool[:pairs], pool[pairs : 2 * pairs], pool[2 * pairs :]
            crossed = jax.random.uniform(pair_key, (pairs, 1)) < self.crossover_rate
        daughters, sons = self.crossover(z[mothers], z[fathers], program, gene_key)
        daughters, sons = select(crossed, (daughters, sons), (z[mothers], z[fathers]))
        children = jnp.concatenate([z[kept], daughters, sons])
        lineage = jnp.concatenate([kept, mothers, fathers])
        return children[: self.population], lineage[: self.population]
