"""The record of trials along the curve, and Strongin's rule for placing the next one.

The interval of highest score is split; `IndexSearch` gives the scores. With end values `zl` and
`zr`, the steepest slope seen `mu`, the reliability `r` and `N` variables, the next trial is at

    middle - sign(zr - zl) (|zr - zl| / mu)^N / (2 r)    if the ends have the same index
    middle                                               otherwise

Strongin and Sergeyev, "Global Optimization with Non-Convex Constraints", 2000.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import positive_or

ENDS = 2  # The ends of the curve take the first slots.


class Proposal(NamedTuple):
    """The next position, the slot on its right, and the size of the interval that it splits."""

    position: Float[Array, ""]
    right: Int[Array, ""]
    diameter: Float[Array, ""]


class TrialLog(eqx.Module):
    """Trials in the order they were made, each linked to its left neighbour on the curve.

    A trial's `index` is the number, from 1, of the first constraint that it violates, and its
    `values` all hold that constraint's value. A feasible trial has the index `top` and holds the
    criteria. Index 0 marks the ends and the trials whose value was not finite.
    """

    position: Float[Array, " slots"]
    index: Int[Array, " slots"]
    values: Float[Array, "slots criteria"]
    left: Int[Array, " slots"]
    slopes: Float[Array, "indices criteria"]
    used: Int[Array, ""]
    dimension: int = eqx.field(static=True)

    @classmethod
    def empty(cls, trials: int, dimension: int, constraints: int, criteria: int) -> "TrialLog":
        slots = ENDS + trials
        return cls(
            position=jnp.zeros(slots).at[1].set(1),
            index=jnp.zeros(slots, int),
            values=jnp.zeros((slots, criteria)),
            left=jnp.zeros(slots, int),
            slopes=jnp.zeros((constraints + 2, criteria)),
            used=jnp.asarray(ENDS, int),
            dimension=dimension,
        )

    @property
    def top(self) -> int:
        return len(self.slopes) - 1

    def record(
        self, proposal: Proposal, index: Int[Array, ""], values: Float[Array, " criteria"]
    ) -> "TrialLog":
        """Add a trial, and raise its index's slope to the largest that it forms with another."""
        finite = jnp.all(jnp.isfinite(values))
        index, values = jnp.where(finite, index, 0), jnp.where(finite, values, 0)
        distance = jnp.abs(self.position - proposal.position) ** (1 / self.dimension)
        slopes = jnp.abs(self.values - values) / distance[:, None]
        comparable = (self.index == index) & (distance > 0)
        slope = jnp.max(jnp.where(comparable[:, None], slopes, 0), axis=0)
        new = self.used
        return TrialLog(
            position=self.position.at[new].set(proposal.position),
            index=self.index.at[new].set(index),
            values=self.values.at[new].set(values),
            left=self.left.at[new].set(self.left[proposal.right]).at[proposal.right].set(new),
            slopes=self.slopes.at[index].max(slope),
            used=new + 1,
            dimension=self.dimension,
        )

    def propose(self, reliability: float, reserve: float, level_step: float | None) -> Proposal:
        """Split the interval of highest score. Each slot stands for the interval on its left."""
        length = self.position - self.position[self.left]
        diameter = length ** (1 / self.dimension)
        index = jnp.maximum(self.index, self.index[self.left])
        alike = self.index == self.index[self.left]
        slopes = positive_or(self.slopes, 1.0)
        unit = reliability * slopes[index]
        right, left = self.values / unit, self.values[self.left] / unit

        # Each criterion's score is `base_score + 4 * target / unit`.
        size = diameter[:, None]
        two_sided = size + (right - left) ** 2 / size - 2 * (right + left)
        one_sided = 2 * size - 4 * jnp.where((self.index == index)[:, None], right, left)
        base_score = jnp.where(alike[:, None], two_sided, one_sided)

        highest = jnp.max(self.index)
        least = jnp.min(jnp.where(self.index == highest, self.values[:, 0], jnp.inf))
        score = base_score[:, 0] + 4 * jnp.where(index == highest, least, -reserve) / unit[:, 0]
        criterion = jnp.zeros_like(index)
        if self.values.shape[1] == 2:
            corners = _corners(self.values, self.index == self.top, level_step)
            by_level, criterion = _score_levels(
                base_score, 4 * corners / (reliability * slopes[-1])
            )
            score = jnp.where(index == self.top, by_level, score)
        # An interval with no value at either end is searched too, but more coarsely than the rest.
        score = jnp.where(index == 0, length**2, score)

        slots = jnp.arange(len(score))
        chosen = jnp.argmax(jnp.where((slots > 0) & (slots < self.used), score, -jnp.inf))
        rise = reliability * (right - left)[chosen, criterion[chosen]]
        shift = jnp.sign(rise) * jnp.abs(rise) ** self.dimension / (2 * reliability)
        middle = self.position[chosen] - length[chosen] / 2
        return Proposal(middle - jnp.where(alike[chosen], shift, 0), chosen, diameter[chosen])


def _corners(
    criteria: Float[Array, "slots 2"], feasible: Bool[Array, " slots"], level_step: float | None
) -> Float[Array, "corners 2"]:
    """Pairs (level of f1, least f2 within that level), by rising level.

    A point improves some level's solution only if it lies below one of these in both criteria.
    Levels that share their least f2 are represented by the highest of them, so there is at most
    one corner for each trial, however small the step. The first corner asks only for a lower f1,
    and the last only for a lower f2.
    """
    criteria = jnp.where(feasible[:, None], criteria, jnp.inf)
    first, second = criteria[jnp.argsort(criteria[:, 0])].T
    least_before = jnp.append(jnp.inf, jnp.minimum.accumulate(second))
    if level_step is None:
        return jnp.stack([jnp.append(first, jnp.inf), least_before], axis=1)
    band = jnp.append(jnp.ceil((first - first[0]) / level_step), jnp.inf)
    level_below = first[0] + jnp.maximum(band - 1, 0) * level_step
    return jnp.stack([level_below, least_before[jnp.searchsorted(band, band)]], axis=1)


def _score_levels(
    base_score: Float[Array, "slots 2"], corners: Float[Array, "corners 2"]
) -> tuple[Float[Array, " slots"], Int[Array, " slots"]]:
    """The largest over corners of the lesser of the two criteria's scores, and its criterion.

    From corner to corner the first score rises and the second falls, so the answer is at one of
    the two corners next to where they cross.
    """
    crossing = jnp.searchsorted(corners[:, 0] - corners[:, 1], base_score[:, 1] - base_score[:, 0])
    crossing = jnp.clip(crossing, 1, len(corners) - 1)
    on_first = base_score[:, 0] + corners[crossing - 1, 0]
    on_second = base_score[:, 1] + corners[crossing, 1]
    return jnp.maximum(on_first, on_second), (on_second > on_first).astype(int)
