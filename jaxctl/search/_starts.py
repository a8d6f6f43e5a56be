"""Where the local method starts: distinct good members, and guesses that a person might try."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._support._arrays import concatenate, finite_or, joined, namespace, positive_or, select, take
from .._support._linear import inverse
from ..compiling._stage import ONCE, algebra, kernel
from ..controls._classes import Control, Segments
from ..integration._flow import ControlInterval
from ..methods._driver import Run
from ..methods._members import Members
from ..model.features._dwell import with_switches
from ..refine._refiner import Refiner
from ..request._guess import start_of, trajectory_of_solution
from ..request._matched import MatchedGuess
from ..request._request import Request
from ..results._solution import Solution
from ..transcription._program import Program
from ..transcription._trajectory import Grid, Trajectory
from ..transcription.single_shooting._program import SingleShooting

# Candidates differ by at least this share of the box, as a root mean square over the variables.
_LEAST_DISTANCE = 0.1
# A trajectory this far beyond its typical size is unstable, or else growth is the very aim.
_WILD = 1e3
_AIMING_STEPS, _CLEARING_STEPS = 30, 5
# The share of its scale by which a straight line keeps clear of a path constraint.
_CLEARANCE = 1e-2
# With integer controls, a lone start is the best of so many roundings of the relaxed optimum.
_ROUNDINGS = 16


def candidates_of(
    program: Program, explored: Run, guess: Members | None, count: int, key: PRNGKeyArray
) -> Members:
    """The best point, then each next best that is far from those before it, then samples.

    A guess takes the second place, whatever the search made of it.
    """
    return _candidates(program, explored.state.best, explored.state.members, guess, count, key)


@algebra(ONCE)
def _candidates(
    program: Program,
    best: Members,
    members: Members,
    guess: Members | None,
    count: int,
    key: PRNGKeyArray,
) -> Members:
    pool = concatenate(best[None], members if members.z.ndim > 1 else members[None])
    fresh = jax.vmap(program.project)(program.sample(jax.random.split(key)[1], count))

    def pick(is_open: Array, turn: Int[Array, ""]) -> tuple[Array, tuple[Array, Array]]:
        violation = jnp.where(is_open, pool.violation, jnp.inf)
        chosen = jnp.argmin(
            jnp.where(is_open & (violation == jnp.min(violation)), pool.cost, jnp.inf)
        )
        usable = (turn == 0) | (jnp.isfinite(violation[chosen]) & (turn < count - count // 4))
        far = jnp.mean((pool.z - pool.z[chosen]) ** 2, axis=1) > _LEAST_DISTANCE**2
        return is_open & far, (chosen, usable)

    chosen, usable = jax.lax.scan(pick, jnp.ones(len(pool.z), bool), jnp.arange(count))[1]
    found = select(usable, pool[chosen], Members.unevaluated(program, fresh))
    return found if guess is None else select(jnp.arange(count) == 1, guess[None], found)


def starts_for(
    request: Request,
    program: Any,
    refiner: Refiner,
    grid: Any,
    guess: Members | None,
    explored: Run | None,
) -> Trajectory:
    """A stack of designs on the refiner's grid."""
    count, model = request.stages.candidates, request.model
    place = min(1, count - 1)
    if explored is None:
        members = _alone(program, guess)
    else:
        members = candidates_of(program, explored, guess, count, request.key)
        if count == 1 and guess is not None and guesses_states(request):
            members = guess[None]  # the population has seen nothing of its states
    # Collocation takes the larger models, where few rollouts end anywhere near the target.
    are_far = refiner.is_meshed and model.ending.eq
    aimed = 0 if explored is None else (3 if are_far else 2) * count // 8
    trajectories = trajectories_of(program, members, refiner.control, grid, aimed)
    if isinstance(request.guess, MatchedGuess) and (
        explored is None or count > 1 or guesses_states(request)
    ):
        own = request.guess.laid_over(model, refiner.control, take(trajectories, place))
        return select(np.arange(count) == place, take(own, None), trajectories)
    if isinstance(request.guess, Solution) and not model.is_static and model.switching is None:
        # A Solution brings its own states, which matters where a rollout would be unstable.
        xp = namespace(trajectories, request.guess)
        own = trajectory_of_solution(
            request.guess, request.model, refiner.control, grid, trajectories.free[place]
        )
        usable = xp.all(xp.isfinite(own.states)) & xp.all(xp.isfinite(own.values))
        trajectories = select((np.arange(count) == place) & usable, take(own, None), trajectories)
    return trajectories


def guesses_states(request: Request) -> bool:
    return isinstance(request.guess, MatchedGuess) and request.guess.state is not None


def guessed_start(request: Request, program: Any, control: Any, grid: Any) -> Trajectory:
    """The start that a Guess makes, as a stack of one."""
    members = _alone(program, start_of(request.guess, program))
    rolled = take(trajectories_of(program, members, control, grid, 0), 0)
    return take(request.guess.laid_over(request.model, control, rolled), None)


