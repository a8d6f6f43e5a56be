"""The restoration phase of the interior-point method, which minimises the violation.

    minimise  w f(z) + sum of (c_i(z) + s_i)^2 / (2 e_i) over the elastic rows
    subject to the other rows, and the bounds

An inequality has a slack `s_i > 0`, and `e_i` is a row's elasticity. The cost's weight `w` vanishes
with the barrier, and only keeps the variables from drifting off. An elastic row's multiplier is its
residual over its elasticity. If a violation remains, those multipliers are a Farkas certificate
that no nearby point is feasible (Chinneck, "Feasibility and Infeasibility in Optimization", 2008).

The best slacks have a closed form, so to the line search the elastic rows are part of the cost.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support._arrays import Scalar, Vector, by_precision, joined, largest
from ._newton_system import Iterate, Values

# The elasticity is this share of the initial violation.
_ELASTICITY = 0.1
# For that purpose, the initial violation is capped at this.
_FAR = 0.1
# No multiplier starts above this, or the rows that are not elastic would be violated instead.
_MOST_MULTIPLIER = 100
# Tolerances are relative to the penalty up to this size, since the inelastic rows must still hold.
_LARGE_PENALTY = 10
# Feasibility is restored once the violation is this share of the elasticity.
_RESTORED = 1e-2
# The violation is known once the KKT residual and the barrier are this share of the penalty.
_SETTLED = 1e-2
# It is also known once the penalty has been level for this many steps. Most variables play no part
# in a conflict, and with no cost to hold them they would go on moving long after that.
_LEVEL_STEPS = 10
# The penalty is level while it changes by less than this share.
_LEVEL = 1e-3


class Phase(NamedTuple):
    """Whether a run `restores` or optimises.

    If it `is_firm`, each elastic row has its own elasticity. Otherwise all have the same, which
    takes the fewest steps.
    """

    restores: Bool[Array, ""]
    is_firm: Bool[Array, ""]

    def opened(
        self, point: Values, barrier: Scalar, shares: Vector
    ) -> tuple[Scalar, dict[str, Any]]:
        """The first barrier, and the Iterate's fields for the phase."""
        violations = _violations(point)
        violation = jnp.clip(largest(violations), by_precision(1e-4, 1e-2), _FAR)
        least = largest(violations * (shares > 0)) / _MOST_MULTIPLIER
        elasticity = jnp.where(self.restores, jnp.fmax(_ELASTICITY * violation, least), 0.0)
        # The barrier is a share of the cost, which here is of the size of the violation.
        barrier *= jnp.where(self.restores, violation / _FAR, 1.0)
        return barrier, {
            "elasticity": elasticity,
            "elasticities": elasticity * jnp.where(self.is_firm, shares, shares > 0),
            "cost_weight": jnp.where(self.restores, barrier, 1.0),
            "level": jnp.zeros(()),
            "level_steps": jnp.zeros((), int),
        }


