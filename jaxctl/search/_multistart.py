"""Descend from many starts at a low accuracy, then hop from the best while that pays.

This is monotonic basin hopping: x <- local(perturb(x)) whenever that lowers the cost. See Wales and
Doye, "Global optimization by basin-hopping", 1997.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._support._arrays import known, namespace, select, take
from .._support._tolerances import tolerances
from ..compiling._loops import each, either, retry
from ..methods._driver import Run
from ..refine import _journal
from ..refine._candidate import Candidate, Rank, Screened
from ..refine._descent import descend
from ..refine._options import SolverOptions
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..refine.result._finding import provisional
from ..request._request import Request
from ..transcription._trajectory import Trajectory
from ._rounds import Round, Tally, are_hopeless, what_follows


def multistart(
    request: Request, refiner: Refiner, starts: Trajectory, explored: Run | None
) -> Screened:
    count, first = len(starts.free), take(starts, 0)
    if count == 1:
        return Screened(first, known(False), known(False), known(np.inf), known(0))
    _journal.announce("screening")
    may_hop = request.stages.rounds > 0 and refiner.may_hop
    # The best ones take turns with the last ones, which owe little to the search.
    pool = take(starts, np.ravel([np.arange(count), np.arange(count)[::-1]], order="F")[:count])
    screening, places = refiner.options(first, True, np.False_), np.arange(count)
    # Among many states, a rollout often leaves one at rest that has far to go. So with collocation
    # every other start takes the typical scales in place of its own.
    floor = screening.accuracy.floor
    floors = namespace(floor).where(refiner.is_meshed & (places % 2 == 0), 1.0, floor)

    def attempt(now: Round) -> tuple[Candidate, Rank, Tally]:
        def descended(row: tuple[Trajectory, Array]) -> Candidate:
            options = now.options._replace(accuracy=now.options.accuracy._replace(floor=row[1]))
            found = descend(refiner, options, row[0])
            trajectory, spent = found.trajectory, now.evaluations + found.rank.evaluations
            conclude = partial(provisional, refiner, trajectory, explored, spent)
            _journal.offer(found.rank.violation, found.rank.cost, conclude)
            return found

        found = each(descended, (now.starts, floors), now.begin, now.end)
        is_new = (places >= now.begin) & (places < now.end)
        ranks = select(is_new, found.rank, _unranked(count))
        best = take(found, namespace(ranks).clip(ranks.best(), now.begin, now.end - 1))
        kinds = (found.iterate.kkt_residual < THRESHOLDS.rough_residual, found.ending.is_hopeless)
        return best, ranks, Tally(*((is_new & kind).sum() for kind in kinds))

    def review(now: Round, result: tuple[Any, ...], kept: Any) -> tuple[Round, Any, Any]:
        (candidate, new, tally), xp = result, namespace(now, result)
        is_first = (now.number == 0) & (now.begin == 0)
        best = select(is_first | candidate.rank.beats(kept[0].rank), candidate, kept[0])
        ranks = select(places < now.begin, now.ranks, new)
        spent = now.evaluations + xp.sum(new.evaluations)
        _journal.announce(cost=best.rank.cost)
        tally = jax.tree.map(lambda new, old: new + (now.begin > 0) * old, tally, now.tally)
        now = now._replace(ranks=ranks, evaluations=spent, tally=tally)
        following, goes_on, hops = what_follows(now, best, refiner, request.stages.rounds * may_hop)

        def hopped() -> Round:
            _journal.announce("hopping")
            starts = refiner.neighbours(
                best, pool, request.key, following.number, following.misses > 0
            )
            options = refiner.hop_options(screening, best, following.usual_work)
            return following._replace(starts=starts, options=options)

        following = either(hops, hopped, lambda: following) if may_hop else following
        # Restoration is dear, so it serves only until a start is feasible.
        is_lacking = best.rank.violation > tolerances().feasible
        options = following.options._replace(
            may_restore=is_lacking & screening.may_restore,
            restores=best.ending.has_conflict & are_hopeless(now),
        )
        return following._replace(options=options), (best, new, tally), goes_on

    last, (best, *_) = retry(attempt, review, _first_round(refiner, pool, screening))
    return Screened(
        best.trajectory,
        is_feasible=best.is_feasible,
        is_nearly_feasible=best.rank.violation == 0,
        cost=best.rank.cost,
        evaluations=last.evaluations,
        dense=best.dense,
        has_conflict=best.ending.has_conflict,
    )


def _first_round(refiner: Refiner, pool: Trajectory, options: SolverOptions) -> Round:
    """A CPU takes a few starts first, in case those settle it. An accelerator takes all at once."""
    (count, knots), zero = pool.grid.shape, known(0)
    few = THRESHOLDS.first_starts // (2 if knots > THRESHOLDS.long_grid else 1)
    is_gradual = jax.default_backend() == "cpu" and refiner.screens_gradually
    return Round(
        starts=pool,
        options=options,
        begin=zero,
        end=zero + (min(few, count) if is_gradual else count),
        ranks=_unranked(count),
        earlier=take(_unranked(count), 0),
        number=zero,
        misses=0.0 * zero,
        gains=zero,
        usual_work=0.0 * zero,
        evaluations=zero,
        tally=Tally(zero, zero),
    )


def _unranked(count: int) -> Rank:
    worst, nothing = known(np.full(count, np.inf)), known(np.zeros(count))
    return Rank(worst, worst, nothing.astype(int), nothing)
