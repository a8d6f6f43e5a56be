"""`Switching`: the statement that some controls are whole numbers, and of their rules."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..._support._arrays import has_tracer
from ..._support._checks import check_count
from .._numbers import Numbers, as_numbers, as_scalar

# The value of each control's own rule that has no effect.
_IDLE = {"min_on": 0.0, "min_off": 0.0, "max_on": np.inf, "start_cost": 0.0}


class Switching(eqx.Module):
    """The listed `controls`, by index or name, take only whole values within their bounds.

    A switch is a change of any of them. There are at most `max_switches`, and every dwell lasts at
    least `min_dwell`, the first and the last included. A cycle counts round its end.

    A control is on when it is not 0. It stays on for between `min_on` and `max_on`, and off for at
    least `min_off`, unless the horizon ends first. Each start adds `start_cost` to the cost.
    `initial` is the value before the start, held long enough for any least time. Without it, the
    first value is no start, and may be left at once. Each of these five is one number, one for each
    listed control, or a dict by name.
    """

    controls: Any = eqx.field(static=True)
    max_switches: int | None = eqx.field(static=True, default=None)
    min_dwell: Any = 0.0
    min_on: Any = eqx.field(default=0.0, kw_only=True)
    min_off: Any = eqx.field(default=0.0, kw_only=True)
    max_on: Any = eqx.field(default=None, kw_only=True)
    start_cost: Any = eqx.field(default=0.0, kw_only=True)
    initial: Any = eqx.field(default=None, kw_only=True)
    # Which of those five are in use. Once `jit` has traced their values, nothing else could tell.
    _stated: tuple[str, ...] = eqx.field(static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        given = self.controls
        listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        if not listed or not all(isinstance(each, str | numbers.Integral) for each in listed):
            raise TypeError(f"Switching's `controls` must list indices or names, not {given!r}.")
        self.controls = tuple(str(each) if isinstance(each, str) else int(each) for each in listed)
        if self.max_switches is not None:
            check_count("max_switches", self.max_switches, least=0)
            self.max_switches = int(self.max_switches)
        self.min_dwell = as_scalar("min_dwell", self.min_dwell)
        if isinstance(self.min_dwell, np.ndarray) and self.min_dwell < 0:
            raise ValueError(f"`min_dwell` must not be negative, but is {self.min_dwell}.")
        stated = []
        for name in (*_IDLE, "initial"):
            if (value := getattr(self, name)) is not None or name not in ("max_on", "initial"):
                setattr(self, name, value := _for_each(name, value, self.controls))
                stated += [name] * bool(has_tracer(value) or np.any(value != _IDLE.get(name)))
        self._stated = tuple(stated)
        if not has_tracer(self.min_on, self.max_on) and "max_on" in stated:
            _check_order(self.min_on, self.max_on)


def _for_each(name: str, value: Any, controls: tuple[int | str, ...]) -> Numbers:
    """A rule's checked value: one number, or one for each of the controls."""
    if isinstance(value, Mapping):
        if unknown := [key for key in value if key not in controls]:
            raise ValueError(f"`{name}` names {unknown}, but Switching lists {list(controls)}.")
        if name == "initial" and (missing := [key for key in controls if key not in value]):
            raise ValueError(
                f"`initial` needs a value for each listed control, but lacks {missing}."
            )
        value = [value.get(key, _IDLE.get(name)) for key in controls]
    if name == "max_on" and isinstance(value, list | tuple):
        value = [np.inf if each is None else each for each in value]
    values = as_numbers(name, value)
    if values.shape not in ((), (len(controls),)):
        raise ValueError(
            f"`{name}` must be one number, or one for each of the {len(controls)} listed "
            f"control(s), but has shape {values.shape}."
        )
    if has_tracer(values):
        return values
    if name == "max_on" and np.any(values <= 0):
        raise ValueError(f"`max_on` must be positive, or None for no limit, but is {values}.")
    if name not in ("max_on", "initial") and not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"`{name}` must be finite and not negative, but is {values}.")
    return values


def _check_order(min_on: Numbers, max_on: Numbers) -> None:
    if np.any(min_on > max_on):
        raise ValueError(f"`min_on`, {min_on}, is longer than `max_on`, {max_on}.")
