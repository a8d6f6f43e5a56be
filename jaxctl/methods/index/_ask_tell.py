"""The index search, driven one trial at a time from outside JAX."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support._checks import check_count
from .._settings import check_kind
from ._curve import curve_point
from ._index_search import IndexSearch, empty_log, next_trial
from ._trial_log import ENDS, Proposal, TrialLog


@dataclass(frozen=True)
class Trials:
    """Every trial in order.

    `index` is the number, from 1, of the first violated constraint: one more than their count at
    a feasible trial, and 0 where a value was not finite. `objectives` is NaN unless the trial is
    feasible. `efficient` marks the feasible trials that no other dominates.
    """

    x: Float[np.ndarray, "trials variables"]
    index: Int[np.ndarray, " trials"]
    objectives: Float[np.ndarray, "trials criteria"]
    efficient: Bool[np.ndarray, " trials"]


class AskTell:
    """Runs an `IndexSearch` on a simulator that JAX cannot trace.

    `bounds` is `(lower, upper)`, `constraints` the number of `<= 0` constraints and `criteria` the
    number of objectives. Call `ask` and `tell` in turn until `done`, then read `trials`.
    """

    def __init__(
        self, search: IndexSearch, bounds: Any, *, constraints: int = 0, criteria: int = 1
    ) -> None:
        check_kind("search", search, IndexSearch)
        if search.stop is not None:
            raise ValueError("`search` takes no `stop` here: leave your own loop instead.")
        check_count("constraints", constraints, 0)
        check_count("criteria", criteria)
        self._search = search
        self._lower, self._upper = _box(bounds)
        self._log = empty_log(search, self._lower.size, constraints, criteria)
        self._proposal, self._z, self._converged = _next_point(search, self._log)
        self._points: list[np.ndarray] = []

    @property
    def done(self) -> bool:
        """Whether the search has met its tolerance or spent its budget."""
        return bool(self._converged) or len(self._points) >= self._search.max_steps

    def ask(self) -> Float[np.ndarray, " variables"]:
        """The point to evaluate next. It stays the same until `tell`."""
        if self.done:
            raise RuntimeError("The search is done; read `trials`.")
        return self._lower + np.asarray(self._z) * (self._upper - self._lower)

    def tell(self, objectives: Any = None, *, constraints: Any = ()) -> None:
        """Report the constraints in order up to the first violated one, or all and `objectives`.

        Report a failed simulation as NaN.
        """
        point = self.ask()
        index, values = self._read(objectives, np.atleast_1d(np.asarray(constraints, float)))
        self._log = _record(self._log, self._proposal, jnp.asarray(index), jnp.array(values))
        self._proposal, self._z, self._converged = _next_point(self._search, self._log)
        self._points.append(point)

    @property
    def trials(self) -> Trials:
        made = slice(ENDS, ENDS + len(self._points))
        index = np.asarray(self._log.index)[made]
        feasible = index == self._log.top
        costs = np.where(feasible[:, None], np.asarray(self._log.values)[made], np.nan)
        dominated = np.all(costs[:, None] >= costs, -1) & np.any(costs[:, None] > costs, -1)
        x = np.reshape(self._points, (-1, self._lower.size))
        return Trials(x, index, costs, feasible & ~dominated.any(axis=1))

    def _read(self, objectives: Any, constraints: np.ndarray) -> tuple[int, np.ndarray]:
        expected, criteria = self._log.top - 1, self._log.values.shape[1]
        violated = np.flatnonzero(~(constraints <= 0))
        too_few = not violated.size and constraints.size < expected
        if constraints.ndim > 1 or constraints.size > expected or too_few:
            raise ValueError(
                f"`constraints` must hold {expected} values, or end at a violated one, not "
                f"{constraints.tolist()}."
            )
        if violated.size:
            return int(violated[0]) + 1, np.full(criteria, constraints[violated[0]])
        if objectives is None or np.size(objectives) != criteria:
            raise ValueError(
                f"`objectives` must hold {criteria} values at a feasible point, not {objectives!r}."
            )
        return self._log.top, np.asarray(objectives, float).reshape(criteria)


_record = eqx.filter_jit(TrialLog.record)


@eqx.filter_jit
def _next_point(search: IndexSearch, log: TrialLog) -> tuple[Proposal, Array, Array]:
    proposal, converged = next_trial(search, log)
    return proposal, curve_point(proposal.position, log.dimension), converged


def _box(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = np.broadcast_arrays(*(np.array(side, float, ndmin=1) for side in bounds))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`bounds` must be (lower, upper), not {bounds!r}.") from error
    ordered = np.all(np.isfinite(lower) & np.isfinite(upper) & (lower < upper))
    if lower.ndim > 1 or not lower.size or not ordered:
        raise ValueError(f"`bounds` must be finite vectors with lower < upper, not {bounds!r}.")
    return lower, upper
