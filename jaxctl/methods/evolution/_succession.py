"""Succession: which parents and children make up the next generation."""

import abc
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import concatenate, select
from ..._support._checks import check_count
from .._members import Members
from .._settings import check_between, check_choice
from ._population import best_first, ordering

Judge = Callable[[Members], Members]


class Succession(eqx.Module):
    """Forms the next generation."""

    @abc.abstractmethod
    def __call__(
        self, parents: Members, children: Members, judge: Judge, key: PRNGKeyArray
    ) -> Members:
        """As many members as `parents`. `judge` gives members the violation a penalty charges."""


class FullReplacement(Succession):
    """The children replace their parents."""

    def __call__(
        self, parents: Members, children: Members, judge: Judge, key: PRNGKeyArray
    ) -> Members:
        return children


class PartialReplacement(Succession):
    """The children fill `share` of the places, and the parents the rest.

    `keep` picks the survivors on each side: the `"best"`, a `"random"` few, or the most
    `"diverse"`. Reading: diversity is the distance to the nearest other parent or child.
    """

    share: float = 0.5
    keep: Literal["best", "random", "diverse"] = "best"

    def __check_init__(self) -> None:
        check_between("share", self.share, 0, 1, strict=True)
        check_choice("keep", self.keep, "best", "random", "diverse")

    def __call__(
        self, parents: Members, children: Members, judge: Judge, key: PRNGKeyArray
    ) -> Members:
        count = parents.cost.size
        both = concatenate(parents, children)
        primary, secondary = self._preference(judge(both), key)
        newcomers = max(1, round(self.share * count))
        old = ordering(primary[:count], secondary[:count])[: count - newcomers]
        new = ordering(primary[count:], secondary[count:])[:newcomers]
        return both[jnp.concatenate([old, count + new])]

    def _preference(
        self, members: Members, key: PRNGKeyArray
    ) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
        if self.keep == "best":
            return members.violation, members.cost
        failed = jnp.isinf(members.violation).astype(float)
        if self.keep == "random":
            return failed, jax.random.uniform(key, failed.shape)
        distances = jnp.sum((members.z[:, None] - members.z) ** 2, axis=-1)
        return failed, -jnp.min(jnp.where(jnp.eye(failed.size), jnp.inf, distances), axis=1)


class Elitist(Succession):
    """The children take over, but the `count` best parents are kept until children match them.

    The i-th best parent replaces the i-th worst child if it beats the i-th best one. "Best" is by
    true violation and cost, and "worst" is as the penalty judges.
    """

    count: int = 1

    def __check_init__(self) -> None:
        check_count("count", self.count)

    def __call__(
        self, parents: Members, children: Members, judge: Judge, key: PRNGKeyArray
    ) -> Members:
        size = parents.cost.size
        if self.count >= size:
            raise ValueError(f"`count` must be less than the population, {size}.")
        if self.count == 1:  # The usual case needs no sorting.
            elite, judged = parents.best(), judge(children)
            is_worst = judged.violation == jnp.max(judged.violation)
            worst = jnp.arange(size) == jnp.argmax(jnp.where(is_worst, judged.cost, -jnp.inf))
            return select(worst & elite.beats(children.best()), elite[None], children)
        elite, rivals = best_first(parents)[: self.count], best_first(children)[: self.count]
        ranked = size + best_first(judge(children))
        last = jnp.where(parents[elite].beats(children[rivals]), elite, ranked[::-1][: self.count])
        return concatenate(parents, children)[jnp.concatenate([ranked[: -self.count], last])]
