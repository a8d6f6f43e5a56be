"""What the user expects of a solution, with the checks that need no problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ._layout import as_array
from ._numbers import as_numbers, as_scalar


class Table(NamedTuple):
    """`values` has a row for each time, or is a dict of such arrays."""

    times: Float[Any, " times"]
    values: Any


class Guess(eqx.Module):
    """A `guess` at any parts of the solution.

    - `control`, `state`: a constant, a function of real time, or `(times, values)`, which is
      interpolated linearly and held beyond its ends. With names, values may be dicts that name only
      some, or a dict may give each name a guess of its own. No control need produce the state.
    - `horizon`: a `Free` horizon or period. For phases, a duration or None for each.
    - `args`: values for `Free` entries, laid out like the problem's `args`. Any may be left out.

    ```python
    line = jaxctl.Guess(state=([0.0, 2.0], [[1.0, 0.0], [0.0, 0.0]]), horizon=2.0)
    ```

    States that are left out follow from the dynamics. Controls and `Free` values that are left out
    start in the middle of their ranges, but a `Free` horizon starts at the last of `times`.
    """

    control: Any = eqx.field(default=None, kw_only=True)
    state: Any = eqx.field(default=None, kw_only=True)
    horizon: Any = eqx.field(default=None, kw_only=True)
    args: Any = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.control is not None:
            self.control = _over_time("guess.control", self.control)
        if self.state is not None:
            self.state = _over_time("guess.state", self.state)
        if _is_sequence(self.horizon):
            self.horizon = tuple(
                _duration(f"guess.horizon[{index}]", each)
                for index, each in enumerate(self.horizon)
            )
        else:
            self.horizon = _duration("guess.horizon", self.horizon)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _duration(keyword: str, value: Any) -> Any:
    duration = None if value is None else as_scalar(keyword, value)
    if isinstance(duration, np.ndarray) and duration <= 0:
        raise ValueError(f"`{keyword}` must be positive, not {duration}.")
    return duration


def _over_time(keyword: str, value: Any, is_part: bool = False) -> Any:
    """A function, a Table, an array, or a dict of those."""
    if callable(value):
        return value
    if isinstance(value, Mapping) and not is_part:
        return {k: _over_time(f"{keyword}[{k!r}]", part, True) for k, part in value.items()}
    # A named part may be a matrix, so there a list of two rows is not read as a table.
    is_pair = isinstance(value, tuple if is_part else tuple | list) and len(value) == 2
    if is_pair and _is_sequence(value[0]):
        return _table(keyword, *value)
    return as_array(keyword, value)


def _table(keyword: str, times: Any, values: Any) -> Table:
    times = as_numbers(f"{keyword}'s times", times)
    if times.ndim != 1 or times.size < 2:
        raise ValueError(
            f"`{keyword}` needs a 1-D array of two times or more, but they have shape "
            f"{times.shape}. Write (times, values)."
        )
    if isinstance(times, np.ndarray):
        if np.isinf(times).any():
            raise ValueError(f"`{keyword}` must have finite times, not {times}.")
        if np.any(np.diff(times) < 0) or times[0] == times[-1]:
            raise ValueError(f"`{keyword}` must have its times in increasing order, not {times}.")

    def rows(label: str, column: Any) -> Any:
        column = as_array(label, column)
        if column.shape[:1] != times.shape:
            raise ValueError(
                f"`{label}` has {times.size} times, but values of shape {column.shape}. Give one "
                "row for each time."
            )
        return column

    if isinstance(values, Mapping):
        return Table(times, {k: rows(f"{keyword}[{k!r}]", part) for k, part in values.items()})
    return Table(times, rows(keyword, values))
