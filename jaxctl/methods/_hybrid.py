"""A global stage, then local refinement of several distinct candidates."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays import by_precision, concatenate, select, take
from .._checks import check_count
from .._compile import jit_glue, jit_loop
from ..transcription._program import Program
from ._driver import Run, run
from ._members import Members
from ._method import Method

T = TypeVar("T")

# Candidates differ by at least this share of the box, as a root mean square over the variables.
_LEAST_DISTANCE = 0.1


class Hybrid(eqx.Module):
    """Run `global_method`, refine `candidates` distinct good points with `local_method`.

    `solve` fills in what is left as None with defaults that suit the kind and size of problem:
    `DifferentialEvolution` and `InteriorPoint`. A quarter of the candidates are fresh samples,
    since a short search can be misled by constraints that it has not yet met.

    When `InteriorPoint` finds several optima of a control or periodic problem, up to `rounds`
    further rounds of candidates follow, each made by rearranging the best control in time.
    """

    global_method: Method | None = None
    local_method: Method | None = None
    candidates: int = 16
    rounds: int = 30

    def __check_init__(self) -> None:
        check_count("candidates", self.candidates)
        check_count("rounds", self.rounds, least=0)
        for name in ("global_method", "local_method"):
            if not isinstance(getattr(self, name), Method | None):
                raise TypeError(
                    f"`{name}` must be an instance of a Method, not {getattr(self, name)!r}."
                )


@jit_glue
def candidates_of(
    program: Program, explored: Run, guess: Members | None, count: int, key: PRNGKeyArray
) -> Members:
    """The best point, then each next best that is far from those before it, then samples.

    A guess takes the second place, whatever the search made of it.
    """
    members, best, key = explored.state.members, explored.state.best, jax.random.split(key)[1]
    members = members if members.z.ndim > 1 else members[None]
    pool = concatenate(best[None], members)
    fresh = Members.unevaluated(program, jax.vmap(program.project)(program.sample(key, count)))

    def pick(open_: Array, turn: Int[Array, ""]) -> tuple[Array, Members]:
        violation = jnp.where(open_, pool.violation, jnp.inf)
        chosen = jnp.argmin(
            jnp.where(open_ & (violation == jnp.min(violation)), pool.cost, jnp.inf)
        )
        usable = (turn == 0) | (jnp.isfinite(violation[chosen]) & (turn < count - count // 4))
        far = jnp.mean((pool.z - pool.z[chosen]) ** 2, axis=1) > _LEAST_DISTANCE**2
        return open_ & far, select(usable, pool[chosen], fresh[turn])

    found = jax.lax.scan(pick, jnp.ones(len(pool.z), bool), jnp.arange(count))[1]
    return found if guess is None else select(jnp.arange(count) == 1, guess[None], found)


class Ranks(NamedTuple):
    """How results compare, and what they took. A feasible one's `violation` is zero."""

    violation: Float[Array, "*count"]
    cost: Float[Array, "*count"]
    evaluations: Int[Array, "*count"]
    work: Float[Array, "*count"]  # integration steps, where they are counted

    def beats(self, other: "Ranks") -> Any:
        tied = self.violation == other.violation
        return (self.violation < other.violation) | (tied & (self.cost < other.cost))


def best_of(
    refine: Callable[[Any], T],
    rank: Callable[[T], Ranks],
    starts: Any,
    begin: Int[Array, ""],
    end: Int[Array, ""],
) -> tuple[T, Ranks]:
    """The best result from `starts[begin:end]`, and the ranks of all; zero outside that range.

    An accelerator refines all starts in one batch. A CPU takes them in turn, so that none waits
    for the slowest.
    """
    count = len(jax.tree.leaves(starts)[0])
    if count == 1:
        result = refine(take(starts, 0))
        return result, take(rank(result), None)
    index = jnp.arange(count)
    nothing = Ranks(*(jnp.zeros(count, kind) for kind in (float, float, int, float)))
    if jax.default_backend() != "cpu":
        results = jax.vmap(refine)(take(starts, jnp.clip(index, begin, end - 1)))
        ranks = jax.vmap(rank)(results)
        best = take(results, jnp.lexsort((ranks.cost, ranks.violation))[0])
        return best, select((index >= begin) & (index < end), ranks, nothing)

    refine = jax.jit(refine)  # so that finding the result's shape does not trace it twice

    def turn(place: Any, so_far: tuple[T, Ranks]) -> tuple[T, Ranks]:
        best, ranks = so_far
        result = refine(take(starts, place))
        wins = (place == begin) | rank(result).beats(rank(best))
        return select(wins, result, best), select(index == place, rank(result), ranks)

    return jax.lax.fori_loop(begin, end, turn, (blank_like(refine, take(starts, begin)), nothing))


@jit_loop
def refine_all(
    method: Method, program: Program, starts: Members, key: PRNGKeyArray
) -> tuple[Run, Array]:
    """The best run of a local method from `starts`, and the evaluations that all of them took."""

    def rank(result: Run) -> Ranks:
        best = result.state.best
        violation = jnp.where(best.violation < by_precision(1e-6, 1e-3), 0.0, best.violation)
        return Ranks(violation, best.cost, result.state.evaluations, jnp.zeros(()))

    span = jnp.asarray(0), jnp.asarray(len(starts.z))
    best, ranks = best_of(lambda start: run(method, program, key, start), rank, starts, *span)
    return best, jnp.sum(ranks.evaluations)


def blank_like(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of the function's result."""
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
