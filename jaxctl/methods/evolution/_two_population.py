"""A genetic algorithm for constrained problems, with a second, feasible-only population.

    minimise f(z)  subject to  g(z) <= 0,  |h(z)| <= tolerance
    a beats b  if  (violation(a), f(a)) < (violation(b), f(b))  in lexicographic order

For that tournament rule see Deb, "An efficient constraint handling method for genetic algorithms",
2000.
"""

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._support._arrays import by_precision, concatenate, select
from ..._support._checks import check_count
from ...transcription._program import Program
from .._members import Members
from .._method import Method
from .._settings import check_between, check_choice, check_one_objective
from .._state import State
from ._population import Points, inherited, to_index, uniform_population


class _Carry(NamedTuple):
    feasible: Members  # the second part; a place that no run has filled is unevaluated
    elite: Members
    elite_is_new: Bool[Array, ""]
    reference: Members  # the best member when progress was last made
    idle: Int[Array, ""]  # generations since then
    patience: Int[Array, ""]


class TwoPopulationGA(Method):
    """A derivative-free search that handles constraints by tournament, with no penalty.

    Of two members, a feasible one beats an infeasible one and the cheaper feasible one wins.
    Between infeasible ones the smaller `"violation"` wins or, with `infeasible_rule="count"`,
    the one that meets more constraints. Give equalities a tolerance in the problem.

    A share `feasible_share` of the population holds feasible points only. Each comes from its own
    run of `seeding_population` members, stopped at its first feasible point or after
    `seeding_steps` generations. Parents come from both parts, and children replace members of
    the free part alone, which is `state.members`. The feasible part is rebuilt when the best
    member has stalled for `patience` generations. Meanwhile `elite_population` members (0 for
    none) search within `elite_radius` of the best member, as a share of each variable's range.

    Reading: the paper names no operators. A tournament winner is mutated by a multiple of the
    difference of two members, which scales itself to thin feasible sets. It is then crossed
    uniformly with the member whose place it contests. The elite evolves by one generation a step
    and is redrawn after a stall or a jump of the best member. The patience doubles with each
    rebuild, which bounds the work spent on seeding.
    """

    population: int = 500
    max_steps: int = 2000
    feasible_share: float = 0.3
    infeasible_rule: Literal["violation", "count"] = "violation"
    seeding_population: int = 16
    seeding_steps: int = 400
    patience: int = 200
    elite_population: int = 50
    elite_radius: float = 0.05

    uses_gradients: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("population", self.population, 5)
        for name in ("max_steps", "seeding_steps", "patience"):
            check_count(name, getattr(self, name))
        check_between("feasible_share", self.feasible_share, 0, 1, strict=True)
        if self.population - self._feasible_places < 4:
            raise ValueError("`feasible_share` must leave at least 4 members in the free part.")
        check_choice("infeasible_rule", self.infeasible_rule, "violation", "count")
        check_count("seeding_population", self.seeding_population, 4)
        check_count("elite_population", self.elite_population, 4 if self.elite_population else 0)
        check_between("elite_radius", self.elite_radius, 0, 1, strict=True)

    @property
    def _feasible_places(self) -> int:
        return max(1, round(self.feasible_share * self.population))

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        check_one_objective(self, program)
        drawn = uniform_population(program, start, key, self.population + self.elite_population)
        split = self.population - self._feasible_places
        free, feasible = drawn[:split], drawn[split : self.population]
        patience = jnp.asarray(self.patience)
        carry = _Carry(
            feasible, drawn[self.population :], jnp.array(True), free[0], 0 * patience, patience
        )
        return State.start(free, evaluations=0, carry=carry)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        seed_key, free_key, elite_key, box_key = jax.random.split(key, 4)
        free, carry = state.members, state.carry
        first, stalled = state.steps == 0, carry.idle >= carry.patience
        wanted = first | stalled
        feasible, seeding_cost = jax.lax.cond(
            wanted,
            lambda: self._seed(program, carry.feasible, wanted, seed_key),
            lambda: (carry.feasible, jnp.zeros((), int)),
        )

        z = jnp.where(first, free.z, self._breed(program, free, feasible, free_key))
        elite = carry.elite
        if self.elite_population:
            bred = self._breed(program, elite, elite[:0], elite_key)
            bred = jnp.clip(bred, *self._box(state.best))
            z = jnp.concatenate([z, jnp.where(carry.elite_is_new, elite.z, bred)])
        incumbents = concatenate(free, elite)
        z = jax.vmap(program.project)(z)
        children = Members.evaluate(program, z, inherited(program, incumbents))
        incumbents = select(self._beats(program, incumbents, children), incumbents, children)
        free, elite = incumbents[: len(free.z)], incumbents[len(free.z) :]
        best = state.best.or_better(concatenate(children, feasible).best())

        elite_is_new = jnp.array(False)
        if self.elite_population:
            free = _promote(free, elite.best())
            jumped = jnp.max(jnp.abs(best.z - elite.best().z)) > self.elite_radius
            elite_is_new = wanted | jumped & best.beats(elite.best())
            elite = select(elite_is_new, self._draw_elite(program, best, box_key), elite)

        progressed = _improves_on(best, carry.reference)
        carry = _Carry(
            feasible,
            elite,
            elite_is_new,
            select(progressed, best, carry.reference),
            jnp.where(progressed | stalled, 0, carry.idle + 1),
            jnp.where(stalled, 2 * carry.patience, carry.patience),
        )
        return state.advance(free, evaluations=len(z) + seeding_cost, carry=carry, best=best)

    def _beats(self, program: Program, first: Members, second: Members) -> Bool[Array, "*count"]:
        if self.infeasible_rule == "violation":
            return first.beats(second)
        missed, rival_missed = _count_missed(program, first), _count_missed(program, second)
        return jnp.where(missed == rival_missed, first.beats(second), missed < rival_missed)

    def _breed(
        self, program: Program, incumbents: Members, other_parents: Members, key: PRNGKeyArray
    ) -> Points:
        """One child to compete with each incumbent, from parents among them and `other_parents`."""
        pool = concatenate(incumbents, other_parents)
        (count, size), total = incumbents.z.shape, len(pool.z)
        draws = jax.random.uniform(key, (count, size + 7))
        genes, (weight, rate, forced_gene) = draws[:, :size], draws.T[size : size + 3, :, None]
        one, other, tip, gap = draws.T[size + 3 :]
        one, other, tip = (to_index(draw, total) for draw in (one, other, tip))
        winner = jnp.where(self._beats(program, pool[one], pool[other]), one, other)
        difference = pool.z[tip] - pool.z[(tip + 1 + to_index(gap, total - 1)) % total]
        mutant = pool.z[winner] + (0.3 + 0.6 * weight) * difference
        # Half the children take every gene, which follows ridges; the rest mix a random share.
        taken = (genes < 2 * rate) | (jnp.arange(size) == to_index(forced_gene, size))
        # A gene that leaves the box goes halfway to the bound, so members do not pile up on it.
        inside = jnp.clip(mutant, 0, 1)
        mutant = jnp.where(inside == mutant, mutant, (incumbents.z + inside) / 2)
        return jnp.where(taken, mutant, incumbents.z)

    def _seed(
        self, program: Program, old: Members, wanted: Bool[Array, ""], key: PRNGKeyArray
    ) -> tuple[Members, Int[Array, ""]]:
        """A new feasible part and the evaluations it took. A failed run leaves the old member."""
        count = len(old.z)

        def generation(runs: Members, age: Int[Array, ""], key: PRNGKeyArray) -> Members:
            z = jnp.where(age == 0, runs.z, self._breed(program, runs, runs[:0], key))
            z = jax.vmap(program.project)(z)
            children = Members.evaluate(program, z, inherited(program, runs))
            stopped = jnp.any(runs.feasible)
            return select(stopped | self._beats(program, runs, children), runs, children)

        def advance(now: tuple[Members, Array]) -> tuple[Members, Array]:
            runs, age = now
            keys = jax.random.split(jax.random.fold_in(key, age + 1), count)
            return jax.vmap(generation, (0, None, 0))(runs, age, keys), age + 1

        def unfinished(now: tuple[Members, Array]) -> Bool[Array, ""]:
            runs, age = now
            # Under vmap the caller's cond takes both branches, so the loop checks `wanted` too.
            return wanted & (age < self.seeding_steps) & ~jnp.all(jnp.any(runs.feasible, axis=1))

        shape = (count, self.seeding_population, program.size)
        runs = Members.unevaluated(program, jax.random.uniform(jax.random.fold_in(key, 0), shape))
        runs, age = jax.lax.while_loop(unfinished, advance, (runs, jnp.zeros((), int)))
        found = runs[jnp.arange(count), jnp.argmax(runs.feasible, axis=1)]
        return select(found.feasible, found, old), age * count * self.seeding_population

    def _box(self, centre: Members) -> tuple[Float[Array, " variables"], ...]:
        lower, upper = centre.z - self.elite_radius, centre.z + self.elite_radius
        return jnp.clip(lower, 0, 1), jnp.clip(upper, 0, 1)

    def _draw_elite(self, program: Program, best: Members, key: PRNGKeyArray) -> Members:
        lower, upper = self._box(best)
        z = jax.random.uniform(key, (self.elite_population, program.size), float, lower, upper)
        return select(jnp.arange(len(z)) == 0, best[None], Members.unevaluated(program, z))


def _count_missed(program: Program, members: Members) -> Float[Array, "*count"]:
    """How many constraints each member fails; infinite for one that has no values."""
    unequal = jnp.abs(members.equalities) > by_precision(1e-8, 1e-4) * program.scales.equalities
    missed = jnp.sum(unequal, -1) + jnp.sum(members.inequalities > 0, -1)
    return jnp.where(jnp.isfinite(members.violation), missed, jnp.inf)


def _promote(free: Members, elite_best: Members) -> Members:
    """Put the elite's best in the place of the free part's best member, if it is better."""
    least = free.violation == jnp.min(free.violation)
    place = jnp.argmin(jnp.where(least, free.cost, jnp.inf))
    return select(
        (jnp.arange(len(free.z)) == place) & elite_best.beats(free), elite_best[None], free
    )


def _improves_on(best: Members, reference: Members) -> Bool[Array, ""]:
    """Whether `best` is better by more than a negligible share."""
    share = by_precision(1e-7, 1e-5)
    cheaper = best.cost + share * jnp.abs(best.cost) < reference.cost
    return jnp.where(
        reference.feasible, cheaper, best.violation * (1 + share) < reference.violation
    )
