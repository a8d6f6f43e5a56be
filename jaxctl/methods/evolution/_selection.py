"""Selection: which members of a genetic algorithm's population become parents.

Apart from tournaments, the member of rank `i` (0 is the best of `n`) has a chance proportional to

    roulette          worst cost - cost_i
    linear rank       pressure - 2 (pressure - 1) i / (n - 1)
    nonlinear rank    ratio^i

Michalewicz, "Genetic Algorithms + Data Structures = Evolution Programs", 1996.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._support._checks import check_count
from .._members import Members
from .._settings import check_between
from ._population import Indices, best_first, shuffled, to_index


class Selection(eqx.Module):
    """Chooses the mating pool."""

    @abc.abstractmethod
    def __call__(self, members: Members, key: PRNGKeyArray) -> Int[Array, " pool"]:
        """Indices in random order. A pool smaller than the population is refilled by crossover."""


class Tournament(Selection):
    """The best of `size` random members wins a place.

    With `replacement` there is one tournament for each member. Without it each member competes
    once, so the pool has `ceil(population / size)` members.
    """

    size: int = 2
    replacement: bool = True

    def __check_init__(self) -> None:
        check_count("size", self.size, 2)

    def __call__(self, members: Members, key: PRNGKeyArray) -> Int[Array, " pool"]:
        count = members.cost.size
        if self.replacement:
            places = to_index(jax.random.uniform(key, (count, self.size)), count)
        else:
            # The last tournament may be short; its padding ranks behind every member.
            places = jnp.pad(shuffled(key, count), (0, -count % self.size), constant_values=count)
        return best_first(members)[jnp.min(places.reshape(-1, self.size), axis=1)]


class Roulette(Selection):
    """Chances in proportion to fitness.

    Reading: fitness is the margin by which a member's cost beats the worst feasible one, so
    adding a constant to the cost changes nothing. Infeasible members have none, unless all are
    infeasible: then the violation takes the place of the cost.
    """

    def __call__(self, members: Members, key: PRNGKeyArray) -> Indices:
        any_feasible = jnp.any(members.feasible)
        eligible = jnp.where(any_feasible, members.feasible, jnp.isfinite(members.violation))
        loss = jnp.where(any_feasible, members.cost, members.violation)
        margin = jnp.where(eligible, jnp.max(jnp.where(eligible, loss, -jnp.inf)) - loss, 0)
        level = eligible | ~jnp.any(eligible)
        return _draw_by_weight(jnp.where(jnp.any(margin > 0), margin, level), key)


class LinearRank(Selection):
    """Chances fall linearly with rank; the best expects `pressure` copies, from 1 to 2."""

    pressure: float = 1.8

    def __check_init__(self) -> None:
        check_between("pressure", self.pressure, 1, 2)

    def __call__(self, members: Members, key: PRNGKeyArray) -> Indices:
        weights = jnp.linspace(self.pressure, 2 - self.pressure, members.cost.size)
        return best_first(members)[_draw_by_weight(weights, key)]


class NonlinearRank(Selection):
    """Each rank has `ratio` times the chance of the one before it."""

    ratio: float = 0.85

    def __check_init__(self) -> None:
        check_between("ratio", self.ratio, 0, 1, strict=True)

    def __call__(self, members: Members, key: PRNGKeyArray) -> Indices:
        weights = self.ratio ** jnp.arange(members.cost.size, dtype=float)
        return best_first(members)[_draw_by_weight(weights, key)]


def _draw_by_weight(weights: Float[Array, " count"], key: PRNGKeyArray) -> Indices:
    edges = jnp.cumsum(weights)
    draws = jax.random.uniform(key, weights.shape) * edges[-1]
    return jnp.sum(draws[:, None] >= edges[:-1], axis=1)
