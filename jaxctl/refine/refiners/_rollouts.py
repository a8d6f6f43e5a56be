"""Starts for Newton steps: the rollouts of some controls, and straight lines towards the target.

A line is x(s) = x_0 + s (x_1 - x_0), where x_1 minimises |h(x_1)|^2 + |max(g(x_1), 0)|^2 for the
terminal equalities h and the path constraints g. No control need produce it, since the states are
variables. See Bock and Plitt, "A multiple shooting algorithm for direct solution of optimal control
problems", 1984.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import finite_or, joined, positive_or, select, take
from ..._support._linear import inverse
from ...compiling._stage import ONCE, algebra, kernel
from ...controls._classes import Control
from ...methods._members import Members
from ...model._feature import Use
from ...model._interval import ControlInterval
from ...model._timeline import Grid
from ...transcription._trajectory import Trajectory
from ...transcription.single_shooting._program import SingleShooting
from .._thresholds import THRESHOLDS


@algebra(ONCE)
def resampled(program: Any, starts: Trajectory, control: Control, grid: Grid) -> Trajectory:
    """The starts with another class of control, on its grid."""

    def on_grid(start: Trajectory) -> Trajectory:
        return start.on(program.grid_for(grid, start), program.model, program.control, control)

    return jax.vmap(on_grid)(starts)


@kernel(ONCE)
def rolled_out(program: Any, members: Members, aimed: int) -> Trajectory:
    """Each member with its trajectory. Where that blew up, the state is held at its start.

    The last `aimed` of them start from straight lines towards the terminal
    constraints, which a rollout of a poor control says nothing of.
    """
    model, count = program.model, len(members.z)
    rolls = jax.vmap(program.trajectory)(members.z, members.memory)
    early = rolls.states[:, 1]
    is_own = jnp.all(jnp.abs(early - early[0]) <= 1e-9 * jnp.abs(early[0]), axis=0)

    def trajectory_of(rolled: Trajectory, index: Array) -> Trajectory:
        limit = jnp.where(
            (index % 2 == 0) & (count > 1), jnp.inf, THRESHOLDS.wild * program.sizes.state
        )
        is_tame = jnp.all(jnp.abs(rolled.states) < limit, axis=0)
        trajectory = rolled._replace(
            states=jnp.where(jnp.all(is_tame), rolled.states, rolled.states[0])
        )
        if count > 3 and model.allows(Use.STRAIGHT_STARTS):
            is_plain = index == count - 1
            is_aimed = is_plain | (index >= count - aimed)
            trajectory = select(is_aimed, _aimed(program, trajectory, is_plain), trajectory)
            # A state that no control moves, such as a rocket's mass, is best left as it ran.
            trajectory = trajectory._replace(
                states=jnp.where(is_own & is_tame, rolled.states, trajectory.states)
            )
        return trajectory

    return jax.vmap(trajectory_of)(rolls, jnp.arange(count))


def _aimed(program: SingleShooting, trajectory: Trajectory, is_plain: Array) -> Trajectory:
    """A line from the start to the nearest state that meets the terminal equalities.

    The plain guess has the control at rest. The others keep theirs, and half their own motion.
    """
    model, scale, start = program.model, program.sizes.state, trajectory.states[0]
    (lower, upper), middle = model.control_bounds, program.decode(jnp.full(program.size, 0.5))
    rest = jnp.where((lower < 0) & (upper > 0), 0.0, middle[1])
    values, free = select(is_plain, (rest, middle[2]), (trajectory.values, trajectory.free))
    start = model.initial_state(free)

    def missed(x: Float[Array, " states"]) -> tuple[Array, Array]:
        rows = model.finish(x * scale, jnp.zeros(model.integral_count), free).equalities
        rows = joined(rows / program.sizes.finish.equalities, _broken(program, last, x, free))
        return rows, rows

    def closer(_: Any, search: tuple[Array, ...]) -> tuple[Array, ...]:
        """Gauss-Newton steps, each shortened until it gains."""
        best, least, step = search
        x = best - step
        jacobian, miss = jax.jacfwd(missed, has_aux=True)(x)
        normal = jacobian.T @ jacobian + 1e-6 * jnp.eye(x.size)
        newton = finite_or(
            jnp.clip(inverse(normal) @ jacobian.T @ miss, -THRESHOLDS.wild, THRESHOLDS.wild), 0.0
        )
        return select(miss @ miss < least, (x, miss @ miss, newton), (best, least, step / 3))

    end, last = (
        start,
        take(trajectory._replace(free=free, values=values).intervals(model, program.control), -1),
    )
    if model.ending.eq:
        # Curved constraints hold at many states, so the lines set out from different ones.
        first = jnp.where(is_plain, start, (start + trajectory.states[-1]) / 2) / scale
        search = (first, jnp.full((), jnp.inf, float), jnp.zeros_like(first))
        end = scale * jax.lax.fori_loop(0, THRESHOLDS.aiming_steps, closer, search)[0]
    share, own = trajectory.grid[:, None], trajectory.states - trajectory.states[0]
    swing = jnp.where(is_plain, 0.0, 0.5) * (own - share * own[-1])
    trajectory = Trajectory(trajectory.grid, values, free, start + share * (end - start) + swing)
    return _cleared(program, trajectory) if model.path_rows else trajectory


def _broken(program: SingleShooting, interval: ControlInterval, x: Array, free: Array) -> Array:
    """How far a scaled state at an interval's end is from clearing each path constraint."""
    rows = program.model.path(program.flow.instant(interval, 1.0, x * program.sizes.state, free))
    return jnp.maximum(rows / program.sizes.path + THRESHOLDS.clearance, 0.0)


def _cleared(program: SingleShooting, trajectory: Trajectory) -> Trajectory:
    """The states move just inside the path constraints, past which a model may mean nothing."""
    model, scale = program.model, program.sizes.state

    def cleared(interval: ControlInterval, x: Float[Array, " states"]) -> Array:
        def broken(x: Array) -> tuple[Array, Array]:
            rows = _broken(program, interval, x, trajectory.free)
            return rows, rows

        def closer(_: Any, x: Array) -> Array:
            jacobian, miss = jax.jacfwd(broken, has_aux=True)(x)
            steps = miss / positive_or(jnp.sum(jacobian**2, axis=1), jnp.inf)
            return finite_or(x - jnp.clip(steps @ jacobian, -THRESHOLDS.wild, THRESHOLDS.wild), x)

        return scale * jax.lax.fori_loop(0, THRESHOLDS.clearing_steps, closer, x / scale)

    later = jax.vmap(cleared)(trajectory.intervals(model, program.control), trajectory.states[1:])
    return trajectory._replace(states=jnp.concatenate([trajectory.states[:1], later]))
