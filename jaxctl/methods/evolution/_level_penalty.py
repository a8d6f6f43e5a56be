"""A penalty that ignores violations below a falling level, from the periodic-control thesis.

    v = mean over constraints of excess_i / scale_i
    level = first level * (1 - g / G)^power    at generation g of G
    charged violation = 0 if v <= level, and otherwise v

The nearest standard idea is in Takahama and Sakai, "Constrained optimization by the epsilon
constrained differential evolution with gradient-based mutation and feasible elites", 2006.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._support._arrays import positive_or
from ..._support._checks import check_count
from .._members import Members
from .._settings import check_between


class Calibration(NamedTuple):
    """What the first generation fixes: each constraint's scale, and the starting level."""

    scales: Float[Array, " constraints"]
    level: Float[Array, ""]


class LevelPenalty(eqx.Module):
    """The chi penalty, which lets an early population cross infeasible regions.

    Each constraint's excess is divided by the largest in the first generation, and the mean of
    these is the member's violation. A member above the current level ranks behind all others.

    Reading: the level starts at the first generation's mean violation, and every `interval`
    generations it is reset to that times `(1 - g / G) ** power`, with `g` the end of the interval.
    So it is zero for the last interval.
    """

    power: float = 4.0
    interval: int = 10

    def __check_init__(self) -> None:
        check_between("power", self.power, 0, strict=True)
        check_count("interval", self.interval)

    def calibrate(self, members: Members) -> Calibration:
        valid = jnp.isfinite(members.violation)
        excess = jnp.where(valid[:, None], _excess(members), 0)
        scales = positive_or(jnp.max(excess, axis=0), 1.0)
        terms = max(scales.size, 1) * jnp.maximum(jnp.sum(valid), 1)
        return Calibration(scales, jnp.sum(excess / scales) / terms)

    def judge(
        self, members: Members, calibration: Calibration, generation: Int[Array, ""], last: int
    ) -> Members:
        """The members, with the violation that they are charged in this generation."""
        interval_end = (generation // self.interval + 1) * self.interval
        level = calibration.level * jnp.maximum(1 - interval_end / last, 0) ** self.power
        mean = jnp.sum(_excess(members) / calibration.scales, -1) / max(calibration.scales.size, 1)
        charged = jnp.where(members.feasible | (mean <= level), 0, mean)
        charged = jnp.where(jnp.isfinite(members.violation), charged, jnp.inf)
        return eqx.tree_at(lambda members: members.violation, members, charged)


def _excess(members: Members) -> Float[Array, "count constraints"]:
    return jnp.concatenate([jnp.abs(members.equalities), jnp.maximum(members.inequalities, 0)], -1)