class Elastic(NamedTuple):
    """Each constraint's elasticity. It is zero for a row that must hold, as all do when optimising.

    The first `equalities` rows are equalities.
    """

    rows: Vector
    equalities: int

    def relaxed(self, point: Values, now: Iterate) -> Values:
        """The values with `c_i - e_i y_i` in place of each constraint `c_i`."""
        of_equalities, of_inequalities = jnp.split(self.rows * now.multipliers, [self.equalities])
        return point._replace(
            equalities=point.equalities - of_equalities,
            inequalities=point.inequalities - of_inequalities,
        )

    def with_best_slacks(self, point: Values, now: Iterate) -> Iterate:
        """The Iterate with the elastic rows' optimal slacks and multipliers at `point`."""
        is_elastic = self.rows > 0
        rows, value = jnp.where(is_elastic, self.rows, 1.0), point.inequalities
        # Solve s (c + s) = barrier * e for the slack s, in a form that avoids cancellation.
        product = now.barrier * rows[self.equalities :]
        greater = (jnp.abs(value) + jnp.sqrt(value**2 + 4 * product)) / 2
        slacks = jnp.where(value < 0, greater, product / greater)
        multipliers = joined(point.equalities / rows[: self.equalities], now.barrier / slacks)
        return now._replace(
            multipliers=jnp.where(is_elastic, multipliers, now.multipliers),
            slacks=jnp.where(is_elastic[self.equalities :], slacks, now.slacks),
        )

    def after_step(self, point: Values, now: Iterate, weight: Scalar) -> Iterate:
        """The Iterate at a new point. The cost's `weight` follows the barrier."""
        weight = jnp.where(now.elasticity > 0, weight, 1.0)
        is_new = weight < now.cost_weight / 2  # Then the filter's entries no longer apply.
        now = self.with_best_slacks(point, now)
        is_level = jnp.abs(self.penalty(now) - now.level) < _LEVEL * self.size(now)
        is_level &= ~is_new & (largest(self.relaxed(point, now).equalities) < _SETTLED)
        return now._replace(
            cost_weight=weight,
            rejected=jnp.where(is_new, jnp.inf, now.rejected),
            level=jnp.where(is_level, now.level, self.penalty(now)),
            level_steps=(now.level_steps + 1) * is_level,
        )

    def penalty(self, now: Iterate) -> Scalar:
        return jnp.sum(self.rows * now.multipliers**2) / 2

    def size(self, now: Iterate) -> Scalar:
        return jnp.minimum(self.penalty(now), _LARGE_PENALTY)

    def as_cost(self, point: Values, now: Iterate) -> tuple[Values, Iterate]:
        """For the line search, move the elastic rows into the cost and mark them as satisfied."""
        best, is_elastic = self.with_best_slacks(point, now), self.rows > 0
        of_equalities, of_inequalities = jnp.split(is_elastic, [self.equalities])
        barrier = now.barrier * jnp.sum(jnp.log(jnp.where(of_inequalities, best.slacks, 1.0)))
        point = Values(
            point.z,
            now.cost_weight * point.cost + self.penalty(best) - barrier,
            jnp.where(of_equalities, 0.0, point.equalities),
            jnp.where(of_inequalities, -1.0, point.inequalities),
        )
        return point, now._replace(slacks=jnp.where(of_inequalities, 1.0, now.slacks))

    def slopes(self, point: Values, now: Iterate) -> Vector:
        """The derivatives of `as_cost`'s cost with respect to the scaled objective and each row."""
        multipliers = self.with_best_slacks(point, now).multipliers
        return joined(now.cost_weight, jnp.where(self.rows > 0, multipliers, 0.0))

    def tolerance(self, now: Iterate, usual: Scalar) -> Scalar:
        """`sqrt(usual)` times the penalty, rounded down to a power of ten so that it settles."""
        wanted = jnp.maximum(jnp.sqrt(usual) * self.size(now), by_precision(1e-10, 1e-6))
        return jnp.where(now.elasticity > 0, 10 ** jnp.floor(jnp.log10(wanted)), usual)


def _violations(point: Values) -> Vector:
    return joined(point.equalities, jnp.maximum(point.inequalities, 0.0))


def is_restored(point: Values, now: Iterate, row_weights: Array) -> Bool[Array, ""]:
    return largest(row_weights * _violations(point)) < _RESTORED * now.elasticity


def has_levelled(now: Iterate) -> Any:
    """Whether the violation has stopped falling at this barrier."""
    return now.level_steps is not None and now.level_steps >= _LEVEL_STEPS


def has_least_violation(now: Iterate) -> Bool[Array, ""]:
    """Whether the phase has converged far enough for its multipliers to be trusted."""
    small = _SETTLED * Elastic(now.elasticities, 0).size(now)
    return ((now.kkt_residual < small) | has_levelled(now)) & (now.cost_weight < small)
