"""Put a Solution together from a verified result."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from .._history import History, end_to_end
from .._support._arrays import has_tracer, namespace
from ..controls._signal import Signal
from ..methods._driver import Run
from ..model._model import FreeValues, Model
from ..problems._arguments import Structure
from ..results._record import PhaseLayouts
from ..results._solution import Solution
from ..transcription._trajectory import Trajectory
from ..verification._certificate import Certificate, cost_size, with_grid_gain
from ._candidate import Candidate
from ._descent import certify
from ._refiner import Refiner

Fields = dict[str, Any]

# A cost has settled once so small a share of it is left to gain. Its size may then be this share
# of the least that it has otherwise.
_SETTLED, _LEAST_SIZE = 0.1, 1e-2


class ErrorEstimate(NamedTuple):
    """What an optimum's multipliers say. `gains` is what a finer default grid would gain."""

    costate: Signal | None
    multipliers: dict[str, Any]
    gains: Float[Array, " intervals"] | None


class Polished(NamedTuple):
    refiner: Refiner
    candidate: Candidate
    certificate: Certificate
    estimate: Any
    evaluations: Int[Array, ""]

    @property
    def cost_size(self) -> Any:
        return cost_size(
            self.certificate.objectives[0], self.certificate.sizes.finish.objectives[0]
        )

    @property
    def grid_gain(self) -> Any:
        """What a finer grid would gain, as the share of the cost that decides on `success`.

        A stiff penalty inflates the cost's scale. So a cost that has settled counts by its own size
        well below the usual share of that scale.
        """
        gain, cost = self.estimate.gains.sum(), abs(self.certificate.objectives[0])
        xp, least = namespace(gain, cost), _LEAST_SIZE * self.cost_size
        own = xp.clip(cost, least, self.cost_size)
        return gain / xp.where(gain < _SETTLED * cost, own, self.cost_size)


class Finding(NamedTuple):
    """A Solution's fields, its search's course, and the optimum if Newton steps found one."""

    fields: Fields
    histories: list[History]
    evaluations: Any
    optimum: Polished | None = None
    is_explicit: bool = False
    free: Any = None

    def solution(self, structure: Structure, stopped_by: str | None = None) -> Solution:
        fields, is_traced = dict(self.fields), has_tracer(self.fields["violation"])
        if stopped_by is not None:
            fields["status"] = fields["status"]._stopped(stopped_by)
        fields["status"] = fields["status"]._named(structure)
        history = end_to_end(self.histories, is_traced)
        evaluations = namespace(self.evaluations).asarray(self.evaluations)
        solution = Solution(
            **fields, evaluations=evaluations, history=history, _structure=structure
        )
        return jax.tree.map(jax.numpy.asarray, solution) if is_traced else jax.device_put(solution)


def fields_of(
    model: Model, free: FreeValues, control: Signal | None, certificate: Certificate
) -> Fields:
    objectives, path = certificate.objectives, certificate.path
    fields = {
        "cost": objectives[0] if objectives.size == 1 else objectives,
        "violation": certificate.violation,
        "status": certificate.status,
        "_numbers": model.numbers(free),
    }
    if control is None:
        return fields | {"x": free[free.size - model.variable_count :]}
    fields |= trajectory_fields(model, free, control, path.state, path.integrals)
    fields["_phases"] = PhaseLayouts(model.phase_layouts) if model.phase_layouts else None
    fields |= {"replays_open_loop": ~path.is_piecewise, "case_costs": path.case_costs}
    return fields | ({"floquet_multipliers": path.multipliers} if model.is_periodic else {})


def trajectory_fields(
    model: Model, free: FreeValues, control: Signal, state: Signal, integrals: Any
) -> Fields:
    horizon, layouts = model.horizon(free), (model.state_layout, model.differential_layout)
    if model.cases is not None:
        layouts = [dataclasses.replace(each, cases=model.case_count) for each in layouts]
        integrals = model.cases.weights @ integrals
    fields = {
        "control": named(control, model.control_layout),
        "state": named(state, layouts[0]),
        "horizon": horizon,
        "x0": layouts[1].stored(state.coefficients[0, 0, : layouts[1].size]),
    }
    if len(model.segments) > 1 or model.phase_layouts:
        fields["_edges"] = model.start_time + model.edges(free)
    return fields | (
        {"averages": integrals[: model.running_count] / horizon} if model.is_periodic else {}
    )


def named(signal: Signal, layout: Any) -> Signal:
    return signal if layout.is_plain else dataclasses.replace(signal, _layout=layout)


def result_fields(refiner: Refiner, trajectory: Trajectory, certificate: Certificate) -> Fields:
    model = refiner.model
    control = None if model.is_static else trajectory.control_signal(model, refiner.control)
    return fields_of(model, trajectory.free, control, certificate)


def _course(explored: Run | None) -> tuple[list[History], Any]:
    return ([], 0) if explored is None else ([explored.history], explored.state.evaluations)


def provisional(
    refiner: Refiner,
    trajectory: Trajectory,
    explored: Run | None,
    evaluations: Any,
    certificate: Certificate | None = None,
) -> Finding:
    """An unfinished design, checked unless it has its `certificate`."""
    histories, spent = _course(explored)
    fields = result_fields(refiner, trajectory, certificate or certify(refiner, trajectory))
    return Finding(fields, histories, spent + evaluations)


def is_explicit(refiner: Refiner) -> bool:
    return not (refiner.model.is_static or refiner.transcription.flow.stepper.is_implicit)


def finding_of(result: Polished, explored: Run | None) -> Finding:
    refiner, candidate, certificate, (costate, multipliers, gains), evaluations = result
    if gains is not None:
        status = with_grid_gain(certificate.status, result.grid_gain)
        certificate = certificate._replace(status=status)
    fields = result_fields(refiner, candidate.trajectory, certificate)
    fields |= {"multipliers": multipliers, "kkt_residual": candidate.iterate.kkt_residual}
    if costate is not None:
        fields["costate"] = named(costate, refiner.model.differential_layout)
    histories, spent = _course(explored)
    course = ([*histories, candidate.history], spent + evaluations)
    return Finding(fields, *course, result, is_explicit(refiner), candidate.trajectory.free)
