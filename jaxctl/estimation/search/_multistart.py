"""Search in rounds, at a low accuracy, until further starts seem to bring nothing.

In each round one population explores the loss itself, and another the loss with the nodes pulled to
the measurements. The best of each island then descend. Most begin with their nodes pulled, and the
pull is released in stages.

By Good and Turing's estimate, the chance that one more start would end somewhere new is the share
of starts that ended at a minimum which no other reached.

Good, "The population frequencies of species and the estimation of population parameters", 1953.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._support._arrays import as_key, concatenate, known, on_host, take
from ...compiling._loops import repeat
from ...methods._driver import run
from ...methods._stopping import StepLimit
from ...methods.evolution._differential import DifferentialEvolution
from ...refine import _journal
from ...results.fits._parameters import Values
from ..statement._run import Run
from ._gauss_newton import GaussNewton, Lanes
from ._objective import Objective
from ._population import FitProgram
from ._releasing import released, with_path_kept
from ._thresholds import THRESHOLDS

Offer = Callable[[Objective, Values, float], None]


class Search(NamedTuple):
    """Where every start has ended, and for how many rounds the best has stood."""

    objective: Objective
    ends: Any = None
    rounds: int = 0
    misses: int = 0


def multistart(
    objective: Objective, guess: Values | None, key: Any, progress: bool | None, offer: Offer
) -> Search:
    """`guess` is NaN for each parameter that it leaves open. `offer` is told of each best point."""
    draw = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def advance(search: Search) -> Search:
        objective, plain = _explored(search.objective, draw, progress, offer)
        pulled = _explored(objective.pulled(THRESHOLDS.first_pull), draw, progress)[1]
        if guess is not None and not search.rounds:
            guessed = np.where(np.isnan(guess), plain[0], guess)
            plain = np.vstack([guessed, guessed, plain])
        _journal.announce("screening")
        method = GaussNewton(objective, THRESHOLDS.screening_gap, THRESHOLDS.screening_steps)
        stages = released(method, np.vstack([plain[1::2], pulled]))
        ends = method.descend(np.vstack([plain[::2], stages[-1].coordinates]))
        ends = ends if search.ends is None else concatenate(search.ends, ends)
        ends = _with_each_run_searched(method, with_path_kept(method, stages[0], ends), draw)
        best = ends.loss.argmin()
        offer(objective, ends.coordinates[best], ends.loss[best])
        is_miss = search.ends is not None and _are_level(
            objective, ends.loss[best], search.ends.loss.min()
        )
        return Search(objective, ends, search.rounds + 1, (search.misses + 1) * is_miss)

    return repeat(_goes_on, advance, Search(objective))


def _goes_on(search: Search) -> bool:
    if search.ends is None:
        return True
    losses = np.sort(search.ends.loss)
    is_repeated = _are_level(search.objective, losses[:-1], losses[1:])
    is_alone = ~(np.append(is_repeated, False) | np.append(False, is_repeated))
    hits = np.sum(_are_level(search.objective, losses[0], losses))
    is_covered = np.mean(is_alone) <= THRESHOLDS.unseen_share
    if hits < THRESHOLDS.confirming_hits:
        patience = THRESHOLDS.most_patience
    else:
        patience = int(hits < losses.size / 2) + int(not is_covered)
    return search.misses < patience and search.rounds < THRESHOLDS.most_rounds


def _are_level(objective: Objective, lower: Any, higher: Any) -> Bool[np.ndarray, "..."]:
    """Whether two losses are those of one minimum, as far as this accuracy can tell."""
    allowed = (1 + THRESHOLDS.level_losses) * np.sqrt(
        lower
    ) + THRESHOLDS.level_error * objective.resolution
    return np.isfinite(higher) & (np.sqrt(higher) <= allowed)


def _explored(
    objective: Objective,
    draw: np.random.Generator,
    progress: bool | None,
    offer: Offer | None = None,
) -> tuple[Objective, Values]:
    """The objective with the states' sizes in a population's best members, and those members."""
    _journal.announce("exploring")
    program, work = FitProgram.of(objective), sum(map(_work_of, objective.problem.runs))
    is_long, most = work > THRESHOLDS.much_work, THRESHOLDS.generations
    steps = np.clip(most * THRESHOLDS.much_work // work, THRESHOLDS.fewest_generations, most)
    method = DifferentialEvolution(
        THRESHOLDS.population // (1 + is_long), most, stop=StepLimit(known(steps))
    )
    explored = on_host(run(method, program, as_key(int(draw.integers(2**31))), progress=progress))
    members, parameters = explored.state.members, objective.problem.parameters
    chosen = _leaders(members.cost, method.islands, THRESHOLDS.starts_per_island // (1 + is_long))
    values = np.clip(program.values(members.z[chosen]), parameters.lower, parameters.upper)
    starts = parameters.coordinates(values)
    if offer is not None:
        offer(objective, starts[0], float(members.cost[chosen[0]]))
    if explored.interrupted:
        raise KeyboardInterrupt
    return objective.with_sizes_at(values), starts


def _work_of(run: Run) -> int:
    """Roughly the cost of integrating a run, in the steps of a small model."""
    return int(run.ends.size * (1 + (run.model.state_count / THRESHOLDS.few_states) ** 3))


def _leaders(costs: Float[Any, " members"], islands: int, count: int) -> Int[np.ndarray, " chosen"]:
    """The best few of each island, the best first."""
    places = np.arange(costs.size).reshape(islands, -1)
    chosen = np.take_along_axis(places, np.argsort(costs[places], 1), 1)[:, :count].ravel()
    return chosen[np.argsort(costs[chosen])]


def _with_each_run_searched(method: GaussNewton, ends: Lanes, draw: np.random.Generator) -> Lanes:
    """Hold the best point's shared parameters, and let each run seek its own from fresh starts.

    Otherwise one start would have to reach the best minimum in every run at once.
    """
    parameters = method.objective.problem.parameters
    if parameters.runs == 1 or not parameters.own:
        return ends
    best, separate = take(ends, [ends.loss.argmin()]), method._replace(is_separate=True)
    shares = draw.uniform(size=(THRESHOLDS.starts_per_run, len(parameters.names)))
    starts = parameters.coordinates(FitProgram.of(method.objective).at_quantiles(shares))
    starts[:, : parameters.shared] = best.coordinates[:, : parameters.shared]
    half = len(starts) // 2
    starts[half:] = released(separate, starts[half:])[-1].coordinates
    found = separate.descend(starts)
    found = concatenate(best, found)
    lanes = found.model.losses.argmin(axis=0)[parameters.owners]
    return concatenate(ends, method.descend(np.take_along_axis(found.coordinates, lanes[None], 0)))
