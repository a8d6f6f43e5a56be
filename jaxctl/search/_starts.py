"""Where the local method starts: distinct good members, and guesses that a person might try."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .._support._arrays import concatenate, select
from ..compiling._stage import ONCE, algebra, kernel
from ..methods._driver import Run
from ..methods._members import Members
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..request._guess import start_of
from ..request._matched import MatchedGuess
from ..request._request import Request
from ..transcription._program import Program
from ..transcription._trajectory import Trajectory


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
        far = jnp.mean((pool.z - pool.z[chosen]) ** 2, axis=1) > THRESHOLDS.least_distance**2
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
    """A stack of starts on the refiner's grid."""
    count = request.stages.candidates
    if explored is None:
        members = _alone(program, guess)
    elif count == 1 and guess is not None and guesses_states(request):
        members = guess[None]  # the population has seen nothing of its states
    else:
        members = candidates_of(program, explored, guess, count, request.key)
    starts = refiner.starts(program, members, grid, aimed=0 if explored is None else count // 4)
    # A lone start is the population's best, which has had the guessed control among its members.
    is_outdone = explored is not None and count == 1 and not guesses_states(request)
    if isinstance(request.guess, MatchedGuess) and is_outdone:
        return starts
    return refiner.with_guess(starts, request.guess, grid, min(1, count - 1))


def guesses_states(request: Request) -> bool:
    return isinstance(request.guess, MatchedGuess) and request.guess.state is not None


def guessed_start(request: Request, program: Any, refiner: Refiner, grid: Any) -> Trajectory:
    """The start that a Guess makes, as a stack of one."""
    members = _alone(program, start_of(request.guess, program))
    return refiner.with_guess(refiner.starts(program, members, grid), request.guess, grid, 0)


@kernel(ONCE)
def _alone(program: Any, start: Members | None) -> Members:
    """The one start of a local method. A Program that has a memory must find that first."""
    if start is None and (seeds := program.seeds()) is not None:
        return Members.evaluate(program, jax.vmap(program.project)(seeds)).best()[None]
    z = program.project(jnp.full(program.size, 0.5)) if start is None else start.z
    if program.initial_memory().size:
        return Members.evaluate(program, z, None if start is None else start.memory)[None]
    return Members.unevaluated(program, z)[None]
