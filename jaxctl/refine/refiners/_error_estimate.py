"""What an optimum's multipliers say: costates, and what a finer grid would gain."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import finite_or
from ...model._regime import ROOT
from ...transcription._trajectory import Trajectory
from ...transcription._transcription import stored_resolution
from ...transcription.staged._duals import Duals, duals_of, signals_of
from ...transcription.staged._ensemble import Ensemble
from ...transcription.staged._program import StagedProgram
from ...transcription.staged._transcription import DynamicTranscription
from ...verification._certificate import Certificate
from ...verification._residual import grid_gains, samples_of
from .._candidate import Candidate, ErrorEstimate


def estimate_of(
    transcription: DynamicTranscription, candidate: Candidate, certificate: Certificate
) -> ErrorEstimate:
    model, trajectory, path = transcription.model, candidate.trajectory, certificate.path
    program, total = (
        transcription.program(candidate.scaling, stored_resolution()),
        model.cases.total,
    )

    def of_case(
        program: StagedProgram,
        z: Array,
        memory: Array,
        weights: Array,
        trajectory: Trajectory,
        path: Any,
    ) -> tuple[Duals, Float[Array, " intervals"] | None]:
        intervals = trajectory.intervals(model, transcription.control)
        samples, ends = samples_of(program.flow, intervals, certificate._replace(path=path))
        duals = duals_of(program, weights, trajectory, path.integrals, ends)
        if not transcription.is_adaptive:
            return duals, None
        costates = program.costates(z, memory, weights, duals, samples)
        scales = (certificate.sizes.control, transcription.typical.control)
        gains = grid_gains(
            program.flow, intervals, trajectory.free, samples, costates, duals, scales, total
        )
        # A finer grid needs less of the margins that hold a path constraint between its samples.
        margins = finite_or(candidate.scaling.stages.margins, 0.0) * (model.path_kinds != ROOT)
        return duals, gains + total(jnp.sum(duals.of_path * margins, axis=(1, 2)))

    weights = jnp.append(1.0, candidate.iterate.multipliers)
    if not isinstance(program, Ensemble):
        duals, gains = of_case(program, candidate.z, candidate.memory, weights, trajectory, path)
        return ErrorEstimate(*signals_of(program, trajectory, duals), gains)

    def apart(
        program: Any, point: tuple[Any, Any, Any], states: Array, cubics: Array, integrals: Array
    ) -> Any:
        state = dataclasses.replace(path.state, coefficients=cubics)
        own = path._replace(state=state, integrals=integrals)
        return of_case(program, *point, trajectory._replace(states=states), own)

    cubics, sharing = path.state.coefficients, program.sharing
    cubics = jnp.moveaxis(cubics.reshape(*cubics.shape[:2], -1, model.case_count), -1, 0)
    weights = sharing.rows(weights, program.weights)
    point = (sharing.spread(candidate.z)[0], program.memories(candidate.memory), weights)
    duals, gains = program.over_cases(
        apart, point, trajectory.states.swapaxes(0, 1), cubics, path.integrals
    )
    return ErrorEstimate(None, duals.by_keyword, None if gains is None else gains[0])
