"""Newton steps from one design until they end, and the check of where that is."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._support._arrays import (
    Scalar,
    as_key,
    by_precision,
    joined,
    known,
    largest,
    namespace,
    select,
)
from ..compiling._loops import either, retry
from ..compiling._stage import LOOP, ONCE, algebra, is_traced, kernel
from ..methods._driver import check_no_clock, run
from ..methods._members import Members
from ..methods.gradient._interior_point import WarmStart
from ..nlp._restoration import Phase
from ..transcription._scales import Scales
from ..transcription._trajectory import Trajectory
from ..transcription._transcription import Transcription
from ..transcription.collocation._transcription import output_of
from ..transcription.staged._transcription import DynamicTranscription
from ..transcription.static._branches import BranchTranscription, are_apart, has_branches
from ..verification._certificate import Certificate
from ..verification._points import certify_point
from ..verification._trajectories import certify_trajectory
from ._candidate import (
    Candidate,
    Rank,
    Remainder,
    candidate_of,
    ranked_violation,
    remainder_of,
    scaled_violation,
)
from ._options import FAR, NEAR, SolverOptions, Spent, least_floor, resolution_of, warm_barrier
from ._refiner import Refiner

# Optimising and restoring take at most so many turns.
_MOST_TURNS = 5
# Restoration moves far, even from a warm start. So its barrier is at least this, and its mesh need
# only be accurate to this share of the violation.
_RESTORING_BARRIER, _RESTORING_ERROR = 1e-3, 1e-2
# The steps that a run from earlier multipliers may take.
_WARM_STEPS = 30
# A mesh is refined so many times, if its error is so many times the aim.
_MOST_MESHES, _MESH_SLACK = 5, 10
# A mesh with this many times the elements has grown, and one with this error resolves nothing.
_GROWN, _UNRESOLVED = 1.2, 0.1


class _Turn(NamedTuple):
    trajectory: Trajectory
    earlier: Remainder | None
    restores: Bool[Array, ""]
    number: Int[Array, ""]
    steps: Int[Array, ""]  # of those before it


def descend(
    refiner: Refiner, options: SolverOptions, trajectory: Trajectory, earlier: Any = None
) -> Candidate:
    """Optimise. Where that gets stuck short of feasibility, restore it, and then optimise again.

    Collocation may go on from what an `earlier` run has left. Only then may its mesh get longer,
    since starts are stacked.
    """
    if refiner.method.stop is not None:
        check_no_clock(refiner.method)
    may_grow, most = (
        earlier is not None and not is_traced(trajectory, earlier),
        refiner.method.max_steps,
    )
    if refiner.is_meshed and earlier is None:
        earlier = Remainder(refiner.transcription.first_output(trajectory))

    def attempt(now: _Turn) -> Candidate:
        xp = namespace(options, now)
        own = options._replace(
            restores=now.restores,
            max_steps=xp.minimum(options.max_steps, most - now.steps),
            barrier=xp.maximum(options.barrier, now.restores * _RESTORING_BARRIER),
        )
        if now.earlier is None:
            return _descend_on_pieces(refiner, own, now.trajectory)
        return _descend_on_meshes(refiner, own, now.trajectory, now.earlier, may_grow)

    def review(now: _Turn, new: Candidate, kept: Candidate) -> tuple[_Turn, Candidate, Any]:
        ending, is_first = new.ending, now.number == 0
        restores, steps = ending.is_stuck & options.may_restore, now.steps + ending.steps
        # A run may meet a goal that is far out of reach by giving up the dynamics. Its start is
        # then the better place to restore from.
        start = (now.trajectory, now.earlier and Remainder(now.earlier.dense))
        start = select(ending.has_gaps, start, (new.trajectory, remainder_of(new, False)))
        following = _Turn(start[0], start[1], restores, now.number + 1, steps)
        is_kept = is_first | ending.has_conflict | ~kept.rank.beats(new.rank)
        best = select(is_kept | kept.ending.has_restored & ~ending.is_stuck, new, kept)
        rank = best.rank._replace(**_spent_in_all(new.rank, kept.rank, is_first))
        again = (restores | ending.has_restored) & (following.number < _MOST_TURNS)
        return following, best._replace(rank=rank), again & (steps < most)

    return retry(attempt, review, _Turn(trajectory, earlier, options.restores, known(0), known(0)))[
        1
    ]


def _spent_in_all(new: Rank, old: Rank, is_first: Any) -> dict[str, Any]:
    xp = namespace(new, old, is_first)
    return {
        name: getattr(new, name) + xp.where(is_first, 0, getattr(old, name))
        for name in ("evaluations", "work")
    }


def _descend_on_pieces(
    refiner: Refiner, options: SolverOptions, trajectory: Trajectory
) -> Candidate:
    transcription, model = refiner.transcription, refiner.model
    candidate = _descend_in_scale(refiner, options, trajectory)
    if not has_branches(model):
        return candidate

    on_branch = BranchTranscription(transcription.typical, model, goal=transcription.goal)
    held = dataclasses.replace(refiner, transcription=on_branch)

    def with_piece_of(start: Trajectory, is_needed: Any, best: Candidate) -> Candidate:
        return either(
            is_needed,
            lambda: _better_of(best, _descend_in_scale(held, options, start)),
            lambda: best,
        )

    # Newton steps cannot see a jump: they leave a cheap piece, or stall at the edge of one.
    best = with_piece_of(
        trajectory, are_apart(model, trajectory.free, candidate.trajectory.free), candidate
    )
    return with_piece_of(
        candidate.trajectory, candidate.iterate.kkt_residual > options.tolerance, best
    )


def _descend_on_meshes(
    refiner: Refiner,
    options: SolverOptions,
    trajectory: Trajectory,
    earlier: Remainder,
    may_grow: bool,
) -> Candidate:
    """Descend again on a mesh that follows the errors, for as long as those are too large."""
    transcription, resolution = (
        refiner.transcription,
        resolution_of(refiner.model, options.accuracy),
    )

    def attempt(now: tuple[Trajectory, Remainder, Any, Any]) -> Candidate:
        trajectory, (dense, duals), violation, _ = now
        enough = options.restores * _RESTORING_ERROR * violation
        wanted = resolution._replace(
            target_error=namespace(now, options).maximum(resolution.target_error, enough)
        )
        dense = transcription.with_room(dense, wanted) if may_grow else dense
        mesh = transcription.mesh(trajectory, dense, wanted)
        own = options._replace(accuracy=options.accuracy._replace(mesh=mesh))
        if duals is not None:
            # Multipliers save most of the steps, unless other constraints have become active.
            brief = own._replace(
                max_steps=known(min(own.max_steps, _WARM_STEPS)),
                most_barrier=known(warm_barrier()),
            )
            found = _descend_in_scale(refiner, brief, trajectory, duals)
            if found.iterate.kkt_residual < 100 * options.tolerance:
                return found
        return _descend_in_scale(refiner, own, trajectory)

    def review(now: tuple[Any, ...], new: Any, old: Any) -> tuple[Any, Candidate, Any]:
        xp, is_first, error = namespace(now, new), now[-1] == 0, new.dense.error
        again = (new.violation < NEAR) & ~options.restores
        again &= error > _MESH_SLACK * resolution.target_error
        # A conflict stands unless the mesh's error could account for it.
        again |= new.ending.has_conflict & (_MESH_SLACK * error > new.violation)
        # A mesh that is full, or has met a singularity, gains no more.
        has_grown = new.scaling.mesh.topology.used > _GROWN * old.scaling.mesh.topology.used
        again &= (is_first | has_grown | (error < old.dense.error / 2)) & (now[-1] < _MOST_MESHES)
        # Nor does a finer mesh help a run that has used all its steps in vain.
        again &= is_first | (new.ending.steps < options.max_steps)
        # A result that the mesh does not resolve may be no trajectory at all.
        violation = xp.maximum(new.rank.violation, error * (error > _UNRESOLVED))
        rank = Rank(violation, new.rank.cost, **_spent_in_all(new.rank, old.rank, is_first))
        new = new._replace(rank=rank)
        earlier = remainder_of(new, error < _UNRESOLVED)
        return (new.trajectory, earlier, xp.fmin(new.violation, FAR), now[-1] + 1), new, again

    return retry(attempt, review, (trajectory, earlier, known(FAR), known(0)))[1]


def _descend_in_scale(
    refiner: Refiner, options: SolverOptions, trajectory: Trajectory, duals: Any = None
) -> Candidate:
    sizes = sizes_of(refiner.transcription, trajectory, options.accuracy.floor)
    run_from = _descend_at_once if refiner.transcription.is_small else _descend
    return run_from(refiner, options, trajectory, sizes, duals)


def _descend(
    refiner: Refiner,
    options: SolverOptions,
    trajectory: Trajectory,
    sizes: Scales,
    duals: WarmStart | None,
) -> Candidate:
    transcription, method = refiner.transcription, refiner.method
    reads_model = isinstance(transcription, BranchTranscription)
    reads_model |= isinstance(transcription, DynamicTranscription) and transcription.reads_model
    lift = _lift_by_evaluating if reads_model else _lift
    scaling, program, start, tolerance = lift(transcription, trajectory, sizes, options)
    limit = Spent.of(options, refiner)
    stop = limit if method.stop is None else limit | method.stop
    barriers = {"barrier": options.barrier, "_most_barrier": options.most_barrier}
    method = dataclasses.replace(method, tolerance=tolerance, stop=stop, **barriers)
    fits = duals is not None and duals.bound_multipliers.shape[1] == program.size
    phase = Phase(options.restores, options.accuracy.moves_switches)
    start = method._resumed(program, start, duals if fits else None, phase)
    key = as_key(0)  # Newton steps draw nothing
    result = run(method, program, key, start, progress=False)
    if result.interrupted:
        raise KeyboardInterrupt
    candidate = candidate_of(refiner, program, scaling, result.state, result.history, limit)
    if scaling.mesh is not None:
        return candidate._replace(dense=output_of(program, candidate.z))
    return _rescaled(transcription, candidate, options) if refiner.model.is_static else candidate


_descend_at_once = kernel(LOOP)(_descend)


@kernel(ONCE)
def sizes_of(transcription: Transcription, trajectory: Trajectory, floor: Scalar) -> Scales:
    return transcription.sizes(trajectory, floor)


def _lifted(
    transcription: Transcription, trajectory: Trajectory, sizes: Scales, options: SolverOptions
) -> tuple:
    scaling = transcription.scaling(trajectory, sizes, options.accuracy)
    program = transcription.program(scaling, resolution_of(transcription.model, options.accuracy))
    # A large constraint must hold to a millionth of a unit too, not only of its scale.
    largest_row = jnp.max(joined(*program.scales[1:], 1.0))
    is_final = options.accuracy.moves_switches
    tighter = jnp.where(
        is_final, jnp.clip(by_precision(100.0, jnp.inf) / largest_row, 1e-4, 1.0), 1.0
    )
    start = Members.unevaluated(program, transcription.point(program, trajectory))
    return scaling, program, start, options.tolerance * tighter


_lift = algebra(ONCE, to_host=False)(_lifted)
_lift_by_evaluating = kernel(ONCE, to_host=False)(_lifted)


def _rescaled(
    transcription: Transcription, candidate: Candidate, options: SolverOptions
) -> Candidate:
    """Scales from a start on a steep slope can make any miss look small where the run ends."""
    sizes = sizes_of(transcription, candidate.trajectory, options.accuracy.floor)
    return _measured_again(transcription, candidate, sizes)


@kernel(ONCE)
def _measured_again(transcription: Transcription, candidate: Candidate, sizes: Scales) -> Candidate:
    model = transcription.model.rounded(candidate.scaling.rounding * candidate.scaling.sizes.kinks)
    miss = scaled_violation(model.evaluate(candidate.trajectory.free), sizes.finish)
    violation = jnp.fmax(candidate.violation, miss)
    rank = candidate.rank._replace(violation=ranked_violation(violation))
    return candidate._replace(violation=violation, rank=rank)


@algebra(ONCE)
def _better_of(unheld: Candidate, held: Candidate) -> Candidate:
    """`held` loses the rows of its edges. What they bore becomes part of its KKT residual."""
    iterate, rows, slacks = (
        held.iterate,
        unheld.iterate.multipliers.size,
        unheld.iterate.slacks.size,
    )
    iterate = iterate._replace(
        multipliers=iterate.multipliers[:rows],
        elasticities=iterate.elasticities[:rows],
        slacks=iterate.slacks[:slacks],
        kkt_residual=jnp.maximum(iterate.kkt_residual, largest(iterate.multipliers[rows:])),
    )
    held = held._replace(scaling=held.scaling._replace(stages=None), iterate=iterate)
    best = select(held.rank.beats(unheld.rank), held, unheld)
    spent = unheld.rank.evaluations + held.rank.evaluations
    return best._replace(rank=best.rank._replace(evaluations=spent))


def certify(refiner: Refiner, trajectory: Trajectory, is_piecewise: Any = np.False_) -> Certificate:
    """The design's Certificate, in the scales round it."""
    model, transcription = refiner.model, refiner.transcription
    if refiner.keeps_order:
        return certify_point(model, trajectory.free, transcription.typical, True)
    floor = by_precision(1e-3, 1e-2) if model.is_static else least_floor()
    sizes = sizes_of(transcription, trajectory, np.asarray(floor))
    if refiner.inspection is None:
        return certify_point(model, trajectory.free, sizes, False)
    intervals = trajectory.intervals(model, transcription.control)
    return certify_trajectory(
        refiner.inspection, intervals, trajectory.free, trajectory.states, sizes, is_piecewise
    )
