"""One run of the interior-point method, on a Program that is scaled round its start.

The Program is min f(z) subject to h(z) = 0, g(z) <= 0 and bounds, in which each variable and row is
divided by its own size along the start. See Gill, Murray and Wright, Practical Optimization, 1981,
on scaling.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._history import History
from .._support._arrays import Scalar, as_key, by_precision, joined, largest
from ..compiling._parts import once_for_each
from ..compiling._stage import LOOP, ONCE, algebra, kernel
from ..methods._driver import run
from ..methods._members import Members
from ..methods._state import State
from ..methods.gradient._interior_point import WarmStart
from ..methods.gradient._newton_step import DIVERGED, scaled_values
from ..nlp._restoration import Phase, has_least_violation, is_restored
from ..transcription._program import Program
from ..transcription._scales import Scales
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import Scaling, Transcription
from ..transcription.staged._memory import work_in
from ._candidate import Candidate, Ending, Rank, ranked_violation, scaled_violation
from ._options import SolverOptions
from ._refiner import Refiner
from ._stopping import Spent, has_burst_multipliers
from ._thresholds import THRESHOLDS


def newton_run(
    refiner: Refiner, options: SolverOptions, start: Trajectory, duals: WarmStart | None = None
) -> Candidate:
    """It starts from the multipliers `duals` if they fit."""
    sizes = sizes_of(refiner.transcription, start, options.accuracy.floor)
    run_from = _run_in_one_kernel if _is_small(refiner.transcription) else _run
    return run_from(refiner, options, start, sizes, duals)


@once_for_each
def _is_small(transcription: Transcription) -> bool:
    """Asking the model takes half as long as a small problem's whole run."""
    return transcription.is_small


def _run(
    refiner: Refiner,
    options: SolverOptions,
    start: Trajectory,
    sizes: Scales,
    duals: WarmStart | None,
) -> Candidate:
    transcription, method = refiner.transcription, refiner.method
    transcribe = _transcribe_with_model if transcription.reads_model else _transcribe_by_shapes
    scaling, program, point, tolerance = transcribe(transcription, start, sizes, options)
    limit = Spent.of(options, refiner)
    stop = limit if method.stop is None else limit | method.stop
    barriers = {"barrier": options.barrier, "_most_barrier": options.most_barrier}
    method = dataclasses.replace(method, tolerance=tolerance, stop=stop, **barriers)
    fits = duals is not None and duals.bound_multipliers.shape[1] == program.size
    phase = Phase(options.restores, options.accuracy.moves_switches)
    state = method._resumed(program, point, duals if fits else None, phase)
    key = as_key(0)  # Newton steps draw nothing
    result = run(method, program, key, state, progress=False)
    if result.interrupted:
        raise KeyboardInterrupt
    candidate = _candidate_of(refiner, program, scaling, result.state, result.history, limit)
    return refiner.completed(program, candidate, options)


_run_in_one_kernel = kernel(LOOP)(_run)


@kernel(ONCE)
def sizes_of(transcription: Transcription, trajectory: Trajectory, floor: Scalar) -> Scales:
    return transcription.sizes(trajectory, floor)


def _transcribe(
    transcription: Transcription, start: Trajectory, sizes: Scales, options: SolverOptions
) -> tuple[Scaling, Program, Members, Scalar]:
    """The Program round the start, the start as its point, and the tolerance to solve it to."""
    scaling = transcription.scaling(start, sizes, options.accuracy)
    program = transcription.program(scaling, transcription.resolution(options.accuracy))
    # A large constraint must hold to a millionth of a unit too, not only of its scale.
    # Without the barrier, XLA takes seconds to fold the constant scales of a long grid.
    largest_row = jnp.max(jax.lax.optimization_barrier(joined(*program.scales[1:], 1.0)))
    tighter = jnp.clip(by_precision(100.0, jnp.inf) / largest_row, 1e-4, 1.0)
    tolerance = options.tolerance * jnp.where(options.accuracy.moves_switches, tighter, 1.0)
    return (
        scaling,
        program,
        Members.unevaluated(program, transcription.point(program, start)),
        tolerance,
    )


_transcribe_by_shapes = algebra(ONCE, to_host=False)(_transcribe)
_transcribe_with_model = kernel(ONCE, to_host=False)(_transcribe)


@algebra(ONCE)
def _candidate_of(
    refiner: Refiner, program: Any, scaling: Scaling, state: State, history: History, limit: Spent
) -> Candidate:
    best, iterate = state.best, state.carry
    violation = jnp.where(best.violation < jnp.inf, scaled_violation(best, program.scales), jnp.inf)
    is_restoring, values = iterate.elasticity > 0, scaled_values(program, best)
    # The multipliers are those of the last point, which is the best one unless the run failed.
    is_last = jnp.all(best.z == state.members.z)
    residual = jnp.where(is_last & ~is_restoring, iterate.kkt_residual, jnp.inf)
    has_restored = is_restoring & is_restored(values, iterate, 1 / iterate.overstatement)
    has_conflict = is_restoring & ~has_restored
    has_conflict &= has_least_violation(iterate) | limit.has_levelled(state)

    trajectory = refiner.transcription.trajectory(program, best.z)
    seen = refiner.examined(program, scaling, state, trajectory, residual)
    inflated = seen.inflation * jnp.maximum(violation, THRESHOLDS.least_miss)
    violation = jnp.where(seen.inflation > 1, inflated, violation)
    # A suspect result ranks just behind every other feasible one.
    ranked = jnp.maximum(ranked_violation(violation), 1e-30 * seen.is_suspect)
    # An unfinished run may have spread its miss thinly over the dynamics, so all its rows count.
    is_unfinished = (ranked_violation(violation) > 0) & ~has_conflict
    ranked = jnp.where(is_unfinished, jnp.maximum(ranked, best.violation), ranked)
    # Its defects then sum to the share of the goal that is out of reach, which is less than one.
    # So a least violation, however large, ranks below a half.
    ranked = jnp.where(has_conflict, ranked / (1 + 2 * ranked), ranked)

    is_stuck = ~is_restoring & is_unfinished & (violation < jnp.inf)
    is_stuck &= state.done | limit.is_jammed(state, history) | limit.is_used_up(state)
    # With no limits to ease, it is the dynamics themselves that cannot be followed to the end.
    is_hopeless = has_conflict if limit.has_limits else is_stuck & has_burst_multipliers(state)
    is_held = program._elasticities[: values.equalities.size] == 0
    has_gaps = largest(is_held * values.equalities) > iterate.overstatement
    worked = state.members if refiner.is_meshed else best
    return Candidate(
        trajectory=trajectory,
        scaling=scaling,
        z=best.z,
        memory=best.memory,
        iterate=iterate._replace(kkt_residual=residual),
        history=history,
        rank=Rank(ranked, best.cost, state.evaluations, work_in(worked.memory)),
        violation=violation,
        has_stalled=state.done,
        has_diverged=largest(best.z) > DIVERGED,
        has_knot_at_limit=seen.has_knot_at_limit,
        most_steps=seen.most_steps,
        ending=Ending(
            state.steps,
            is_stuck & limit.has_limits,
            has_gaps,
            has_restored,
            has_conflict,
            is_hopeless,
        ),
        spent_knots=seen.spent_knots,
    )