@kernel(ONCE)
def _alone(program: Any, start: Members | None) -> Members:
    if start is None and program.model.switching is not None and program.blend is not None:
        # Newton steps move switches but make none, and the middle of the box has none.
        roundings = program.sample(jax.random.key(0), 2 * _ROUNDINGS)[::2]
        return Members.evaluate(program, jax.vmap(program.project)(roundings)).best()[None]
    z = program.project(jnp.full(program.size, 0.5)) if start is None else start.z
    if program.model.is_periodic:
        return Members.evaluate(program, z, None if start is None else start.memory)[None]
    return Members.unevaluated(program, z)[None]


def trajectories_of(
    program: Any, members: Members, control: Any, grid: Any, aimed: int
) -> Trajectory:
    """Starts for Newton steps, with their control on its grid."""
    trajectories = _rolled_out(program, members, aimed)
    return (
        _resampled(program, trajectories, control, grid)
        if isinstance(control, Segments)
        else trajectories
    )


@algebra(ONCE)
def _resampled(program: Any, trajectories: Trajectory, control: Control, grid: Grid) -> Trajectory:
    model = program.model

    def on_grid(trajectory: Trajectory) -> Trajectory:
        own = (
            grid
            if model.switching is None
            else with_switches(model, grid, trajectory, program.switches)
        )
        return trajectory.on(own, model, program.control, control)

    return jax.vmap(on_grid)(trajectories)


@kernel(ONCE)
def _rolled_out(program: Any, members: Members, aimed: int) -> Trajectory:
    """Each member with its trajectory. Where that blew up, the state is held at its start.

    The last `aimed` of them start from straight lines towards the terminal
    constraints, which a rollout of a poor control says nothing of.
    """
    model, count = program.model, len(members.z)
    if model.is_static:
        return jax.vmap(program.trajectory)(members.z)

    rolls = jax.vmap(program.trajectory)(members.z, members.memory)
    early = rolls.states[:, 1]
    is_own = jnp.all(jnp.abs(early - early[0]) <= 1e-9 * jnp.abs(early[0]), axis=0)

    def trajectory_of(rolled: Trajectory, index: Array) -> Trajectory:
        limit = jnp.where((index % 2 == 0) & (count > 1), jnp.inf, _WILD * program.sizes.state)
        is_tame = jnp.all(jnp.abs(rolled.states) < limit, axis=0)
        trajectory = rolled._replace(
            states=jnp.where(jnp.all(is_tame), rolled.states, rolled.states[0])
        )
        if count > 3 and not model.is_periodic and not (model.switching or model.cases):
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
        newton = finite_or(jnp.clip(inverse(normal) @ jacobian.T @ miss, -_WILD, _WILD), 0.0)
        return select(miss @ miss < least, (x, miss @ miss, newton), (best, least, step / 3))

    end, last = (
        start,
        take(trajectory._replace(free=free, values=values).intervals(model, program.control), -1),
    )
    if model.ending.eq:
        # Curved constraints hold at many states, so the lines set out from different ones.
        first = jnp.where(is_plain, start, (start + trajectory.states[-1]) / 2) / scale
        search = (first, jnp.full((), jnp.inf, float), jnp.zeros_like(first))
        end = scale * jax.lax.fori_loop(0, _AIMING_STEPS, closer, search)[0]
    share, own = trajectory.grid[:, None], trajectory.states - trajectory.states[0]
    swing = jnp.where(is_plain, 0.0, 0.5) * (own - share * own[-1])
    trajectory = Trajectory(trajectory.grid, values, free, start + share * (end - start) + swing)
    return _cleared(program, trajectory) if model.path_rows else trajectory


def _broken(program: SingleShooting, interval: ControlInterval, x: Array, free: Array) -> Array:
    """How far a scaled state at an interval's end is from clearing each path constraint."""
    rows = program.model.path(program.flow.instant(interval, 1.0, x * program.sizes.state, free))
    return jnp.maximum(rows / program.sizes.path + _CLEARANCE, 0.0)


def _cleared(program: SingleShooting, trajectory: Trajectory) -> Trajectory:
    """The design with its states moved just inside the path constraints, past which a model may
    mean nothing.
    """
    model, scale = program.model, program.sizes.state

    def cleared(interval: ControlInterval, x: Float[Array, " states"]) -> Array:
        def broken(x: Array) -> tuple[Array, Array]:
            rows = _broken(program, interval, x, trajectory.free)
            return rows, rows

        def closer(_: Any, x: Array) -> Array:
            jacobian, miss = jax.jacfwd(broken, has_aux=True)(x)
            steps = miss / positive_or(jnp.sum(jacobian**2, axis=1), jnp.inf)
            return finite_or(x - jnp.clip(steps @ jacobian, -_WILD, _WILD), x)

        return scale * jax.lax.fori_loop(0, _CLEARING_STEPS, closer, x / scale)

    later = jax.vmap(cleared)(trajectory.intervals(model, program.control), trajectory.states[1:])
    return trajectory._replace(states=jnp.concatenate([trajectory.states[:1], later]))
