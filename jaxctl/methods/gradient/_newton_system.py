"""The linear system behind an interior-point step, and the quantities that define it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import by_precision
from ...transcription._derivatives import Derivatives, Outputs
from ...transcription._program import Point, Program
from .._members import Members

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]
BothSides = Float[Array, "2 variables"]


class Iterate(NamedTuple):
    """What the method carries beside its point. All of it refers to the scaled outputs."""

    multipliers: Vector  # of the equalities, then the inequalities
    bound_multipliers: BothSides
    slacks: Vector
    barrier: Scalar
    most_barrier: Scalar  # zero once the barrier has begun to fall
    damping: Scalar  # the last that was needed
    least_damping: Scalar
    rejected: Float[Array, "entries 2"]  # the filter: pairs of infeasibility and barrier cost
    kkt_residual: Scalar
    # The stationarity that the last step's multipliers gave, if that step left the point as it was.
    stationarity_at_rest: Scalar
    least_error: Scalar
    stalls: Int[Array, ""]
    was_whole: Bool[Array, ""]  # whether the last step was Newton's own: undamped, and not cut

    @property
    def slack_multipliers(self) -> Vector:
        return self.multipliers[self.multipliers.size - self.slacks.size :]


def scaled_outputs(program: Program, point: Members) -> tuple[Scalar, Vector, Vector]:
    objectives, equalities, inequalities = program.scales
    return (
        point.cost / objectives[0],
        point.equalities / equalities,
        point.inequalities / inequalities,
    )


def gaps_to_bounds(program: Program, z: Point) -> BothSides:
    return jnp.stack([z - program.lower, program.upper - z])


class NewtonSystem(NamedTuple):
    """`H + diag(stiffness + damping) + J.T @ diag(penalties) @ J`.

    An equality's penalty is `1 / softness`: large but finite, which keeps the matrix positive
    definite at a minimum even if constraints are dependent or inconsistent.
    """

    derivatives: Derivatives
    stiffness: BothSides
    penalties: Outputs
    softness: Scalar
    damping: Any = None
    factors: Any = None

    @classmethod
    def at(
        cls, program: Program, derivatives: Derivatives, z: Point, now: Iterate, softness: Any = 0.0
    ) -> "NewtonSystem":
        softness = jnp.maximum(softness, by_precision(1e-8, 1e-4))
        give = jnp.pad(now.slacks / now.slack_multipliers, (program.scales.equalities.size, 0))
        stiffness = now.bound_multipliers / gaps_to_bounds(program, z)
        return cls(derivatives, stiffness, jnp.append(0.0, 1 / (softness + give)), softness)

    def factored(
        self, first: Scalar, second: Scalar, drag: Any = 1.0, skip: Any = False
    ) -> "NewtonSystem":
        """Try the dampings `first`, `second`, and then ever more, until the matrix is definite.

        `drag` weighs each variable's damping.
        """

        def factor(damping: Scalar) -> tuple[Any, Array]:
            diagonal = jnp.sum(self.stiffness, axis=0) + damping * drag + by_precision(1e-14, 1e-7)
            return self.derivatives.factor(diagonal, self.penalties)

        def attempt(search: tuple[Any, ...]) -> tuple[Any, ...]:
            damping = search[3]
            factors, definite = factor(damping)
            return (
                factors,
                definite | ~(damping < 1e14),
                damping,
                jnp.maximum(5 * damping, second),
            )

        factor = jax.jit(factor)
        blank = jax.tree.map(jnp.ones_like, jax.eval_shape(factor, first)[0])
        search = (blank, jnp.asarray(skip), first, first)
        factors, _, damping, _ = jax.lax.while_loop(lambda search: ~search[1], attempt, search)
        return self._replace(damping=damping, factors=factors)

    def solve(self, right_side: Point) -> Point:
        return self.derivatives.solve(self.factors, right_side)

    def toward(
        self, force: Point, targets: Outputs, is_exact: Bool[Array, " outputs"]
    ) -> tuple[Point, Outputs, Outputs]:
        """The move that cancels `targets`, the outputs' change, and the multipliers'.

        A soft row misses by its softness times its multiplier's change. For the rows that must be
        exact, a second pass aims past the target by that much.
        """

        def solved(_: Any, last: tuple[Point, Outputs, Outputs]) -> tuple[Point, Outputs, Outputs]:
            aim = last[2] + is_exact * (last[1] + targets)
            move = self.solve(force - self.derivatives.pull(self.penalties * aim))
            return move, self.derivatives.push(move), aim

        passes = 1 + jnp.any(is_exact)
        move, change, aim = jax.lax.fori_loop(0, passes, solved, (force, -targets, targets))
        return move, change, self.penalties * (change + aim)

    def times(self, step: Point) -> Point:
        held = self.derivatives.pull(self.penalties * self.derivatives.push(step))
        return (
            self.derivatives.curve(step)
            + (jnp.sum(self.stiffness, axis=0) + self.damping) * step
            + held
        )
