"""Improve a nonlinear problem's schedule on a fixed grid, where its MILPs are only approximate.

Every sequence that differs from the best one within a window is evaluated on the model itself. The
windows are as wide as a fixed amount of work allows. So on a small problem one covers the horizon,
and the result is that of trying every sequence.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._support._arrays import concatenate, finite_or
from ...._support._tolerances import tolerances
from ....compiling._loops import each
from ....compiling._stage import WIDE, is_precompiling, kernel
from ....compiling._stopping import check_stop
from ....model._interval import intervals_of
from ....model.features.limits._modes import Modes
from ....refine._candidate import ranked_violation, scaled_violation
from ....refine._descent import descend
from ....transcription._trajectory import Trajectory
from .._expansion import Centre
from .._iteration import Trial
from .._thresholds import THRESHOLDS
from ._sequences import Sequences, neighbourhoods, sequences_within

# Each sequence's violation, which is zero if it is nearly feasible, and its cost.
Scores = tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]

# So many sequences are integrated in one call.
_BATCH = 512
# They take so many times the steps of the population, which has only to find good starts.
_FINER = 2


def enumerated(
    best: Trial, modes: Modes, program: Any, refiner: Any, tried: Callable[[Centre], Trial]
) -> tuple[Trial, int]:
    """The best schedule after that, and the evaluations that ranking the sequences took."""
    model, spent = refiner.model, 0
    if model.free_count or len(modes.columns) < model.control_count:
        # Each sequence needs its own continuous variables, which only Newton steps can find.
        most = THRESHOLDS.descended_intervals // program.control.intervals
        scored = lambda *each: _descended(refiner, modes, *each)  # noqa: E731
    else:
        program = program.with_steps(_FINER * program.flow.stepper.steps).for_population(False)
        most = int(THRESHOLDS.integrated_steps // program.work)
        scored = lambda *each: _integrated(program, modes, *each)  # noqa: E731
    if is_precompiling():
        scored(best.centre.trajectory, np.zeros((1, program.control.intervals), int))
        return best, spent
    grid, _, free, _ = best.centre.trajectory
    times = np.asarray(model.elapsed(grid, free), float)
    for window in neighbourhoods(modes, times, best.centre.sequence, most):
        near, own = best.centre.trajectory, best.centre.sequence
        sequences = sequences_within(modes, times, own, window, most)
        if sequences is None or not len(sequences := sequences[np.any(sequences != own, axis=1)]):
            continue
        (violations, costs), evaluations = scored(near, sequences)
        spent += evaluations
        for place in np.lexsort((costs, violations))[: THRESHOLDS.finalists]:
            hope = best._replace(violation=violations[place], cost=costs[place])
            if not hope.beats(best, -tolerances().grid_gain):
                break
            trial = tried(Centre.of(near, modes, sequences[place]))
            best = trial if trial.beats(best) else best
    return best, spent


def _descended(
    refiner: Any, modes: Modes, near: Trajectory, sequences: Sequences
) -> tuple[Scores, int]:
    options = refiner.options(near, True, np.False_)._replace(may_restore=np.False_)

    def rank_of(sequence: np.ndarray) -> Any:
        check_stop()
        return descend(refiner, options, Centre.of(near, modes, sequence).trajectory).rank

    ranks = each(rank_of, sequences, 0, len(sequences))
    return (ranks.violation, ranks.cost), ranks.evaluations.sum()


def _integrated(
    program: Any, modes: Modes, near: Trajectory, sequences: Sequences
) -> tuple[Scores, int]:
    count, table = len(sequences), modes.values(program.model.control_count)
    batches = np.resize(sequences, (-(-count // _BATCH), _BATCH, sequences.shape[1]))

    def of_batch(batch: Sequences) -> Scores:
        check_stop()
        return _scores(program, near, table[batch])

    violations, costs = concatenate(*map(of_batch, batches))
    return (violations[:count], costs[:count]), count


@kernel(WIDE)
def _scores(
    program: Any, near: Trajectory, values: Float[Array, "batch intervals controls"]
) -> Any:
    memory = near.states[0, : program.initial_memory().size]

    def score(values: Array) -> tuple[Array, Array]:
        intervals = intervals_of(program.model, near.grid, near.free, values[:, None])
        found = program.evaluate_on(intervals, near.free, memory)[0]
        cost, violation = found.objectives[0], scaled_violation(found, program.scales)
        return finite_or(ranked_violation(violation) + 0 * cost, jnp.inf), cost

    return jax.vmap(score)(values)
