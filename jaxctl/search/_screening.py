"""Screen a batch of starts: all on a coarse mesh at a loose tolerance, and few any further.

Of those that enter one basin, only the cheapest goes on to the accuracy at which results are
ranked, and the others take its cost. A basin that cannot be the best keeps its coarse cost.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import known, namespace, select, take
from ..compiling._loops import each, over_rows, retry
from ..methods._driver import Run
from ..refine import _journal
from ..refine._candidate import Candidate, Rank, Remainder
from ..refine._descent import descend
from ..refine._options import SolverOptions
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..refine.result._finding import provisional
from ..transcription._trajectory import Trajectory
from ._basins import Basins, Sketch
from ._rounds import Round, Tally


class Screening(NamedTuple):
    """A batch's best new result, if it has one. `ranks` has a place for each start of the round."""

    best: Candidate
    ranks: Rank
    tally: Tally
    basins: Basins | None


# With the population's run and the evaluations so far, which a solve that is stopped reports.
_Shared = tuple[Refiner, SolverOptions, Run | None, Any]


class _Start(NamedTuple):
    trajectory: Trajectory
    earlier: Remainder | None
    floor: Float[Array, ""]


class _Turn(NamedTuple):
    """The starts that are `chosen` come next. Those that are `open` have only a coarse cost."""

    is_first: Bool[Array, ""]
    starts: _Start
    options: SolverOptions
    chosen: Bool[Array, " starts"]
    open: Bool[Array, " starts"]
    coarse: Sketch | None
    ranks: Rank
    tally: Tally
    basins: Basins | None


class _Outcome(NamedTuple):
    """The best result of a turn, and in the starts' own places what is kept of all."""

    best: Candidate
    ranks: Rank
    tally: Tally
    ends: _Start
    sketch: Sketch | None


def screen(refiner: Refiner, batch: Round, fine: SolverOptions, explored: Run | None) -> Screening:
    """Descend from the batch's starts with its options. `fine` are those for refining."""

    def attempt(now: _Turn) -> _Outcome:
        spent = batch.evaluations + now.ranks.evaluations.sum()
        outcome = _descents((refiner, now.options, explored, spent), now)
        _offer(refiner, outcome.best, explored, spent + outcome.ranks.evaluations.sum())
        return outcome

    def review(now: _Turn, new: _Outcome, kept: _Outcome) -> tuple[_Turn, _Outcome, Any]:
        following = now._replace(
            is_first=known(False),
            chosen=known(np.zeros(len(now.chosen), bool)),
            ranks=select(now.chosen, new.ranks.after(now.ranks, now.is_first), now.ranks),
            tally=select(now.is_first, new.tally, now.tally),
        )
        if now.basins is not None:
            starts = select(now.is_first, new.ends, now.starts)
            following = _merged(now, new, following._replace(starts=starts, options=fine))
        is_better = now.is_first | new.best.rank.beats(kept.best.rank)
        return following, select(is_better, new, kept), following.chosen.any()

    last, kept = retry(attempt, review, _first_turn(refiner, batch))
    return Screening(kept.best, last.ranks, last.tally, last.basins)


def _first_turn(refiner: Refiner, batch: Round) -> _Turn:
    count, floor = len(batch.ranks.cost), batch.options.accuracy.floor
    places, typical = np.arange(count), refiner.transcription.typical
    # Among many states, a rollout often leaves one at rest that has far to go. So with collocation
    # every other start takes the typical scales in place of its own.
    floors = namespace(floor).where(refiner.is_meshed & (places % 2 == 0), 1.0, floor)
    earlier = None
    if refiner.is_meshed:
        earlier = each(refiner.first_remainder, batch.starts, batch.begin, batch.end)
    return _Turn(
        is_first=known(True),
        starts=_Start(batch.starts, earlier, floors),
        options=batch.options,
        chosen=(batch.begin <= places) & (batch.end > places),
        open=known(np.zeros(count, bool)),
        coarse=batch.basins and Sketch.blank(batch.starts, typical, count),
        ranks=unranked(count),
        tally=Tally(*[known(0)] * 3),
        basins=batch.basins,
    )


def _descents(shared: _Shared, now: _Turn) -> _Outcome:
    xp, count, used = namespace(now), len(now.chosen), now.chosen.sum()
    order = xp.argsort(~now.chosen, stable=True)
    found = over_rows(_descended, shared, take(now.starts, order), 0, used)
    is_new = np.arange(count) < used
    has_converged = is_new & (found.iterate.kkt_residual < THRESHOLDS.rough_residual)
    tally = Tally(has_converged.sum(), (is_new & found.ending.is_hopeless).sum(), known(0))
    # A coarse cost cannot be set against a fine one, so it makes no result.
    is_coarse = (now.basins is not None) & now.is_first & (found.rank.violation == 0)
    final = select(is_new & ~is_coarse, found.rank, unranked(count))
    best = take(found._replace(rank=final), namespace(final).minimum(final.best(), used - 1))
    ends = _Start(found.trajectory, found.dense and Remainder(found.dense), now.starts.floor[order])
    sketch = now.basins and Sketch.of(found, shared[0].transcription.typical)
    ranks = select(is_new, found.rank, unranked(count))
    ranks, ends, sketch = take((ranks, ends, sketch), xp.argsort(order))
    return _Outcome(best, ranks, tally, ends, sketch)


def _merged(now: _Turn, new: _Outcome, following: _Turn) -> _Turn:
    """Record the basins that were refined, merge the starts in them, and choose the next."""
    assert now.basins is not None and new.sketch is not None
    xp, is_feasible = namespace(now, new), new.ranks.violation == 0
    coarse: Any = select(now.is_first, new.sketch, now.coarse)
    refined = xp.where(is_feasible & ~now.is_first, new.ranks.cost, np.inf)
    basins = now.basins.with_more(coarse._replace(has_converged=new.sketch.has_converged), refined)
    is_open, cost = (
        xp.where(now.is_first, is_feasible, now.open & ~now.chosen),
        basins.cost_of(coarse),
    )
    is_merged, ranks = is_open & (cost < np.inf), following.ranks
    is_open &= ~is_merged
    chosen, tally = basins.leaders(coarse, is_open), following.tally
    # Once none may win, the others are recorded too, so that a later round knows them.
    is_dismissed = coarse.cheapest_of_basins(is_open & ~chosen.any())
    return following._replace(
        chosen=chosen,
        open=is_open,
        tally=tally._replace(known=tally.known + now.is_first * is_merged.sum()),
        coarse=coarse,
        ranks=ranks._replace(cost=xp.where(is_merged, cost, ranks.cost)),
        basins=basins.with_more(coarse, xp.where(is_dismissed, coarse.cost, np.inf)),
    )


def _descended(shared: _Shared, start: _Start) -> Candidate:
    refiner, options, explored, spent = shared
    options = options._replace(accuracy=options.accuracy._replace(floor=start.floor))
    found = descend(refiner, options, start.trajectory, start.earlier, is_stacked=True)
    _offer(refiner, found, explored, spent + found.rank.evaluations)
    return found


def _offer(refiner: Refiner, found: Candidate, explored: Run | None, evaluations: Any) -> None:
    conclude = partial(provisional, refiner, found.trajectory, explored, evaluations)
    _journal.offer(found.rank.violation, found.rank.cost, conclude)


def unranked(count: int) -> Rank:
    worst, nothing = known(np.full(count, np.inf)), known(np.zeros(count))
    return Rank(worst, worst, nothing.astype(int), nothing)
