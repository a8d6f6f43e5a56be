"""The rules of `switching`, and how far a given sequence of modes is from meeting them.

A *dwell* is the time between two changes, and each kind of change has a *clock*. The first clock
restarts at every switch. Each switched control has another, which restarts when it goes on or off.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._support._arrays import Scalar, namespace
from ....problems._numbers import Numbers
from ....problems.limits._switching import Switching

Whole = Float[Array, "intervals switched"]
ByClock = Float[Array, "*intervals clocks"]


class Past(NamedTuple):
    """The switched controls before the start, or NaN, and how long each clock has run by then.

    An unknown past is taken in the user's favour, so the least and the most dwells differ in that.
    """

    values: Numbers
    for_least: Numbers
    for_most: Numbers

    def after(self, duration: Any) -> "Past":
        return Past(self.values, self.for_least + duration, self.for_most + duration)

    def among(self, columns: tuple[int, ...], count: int) -> "Past":
        """With an entry for each of so many controls, of which these `columns` are the switched."""
        wide = Past(np.zeros(count), np.zeros(count + 1), np.zeros(count + 1))
        for own, whole, places in zip(self, wide, _places(columns), strict=True):
            whole[places] = own
        return wide

    def of(self, columns: Any) -> "Past":
        """That of some of its controls, in this order."""
        return Past(*(own[places] for own, places in zip(self, _places(columns), strict=True)))

    def then(self, values: Numbers) -> "Past":
        """The past just after the controls have taken these values."""
        before = np.where(np.isnan(self.values), values, self.values)
        restarts = changes_between(before, values)
        return Past(values, *(np.where(restarts, 0.0, each) for each in self[1:]))


def _places(columns: Any) -> tuple[np.ndarray, ...]:
    clocks = np.append(0, np.add(columns, 1))
    return np.array(columns), clocks, clocks


class Excesses(NamedTuple):
    """How far each rule is broken. The last three have an entry for each switched control."""

    max_switches: Any
    min_dwell: Any
    min_on: Any
    min_off: Any
    max_on: Any


class Rules(eqx.Module):
    """If it `wraps`, dwells count round the horizon's end.

    Unless it `cuts_last_dwell`, the last dwell too lasts `min_dwell`. `stated` names the keywords
    of the controls' own rules that are in use, so that the others add no rows.
    """

    min_dwell: Numbers
    min_on: Numbers
    min_off: Numbers
    max_on: Numbers
    start_cost: Numbers
    past: Past
    max_switches: int | None = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)
    stated: tuple[str, ...] = eqx.field(static=True)
    cuts_last_dwell: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, switching: Switching, listed_as: list[int], wraps: bool) -> Self:
        """`listed_as` gives each switched control's place in `switching.controls`."""
        count, places = len(listed_as), np.array(listed_as)

        def spread(value: Any, default: float = 0.0) -> Numbers:
            value = np.asarray(default) if value is None else value
            return namespace(value).broadcast_to(value, (len(switching.controls),))[places]

        # With no `initial`, the first dwell lasts `min_dwell` as all others do.
        ages = np.append(0.0 if switching.initial is None else np.inf, np.full(count, np.inf))
        return cls(
            switching.min_dwell,
            spread(switching.min_on),
            spread(switching.min_off),
            spread(switching.max_on, np.inf),
            spread(switching.start_cost),
            Past(spread(switching.initial, np.nan), ages, np.zeros(count + 1)),
            switching.max_switches,
            wraps,
            switching._stated,
        )

    @property
    def is_timed(self) -> bool:
        """Whether any rule reads the controls' own clocks."""
        return bool({"min_on", "min_off", "max_on"} & set(self.stated))

    @property
    def has_start_cost(self) -> bool:
        return "start_cost" in self.stated

    @property
    def allows_chatter(self) -> Any:
        """Whether switches may come as fast as one likes, at no cost."""
        is_limited = self.max_switches is not None or self.is_timed or self.has_start_cost
        return (self.min_dwell == 0) & (not is_limited)

    @property
    def longest_least(self) -> float:
        """The longest of the least dwells, which must be known."""
        return float(max(self.min_dwell, *self.min_on, *self.min_off))

    def following(self, past: Past) -> Self:
        return dataclasses.replace(self, past=past)

    def least(self, whole: Any) -> ByClock:
        """The shortest dwell of each clock, while the controls have these values."""
        xp = namespace(self, whole)
        own = xp.where(whole != 0, self.min_on, self.min_off)
        return xp.concatenate([xp.zeros_like(own[..., :1]) + self.min_dwell, own], axis=-1)

    def most(self, whole: Any) -> ByClock:
        xp = namespace(self, whole)
        own = xp.where(whole != 0, self.max_on, np.inf)
        return xp.concatenate([xp.full_like(own[..., :1], np.inf), own], axis=-1)

    def preceding(self, whole: Whole, is_real: Bool[Array, " intervals"]) -> Whole:
        """The values before each real interval. With no past, the first interval's own."""
        latest = jax.lax.cummax(jnp.where(is_real, jnp.arange(is_real.size), -1))
        before = jnp.append(-1, latest[:-1])
        first = jnp.where(jnp.isnan(self.past.values), whole, self.past.values)
        first = whole[latest[-1]] if self.wraps else first
        values = jnp.where(before[:, None] < 0, first, whole[before])
        return jnp.where(is_real[:, None], values, whole)

    def starts(self, whole: Whole, is_real: Bool[Array, " intervals"]) -> Whole:
        """One where a control goes on, and else zero."""
        return ((self.preceding(whole, is_real) == 0) & (whole != 0)).astype(float)

    def excesses(
        self,
        whole: Whole,
        is_real: Bool[Array, " intervals"],
        times: Float[Array, " intervals"],
        horizon: Scalar,
    ) -> Excesses:
        """For intervals that begin so long after the start. A rule that is idle gives -inf."""
        before = self.preceding(whole, is_real)
        changes, times = changes_between(before, whole), times[:, None]
        latest = jax.lax.cummax(jnp.where(changes, times, -jnp.inf))
        final = whole[jnp.argmax(is_real * jnp.arange(is_real.size))]

        def dwells(ages: ByClock) -> ByClock:
            """Those that end at each interval's start, and then at the horizon's end."""
            origin = latest[-1] - horizon if self.wraps else -ages
            began = jnp.maximum(jnp.vstack([origin, latest]), origin)
            return jnp.vstack([times, horizon]) - began

        held = jnp.vstack([before, final])
        is_first_clock = np.arange(changes.shape[1]) == 0
        counts_last = is_first_clock & jnp.any(changes) & (not (self.wraps or self.cuts_last_dwell))
        short = self.least(held) - dwells(self.past.for_least)
        short = jnp.where(jnp.vstack([changes, counts_last]), short, -jnp.inf)
        most = self.most(held)
        is_over = jnp.vstack([changes, np.ones_like(is_first_clock)]) & (most < jnp.inf)
        # A cycle that never goes off is on for ever, which a further horizon stands for.
        long = jnp.where(is_over, jnp.minimum(dwells(self.past.for_most) - most, horizon), -jnp.inf)
        most_switches = np.inf if self.max_switches is None else self.max_switches
        return Excesses(
            jnp.sum(changes[:, 0], dtype=float) - most_switches,
            jnp.max(short[:, 0]),
            jnp.max(jnp.where(held != 0, short[:, 1:], -jnp.inf), axis=0),
            jnp.max(jnp.where(held == 0, short[:, 1:], -jnp.inf), axis=0),
            jnp.max(long[:, 1:], axis=0),
        )


def changes_between(before: Any, after: Any) -> Bool[Any, "*intervals clocks"]:
    """Which clocks restart between two values of the switched controls."""
    xp = namespace(before, after)
    is_switch = xp.any(before != after, axis=-1, keepdims=True)
    return xp.concatenate([is_switch, (before != 0) != (after != 0)], axis=-1)
