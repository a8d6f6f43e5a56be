"""After each batch of starts, decide whether more starts follow, or a round of hops, or nothing.

A round is worth its cost while it finds cheaper optima. The share of the starts that reach the best
one estimates the size of its basin, and so how likely it is that a better one has been missed. See
Boender and Rinnooy Kan, "Bayesian stopping rules for multistart global optimization methods", 1987.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._support._arrays import by_precision, namespace, select, take
from .._support._tolerances import tolerances
from ..model._feature import Use
from ..model._regime import STATED
from ..refine._candidate import Candidate, Rank
from ..refine._options import SolverOptions
from ..refine._refiner import Refiner
from ..refine._thresholds import THRESHOLDS
from ..transcription._trajectory import Trajectory
from ..verification._certificate import cost_size
from ._basins import Basins


class Tally(NamedTuple):
    """How many starts of a round have come near an optimum, have shown that there is none, and have
    entered a basin that was known before them.
    """

    converged: Int[Array, ""]
    hopeless: Int[Array, ""]
    known: Int[Array, ""]


class Round(NamedTuple):
    """The starts from `begin` to `end` come next. `ranks` holds those before them."""

    starts: Trajectory
    options: SolverOptions
    begin: Int[Array, ""]
    end: Int[Array, ""]
    ranks: Rank
    earlier: Rank  # the best before this round
    number: Int[Array, ""]
    misses: Float[Array, ""]  # the rounds in vain since the last gain, each with a weight
    gains: Int[Array, ""]  # the rounds of hops that have paid
    usual_work: Float[Array, ""]
    evaluations: Int[Array, ""]
    tally: Tally
    basins: Basins | None


def are_hopeless(now: Round) -> Any:
    """Whether no start of a round is feasible, and most have shown that none near them is."""
    least = namespace(now).min(now.ranks.violation)
    return (least > tolerances().feasible) & (now.tally.hopeless > now.end / 2)


class _Evidence(NamedTuple):
    """What the starts of a round have shown so far."""

    is_costly: Any
    # The starts are dearer still, so they go a few at a time, and one that fails has no say.
    is_dear: Any
    is_closer: Any  # to feasibility than the best of the rounds before
    has_gained: Any
    share: Any  # of the starts that have reached the best cost
    votes: Any  # how many those are


def what_follows(
    now: Round, best: Candidate, refiner: Refiner, most_rounds: int
) -> tuple[Round, Any, Any]:
    """What follows a batch of starts, whether anything does, and whether it is hops."""
    xp, ranks, count = namespace(now, best), now.ranks, len(now.ranks.cost)
    seen, is_first, is_hopeless = _evidence(now, best, refiner), now.number == 0, are_hopeless(now)
    # Stated path constraints make routes, and most starts may take the same wrong one.
    has_routes = refiner.is_meshed and STATED in refiner.model.path_kinds
    has_majority = (seen.votes > 1) & (seen.votes > xp.sum(ranks.violation == 0) / 2)
    is_unopposed = seen.is_dear & is_first & has_majority & (not has_routes)
    is_enough = seen.is_costly & (seen.share == 1) | is_unopposed
    is_enough |= seen.is_dear & is_hopeless & (now.end >= 2 * THRESHOLDS.first_starts)
    is_unfinished = (now.end < count) & ~is_enough

    misses, least = _misses(now, seen), xp.min(ranks.violation)
    hops = ~is_unfinished & ~is_unopposed & ~_has_settled(now, best, refiner, seen)
    hops &= (misses < THRESHOLDS.idle_rounds) & (now.number < most_rounds) & (least < np.inf)

    whole = xp.asarray(now.end * 0 + count)
    is_gradual = seen.is_dear & (is_hopeless | (not has_routes))
    end = xp.where(is_gradual, xp.minimum(now.end + THRESHOLDS.first_starts // 2, whole), whole)
    is_best = ranks.violation == least
    usual = xp.sort(xp.where(is_best, ranks.work, np.inf))[xp.sum(is_best) // 2]
    next_round = now._replace(
        begin=now.begin * 0,
        end=whole,
        earlier=best.rank,
        number=now.number + 1,
        misses=misses,
        gains=now.gains + (seen.has_gained & ~is_first),
        usual_work=xp.maximum(now.usual_work, usual),
    )
    following = select(is_unfinished, now._replace(begin=now.end, end=end), next_round)
    return following, is_unfinished | hops, hops


def _evidence(now: Round, best: Candidate, refiner: Refiner) -> _Evidence:
    xp, ranks, earlier = namespace(now, best), now.ranks, now.earlier
    operations = xp.sum(ranks.work) * len(ranks.work) / now.end * refiner.transcription.price
    is_dear = operations > THRESHOLDS.dear[refiner.is_meshed] * THRESHOLDS.costly
    size = cost_size(best.rank.cost, best.scaling.sizes.finish.objectives[0])
    # Dear starts are not spent on differences that a finer grid would outweigh.
    is_coarse = is_dear & refiner.model.allows(Use.EARLY_AGREEMENT)
    margin = by_precision(1e-5, 1e-3) * size * xp.where(is_coarse, 10, 1)
    least, lowest, *_ = take(ranks, ranks.best())
    # A suspect result has a tiny violation in its rank, but is still feasible.
    is_cheaper = (least <= earlier.violation) & (least < 1e-20) & (lowest < earlier.cost - margin)
    is_closer = least < earlier.violation / 2
    has_gained = (now.number == 0) | is_cheaper | is_closer
    target = xp.where(has_gained, lowest, earlier.cost)
    votes = xp.sum((ranks.violation == 0) & (ranks.cost < target + 10 * margin))
    is_costly = operations > THRESHOLDS.costly
    return _Evidence(is_costly, is_dear, is_closer, has_gained, votes / now.end, votes)


def _has_settled(now: Round, best: Candidate, refiner: Refiner, seen: _Evidence) -> Any:
    """Whether more rounds are pointless, however few have been in vain."""
    is_trusted, is_first = refiner.model.allows(Use.EARLY_AGREEMENT), now.number == 0
    is_wide = (seen.share >= THRESHOLDS.wide_basin) | seen.is_dear & (seen.votes > 1) & is_trusted
    # Where agreement proves little, hopping goes on while it is cheap. A new best has neighbours
    # of its own.
    is_agreed = is_wide & (seen.is_costly | is_trusted) & (is_first | ~seen.has_gained)
    is_settled = refiner.has_settled(is_agreed, seen.has_gained, len(now.ranks.cost))
    # Where the starts are hopeless, one more round looks for a way out. The same goes where they
    # find no optimum at all, as beside a pole, however far the cost falls.
    is_settled |= are_hopeless(now) & (seen.is_dear | ~seen.has_gained)
    floor = -THRESHOLDS.plunge * refiner.transcription.typical.finish.objectives[0]
    is_adrift = (now.tally.converged == 0) | (best.rank.cost < floor)
    is_adrift &= ~(best.iterate.kkt_residual < THRESHOLDS.rough_residual)
    is_settled |= is_adrift & ~is_first & ~seen.is_closer & refiner.has_dynamics
    return is_settled | best.has_diverged


def _misses(now: Round, seen: _Evidence) -> Any:
    """How many rounds count as in vain.

    Where few starts find their way back, the landscape is rugged, and a miss says little. The more
    rounds have paid, the less it says.
    """
    xp = namespace(now, seen)
    weight = xp.where(seen.share < THRESHOLDS.wide_basin, 0.5, 1.0)
    weight = xp.where(seen.is_costly, 2.0, weight / xp.clip(now.gains, 1, THRESHOLDS.most_patience))
    # The share of starts in new basins estimates the chance that another start would find one.
    weight = xp.where(now.tally.known >= THRESHOLDS.exhausted * now.end, 2.0, weight)
    is_dominant = seen.share >= THRESHOLDS.dominant_basin
    return xp.where(seen.has_gained, 0.0, now.misses + weight) + is_dominant
