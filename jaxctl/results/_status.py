"""How a solve ended, why, and what to do about it."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._support._arrays import take
from ..model._labels import as_label
from ..problems._arguments import Structure
from ._conflicts import Conflicts
from ._text import printable

# `Status.code` holds these positions: add new outcomes at the end.
_MESSAGES = {
    "success": "feasible, and confirmed by an independent check.",
    "infeasible": (
        "no feasible point was found. The worst constraint is {label}, missed by {amount:.3g}"
        "{when}. Ease it, or if it can be met, solve from a guess that nearly meets it."
    ),
    "too_coarse": (
        "the resolution was too coarse: an accurate integration does not confirm the search"
        "{about}. Pass a `control` with more intervals, or Integrator(rtol=1e-11). Under jit or in "
        "a sweep, solve this case eagerly, which refines both."
    ),
    "not_finite": (
        "{label} gave NaN or infinity{when}. Look for a log, root, power or division outside its "
        "domain, and keep the problem inside it with bounds."
    ),
    "integration_failed": (
        "the integration stalled{when}: the state blows up there, or a branch of algebraic states "
        "ends. Check the signs in the dynamics, end the horizon sooner, or keep the state away "
        "with state_bounds. Under jit or in a sweep, stiff dynamics need Integrator(stiff=True)."
    ),
    "no_orbit": (
        "no periodic orbit was found: {label} misses its start by {amount:.3g}. Widen the control "
        "bounds until that state can both rise and fall, or give a state_guess nearer the orbit."
    ),
    "unbounded": (
        "the cost seems unbounded below: the variables ran away. Check the cost's sign, or make "
        "every bound finite."
    ),
    "invalid_input": (
        "{label} is NaN, reversed or not positive. Traced numbers cannot raise an error; solve "
        "this case eagerly for the details."
    ),
    "interrupted": (
        "stopped by Ctrl-C; this is the best point so far{known}. Pass it as guess to go on."
    ),
    "not_converged": (
        "the point is feasible and its cost is right, but the search stopped before it reached an "
        "optimum. Pass it as guess, with InteriorPoint(max_steps=1000). If the cost keeps falling, "
        "look for a pole in it, or a jump."
    ),
    "time_limit": "time ran out; this is the best point so far{known}. Pass it as guess to go on.",
}
# A culprit of -1 blames nothing in particular. One of -2 selects these messages instead.
_OTHER_CAUSES = {
    "too_coarse": (
        "the control's grid is too coarse: a finer one could lower the cost by about {amount:.2g} "
        "of itself. Pass a `control` with more intervals."
    ),
    "not_finite": (
        "algebraic.eq has no root within reach{when}. At the start, give Algebraic a closer guess. "
        "Later, the branch has ended: keep the state away from there with bounds."
    ),
    "integration_failed": (
        "the dynamics switch back and forth without end{when}: the state slides along a switching "
        "surface, as sticking friction does. Round that switch, say tanh(v / 1e-3) for sign(v)."
    ),
}
# For a solve that was stopped, -2 marks a point that the check has found feasible.
_KNOWN = {
    -2: ", and it is feasible, with a verified cost",
    -1: ", but the check could not follow it",
}
NAMES = tuple(_MESSAGES)


def code_of(name: str) -> int:
    return NAMES.index(name)


class Status(eqx.Module):
    """The outcome of a solve. `str(status)` gives the cause and a remedy.

    Compare it with a name, as in `status == "infeasible"`; that works on a batch and under `jit`.
    """

    code: Int[Array, "*batch"]
    _culprit: Int[Array, "*batch"]
    _amount: Float[Array, "*batch"]
    _time: Float[Array, "*batch"]
    _labels: tuple[str, ...] = eqx.field(static=True)
    _conflicts: Conflicts | None = None

    @property
    def name(self) -> Any:
        """One of the names in the troubleshooting guide; an array of them for a batch."""
        names = np.asarray(NAMES)[np.asarray(self.code)]
        return names if names.ndim else str(names)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if isinstance(other, str) and other not in NAMES:
            raise ValueError(f"{other!r} is not a status. The statuses are {', '.join(NAMES)}.")
        return self.code == (code_of(other) if isinstance(other, str) else other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __hash__(self) -> int:
        return hash(self.name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __getitem__(self, index: Any) -> "Status":
        return take(self, index)

    def __str__(self) -> str:
        if self.code.ndim:
            names, counts = np.unique(self.name, return_counts=True)
            return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        culprit, time, amount = int(self._culprit), float(self._time), float(self._amount)
        label = printable(self._labels[culprit]) if culprit >= 0 else "the problem"
        when = "" if np.isnan(time) else f" at t = {time:.6g}"
        about = f" ({label} is off by {amount:.3g}{when})" if culprit >= 0 else ""
        known = _KNOWN.get(culprit, f", and it misses {label} by {amount:.3g}{when}" * (amount > 0))
        message = self._wording().format(
            label=label, amount=amount, when=when, about=about, known=known
        )
        if self.name == "infeasible" and self._conflicts is not None and self._conflicts.limits():
            message = str(self._conflicts)
        return f"{self.name}: {message}"

    def _wording(self) -> str:
        return (_MESSAGES | _OTHER_CAUSES if self._culprit == -2 else _MESSAGES)[self.name]

    def _moves(self) -> dict[str, float]:
        """Each conflicting limit's move or, if none is known, the worst constraint's violation."""
        if self.name != "infeasible":
            return {}
        limits = [] if self._conflicts is None else self._conflicts.limits()
        worst = {as_label(self._labels[int(self._culprit)]): float(self._amount)}
        return {each.label: each.move for each in limits} or worst

    def _named(self, structure: Structure) -> "Status":
        conflicts = self._conflicts
        return dataclasses.replace(self, _conflicts=conflicts and conflicts.named(structure))

    @property
    def _is_feasible(self) -> Any:
        """Whether the check found every constraint met."""
        is_met = (self == "success") | (self == "not_converged") | (self == "unbounded")
        return is_met | (self == "too_coarse") & (self._culprit < 0)

    def _stopped(self, name: str) -> "Status":
        """The status `name` of a solve that was stopped, at a point whose own status is this."""
        is_lost = (self == "not_finite") | (self == "integration_failed")
        culprit = np.where(is_lost, -1, self._culprit)
        culprit = np.where(self._is_feasible, -2, culprit).astype(self._culprit.dtype)
        return dataclasses.replace(
            self, code=np.full_like(self.code, code_of(name)), _culprit=culprit
        )

    def __repr__(self) -> str:
        try:
            return f"<Status {self}>"
        except TypeError:  # traced
            return "<Status>"
