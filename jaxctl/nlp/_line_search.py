"""The filter line search of the interior-point method.

With the residuals `r = (c_E, c_I + s)`, row weights `W`, multipliers `y` and barrier `mu`:

    infeasibility          theta = |W r|_1
    barrier cost           phi = f - mu sum log(slacks and gaps to the bounds)
    augmented Lagrangian   phi + y' r + |W r|^2 / (2 dual_regularisation)

A step is halved, and later quartered, until it passes the filter on `(theta, phi)` or lowers the
augmented Lagrangian. With kinks, the exact penalty `phi + 2 sum |y_i r_i|` replaces the filter.

Waechter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", 2006.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support._arrays import Scalar, Vector, by_precision, joined, largest, select
from ._derivatives import Variables
from ._newton_system import Iterate, Values, gaps_to_bounds

Bounds = tuple[Variables, Variables]

_MOST_BACKTRACKS = 20
# A step must lower the infeasibility or the cost by this share of the infeasibility.
_FILTER_MARGIN = 1e-5
# Armijo's condition asks for this share of the predicted fall in cost.
_SUFFICIENT_DECREASE = 1e-4
# Below this scaled infeasibility, a step with enough predicted descent must meet that condition.
_NEARLY_FEASIBLE = 1e-4
# Above this scaled infeasibility, a point is far from feasible.
_FAR = 1e-2
# An l1 penalty is exact if its weight exceeds the multiplier.
_PENALTY_PER_MULTIPLIER = 2
# A step has cycled if it ends this near a filter entry, as a share of its change in each measure.
_CYCLE_RADIUS = 0.1


class Trial(NamedTuple):
    """The point to evaluate next, or that was accepted, and the search's state."""

    z: Variables
    slacks: Vector
    length: Scalar
    accepted: Bool[Array, ""]
    tries: Array
    rejected: Float[Array, "entries 2"]

    @property
    def is_last(self) -> Bool[Array, ""]:
        return self.accepted | (self.tries >= _MOST_BACKTRACKS)


