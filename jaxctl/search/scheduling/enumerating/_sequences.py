"""List the sequences of modes that keep to the rules, by extending them an interval at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...._support._arrays import take
from ...._support._tolerances import tolerances
from ....model.features.limits._modes import Modes
from ....model.features.limits._rules import changes_between

Sequences = Int[np.ndarray, "count intervals"]
Times = Float[np.ndarray, " knots"]

# Each window that is tried for size is this share of the last.
_SHRINKING = 0.8


class _Heads(NamedTuple):
    """The last values of some sequences, their switches so far, and when each clock restarted."""

    values: Float[np.ndarray, "count switched"]
    switches: Int[np.ndarray, " count"]
    for_least: Float[np.ndarray, "count clocks"]
    for_most: Float[np.ndarray, "count clocks"]


def neighbourhoods(modes: Modes, times: Times, around: np.ndarray, most: int) -> Iterator[slice]:
    """The widest overlapping windows that hold about `most` sequences in all. One may be enough."""
    count = width = len(around)
    while width > modes.rules.longest_least / np.mean(np.diff(times)) + 1:
        begins = [*range(0, count - width, width // 2 or 1), count - width]
        middle = slice((count - width) // 2, (count + width) // 2)
        if sequences_within(modes, times, around, middle, most // len(begins)) is not None:
            yield from (slice(begin, begin + width) for begin in begins)
            return
        width = int(_SHRINKING * width)


def keeps_to_rules(modes: Modes, times: Times, sequence: np.ndarray) -> bool:
    found = sequences_within(modes, times, sequence, slice(0, 0), 1)
    return found is not None and len(found) > 0


def sequences_within(
    modes: Modes, times: Times, around: np.ndarray, window: slice, most: int
) -> Sequences | None:
    """All that equal `around` outside the window, or None if that takes room for over `most`."""
    rules, count = modes.rules, len(around)
    past, near = rules.past, tolerances().rounding * times[-1] / 2
    least_ages = past.for_least + (np.inf if rules.wraps else 0.0)
    heads = _Heads(past.values[None], np.zeros(1, int), -least_ages[None], -past.for_most[None])
    sequences = np.zeros((1, count), np.int8)
    for interval in range(count):
        is_open = window.start <= interval < window.stop
        options = np.arange(len(modes.table)) if is_open else around[interval, None]
        parents, chosen = (each.ravel() for each in np.meshgrid(range(len(sequences)), options))
        heads, holds = _extended(modes, take(heads, parents), chosen, times[interval:][:2], near)
        if np.count_nonzero(holds) > most:
            return None
        heads, sequences = take(heads, holds), sequences[parents[holds]]
        sequences[:, interval] = chosen[holds]
    if not rules.wraps:
        is_whole = times[-1] - heads.for_least[:, 0] >= rules.min_dwell - near
        return sequences[is_whole | (heads.switches == 0) | rules.cuts_last_dwell]
    # A second lap knows the past that the first one lacked.
    heads = heads._replace(switches=0 * heads.switches)
    for interval in range(count):
        span = times[-1] + times[interval:][:2]
        heads, holds = _extended(modes, heads, sequences[:, interval], span, near)
        heads, sequences = take(heads, holds), sequences[holds]
    return sequences


def _extended(
    modes: Modes, heads: _Heads, chosen: np.ndarray, span: np.ndarray, near: float
) -> tuple[_Heads, np.ndarray]:
    """The heads after an interval in the `chosen` modes, and whether they keep to the rules."""
    rules, values = modes.rules, np.array(modes.table, float)[chosen]
    before = np.where(np.isnan(heads.values), values, heads.values)
    changes = changes_between(before, values)
    is_early = changes & (span[0] - heads.for_least < rules.least(before) - near)
    restarts = (np.where(changes, span[0], each) for each in heads[2:])
    heads = _Heads(values, heads.switches + changes[:, 0], *restarts)
    is_late = span[1] - heads.for_most > rules.most(values) + near
    most = np.inf if rules.max_switches is None else rules.max_switches
    return heads, ~np.any(is_early | is_late, axis=1) & (heads.switches <= most)
