"""Descend from one start to a local optimum, or else to a point of least violation.

Optimising and restoring take turns, as in Waechter and Biegler, "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming", 2006.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Int

from .._support._arrays import known, namespace, select
from ..compiling._loops import retry
from ..compiling._stage import is_traced
from ..methods._driver import check_no_clock
from ..transcription._trajectory import Trajectory
from ._candidate import Candidate, Remainder, remainder_of
from ._options import SolverOptions
from ._refiner import Refiner
from ._thresholds import THRESHOLDS


class _Turn(NamedTuple):
    start: Trajectory
    earlier: Remainder | None
    restores: Bool[Array, ""]
    number: Int[Array, ""]
    steps: Int[Array, ""]  # those of the turns before it


def descend(
    refiner: Refiner,
    options: SolverOptions,
    start: Trajectory,
    earlier: Remainder | None = None,
    is_stacked: bool = False,
) -> Candidate:
    """Optimise. Where that gets stuck short of feasibility, restore it, and then optimise again.

    Collocation may go on from what an `earlier` run has left. Only then may its mesh get longer,
    and not if the result `is_stacked` with others.
    """
    if refiner.method.stop is not None:
        check_no_clock(refiner.method)
    may_grow = earlier is not None and not (is_stacked or is_traced(start, earlier))
    most = refiner.method.max_steps

    def attempt(now: _Turn) -> Candidate:
        xp = namespace(options, now)
        own = options._replace(
            restores=now.restores,
            max_steps=xp.minimum(options.max_steps, most - now.steps),
            barrier=xp.maximum(options.barrier, now.restores * THRESHOLDS.restoring_barrier),
        )
        return refiner.solved(own, now.start, now.earlier, may_grow)

    def review(now: _Turn, new: Candidate, kept: Candidate) -> tuple[_Turn, Candidate, Any]:
        ending, is_first = new.ending, now.number == 0
        restores, steps = ending.is_stuck & options.may_restore, now.steps + ending.steps
        # A run may meet a goal that is far out of reach by giving up the dynamics. Its start is
        # then the better place to restore from.
        begun = (now.start, now.earlier and Remainder(now.earlier.dense))
        start, earlier = select(ending.has_gaps, begun, (new.trajectory, remainder_of(new, False)))
        following = _Turn(start, earlier, restores, now.number + 1, steps)
        is_kept = is_first | ending.has_conflict | ~kept.rank.beats(new.rank)
        best = select(is_kept | kept.ending.has_restored & ~ending.is_stuck, new, kept)
        spent = new.rank.after(kept.rank, is_first)
        rank = best.rank._replace(evaluations=spent.evaluations, work=spent.work)
        again = (restores | ending.has_restored) & (following.number < THRESHOLDS.most_turns)
        return following, best._replace(rank=rank), again & (steps < most)

    earlier = earlier or refiner.first_remainder(start)
    return retry(attempt, review, _Turn(start, earlier, options.restores, known(0), known(0)))[1]
