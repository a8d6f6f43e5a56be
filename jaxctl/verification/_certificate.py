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
    """`path` is what the check saw along a trajectory, if there is one."""

    objectives: Vector
    violation: Scalar
    status: Status
    sizes: Scales
    path: Any = None


class Claim(NamedTuple):
    """What the search believes of its point. `cost_error` is scaled.

    A search that claims no optimality counts as converged.
    """

    is_feasible: Bool[Array, ""]
    cost_error: Scalar
    is_converged: Any = np.True_
    ran_away: Any = np.False_


def overshoot(excess: Array, allowed: Array) -> Array:
    """Above 1 just where a constraint is not met. An allowance may be zero."""
    return jnp.where(excess <= 0, 0.0, excess / jnp.maximum(allowed, 1e-20 * excess))


def judge(objectives: Vector, checks: Checks, labels: list[str]) -> Status:
    """`labels` names the checks, then the objectives."""
    ratio = joined(overshoot(checks.excess, checks.allowed), 0 * objectives)
    worst = jnp.argmax(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))
    code = jnp.where(ratio[worst] > 1, code_of("infeasible"), code_of("success"))
    code = jnp.where(jnp.isnan(ratio[worst]), code_of("not_finite"), code)
    amount, time = (joined(part, objectives * jnp.nan)[worst] for part in checks[::2])
    return Status(code, worst, amount, time, tuple(labels))


def overruled(status: Status, condition: Any, name: str, **details: Any) -> Status:
    """`status`, unless `condition` holds."""
    fields = {"code": code_of(name)} | {f"_{key}": value for key, value in details.items()}
    xp = namespace(status, condition, details)
    changed = {
        field: xp.where(condition, value, was := getattr(status, field)).astype(was.dtype)
        for field, value in fields.items()
    }
    return dataclasses.replace(status, **changed)


def with_input_checks(status: Status, checks: dict[str, Any]) -> Status:
    """Blame the first input that is not valid. Only traced inputs get this far."""
    valid, known = jnp.stack([jnp.all(each) for each in checks.values()]), len(status._labels)
    status = dataclasses.replace(status, _labels=(*status._labels, *checks))
    return overruled(status, ~jnp.all(valid), "invalid_input", culprit=known + jnp.argmin(valid))


def confirmed(certificate: Certificate, claim: Claim) -> Certificate:
    """The certificate, with the status that it earns beside what the search claims."""
    status, limits = certificate.status, tolerances()
    is_met, agrees = status == "success", claim.cost_error <= limits.cost
    if certificate.path is not None:
        path, xp = certificate.path, namespace(certificate.path.drift)
        agrees &= path.drift <= xp.where(path.is_piecewise, limits.gap, limits.drift)
        # No resolution mends a limit that is broken from the start.
        is_late = status._time != path.state.knots[0]
        is_missed = (status == "infeasible") & is_late | (status == "no_orbit")
        status = overruled(status, claim.is_feasible & is_missed, "too_coarse")
        status = overruled(status, is_met & ~agrees, "too_coarse", culprit=-1)
    status = overruled(status, is_met & ~claim.is_converged, "not_converged", culprit=-1)
    return certificate._replace(status=overruled(status, is_met & claim.ran_away, "unbounded"))


def cost_size(cost: Any, scale: Any) -> Any:
    """What a change in cost is a share of: the cost, unless it is near zero or mostly offset."""
    return namespace(cost, scale).clip(abs(cost), 1e-3 * scale, scale)


def with_grid_gain(status: Status, gain: Any) -> Status:
    """`gain` is the share of the cost that a finer grid is expected to gain."""
    is_coarse = (status == "success") & ~(gain <= tolerances().grid_gain)
    return overruled(status, is_coarse, "too_coarse", culprit=-2, amount=gain)
