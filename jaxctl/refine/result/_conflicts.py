"""Read from the restoration phase's multipliers which limits conflict.

Where the violation is least, the multipliers `y` make `gap = y @ rows` stationary and positive. To
first order no move of the variables changes it, and the problem is infeasible until it is zero. A
limit `p` alone would so have to move by `gap / |d gap / d p|`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support._arrays import (
    Vector,
    by_precision,
    finite_or,
    joined,
    known,
    namespace,
    unflattened,
)
from ...compiling._loops import either
from ...compiling._stage import ONCE, kernel
from ...model._labels import Movable
from ...results._conflicts import Conflicts
from ...transcription._transcription import stored_resolution
from .._candidate import Candidate
from .._refiner import Refiner
from ._finding import Finding, Polished


def with_conflicts(finding: Finding) -> Finding:
    """The finding, whose status holds every limit's pressure. Those are zero unless infeasible."""
    result, status = finding.optimum, finding.fields["status"]
    assert result is not None
    transcription, candidate = result.refiner.transcription, result.candidate
    sizes, free = candidate.scaling.sizes, candidate.trajectory.free
    groups = [*transcription.movable_rows(sizes), *transcription.movable_numbers(sizes, free)]
    xp = namespace(transcription.model, sizes, status)
    values, scales = (
        xp.concatenate([np.zeros(0), *(xp.ravel(getattr(each, name)) for each in groups)])
        for name in ("values", "scales")
    )
    labels, subjects = (
        tuple(text for each in groups for text in getattr(each, name))
        for name in ("labels", "subjects")
    )
    is_infeasible = status == "infeasible"
    at_start = _pressures_at_start(result, groups[0], len(labels)) * is_infeasible
    is_at_start = xp.any(at_start != 0)
    is_needed = is_infeasible & candidate.ending.has_conflict & ~is_at_start
    pressures = either(
        is_needed, lambda: _pressures(result.refiner, candidate, is_needed), lambda: at_start
    )
    conflicts = Conflicts(pressures, values, scales, xp.asarray(is_at_start), labels, subjects)
    status = dataclasses.replace(status, _conflicts=conflicts)
    return finding._replace(fields=finding.fields | {"status": status})


def _pressures_at_start(result: Polished, rows: Movable, count: int) -> Vector:
    """Of the path constraints that the given initial state breaks, whatever the control does."""
    model, path = result.refiner.model, result.certificate.path
    if not model.path_rows or model.boundary.variable_count:
        return known(np.zeros(count))
    xp, excess = namespace(path, result.candidate.scaling), path.peaks.at_samples[0, 0]
    is_fixed = result.candidate.scaling.stages.margins[0, 0] == np.inf
    is_broken = is_fixed & (excess > path.peaks.allowed[0, 0])
    pressures = rows.sides * is_broken / xp.where(is_broken, excess, 1.0)
    return xp.pad(pressures, (0, count - excess.size))


@kernel(ONCE)
def _pressures(refiner: Refiner, candidate: Candidate, is_needed: Array) -> Vector:
    """A row's own multiplier is its slope. Those of the model's numbers come from differences,
    which are exact for all but the times.
    """
    transcription, scaling, iterate = refiner.transcription, candidate.scaling, candidate.iterate
    groups = transcription.movable_numbers(scaling.sizes, candidate.trajectory.free)
    steps = by_precision(1e-6, 1e-2) * joined(*(each.scales * each.sides for each in groups))
    has_slope = joined(*(jnp.isfinite(each.values) & (each.sides != 0) for each in groups)) > 0

    def program_after(moves: Vector) -> Any:
        model, stages = transcription.model, scaling.stages
        parts = unflattened([len(each.labels) for each in groups], moves)
        for group, move in zip(groups, parts, strict=True):
            model, stages = group.moved(model, stages, move)
        moved = transcription.with_model(model)
        return moved.program(scaling._replace(stages=stages), stored_resolution())

    def rows_after(place: Array) -> tuple[Vector, Array]:
        program = program_after(jnp.where(jnp.arange(steps.size) == place, steps, 0.0))
        values = program.evaluate_at(candidate.z, candidate.memory)
        return program.scaled(values)[1:], finite_or(
            jnp.stack([program.lower, -program.upper]), 0.0
        )

    # The first turn moves nothing. Under `vmap`, a batch with no conflict takes no turn.
    order = jnp.append(steps.size, jnp.argsort(~has_slope))

    def turn(number: Array, loop: tuple[Any, Vector]) -> tuple[Any, Vector]:
        new = rows_after(order[number])
        old = jax.tree.map(lambda new, old: jnp.where(number == 0, new, old), new, loop[0])
        change = iterate.multipliers @ (new[0] - old[0])
        change += jnp.sum(iterate.bound_multipliers * (new[1] - old[1]))
        return old, loop[1].at[order[number]].set(change)

    blank = (jnp.zeros_like(iterate.multipliers), jnp.zeros_like(iterate.bound_multipliers))
    turns = is_needed * (1 + jnp.sum(has_slope))
    changes = jax.lax.fori_loop(0, turns, turn, (blank, jnp.zeros(steps.size + 1)))[1]
    program = program_after(jnp.zeros(steps.size))
    sides = joined(*(each.sides for each in transcription.movable_rows(scaling.sizes)))
    of_rows = sides * program._stated_multipliers(iterate.multipliers)
    gap = iterate.elasticities @ iterate.multipliers**2
    return finite_or(joined(of_rows, -changes[:-1] / steps) / gap, 0.0)
