"""Read from the restoration phase's multipliers which limits conflict.

Where the violation is least, the multipliers `y` make `gap = y @ rows` stationary and positive. To
first order no move of the variables changes it, and the problem is infeasible until it is zero. A
limit `p` alone would so have to move by `gap / |d gap / d p|`.
"""

import dataclasses
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support._arrays import Vector, by_precision, finite_or, joined, known, namespace
from ..compiling._loops import either
from ..compiling._stage import ONCE, kernel
from ..results._conflicts import Conflicts
from ..transcription._limits import Numbers, numbers_of, path_sides, rows_of
from ..transcription._transcription import MOST_STEPS, Resolution
from ._candidate import Candidate
from ._finding import Finding, Polished
from ._refiner import Refiner


def with_conflicts(finding: Finding) -> Finding:
    """The finding, whose status holds every limit's pressure. Those are zero unless infeasible."""
    result, status = finding.optimum, finding.fields["status"]
    assert result is not None
    model, candidate = result.refiner.model, result.candidate
    sizes = candidate.scaling.sizes
    groups = [*rows_of(model, sizes), *numbers_of(model, sizes, candidate.trajectory.free)]
    xp = namespace(model, sizes, status)
    values, scales = (
        xp.concatenate([np.zeros(0), *(xp.ravel(getattr(each, name)) for each in groups)])
        for name in ("values", "scales")
    )
    labels, subjects = (
        tuple(text for each in groups for text in getattr(each, name))
        for name in ("labels", "subjects")
    )
    is_infeasible = status == "infeasible"
    at_start = _pressures_at_start(result, len(labels)) * is_infeasible
    is_at_start = xp.any(at_start != 0)
    is_needed = is_infeasible & candidate.ending.has_conflict & ~is_at_start
    pressures = either(
        is_needed, lambda: _pressures(result.refiner, candidate, is_needed), lambda: at_start
    )
    conflicts = Conflicts(pressures, values, scales, xp.asarray(is_at_start), labels, subjects)
    status = dataclasses.replace(status, _conflicts=conflicts)
    return finding._replace(fields=finding.fields | {"status": status})


def _pressures_at_start(result: Polished, count: int) -> Vector:
    """Of the path constraints that the given initial state breaks, whatever the control does."""
    model, path = result.refiner.model, result.certificate.path
    if not model.path_rows or model.is_periodic:
        return known(np.zeros(count))
    xp, excess = namespace(path, result.candidate.scaling), path.peaks.at_samples[0, 0]
    is_fixed = result.candidate.scaling.stages.margins[0, 0] == np.inf
    is_broken = is_fixed & (excess > path.peaks.allowed[0, 0])
    pressures = path_sides(model) * is_broken / xp.where(is_broken, excess, 1.0)
    return xp.pad(pressures, (0, count - excess.size))


@kernel(ONCE)
def _pressures(refiner: Refiner, candidate: Candidate, is_needed: Array) -> Vector:
    """A row's own multiplier is its slope. Those of the model's numbers come from differences,
    which are exact for all but the times.
    """
    model, scaling, iterate = refiner.model, candidate.scaling, candidate.iterate
    groups = numbers_of(model, scaling.sizes, candidate.trajectory.free)
    steps = by_precision(1e-6, 1e-2) * joined(*(each.scales * each.sides for each in groups))
    has_slope = joined(*(jnp.isfinite(each.values) & (each.sides != 0) for each in groups)) > 0

    def program_after(moves: Vector) -> Any:
        moved, own = model, scaling
        for group, move in zip(groups, _split(moves, groups), strict=True):
            moved, own = group.moved(moved, own, move)
        transcription = refiner.transcription
        changes = (
            {"model": moved} if model.is_static else {"flow": transcription.flow.with_model(moved)}
        )
        zero = jnp.zeros((), int)
        resolution = Resolution(jnp.zeros(()), zero, zero + MOST_STEPS)
        return dataclasses.replace(transcription, **changes).program(own, resolution)

    def rows_after(place: Array) -> tuple[Vector, Array]:
        program = program_after(jnp.where(jnp.arange(steps.size) == place, steps, 0.0))
        z, memory = candidate.z, candidate.memory
        values = program.evaluate(z) if model.is_static else program.evaluate_at(z, memory)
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
    of_rows = program._stated_multipliers(iterate.multipliers)
    of_rows = joined(
        of_rows[: len(model.path_rows)] * path_sides(model), of_rows[len(model.path_rows) :]
    )
    gap = iterate.elasticities @ iterate.multipliers**2
    return finite_or(joined(of_rows, -changes[:-1] / steps) / gap, 0.0)


def _split(vector: Vector, groups: list[Numbers]) -> list[Vector]:
    ends = np.cumsum([0, *(len(each.labels) for each in groups)])
    return [vector[begin:end] for begin, end in pairwise(ends)]
