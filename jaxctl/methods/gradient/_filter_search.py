"""The line search of the interior-point method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import by_precision, largest, select
from ...transcription._program import Program
from .._members import Members
from ._newton_system import Iterate, Scalar, Vector, gaps_to_bounds, scaled_outputs

_MOST_BACKTRACKS = 20


class _Trial(NamedTuple):
    point: Members
    slacks: Vector
    length: Scalar
    accepted: Bool[Array, ""]
    tries: Array
    rejected: Float[Array, "entries 2"]


class LineSearch(NamedTuple):
    """Backtracks along a path that bends at the bounds, so that one bound does not stop a step."""

    program: Program
    point: Members
    now: Iterate
    move: Vector
    slack_move: Vector
    change: Vector
    softness: Scalar

    def _measures(self, point: Members, slacks: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """The infeasibility, the cost with its barrier, and the augmented Lagrangian."""
        cost, equalities, inequalities = scaled_outputs(self.program, point)
        residuals = jnp.append(equalities, inequalities + slacks)
        gaps = jnp.append(gaps_to_bounds(self.program, point.z), slacks)
        cost -= self.now.barrier * jnp.sum(jnp.log(jnp.where(jnp.isinf(gaps), 1.0, gaps)))
        merit = cost + residuals @ (self.now.multipliers + residuals / (2 * self.softness))
        return jnp.sum(jnp.abs(residuals)), cost, merit

    def run(self, skip: Bool[Array, ""]) -> _Trial:
        program, point, now = self.program, self.point, self.now
        infeasibility, cost, merit = self._measures(point, now.slacks)
        gaps = gaps_to_bounds(program, point.z)
        slope = self.change[0] - now.barrier * (
            (1 / gaps[0] - 1 / gaps[1]) @ self.move + jnp.sum(self.slack_move / now.slacks)
        )
        kept = jnp.clip(now.kkt_residual, 1e-4, 1e-2)
        spacing = 4 * jnp.finfo(point.z.dtype).eps * jnp.abs(point.z)
        inset = jnp.where(
            jnp.isfinite(gaps), jnp.maximum(kept * gaps, jnp.minimum(spacing, gaps)), 0.0
        )
        noise = by_precision(1e-13, 1e-6) * (1 + jnp.abs(cost))
        # So close to a solution, the measures are noisier than the step is long.
        negligible = largest(self.move) < by_precision(1e-6, 1e-3)

        def attempt(trial: _Trial) -> _Trial:
            length = trial.length
            z = jnp.clip(
                point.z + length * self.move, program.lower + inset[0], program.upper - inset[1]
            )
            moved = Members.evaluate(program, z, point.memory)
            slacks = jnp.maximum(now.slacks + length * self.slack_move, kept * now.slacks)
            room = -scaled_outputs(program, moved)[2]
            slacks = jnp.where(room > slacks / 2, room, slacks)
            new_infeasibility, new_cost, new_merit = self._measures(moved, slacks)
            unfiltered = jnp.all(
                (new_infeasibility < now.rejected[:, 0]) | (new_cost < now.rejected[:, 1])
            )
            unfiltered &= new_infeasibility < jnp.maximum(1.0, 2 * infeasibility)
            optimising = (infeasibility < 1e-4) & (-length * slope > infeasibility)
            improved = (new_infeasibility < (1 - 1e-5) * infeasibility) | (
                new_cost < cost - 1e-5 * infeasibility
            )
            improved = jnp.where(
                optimising, new_cost <= cost + 1e-4 * length * slope + noise, improved
            )
            accepted = (unfiltered & improved) | (new_merit < merit) | negligible
            accepted &= jnp.isfinite(new_merit)
            entries = jnp.concatenate([jnp.stack([infeasibility, cost])[None], now.rejected[:-1]])
            taken = _Trial(
                moved,
                slacks,
                length,
                accepted,
                trial.tries,
                jnp.where(optimising, now.rejected, entries),
            )
            trial = select(
                accepted,
                taken,
                trial._replace(length=length * jnp.where(trial.tries < 3, 0.5, 0.25)),
            )
            return trial._replace(tries=trial.tries + 1)

        # Start within twice the way to the nearest bound, and ten times a variable's size.
        closing = jnp.append(
            jnp.stack([-self.move, self.move]) / gaps, -self.slack_move / now.slacks
        )
        reach = largest(self.move / jnp.maximum(1.0, jnp.abs(point.z)))
        longest = 1 / jnp.maximum(jnp.maximum(1.0, reach / 10), jnp.max(closing) / (2 - 2 * kept))
        first = _Trial(
            point, now.slacks, longest, jnp.zeros((), bool), jnp.zeros((), int), now.rejected
        )
        return jax.lax.while_loop(
            lambda t: ~skip & ~t.accepted & (t.tries < _MOST_BACKTRACKS), attempt, first
        )
