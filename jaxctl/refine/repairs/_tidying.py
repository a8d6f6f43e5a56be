"""Last touches to a success, each of which is kept only if the check confirms it."""

import dataclasses
from typing import Any

import numpy as np

from ..._support._tolerances import tolerances
from ..result._finding import Polished


def tidied(result: Polished) -> Polished:
    """Put saturated values on their bounds, and sample a sharp trajectory more densely."""
    if not result.has_succeeded:
        return result
    refiner, model, trajectory, old = (
        result.refiner,
        result.refiner.model,
        result.candidate.trajectory,
        result.certificate,
    )
    trajectories = [trajectory]
    if not refiner.control.may_overshoot:
        bounds = model.bounds_in(model.segments_at(refiner.control.positions(trajectory.grid)))
        scale = np.array(old.sizes.control)
        scale[[index for each in model.limits for index in each.exact_controls]] = 0
        trajectories.insert(
            0, trajectory._replace(values=_snapped(trajectory.values, bounds, scale))
        )
    # The cost may barely depend on a free value, and then the barrier holds it further off.
    free = _snapped(trajectory.free, model.free_bounds, 10 * np.abs(trajectory.free))
    if np.any(free != trajectory.free):
        trajectories.insert(0, trajectories[0]._replace(free=free))
    if old.path.interpolation_error > tolerances().feasible and refiner.inspection is not None:
        refiner = dataclasses.replace(refiner, inspection=refiner.inspection.denser(8))
    for tidy in trajectories:
        new = refiner.certify(tidy, old.path.is_piecewise)
        is_harmless = new.violation <= max(10 * old.violation, tolerances().rounding)
        if (
            new.status == "success"
            and is_harmless
            and new.objectives[0] <= result.cost + 1e-8 * result.cost_size
        ):
            return result._replace(
                candidate=result.candidate._replace(trajectory=tidy), certificate=new
            )
    return result


def _snapped(values: Any, bounds: Any, scale: Any) -> Any:
    """Put values that an interior method left just inside a bound on it."""
    for bound in bounds:
        values = np.where(
            np.abs(values - bound) < tolerances().feasible * scale, bound, values
        ).astype(values.dtype)
    return values
