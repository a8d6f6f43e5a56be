"""The linear system behind an interior-point step, and the quantities that define it."""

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
    least_regularisation: Scalar
    rejected: Float[Array, "entries 2"]  # the filter: pairs of infeasibility and barrier cost
    kkt_residual: Scalar
    # The stationarity that the last step's multipliers gave, if that step left the point as it was.
    stationarity_at_rest: Scalar
    least_error: Scalar
    stalls: Int[Array, ""]
    was_whole: Bool[Array, ""]  # whether the last step was Newton's own: not regularised or cut
    overstatement: Scalar  # the most by which a stiff defect overstates its state's error
    # In the restoration phase these are positive and small. None means that it cannot occur.
    elasticity: Any = None
    elasticities: Any = None  # of each row
    cost_weight: Any = 1.0
    level: Any = None  # the penalty that the last `level_steps` steps have kept near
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
    """`H + diag(stiffness + primal_regularisation) + J.T @ diag(penalties) @ J`.

    An equality's penalty is `1 / dual_regularisation`: large but finite, which keeps the matrix
    positive definite at a minimum even if constraints are dependent or inconsistent.
    """

    derivatives: Derivatives
    stiffness: BothSides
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
        give = jnp.pad(now.slacks / now.slack_multipliers, (equalities, 0))
        penalties = jnp.append(0.0, 1 / (jnp.where(elasticities > 0, elasticities, least) + give))
        return cls(derivatives, now.bound_multipliers / gaps, penalties, least)

    def factored(
        self, first: Scalar, second: Scalar, weights: Any = 1.0, skip: Any = False
    ) -> "NewtonSystem":
        """Try the primal regularisations `first`, `second`, and then ever more, until the matrix is
        definite. Each variable's is multiplied by its entry of `weights`.
        """

        def factor(shift: Scalar) -> tuple[Any, Array]:
            diagonal = jnp.sum(self.stiffness, axis=0) + shift * weights + by_precision(1e-14, 1e-7)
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
        """The step that cancels `targets`, the outputs' change, and that of their `weights`.

        A row misses by the dual regularisation times its multiplier's change. For the rows that
        must be exact, a second pass aims past the target by that much.
        """
        derivatives = self.derivatives
        of_gradient, of_outputs = derivatives.offsets()
        force, targets = force - of_gradient, targets + of_outputs

        def solved(_: Any, last: tuple[Array, ...]) -> tuple[Variables, Outputs, Outputs]:
            aim = last[2] + is_exact * (last[1] + targets)
            step = self.solve(force - derivatives.vjp(self.penalties * aim))
            return step, derivatives.jvp(step), aim

        passes = 1 + jnp.any(is_exact)
        step, change, aim = jax.lax.fori_loop(0, passes, solved, (force, -targets, targets))
        step, dual_step = derivatives.expanded(step, self.penalties * (change + aim), weights)
        return step, change + of_outputs, dual_step

    def times(self, step: Variables) -> Variables:
        held = self.derivatives.vjp(self.penalties * self.derivatives.jvp(step))
        diagonal = jnp.sum(self.stiffness, axis=0) + self.primal_regularisation
        return self.derivatives.hvp(step) + diagonal * step + held
