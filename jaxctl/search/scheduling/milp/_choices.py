"""The binaries of a schedule, and the rules on switching as rows.

Each switched control has an indicator y_k for each of its values, with y_k - y_{k-1} = a_k - b_k
for its entries a and exits b. A least dwell d is

    sum of a_i over t_k - d < t_i <= t_k  <=  y_k,

which gives the convex hull of the schedules that meet it. See Rajan and Takriti, "Minimum up/down
polytopes of the unit commitment problem with start-up costs", 2005.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...._support._tolerances import tolerances
from ....model.features.limits._modes import Modes
from ....model.features.limits._rules import Rules
from .._expansion import Sequence, Shares
from ._program import Columns, Milp, Term

Times = Float[np.ndarray, " knots"]


class Choices(NamedTuple):
    """An indicator for each interval and each value of each switched control, side by side.

    `has[m, i]` is 1 if mode `m` has the value of indicator `i`, which belongs to `owners[i]`.
    """

    columns: Columns
    has: Float[np.ndarray, "modes indicators"]
    owners: Int[np.ndarray, " indicators"]
    values: Int[np.ndarray, " indicators"]

    @classmethod
    def added(cls, milp: Milp, modes: Modes) -> "Choices":
        table = np.array(modes.table)
        pairs = [(owner, v) for owner, column in enumerate(table.T) for v in np.unique(column)]
        owners, values = np.array(pairs).T
        columns = milp.binary_columns(len(pairs))
        is_own = np.arange(table.shape[1])[:, None] == owners
        milp.rows(-1.0, (is_own, columns[:, None]), is_equality=True)
        return cls(columns, 1.0 * (table[:, owners] == values), owners, values)

    @property
    def controls(self) -> int:
        return int(self.owners[-1]) + 1

    def sequence(self, x: np.ndarray) -> Sequence:
        return np.argmax(x[self.columns] @ self.has.T, axis=1)

    def distance(self, shares: Shares, other: Shares) -> float:
        """The intervals in which two schedules differ, summed over the controls."""
        return len(shares) * self.controls - float(np.sum((shares @ self.has) * (other @ self.has)))

    def keep_within(self, milp: Milp, shares: Shares, distance: float) -> None:
        agreement = (-np.ravel(shares @ self.has), self.columns.ravel())
        milp.rows(len(shares) * self.controls - distance, agreement)

    def exclude(self, milp: Milp, sequence: Sequence) -> None:
        agreement = (self.has[sequence].ravel(), self.columns.ravel())
        milp.rows(1.0 - len(sequence) * self.controls, agreement)

    def forbid(self, milp: Milp, is_barred: Bool[np.ndarray, "modes intervals"]) -> None:
        modes, intervals = np.nonzero(is_barred)
        milp.rows(1.0 - self.controls, (self.has[modes], self.columns[intervals]))


def add_rules(milp: Milp, choices: Choices, rules: Rules, times: Times, cost_weight: float) -> None:
    """`times` count from the start. Each start adds `cost_weight` times its cost."""
    if rules.allows_chatter:
        return
    windows = _Windows(times, rules.wraps)
    entries, exits = _transitions(milp, choices, rules)
    if rules.min_dwell > 0 or rules.max_switches is not None:
        _add_switches(milp, choices, rules, windows, entries)
    for place in np.flatnonzero(choices.values == 0):
        own, off = choices.owners[place], choices.columns[:, place, None]
        starts, stops = exits[:, place], entries[:, place]
        milp.charge(cost_weight * rules.start_cost[own], starts)
        milp.rows(-1.0, windows.recent(starts, rules.min_on[own]), (1.0, off))
        milp.rows(0.0, windows.recent(stops, rules.min_off[own]), (-1.0, off))
        # A dwell that began before the start runs its course.
        was_on = rules.past.values[own] != 0
        left = (rules.min_on if was_on else rules.min_off)[own] - rules.past.for_least[1 + own]
        milp.rows(0.0, (1.0, (stops if was_on else starts)[windows.begin_before(left), None]))
        if (most := rules.max_on[own]) < np.inf:
            is_late = windows.end_after(most - rules.past.for_most[1 + own]) | rules.wraps
            weights, columns = windows.within(starts, most)
            milp.rows(1.0, (-1.0, off[is_late]), (-weights[is_late], columns[is_late]))


def _transitions(milp: Milp, choices: Choices, rules: Rules) -> tuple[Columns, Columns]:
    """Each indicator's entries and exits. Of two values, one's exits are the other's entries."""
    now, before = choices.columns, rules.past.values[choices.owners]
    is_first = (np.arange(len(now))[:, None] == 0) & (not rules.wraps)
    may_change = ~(is_first & np.isnan(before))
    # These would come out whole anyway, but HiGHS finds far better cuts if it is told so.
    entries = milp.binary_columns(now.shape[1], may_change)
    exits = np.zeros_like(entries)
    for own in (np.flatnonzero(choices.owners == owner) for owner in range(choices.controls)):
        is_pair, shape = own.size == 2, (len(now), own.size)
        exits[:, own] = (
            entries[:, own[::-1]] if is_pair else milp.columns(shape, 0, may_change[:, own])
        )
    signs = np.stack(np.broadcast_arrays(1.0, -1.0 * ~is_first, -1.0, 1.0), axis=-1)
    columns = np.stack([now, np.roll(now, 1, axis=0), entries, exits], axis=-1)
    constant = -1.0 * (is_first & (before == choices.values))
    milp.rows(constant, (signs * may_change[..., None], columns), is_equality=True)
    return entries, exits


