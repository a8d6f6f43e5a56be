"""What a check found, and the status that follows from it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support._arrays import Scalar, Vector, joined, namespace
from .._support._tolerances import tolerances
from ..model._checks import Checks
from ..results._status import Status, code_of
from ..transcription._scales import Scales


class Certificate(NamedTuple):
    """The result of verification. `path` describes the replayed trajectory, if there is one."""

    objectives: Vector
    violation: Scalar
    status: Status
    sizes: Scales
    path: Any = None


class Claim(NamedTuple):
    """What the search reports of its point, for the check to confirm. `cost_error` is scaled.

    A search that claims no optimality counts as converged.
    """

    is_feasible: Bool[Array, ""]
    cost_error: Scalar
    is_converged: Any = np.True_
    ran_away: Any = np.False_


def overshoot(excess: Array, allowed: Array) -> Array:
    """`excess / allowed`, which is above 1 just where a constraint fails. `allowed` may be zero."""
    return jnp.where(excess <= 0, 0.0, excess / jnp.maximum(allowed, 1e-20 * excess))


def judge(objectives: Vector, checks: Checks, labels: list[str]) -> Status:
    """The status that the worst check gives. `labels` names the checks, then the objectives."""
    ratio = joined(overshoot(checks.excess, checks.allowed), 0 * objectives)
    worst = jnp.argmax(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))
    code = jnp.where(ratio[worst] > 1, code_of("infeasible"), code_of("success"))
    code = jnp.where(jnp.isnan(ratio[worst]), code_of("not_finite"), code)
    amount, time = (joined(part, objectives * jnp.nan)[worst] for part in checks[::2])
    return Status(code, worst, amount, time, tuple(labels))


def overruled(status: Status, condition: Any, name: str, **details: Any) -> Status:
    """The status `name`, with these `details`, where `condition` holds, and elsewhere `status`."""
    fields = {"code": code_of(name)} | {f"_{key}": value for key, value in details.items()}
    xp = namespace(status, condition, details)
    changed = {
        field: xp.where(condition, value, was := getattr(status, field)).astype(was.dtype)
        for field, value in fields.items()
    }
    return dataclasses.replace(status, **changed)


def with_input_checks(status: Status, checks: dict[str, Any]) -> Status:
    """Blame the first invalid input. Only a traced one gets this far without raising an error."""
    valid, known = jnp.stack([jnp.all(each) for each in checks.values()]), len(status._labels)
    status = dataclasses.replace(status, _labels=(*status._labels, *checks))
    return overruled(status, ~jnp.all(valid), "invalid_input", culprit=known + jnp.argmin(valid))


def confirmed(certificate: Certificate, claim: Claim) -> Certificate:
    """The certificate, with its status revised by comparing the check with the search's claim."""
    status, limits = certificate.status, tolerances()
    is_met, agrees = status == "success", claim.cost_error <= limits.cost
    if certificate.path is not None:
        path, xp = certificate.path, namespace(certificate.path.drift)
        agrees &= path.drift <= xp.where(path.is_piecewise, limits.gap, limits.drift)
        # A finer resolution cannot mend a limit that the initial state already violates.
        is_late = status._time != path.state.knots[0]
        is_missed = (status == "infeasible") & is_late | (status == "no_orbit")
        status = overruled(status, claim.is_feasible & is_missed, "too_coarse")
        status = overruled(status, is_met & ~agrees, "too_coarse", culprit=-1)
    status = overruled(status, is_met & ~claim.is_converged, "not_converged", culprit=-1)
    return certificate._replace(status=overruled(status, is_met & claim.ran_away, "unbounded"))


def cost_size(cost: Any, scale: Any) -> Any:
    """The denominator of a relative change in cost: `|cost|`, unless near zero or mostly offset."""
    return namespace(cost, scale).clip(abs(cost), 1e-3 * scale, scale)


def with_grid_gain(status: Status, gain: Any) -> Status:
    """A success becomes `too_coarse` if a finer grid would `gain` too large a share of the cost."""
    is_coarse = (status == "success") & ~(gain <= tolerances().grid_gain)
    return overruled(status, is_coarse, "too_coarse", culprit=-2, amount=gain)
