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


class Tally(NamedTuple):
    """How many starts of a round have come near an optimum, and have shown that there is none."""

    converged: Int[Array, ""]
    hopeless: Int[Array, ""]


class Round(NamedTuple):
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
    tally: Tally


def are_hopeless(now: Round) -> Any:
    """Whether no start of a round is feasible, and most have shown that none near them is."""
    least = namespace(now).min(now.ranks.violation)
    return (least > tolerances().feasible) & (now.tally.hopeless > now.end / 2)


def what_follows(
    now: Round, best: Candidate, refiner: Refiner, most_rounds: int
) -> tuple[Round, Any, Any]:
    """What follows a batch of starts, whether anything does, and whether it is hops."""
    xp, ranks, model, count = namespace(now, best), now.ranks, refiner.model, len(now.ranks.cost)
    margin = by_precision(1e-5, 1e-3) * cost_size(
        best.rank.cost, best.scaling.sizes.finish.objectives[0]
    )
    price, trusts_agreement = refiner.transcription.price, model.allows(Use.EARLY_AGREEMENT)
    operations = xp.sum(ranks.work) * count / now.end * price
    # Where starts are dearer still, they go a few at a time, and one that fails has no say. Nor
    # are they spent on differences that a finer grid would outweigh.
    costly, is_dear = (
        operations > THRESHOLDS.costly,
        operations > THRESHOLDS.dear[refiner.is_meshed] * THRESHOLDS.costly,
    )
    margin *= xp.where(is_dear & trusts_agreement, 10, 1)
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
    is_confirmed = is_dear & (votes > 1) & trusts_agreement
    # Stated path constraints make routes, and most starts may take the same wrong one.
    has_routes = refiner.is_meshed and STATED in model.path_kinds
    is_unopposed = is_dear & is_first & (votes > 1) & (votes > feasible / 2) & (not has_routes)
    is_agreed = costly & (agreeing == 1) | is_unopposed
    is_hopeless = are_hopeless(now)
    is_agreed |= is_dear & is_hopeless & (now.end >= 2 * THRESHOLDS.first_starts)
    is_unfinished = (now.end < count) & ~is_agreed
    # Where agreement proves little, hopping goes on while it is cheap. A new best has neighbours
    # of its own.
    is_wide = (agreeing >= THRESHOLDS.wide_basin) | is_confirmed
    settled = is_wide & (costly | trusts_agreement) & (is_first | ~gained)
    settled = refiner.has_settled(settled, gained, count)
    # Where few starts find their way back, the landscape is rugged, and a miss says little. The
    # more rounds have paid, the less it says.
    doubt = xp.clip(now.gains, 1, THRESHOLDS.most_doubt)
    miss = xp.where(costly, 2.0, xp.where(agreeing < THRESHOLDS.wide_basin, 0.5, 1.0) / doubt)
    misses = xp.where(gained, 0.0, now.misses + miss) + (agreeing >= THRESHOLDS.dominant_basin)
    # Where the starts are hopeless, one more round looks for a way out. The same goes where they
    # find no optimum at all, as beside a pole, however far the cost falls.
    settled |= is_hopeless & (is_dear | ~gained)
    has_plunged = (
        best.rank.cost < -THRESHOLDS.plunge * refiner.transcription.typical.finish.objectives[0]
    )
    is_adrift = (now.tally.converged == 0) | has_plunged
    is_adrift &= ~(best.iterate.kkt_residual < THRESHOLDS.rough_residual)
    settled |= is_adrift & ~is_first & ~is_closer & refiner.screens_gradually
    settled |= best.has_diverged
    hops = (
        ~is_unfinished
        & ~(settled | is_unopposed)
        & (misses < THRESHOLDS.idle_rounds)
        & (now.number < most_rounds)
        & (least < np.inf)
    )
    is_best = ranks.violation == least
    usual = xp.sort(xp.where(is_best, ranks.work, np.inf))[xp.sum(is_best) // 2]
    whole = xp.asarray(now.end * 0 + count)
    is_gradual = is_dear & (is_hopeless | (not has_routes))
    end = xp.where(is_gradual, xp.minimum(now.end + THRESHOLDS.first_starts // 2, whole), whole)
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
