"""Put a Solution together from a verified result."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Int

from ..._history import History, end_to_end
from ..._support._arrays import has_tracer, namespace
from ...controls._signal import Signal
from ...methods._driver import Run
from ...problems._arguments import Structure
from ...results._solution import Solution
from ...transcription._trajectory import Trajectory
from ...verification._certificate import Certificate, cost_size, with_grid_gain
from .._candidate import Candidate
from .._refiner import Fields, Refiner
from .._thresholds import THRESHOLDS
from ._fields import named


class Polished(NamedTuple):
    refiner: Any
    candidate: Candidate
    certificate: Certificate
    estimate: Any
    evaluations: Int[Array, ""]

    @property
    def has_succeeded(self) -> bool:
        return bool(self.certificate.status == "success")

    @property
    def cost(self) -> float:
        return float(self.certificate.objectives[0])

    @property
    def signals(self) -> tuple[Signal, Signal]:
        """The control, and the state that the check has found."""
        control = self.candidate.trajectory.control_signal(self.refiner.model, self.refiner.control)
        return control, self.certificate.path.state

    def despite(self, trial: "Polished") -> "Polished":
        """This result, with the evaluations of a later trial that was not kept."""
        return self._replace(evaluations=trial.evaluations)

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
        xp, least = namespace(gain, cost), THRESHOLDS.least_cost_size * self.cost_size
        own = xp.clip(cost, least, self.cost_size)
        return gain / xp.where(gain < THRESHOLDS.settled_share * cost, own, self.cost_size)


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


def _course(explored: Run | None) -> tuple[list[History], Any]:
    return ([], 0) if explored is None else ([explored.history], explored.state.evaluations)


def provisional(
    refiner: Refiner,
    trajectory: Trajectory,
    explored: Run | None,
    evaluations: Any,
    certificate: Certificate | None = None,
) -> Finding:
    """An unfinished trajectory, checked unless it has its `certificate`."""
    histories, spent = _course(explored)
    fields = refiner.fields(trajectory, certificate or refiner.certify(trajectory))
    return Finding(fields, histories, spent + evaluations)


def finding_of(result: Polished, explored: Run | None) -> Finding:
    refiner, candidate, certificate, (costate, multipliers, gains), evaluations = result
    if gains is not None:
        status = with_grid_gain(certificate.status, result.grid_gain)
        certificate = certificate._replace(status=status)
    fields = refiner.fields(candidate.trajectory, certificate)
    fields |= {"multipliers": multipliers, "kkt_residual": candidate.iterate.kkt_residual}
    if costate is not None:
        fields["costate"] = named(costate, refiner.model.differential_layout)
    histories, spent = _course(explored)
    course = ([*histories, candidate.history], spent + evaluations)
    return Finding(fields, *course, result, refiner.is_explicit, candidate.trajectory.free)
