"""The primal-dual Newton system of an interior-point step, reduced to the variables alone.

With barrier `mu`, slacks `s`, multipliers `y`, bound multipliers `v`, and primal and dual
regularisations `dp` and `dd`:

    (H + S + dp + J' P J) dz = -(grad f + J' y) + mu / (z - lower) - mu / (upper - z) - J' P r
    dy = P (J dz + r)
    S = v_lower / (z - lower) + v_upper / (upper - z)
    P = 1 / dd,            r = c             for an equality
    P = 1 / (dd + s / y),  r = c + mu / y    for an inequality

Nocedal and Wright, "Numerical Optimization", 2006.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Scalar, Vector, by_precision
from ._derivatives import Derivatives, Outputs, Variables

BothSides = Float[Array, "2 variables"]


class Iterate(NamedTuple):
    """What the method carries beside its point. All of it refers to the scaled outputs."""

    multipliers: Vector  # of the equalities, then the inequalities
    bound_multipliers: BothSides
    slacks: Vector
    barrier: Scalar
    most_barrier: Scalar  # zero once the barrier has begun to fall
    regularisation: Scalar  # the last primal one that was needed
    least_regularisation: Scalar  # the first primal one to try
    rejected: Float[Array, "entries 2"]  # the filter: pairs of infeasibility and barrier cost
    kkt_residual: Scalar
    # The stationarity that the last step's multipliers gave, if that step left the point as it was.
    stationarity_at_rest: Scalar
    least_error: Scalar  # of the barrier problem, since the barrier last fell
    stalls: Int[Array, ""]  # counts the steps that made no progress
    was_whole: Bool[Array, ""]  # whether the last step was a full, unregularised Newton step
    overstatement: Scalar  # the largest ratio of a stiff defect to its state's error
    # In the restoration phase these are positive and small. None means that it cannot occur.
    elasticity: Any = None
    elasticities: Any = None  # of each row
    cost_weight: Any = 1.0
    level: Any = None  # the elastic penalty, as it has stood for the last `level_steps` steps
    level_steps: Any = None
    was_indefinite: Any = False  # whether the last step met negative curvature

    @property
    def slack_multipliers(self) -> Vector:
        return self.multipliers[self.multipliers.size - self.slacks.size :]


class Values(NamedTuple):
    """A point with its scaled outputs."""

    z: Variables
    cost: Scalar
    equalities: Vector
    inequalities: Vector


def gaps_to_bounds(bounds: tuple[Variables, Variables], z: Variables) -> BothSides:
    return jnp.stack([z - bounds[0], bounds[1] - z])


class NewtonSystem(NamedTuple):
    """`H + diag(bound_terms + primal_regularisation) + J.T @ diag(penalties) @ J`.

    `bound_terms` is `S`, and `penalties` is `P`. An equality's penalty is large but
    finite, which keeps the matrix positive definite at a minimum even if constraints are dependent
    or inconsistent.
    """

    derivatives: Derivatives
    bound_terms: BothSides
    penalties: Outputs
    dual_regularisation: Scalar
    primal_regularisation: Any = None
    factors: Any = None

    @classmethod
    def at(
        cls,
        derivatives: Derivatives,
        gaps: BothSides,
        now: Iterate,
        dual_regularisation: Any = 0.0,
        elasticities: Any = 0.0,
    ) -> "NewtonSystem":
        least = jnp.maximum(dual_regularisation, by_precision(1e-8, 1e-4))
        equalities = now.multipliers.size - now.slacks.size
        slack_terms = jnp.pad(now.slacks / now.slack_multipliers, (equalities, 0))
        penalties = jnp.append(
            0.0, 1 / (jnp.where(elasticities > 0, elasticities, least) + slack_terms)
        )
        return cls(derivatives, now.bound_multipliers / gaps, penalties, least)

    def factored(
        self, first: Scalar, second: Scalar, weights: Any = 1.0, skip: Any = False
    ) -> "NewtonSystem":
        """Factor the matrix, with enough primal regularisation to make it positive definite.

        It tries `first`, then at least `second`, and grows fivefold from there. Each variable's
        regularisation is multiplied by its entry of `weights`.
        """

        def factor(shift: Scalar) -> tuple[Any, Array]:
            diagonal = (
                jnp.sum(self.bound_terms, axis=0) + shift * weights + by_precision(1e-14, 1e-7)
            )
            return self.derivatives.factor(matrix, diagonal)

        def attempt(search: tuple[Any, ...]) -> tuple[Any, ...]:
            shift = search[3]
            factors, definite = factor(shift)
            return factors, definite | ~(shift < 1e14), shift, jnp.maximum(5 * shift, second)

        matrix, factor = self.derivatives.penalised(self.penalties), jax.jit(factor)
        blank = jax.tree.map(jnp.ones_like, jax.eval_shape(factor, first)[0])
        search = (blank, jnp.asarray(skip), first, first)
        factors, _, shift, _ = jax.lax.while_loop(lambda search: ~search[1], attempt, search)
        return self._replace(primal_regularisation=shift, factors=factors)

    def solve(self, right_side: Variables) -> Variables:
        return self.derivatives.solve(self.factors, right_side)

    def toward(
        self,
        force: Variables,
        targets: Outputs,
        is_exact: Bool[Array, " outputs"],
        weights: Outputs,
    ) -> tuple[Variables, Outputs, Outputs]:
        """The step that cancels `targets`, the outputs' change, and the multipliers' step.

        The step leaves each row a residual of the dual regularisation times its multiplier's
        step. For the rows that `is_exact` marks, a second pass shifts the target by that much.
        """
        derivatives = self.derivatives
        of_gradient, of_outputs = derivatives.offsets()
        force, targets = force - of_gradient, targets + of_outputs

        def solved(_: Any, last: tuple[Array, ...]) -> tuple[Variables, Outputs, Outputs]:
            shifted = last[2] + is_exact * (last[1] + targets)
            step = self.solve(force - derivatives.vjp(self.penalties * shifted))
            return step, derivatives.jvp(step), shifted

        passes = 1 + jnp.any(is_exact)
        step, change, shifted = jax.lax.fori_loop(0, passes, solved, (force, -targets, targets))
        step, dual_step = derivatives.expanded(step, self.penalties * (change + shifted), weights)
        return step, change + of_outputs, dual_step

    def times(self, step: Variables) -> Variables:
        of_constraints = self.derivatives.vjp(self.penalties * self.derivatives.jvp(step))
        diagonal = jnp.sum(self.bound_terms, axis=0) + self.primal_regularisation
        return self.derivatives.hvp(step) + diagonal * step + of_constraints
