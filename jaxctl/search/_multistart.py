"""Descend from many starts at a low accuracy, then hop from the best while that pays."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import by_precision, known, namespace, select, take
from .._support._tolerances import tolerances
from ..compiling._loops import each, either, retry
from ..methods._driver import Run
from ..model._function import count_of
from ..model._regime import STATED
from ..refine import _journal
from ..refine._candidate import Candidate, Rank
from ..refine._descent import descend
from ..refine._finding import provisional
from ..refine._options import SolverOptions, options_for
from ..refine._refiner import Refiner
from ..request._request import Request
from ..transcription._trajectory import Trajectory
from ..transcription.collocation._mesh import DenseOutput
from ..transcription.static._branches import across_edges, has_branches
from ..verification._certificate import cost_size
from ._moves import neighbours

# So many unlike starts go first. If they agree and are costly, the others are spared.
_SCOUTS = 4
# On a grid this long, half as many do.
_LONG_GRID = 1000
# Hopping ends after this many rounds in vain, or up to so many times as many.
_PATIENCE, _MOST_DOUBT = 3, 3
# A round that takes more operations than this, about a second's worth, needs a reason.
_COSTLY = 4e7
# It is dear at so many times that, by shooting and by collocation.
_DEAR = (5, 2)
# A basin that draws this share of the starts is wide, and one that draws this share is all.
_WIDE, _DOMINANT = 0.25, 0.75
_ROUGHLY_CONVERGED = 0.1  # as a KKT residual
_PLUNGE = 1e3  # a cost this many typical ones below zero may be falling into a pole


class Screened(NamedTuple):
    """The best design, whether it is feasible and its cost, and the evaluations of all starts."""

    trajectory: Trajectory
    is_feasible: Bool[Array, ""]
    is_nearly_feasible: Bool[Array, ""]  # as near as screening, which stops early, can tell
    cost: Float[Array, ""]
    evaluations: Int[Array, ""]
    dense: DenseOutput | None = None
    has_conflict: Any = np.False_


class _Tally(NamedTuple):
    """How many starts of a round have come near an optimum, and have shown that there is none."""

    converged: Int[Array, ""]
    hopeless: Int[Array, ""]


class _Round(NamedTuple):
    """The starts from `begin` to `end` come next. `ranks` holds those before them."""

    starts: Trajectory
    options: SolverOptions
    begin: Int[Array, ""]
    end: Int[Array, ""]
    ranks: Rank
    earlier: Rank  # the best before this round
    number: Int[Array, ""]
    misses: Float[Array, ""]
    gains: Int[Array, ""]  # the rounds of hops that have paid
    usual_work: Float[Array, ""]
    evaluations: Int[Array, ""]
    tally: _Tally


def multistart(
    request: Request, refiner: Refiner, starts: Trajectory, explored: Run | None
) -> Screened:
    count, first, model = len(starts.free), take(starts, 0), refiner.model
    if count == 1:
        return Screened(first, known(False), known(False), known(np.inf), known(0))
    _journal.announce("screening")
    scouts = _SCOUTS // 2 if first.grid.size > _LONG_GRID else _SCOUTS
    scouts = min(scouts, count) if jax.default_backend() == "cpu" and not model.is_static else count
    # The best ones take turns with the last ones, which owe little to the search.
    pool = take(starts, np.ravel([np.arange(count), np.arange(count)[::-1]], order="F")[:count])
    screening, places = options_for(refiner, first, True, np.False_), np.arange(count)
    # Among many states, a rollout often leaves one at rest that has far to go.
    floor = screening.accuracy.floor
    floors = namespace(floor).where(refiner.is_meshed & (places % 2 == 0), 1.0, floor)

    def attempt(now: _Round) -> tuple[Candidate, Rank, _Tally]:
        def descended(row: tuple[Trajectory, Array]) -> Candidate:
            options = now.options._replace(accuracy=now.options.accuracy._replace(floor=row[1]))
            found = descend(refiner, options, row[0])
            trajectory, spent = found.trajectory, now.evaluations + found.rank.evaluations
            _journal.offer(
                *found.rank[:2], lambda: provisional(refiner, trajectory, explored, spent)
            )
            return found

        found = each(descended, (now.starts, floors), now.begin, now.end)
        is_new = (places >= now.begin) & (places < now.end)
        ranks = select(is_new, found.rank, _unranked(count))
        best = take(found, namespace(ranks).clip(ranks.best(), now.begin, now.end - 1))
        kinds = (found.iterate.kkt_residual < _ROUGHLY_CONVERGED, found.ending.is_hopeless)
        return best, ranks, _Tally(*((is_new & kind).sum() for kind in kinds))

    def review(now: _Round, result: tuple[Any, ...], kept: Any) -> tuple[_Round, Any, Any]:
        (candidate, new, tally), xp = result, namespace(now, result)
        is_first = (now.number == 0) & (now.begin == 0)
        best = select(is_first | candidate.rank.beats(kept[0].rank), candidate, kept[0])
        ranks, spent = (
            select(places < now.begin, now.ranks, new),
            now.evaluations + xp.sum(new.evaluations),
        )
        _journal.announce(cost=best.rank.cost)
        tally = jax.tree.map(lambda new, old: new + (now.begin > 0) * old, tally, now.tally)
        now = now._replace(ranks=ranks, evaluations=spent, tally=tally)
        following, goes_on, hops = _after(
            now, best, refiner, request.stages.rounds * _may_hop(request)
        )

        def hopped() -> _Round:
            _journal.announce("hopping")
            if model.is_static:
                scale, free = refiner.transcription.typical.free, best.trajectory.free
                edges = places + count * (following.misses > 0) * following.number
                return following._replace(starts=across_edges(model, free, scale, edges))
            starts = neighbours(
                model, refiner.control, best.trajectory, pool, request.key, following.number
            )
            # With no feasible trajectory to hop from, the straight lines get other controls.
            others = take(pool, (places + 2 * following.number) % count)
            is_afresh = refiner.is_meshed & (places % 2 == 1) & (best.rank.violation > 0)
            starts = select(is_afresh, others._replace(states=pool.states), starts)
            return following._replace(starts=starts, options=_for_hops(screening, following, best))

        following = either(hops, hopped, lambda: following) if _may_hop(request) else following
        # Restoration is dear, so it serves only until a start is feasible.
        is_lacking = best.rank.violation > tolerances().feasible
        options = following.options._replace(
            may_restore=is_lacking & screening.may_restore,
            restores=best.ending.has_conflict & _is_hopeless(now),
        )
        return following._replace(options=options), (best, new, tally), goes_on

    zero, unranked = known(0), _unranked(count)
    plan = _Round(
        pool,
        screening,
        zero,
        zero + scouts,
        unranked,
        take(unranked, 0),
        zero,
        0.0 * zero,
        zero,
        0.0 * zero,
        zero,
        _Tally(zero, zero),
    )
    last, (best, *_) = retry(attempt, review, plan)
    feasibility = (best.is_feasible, best.rank.violation == 0)
    rest = (best.rank.cost, last.evaluations, best.dense, best.ending.has_conflict)
    return Screened(best.trajectory, *feasibility, *rest)


def _is_hopeless(now: _Round) -> Any:
    """Whether no start of a round is feasible, and most have shown that none near them is."""
    least = namespace(now).min(now.ranks.violation)
    return (least > tolerances().feasible) & (now.tally.hopeless > now.end / 2)


def _may_hop(request: Request) -> bool:
    """A static problem hops over its jumps. A control's moves know nothing of the limits on
    switching, which the population has searched.
    """
    model = request.model
    has_moves = has_branches(model) if model.is_static else model.switching is None
    return request.stages.rounds > 0 and has_moves


def _unranked(count: int) -> Rank:
    worst, nothing = known(np.full(count, np.inf)), known(np.zeros(count))
    return Rank(worst, worst, nothing.astype(int), nothing)


def _after(
    now: _Round, best: Candidate, refiner: Refiner, most_rounds: int
) -> tuple[_Round, Any, Any]:
    """What follows a batch of starts, whether anything does, and whether it is hops."""
    xp, ranks, model, count = namespace(now, best), now.ranks, refiner.model, len(now.ranks.cost)
    margin = by_precision(1e-5, 1e-3) * cost_size(
        best.rank.cost, best.scaling.sizes.finish.objectives[0]
    )
    price = 0 if model.is_static else refiner.transcription.price
    operations = xp.sum(ranks.work) * count / now.end * price
    # Where starts are dearer still, they go a few at a time, and one that fails has no say. Nor
    # are they spent on differences that a finer grid would outweigh.
    costly, is_dear = operations > _COSTLY, operations > _DEAR[refiner.is_meshed] * _COSTLY
    margin *= xp.where(is_dear & (not model.is_periodic), 10, 1)
    least, lowest = take(ranks, ranks.best())[:2]
    cheaper = (
        (least <= now.earlier.violation) & (least < 1e-20) & (lowest < now.earlier.cost - margin)
    )
    is_first = now.number == 0
    is_closer = least < now.earlier.violation / 2
    gained = is_first | cheaper | is_closer
    target = xp.where(gained, lowest, now.earlier.cost)
    agreeing = xp.sum((ranks.violation == 0) & (ranks.cost < target + 10 * margin)) / now.end
    feasible = xp.sum(ranks.violation == 0)
    votes = xp.round(agreeing * now.end)
    is_confirmed = is_dear & (votes > 1) & (not model.is_periodic)
    # Stated path constraints make routes, and most starts may take the same wrong one.
    has_routes = refiner.is_meshed and STATED in model.path_kinds
    is_unopposed = is_dear & is_first & (votes > 1) & (votes > feasible / 2) & (not has_routes)
    is_agreed = costly & (agreeing == 1) | is_unopposed
    is_hopeless = _is_hopeless(now)
    is_agreed |= is_dear & is_hopeless & (now.end >= 2 * _SCOUTS)
    is_unfinished = (now.end < count) & ~is_agreed
    # A periodic problem's steady state has a wide basin, and its bang-bang patterns have
    # near-ties, so there hopping goes on while it is cheap. A new best has neighbours of its own.
    is_wide = (agreeing >= _WIDE) | is_confirmed
    settled = is_wide & (costly | (not model.is_periodic)) & (is_first | ~gained)
    if model.is_static:  # agreement says nothing of a piece on which no start lay
        settled = ~gained & (count >= 2 * count_of("events", model.ending.functions))
    # Where few starts find their way back, the landscape is rugged, and a miss says little. The
    # more rounds have paid, the less it says.
    doubt = xp.clip(now.gains, 1, _MOST_DOUBT)
    miss = xp.where(costly, 2.0, xp.where(agreeing < _WIDE, 0.5, 1.0) / doubt)
    misses = xp.where(gained, 0.0, now.misses + miss) + (agreeing >= _DOMINANT)
    # Where the starts are hopeless, one more round looks for a way out. The same goes where they
    # find no optimum at all, as beside a pole, however far the cost falls.
    settled |= is_hopeless & (is_dear | ~gained)
    has_plunged = best.rank.cost < -_PLUNGE * refiner.transcription.typical.finish.objectives[0]
    is_adrift = (now.tally.converged == 0) | has_plunged
    is_adrift &= ~(best.iterate.kkt_residual < _ROUGHLY_CONVERGED)
    settled |= is_adrift & ~is_first & ~is_closer & (not model.is_static)
    settled |= best.has_diverged
    hops = (
        ~is_unfinished
        & ~(settled | is_unopposed)
        & (misses < _PATIENCE)
        & (now.number < most_rounds)
        & (least < np.inf)
    )
    is_best = ranks.violation == least
    usual = xp.sort(xp.where(is_best, ranks.work, np.inf))[xp.sum(is_best) // 2]
    whole = xp.asarray(now.end * 0 + count)
    is_gradual = is_dear & (is_hopeless | (not has_routes))
    end = xp.where(is_gradual, xp.minimum(now.end + _SCOUTS // 2, whole), whole)
    next_round = now._replace(
        begin=now.begin * 0,
        end=whole,
        earlier=best.rank,
        number=now.number + 1,
        misses=misses,
        gains=now.gains + (gained & ~is_first),
        usual_work=xp.maximum(now.usual_work, usual),
    )
    following = select(is_unfinished, now._replace(begin=now.end, end=end), next_round)
    return following, is_unfinished | hops, hops


def _for_hops(screening: SolverOptions, following: _Round, best: Candidate) -> SolverOptions:
    """A hop gets a few times the work of a good start. Strong barriers, which smooth over other
    optima, take turns with weak ones.
    """
    xp, resolution = namespace(following, best, screening), screening.accuracy.resolution
    parts = screening.accuracy.margins.shape[1] - 1
    most = xp.clip(4 * best.most_steps * parts, 64, resolution.most_steps)
    return screening._replace(
        barrier=screening.barrier * xp.where(following.number % 2, 1.0, 10.0),
        max_work=xp.clip(3 * following.usual_work, screening.max_work / 8, screening.max_work),
        accuracy=screening.accuracy._replace(resolution=resolution._replace(most_steps=most)),
    )
