"""How a fit ended, why, and what to do about it. The names are those of a solve's Status."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._support._arrays import known
from .._status import Status, code_of
from .._text import printable
from ._comparison import Comparison

_STOPPED = "this is the best point so far. Pass it as guess to go on."
_MESSAGES = {
    "success": "the best fit that was found, confirmed by an independent integration.",
    "not_converged": (
        "the cost is right, but the steps stopped before they reached a minimum. Pass the fit as "
        "guess. If that does not help, look for a jump or an infinite slope in a parameter."
    ),
    "too_coarse": (
        "an accurate integration of run {run} does not confirm the search. Leave `integrator` "
        "out, or give it more steps. If the model is unstable or chaotic, split the run into "
        "shorter ones, each with a Free start."
    ),
    "not_finite": (
        "{label} gave NaN or infinity in run {run} at t = {time:.6g}. Look for a log, root, power "
        "or division outside its domain. Guard it, as in sqrt(jnp.maximum(level, 0)), or narrow "
        "the Free ranges to where the model holds."
    ),
    "integration_failed": (
        "the integration of run {run} stalled at t = {time:.6g}: the state blows up there, or a "
        "branch of algebraic states ends. Check the signs in the dynamics and the Free ranges."
    ),
    "time_limit": f"time ran out; {_STOPPED}",
    "interrupted": f"stopped by Ctrl-C; {_STOPPED}",
}


class FitStatus(Status):
    _message: str = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, name: str, message: str | None = None, **details: Any) -> "FitStatus":
        message, nothing = message or _MESSAGES[name].format(**details), known(np.nan)
        return cls(known(code_of(name)), known(-1), nothing, nothing, (), _message=message)

    def __str__(self) -> str:
        return f"{self.name}: {self._message}"

    __eq__, __hash__, __repr__ = Status.__eq__, Status.__hash__, Status.__repr__


def status_of_run(simulated: Status, comparison: Comparison, run: int) -> FitStatus | None:
    """The fit's status if this run's simulation or its outputs have failed."""
    culprit, time = int(simulated._culprit), float(simulated._time)
    if simulated == "success":
        broken = np.argwhere(~np.isfinite(comparison.scaled))
        if not broken.size:
            return None
        label, time = (
            f"the output {comparison.labels[broken[0, 1]]}",
            comparison.times[broken[0, 0]],
        )
    elif culprit >= 0:
        label = simulated._labels[culprit]
    elif culprit == -1:
        return FitStatus.of("integration_failed", run=run, time=time)
    else:  # A lost root or a sliding state has the same remedy as in a solve.
        return FitStatus.of(simulated.name, f"in run {run}, {str(simulated).partition(': ')[2]}")
    return FitStatus.of("not_finite", label=printable(label), run=run, time=time)
