"""How a dynamic problem is refined by collocation, on a mesh that follows the errors.

Each run is followed by an estimate of every element's error, and the next mesh evens those out. See
Betts, Practical Methods for Optimal Control and Estimation Using Nonlinear Programming, 2010,
section 4.7.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._support._arrays import Scalar, known, namespace
from ...compiling._loops import retry
from ...methods._state import State
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import Scaling
from ...transcription.collocation._transcription import output_of
from .._candidate import Candidate, Remainder, remainder_of
from .._newton import newton_run
from .._options import SolverOptions, warm_barrier
from .._thresholds import THRESHOLDS
from ._dynamic import DynamicRefiner


class _Run(NamedTuple):
    start: Trajectory
    earlier: Any
    violation: Scalar  # of the run before it
    number: Int[Array, ""]


class CollocationRefiner(DynamicRefiner):
    is_meshed: ClassVar[bool] = True

    def first_remainder(self, start: Trajectory) -> Remainder:
        return Remainder(self.transcription.first_output(start))

    def solved(
        self, options: SolverOptions, start: Trajectory, earlier: Any, may_grow: bool
    ) -> Candidate:
        """Run again on a new mesh, for as long as the errors are too large."""
        transcription, resolution = (
            self.transcription,
            self.transcription.resolution(options.accuracy),
        )

        def attempt(now: _Run) -> Candidate:
            enough = options.restores * THRESHOLDS.restoring_error * now.violation
            enough = namespace(now, options).maximum(resolution.target_error, enough)
            wanted, (dense, duals) = resolution._replace(target_error=enough), now.earlier
            dense = transcription.with_room(dense, wanted) if may_grow else dense
            mesh = transcription.mesh(now.start, dense, wanted)
            own = options._replace(accuracy=options.accuracy._replace(mesh=mesh))
            if duals is not None:
                # Multipliers save most of the steps, unless other constraints have become active.
                steps = known(min(own.max_steps, THRESHOLDS.warm_steps))
                brief = own._replace(max_steps=steps, most_barrier=known(warm_barrier()))
                found = newton_run(self, brief, now.start, duals)
                if found.iterate.kkt_residual < 100 * options.tolerance:
                    return found
            return newton_run(self, own, now.start)

        def review(now: _Run, new: Any, old: Any) -> tuple[_Run, Candidate, Any]:
            xp, is_first, error = namespace(now, new), now.number == 0, new.dense.error
            again = (new.violation < THRESHOLDS.near) & ~options.restores
            again &= error > THRESHOLDS.mesh_slack * resolution.target_error
            # A conflict stands unless the mesh's error could account for it.
            again |= new.ending.has_conflict & (THRESHOLDS.mesh_slack * error > new.violation)
            # A mesh that is full, or has met a singularity, gains no more.
            used, before = (each.scaling.mesh.topology.used for each in (new, old))
            again &= (
                is_first | (used > THRESHOLDS.mesh_growth * before) | (error < old.dense.error / 2)
            )
            # Nor does a finer mesh help a run that has used all its steps in vain.
            again &= is_first | (new.ending.steps < options.max_steps)
            # A result that the mesh does not resolve may be no trajectory at all.
            violation = xp.maximum(
                new.rank.violation, error * (error > THRESHOLDS.unresolved_error)
            )
            new = new._replace(
                rank=new.rank.after(old.rank, is_first)._replace(violation=violation)
            )
            earlier = remainder_of(new, error < THRESHOLDS.unresolved_error)
            following = _Run(
                new.trajectory, earlier, xp.fmin(new.violation, THRESHOLDS.far), now.number + 1
            )
            return following, new, again & (now.number < THRESHOLDS.most_meshes)

        return retry(attempt, review, _Run(start, earlier, known(THRESHOLDS.far), known(0)))[1]

    def completed(self, program: Any, candidate: Candidate, options: SolverOptions) -> Candidate:
        return candidate._replace(dense=output_of(program, candidate.z))

    def _knots_at_limit(
        self, program: Any, scaling: Scaling, state: State, trajectory: Trajectory
    ) -> tuple[Bool[Array, " intervals"], Any]:
        """A shift's multiplier is what another reach would gain, and the grid is linear in it."""
        at_limit, _ = super()._knots_at_limit(program, scaling, state, trajectory)
        gains = jnp.max(state.carry.bound_multipliers, axis=0)
        gains = jax.jvp(lambda z: program.trajectory(z).grid[:-1], (state.best.z,), (gains,))[1]
        spent = at_limit & (gains < THRESHOLDS.least_knot_gain * scaling.stages.reach[:, 0])
        return at_limit & ~spent, jnp.append(spent, False)
