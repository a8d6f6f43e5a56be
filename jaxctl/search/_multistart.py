"""Descend from many starts at a low accuracy, then hop from the best while that pays.

This is monotonic basin hopping: x <- local(perturb(x)) whenever that lowers the cost. See Wales and
Doye, "Global optimization by basin-hopping", 1997.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from .._support._arrays import known, namespace, select, take
from .._support._devices import is_accelerator
from .._support._tolerances import tolerances
from ..compiling._loops import either, retry
from ..methods._driver import Run
from ..refine import _journal
from ..refine._candidate import Screened
from ..refine._options import SolverOptions
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..request._request import Request
from ..transcription._trajectory import Trajectory
from ._basins import Basins
from ._rounds import Round, Tally, are_hopeless, what_follows
from ._screening import Screening, screen, unranked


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
    fine, coarse = refiner.screening_options(first)
    places = np.arange(count)

    def review(now: Round, result: Screening, kept: Screening) -> tuple[Round, Screening, Any]:
        (candidate, new, tally, basins), xp = result, namespace(now, result)
        is_first = (now.number == 0) & (now.begin == 0)
        best = select(is_first | candidate.rank.beats(kept.best.rank), candidate, kept.best)
        ranks = select(places < now.begin, now.ranks, new)
        spent = now.evaluations + xp.sum(new.evaluations)
        _journal.announce(cost=best.rank.cost)
        tally = jax.tree.map(lambda new, old: new + (now.begin > 0) * old, tally, now.tally)
        now = now._replace(ranks=ranks, evaluations=spent, tally=tally, basins=basins)
        following, goes_on, hops = what_follows(now, best, refiner, request.stages.rounds * may_hop)

        def hopped() -> Round:
            _journal.announce("hopping")
            starts = refiner.neighbours(
                best, pool, request.key, following.number, following.misses > 0
            )
            options = refiner.hop_options(coarse, best, following.usual_work)
            return following._replace(starts=starts, options=options)

        following = either(hops, hopped, lambda: following) if may_hop else following
        # Restoration is dear, so it serves only until a start is feasible.
        is_lacking = best.rank.violation > tolerances().feasible
        options = following.options._replace(
            may_restore=is_lacking & coarse.may_restore,
            restores=best.ending.has_conflict & are_hopeless(now),
        )
        return following._replace(options=options), result._replace(best=best), goes_on

    attempt = partial(screen, refiner, fine=fine, explored=explored)
    last, (best, *_) = retry(attempt, review, _first_round(refiner, pool, coarse))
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
    is_gradual = not is_accelerator() and refiner.has_dynamics
    return Round(
        starts=pool,
        options=options,
        begin=zero,
        end=zero + (min(few, count) if is_gradual else count),
        ranks=unranked(count),
        earlier=take(unranked(count), 0),
        number=zero,
        misses=0.0 * zero,
        gains=zero,
        usual_work=0.0 * zero,
        evaluations=zero,
        tally=Tally(zero, zero, zero),
        basins=Basins.none(pool, refiner.transcription.typical) if refiner.has_dynamics else None,
    )
