"""How one step of a receding horizon ended, and which constraint is to blame."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._support._arrays import Vector, select
from ...model._dynamic import DynamicModel
from ...model.features.limits._limit import Limit
from ...results._status import Status, code_of
from ._newton import Attempt, most_missed
from ._outlook import Misses, constraint_labels

# What a status may blame besides the constraints.
_CULPRITS = ("the measurement", "the plan")
_MESSAGES = {
    "success": "the plan is optimal, and keeps to every hard limit.",
    "infeasible": (
        "no plan was found that keeps to every limit. The worst constraint is {label}, missed by "
        "{amount:.3g}{when}. Ease it, or make it `soft` if it may be exceeded."
    ),
    "not_converged": "the Newton steps stopped early. The next step goes on from here.",
}


class StepStatus(Status):
    def _wording(self) -> str:
        return _MESSAGES.get(self.name) or super()._wording()


def verdict(
    model: DynamicModel,
    soft: Vector,
    found: Attempt,
    is_met: Bool[Array, ""],
    misses: Misses,
    is_outside: Bool[Array, " rows"],
) -> Status:
    """The status of a finite plan, whose program's own constraints may be met."""
    status = select(
        is_met & found.is_optimal, _status(model, "success"), _status(model, "not_converged")
    )
    if not misses.amounts.size:
        return status
    others, ratios = (0, misses.amounts.size - soft.size), misses.amounts / misses.scales
    is_missed = jnp.pad(is_outside, others) | (ratios > most_missed()) & ~found.is_cut
    is_missed &= jnp.pad(soft == jnp.inf, others, constant_values=True)
    worst = jnp.argmax(jnp.where(is_missed, ratios, -jnp.inf))
    details = (len(_CULPRITS) + worst, misses.amounts[worst], misses.times[worst])
    return select(jnp.any(is_missed), _status(model, "infeasible", *details), status)


def unusable(model: DynamicModel, is_measured: Bool[Array, ""]) -> Status:
    return _status(model, "not_finite", is_measured, time=model.start_time)


def against_rules(model: DynamicModel, limit: Limit) -> Status:
    """No plan has been found that keeps to this limit on the control."""
    row = len(_CULPRITS) + constraint_labels(model).index(limit.name.strip("`"))
    return _status(model, "infeasible", row, time=model.start_time)


def _status(
    model: DynamicModel, name: str, culprit: Any = -1, amount: Any = jnp.nan, time: Any = jnp.nan
) -> Status:
    code, row = jnp.asarray(code_of(name), int), jnp.asarray(culprit, int)
    labels = (*_CULPRITS, *constraint_labels(model))
    return StepStatus(code, row, jnp.asarray(amount, float), jnp.asarray(time, float), labels)