class Line(NamedTuple):
    """A direction, with what its line search knows of the point that it leaves.

    The path is projected inside the bounds, so that one bound does not stop a step. A Program that
    `has_defects` starts further from feasibility, so two more rules let it take long steps.
    """

    move: Vector
    slack_move: Vector
    dual_regularisation: Scalar
    measures: Float[Array, "5"]
    slope: Scalar
    limits: Float[Array, "2 variables"]
    weights: Any  # of the constraints' residuals

    @classmethod
    def along(
        cls,
        bounds: Bounds,
        point: Values,
        now: Iterate,
        moves: tuple[Vector, Vector],
        cost_change: Scalar,
        dual_regularisation: Scalar,
        has_defects: bool = False,
        weights: Any = 1.0,
    ) -> tuple["Line", Trial]:
        """The line for the moves of the variables and of the slacks, and its first trial."""
        (move, slack_move), gaps, kept = moves, gaps_to_bounds(bounds, point.z), _kept(now)
        gap_rates = joined(jnp.stack([move, -move]) / gaps, slack_move / now.slacks)
        spacing = 4 * jnp.finfo(point.z.dtype).eps * jnp.abs(point.z)
        inset = jnp.where(gaps < jnp.inf, jnp.maximum(kept * gaps, jnp.minimum(spacing, gaps)), 0.0)
        line = cls(
            *moves,
            dual_regularisation,
            _measures(bounds, point, now, now.slacks, dual_regularisation, weights),
            cost_change - now.barrier * jnp.sum(gap_rates),
            jnp.stack([bounds[0] + inset[0], bounds[1] - inset[1]]),
            weights,
        )
        # The first trial goes at most twice the distance to the nearest bound, and moves no
        # variable by more than ten times its size.
        reach = largest(move / jnp.maximum(1.0, jnp.abs(point.z)))
        of_bounds, of_slacks = (
            jnp.max(-each, initial=0.0) / (2 - 2 * kept)
            for each in jnp.split(gap_rates, [gaps.size])
        )
        # A violated inequality's slack shrinks at every step, and would jam the run before the
        # inequality is met. So far from feasibility, the slacks may at most halve the step.
        is_jammed = has_defects & (line.measures[0] > _FAR)
        of_slacks = jnp.where(is_jammed, jnp.minimum(of_slacks, 2.0), of_slacks)
        longest = 1 / jnp.max(jnp.stack([1.0, reach / 10, of_bounds, of_slacks]))
        no, none = jnp.zeros((), bool), jnp.zeros((), int)
        return line, Trial(line._at(point, longest), now.slacks, longest, no, none, now.rejected)

    def judged(
        self,
        bounds: Bounds,
        point: Values,
        now: Iterate,
        trial: Trial,
        moved: Values,
        has_kinks: bool,
        has_defects: bool = False,
    ) -> Trial:
        """Accept `trial`, whose values are `moved`, or else return the next, shorter trial."""
        (infeasibility, cost, merit, penalised, lagrangian), length = self.measures, trial.length
        slacks = jnp.maximum(now.slacks + length * self.slack_move, _kept(now) * now.slacks)
        room = -moved.inequalities
        slacks = jnp.where(room > slacks / 2, room, slacks)
        new_infeasibility, new_cost, new_merit, new_penalised, new_lagrangian = _measures(
            bounds, moved, now, slacks, self.dual_regularisation, self.weights
        )
        passes_filter = jnp.all(
            (new_infeasibility < now.rejected[:, 0]) | (new_cost < now.rejected[:, 1])
        )
        passes_filter &= new_infeasibility < jnp.maximum(1.0, 2 * infeasibility)
        optimising = (infeasibility < _NEARLY_FEASIBLE) & (-length * self.slope > infeasibility)
        improved = new_infeasibility < (1 - _FILTER_MARGIN) * infeasibility
        improved |= new_cost < cost - _FILTER_MARGIN * infeasibility
        noise = by_precision(1e-13, 1e-6) * (1 + jnp.abs(cost))
        armijo_bound = cost + _SUFFICIENT_DECREASE * length * self.slope + noise
        improved = jnp.where(optimising, new_cost <= armijo_bound, improved)
        accepted, negligible = passes_filter & improved, by_precision(1e-6, 1e-3)
        if has_kinks:
            # A step past a kink achieves the predicted cost but violates the constraint, which a
            # filter would accept again and again. Also, a kink may be narrower than 1e-6.
            accepted, negligible = new_penalised <= penalised + noise, by_precision(1e-9, 1e-3)
        # With curved defects a good step can worsen both cost and feasibility (the Maratos
        # effect), so near feasibility a fall in the Lagrangian is enough.
        is_near = has_defects & (jnp.maximum(infeasibility, new_infeasibility) < _FAR)
        accepted |= (
            is_near & (new_lagrangian < lagrangian - noise) & (new_infeasibility > infeasibility)
        )
        accepted |= new_merit < merit
        if has_defects:
            # Acceptance tests that disagree could make a run cycle across a kink for ever.
            new = jnp.stack([new_infeasibility, new_cost])
            has_cycled = jnp.abs(new - now.rejected) < _CYCLE_RADIUS * jnp.abs(
                new - self.measures[:2]
            )
            accepted &= ~jnp.any(jnp.all(has_cycled, axis=1))
        # A negligible step is accepted, since noise in the measures would hide its effect.
        accepted |= largest(self.move) < negligible
        accepted &= jnp.isfinite(new_merit)

        entries = jnp.concatenate([self.measures[None, :2], now.rejected[:-1]])
        taken = trial._replace(slacks=slacks, rejected=jnp.where(optimising, now.rejected, entries))
        shorter = length * jnp.where(trial.tries < 3, 0.5, 0.25)
        trial = select(accepted, taken, trial._replace(z=self._at(point, shorter), length=shorter))
        return trial._replace(accepted=accepted, tries=trial.tries + 1)

    def _at(self, point: Values, length: Scalar) -> Variables:
        return jnp.clip(point.z + length * self.move, self.limits[0], self.limits[1])


def _kept(now: Iterate) -> Scalar:
    """The share of its gap to a bound that a step must leave (fraction-to-boundary rule)."""
    return jnp.clip(now.kkt_residual, 1e-4, 1e-2)


def _measures(
    bounds: Bounds,
    point: Values,
    now: Iterate,
    slacks: Vector,
    dual_regularisation: Scalar,
    weights: Any,
) -> Float[Array, "5"]:
    """The infeasibility, the cost with its barrier, the augmented Lagrangian, the cost with an
    exact penalty, and the Lagrangian.
    """
    _, cost, equalities, inequalities = point
    residuals = joined(equalities, inequalities + slacks)
    gaps = joined(gaps_to_bounds(bounds, point.z), slacks)
    cost -= now.barrier * jnp.sum(jnp.log(jnp.where(gaps == jnp.inf, 1.0, gaps)))
    lagrangian = cost + jnp.sum(residuals * now.multipliers)
    merit = lagrangian + jnp.sum((weights * residuals) ** 2) / (2 * dual_regularisation)
    penalised = cost + _PENALTY_PER_MULTIPLIER * jnp.sum(jnp.abs(residuals * now.multipliers))
    return jnp.stack([jnp.sum(jnp.abs(weights * residuals)), cost, merit, penalised, lagrangian])