def _add_switches(
    milp: Milp, choices: Choices, rules: Rules, windows: "_Windows", entries: Columns
) -> None:
    """The rules that count a change of any control."""
    dwell, horizon = rules.min_dwell, windows.times[-1]
    is_barred = windows.begin_before(dwell - rules.past.for_least[0]) & (not rules.wraps)
    if not (rules.wraps or rules.cuts_last_dwell):
        is_barred |= horizon - windows.times[:-1] < dwell - windows.near
    switches = milp.columns(len(entries), upper=~is_barred)
    is_own = np.arange(choices.controls)[:, None] == choices.owners
    milp.rows(0.0, (is_own, entries[:, None]), (-1.0, switches[:, None, None]))
    if rules.max_switches is not None:
        milp.rows(-rules.max_switches, (1.0, switches))
    if dwell > 0:
        milp.rows(-1.0, windows.recent(switches, dwell))
        for own, level in zip(entries.T, choices.columns.T, strict=True):
            milp.rows(0.0, windows.recent(own, dwell), (-1.0, level[:, None]))


class _Windows:
    """Sums over the intervals up to each one, which in a cycle go on round its start."""

    def __init__(self, times: Times, wraps: bool):
        self.times, self.near = times, tolerances().rounding * times[-1] / 2
        earlier = times[:-1] - (times[-1] if wraps else np.inf)
        self._starts = np.append(earlier, times[:-1])

    def begin_before(self, time: float) -> Bool[np.ndarray, " intervals"]:
        return self.times[:-1] < time - self.near

    def end_after(self, time: float) -> Bool[np.ndarray, " intervals"]:
        return self.times[1:] > time + self.near

    def recent(self, columns: Columns, length: float) -> Term:
        """Each interval itself, and those that begin less than `length` before it does."""
        return self._since(columns, self.times[:-1] - max(length - self.near, 0.0))

    def within(self, columns: Columns, length: float) -> Term:
        """Those that begin at most `length` before each one ends."""
        return self._since(columns, self.times[1:] - length - self.near)

    def _since(self, columns: Columns, earliest: np.ndarray) -> Term:
        count = len(columns)
        own = count + np.arange(count)
        sizes = np.clip(own + 1 - np.searchsorted(self._starts, earliest), 0, count)
        back = np.arange(sizes.max())
        return 1.0 * (back < sizes[:, None]), columns[(own[:, None] - back) % count]
