"""What an optimum's multipliers say: costates, prices, and what a finer grid would gain."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import finite_or
from ..compiling._stage import LOOP, kernel
from ..problems._model import CASES
from ..problems._regime import ROOT
from ..transcription._design import Design
from ..transcription._duals import Duals, duals_of, signals_of, static_multipliers
from ..transcription._staged import StagedProgram
from ..transcription._transcription import Resolution
from ..verification._certificate import Certificate
from ..verification._residual import grid_gains, samples_of
from ._assembly import Appraisal
from ._candidate import Candidate
from ._refiner import Refiner


@kernel(LOOP)
def appraised(refiner: Refiner, candidate: Candidate, certificate: Certificate) -> Appraisal:
    model, transcription, design = refiner.model, refiner.transcription, candidate.design
    # No step count is chosen here, since the memory holds them.
    program = transcription.program(candidate.frame, Resolution(*[jnp.zeros(())] * 3))
    multipliers, path = candidate.iterate.multipliers, certificate.path
    if model.is_static:
        return Appraisal(None, static_multipliers(program, multipliers), None)

    def of_case(
        program: StagedProgram, z: Array, memory: Array, weights: Array, design: Design, path: Any
    ) -> tuple[Duals, Float[Array, " intervals"] | None]:
        pieces = design.pieces(model, transcription.control)
        samples, ends = samples_of(program.flow, pieces, certificate._replace(path=path))
        duals = duals_of(program, weights, design, path.integrals, ends)
        if not transcription.is_adaptive:
            return duals, None
        costates = program.costates(z, memory, weights, duals, samples)
        scales = (certificate.sizes.control, transcription.typical.control)
        gains = grid_gains(
            program.flow, pieces, design.free, samples, costates, duals, scales, total
        )
        # A finer grid needs less of the margins that hold a path constraint between its samples.
        margins = finite_or(candidate.frame.intervals.margins, 0.0) * (model.path_kinds != ROOT)
        return duals, gains + total(jnp.sum(duals.masses * margins, axis=(1, 2)))

    def total(own: Array) -> Array:
        return own if model.cases is None else jax.lax.psum(own, CASES)

    weights = jnp.append(1.0, multipliers)
    if model.cases is None:
        duals, gains = of_case(program, candidate.z, candidate.memory, weights, design, path)
        return Appraisal(*signals_of(program, design, duals), gains)

    def apart(
        program: Any, point: tuple[Any, Any, Any], states: Array, cubics: Array, integrals: Array
    ) -> Any:
        state = dataclasses.replace(path.state, coefficients=cubics)
        own = path._replace(state=state, integrals=integrals)
        return of_case(program, *point, design._replace(states=states), own)

    cubics, sharing = path.state.coefficients, program.sharing
    cubics = jnp.moveaxis(cubics.reshape(*cubics.shape[:2], -1, model.case_count), -1, 0)
    weights = sharing.rows(weights, model.cases.weights)
    point = (sharing.spread(candidate.z)[0], program.memories(candidate.memory), weights)
    duals, gains = program.over_cases(
        apart, point, design.states.swapaxes(0, 1), cubics, path.integrals
    )
    return Appraisal(None, duals.by_keyword, None if gains is None else gains[0])
