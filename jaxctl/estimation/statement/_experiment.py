"""One run of a plant: what was applied to it, and what was measured."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._support._arrays import has_tracer
from ...problems._numbers import as_numbers, as_scalar, check_no_clock_time
from ...problems._problems import as_start
from ..reading._csv import Table, read_table
from ._inputs import as_control, check_hold


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """One run, measured at `times`, which may be irregular, repeated or in any order.

    - `measured`: a row for each time, or a dict or DataFrame of named columns. NaN is missing.
    - `x0`: the state at `start_time`, as numbers, a dict of them, or a function of `args`.
    - `control`: a constant, a function of time or a Solution; or recorded inputs as
      `(times, values)`, where `hold` is "previous" or "linear".
    - `args`: a dict that is laid over the shared one. A `Free` in it belongs to this run alone.

    ```python
    run = jaxctl.Experiment(
        [0.0, 1.0, 2.5],
        {"level": [3.1, 1.6, 0.7]},
        x0=lambda args: {"level": args["start"]},
        args={"start": jaxctl.Free(0, 9)},
    )
    ```
    """

    times: Any
    measured: Any
    x0: Any
    _: dataclasses.KW_ONLY
    control: Any = None
    args: Mapping[str, Any] | None = None
    start_time: Any = 0.0
    hold: str = "previous"
    # For messages: the file's header, as in "run.csv, line 3".
    _source: str | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if has_tracer(self.times, self.start_time):
            raise TypeError(
                "An Experiment needs known numbers, so jit, vmap and grad do not apply."
            )
        if not isinstance(self.args, Mapping | None):
            raise TypeError(f"An Experiment's `args` must be a dict, not {self.args!r}.")
        start = float(as_scalar("start_time", self.start_time))
        times = _as_times(self.times, start)
        checked = {
            "times": times,
            "measured": _as_measurements(self.measured, len(times)),
            "x0": self.x0 if callable(self.x0) else as_start("x0", self.x0),
            "control": as_control(self.control, self.hold, start),
            "start_time": start,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        x0: Any,
        *,
        time: str | tuple[str, str] = "t",
        controls: Sequence[str] = (),
        hold: str = "previous",
        control: Any = None,
        args: Mapping[str, Any] | None = None,
        start_time: Any = None,
        ignore: Sequence[str] = (),
        separator: str | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
        time_unit: str = "s",
        encoding: str = "utf-8-sig",
    ) -> "Experiment":
        """Read a run from a file with a header. Whatever is ambiguous raises ValueError.

        The `controls` columns are recorded inputs, which `hold` keeps at their "previous" value or
        makes "linear". `ignore` leaves columns out, and all others are measurements. Clock times
        count in `time_unit` from the first row, or from `start_time`. The `separator`, the
        `decimal` mark and the `time_format`, as for `strptime`, are found from the file if it
        settles them.
        """
        check_hold(hold)
        controls, ignore = (
            [each] if isinstance(each, str) else [*each] for each in (controls, ignore)
        )
        if controls and control is not None:
            raise ValueError("Give the inputs as `controls` columns or as `control`, not as both.")
        table = read_table(
            path,
            time=time,
            required=controls,
            ignore=ignore,
            separator=separator,
            decimal=decimal,
            time_format=time_format,
            time_unit=time_unit,
            start_time=start_time,
            encoding=encoding,
        )
        source = f"{os.fspath(path)}, line {table.header_line}"
        measured = {name: column for name, column in table.columns.items() if name not in controls}
        if not measured:
            raise ValueError(f"{source}: no column is left for the measurements.")
        # Inputs may be recorded from before the start.
        is_kept = table.times >= table.start_time
        early = np.flatnonzero(~is_kept & ~np.isnan([*measured.values()]).all(axis=0))
        if early.size:
            raise ValueError(
                f"{os.fspath(path)}, line {table.lines[early[0]]}: the time "
                f"{table.times[early[0]]:g} is before the start, {table.start_time:g}, where the "
                "state is `x0`. Give an earlier `start_time`, or remove the row."
            )
        if controls:
            _check_inputs(os.fspath(path), table, controls)
            control = (table.times, {name: table.columns[name] for name in controls})
        try:
            return cls(
                table.times[is_kept],
                {name: column[is_kept] for name, column in measured.items()},
                x0,
                control=control,
                args=args,
                start_time=table.start_time,
                hold=hold,
                _source=source,
            )
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from error


def _check_inputs(path: str, table: Table, names: Sequence[str]) -> None:
    steps = np.diff(table.times)
    if np.any(steps > 0) and np.any(steps < 0):
        row = np.argmax(steps * steps[np.flatnonzero(steps)[0]] < 0) + 1
        raise ValueError(
            f"{path}, line {table.lines[row]}: the time {table.times[row]:g} is out of order, so "
            "the course of the inputs is unclear. Sort the rows, or give each run its own file."
        )
    for name in names:
        times = np.where(np.isnan(table.columns[name]), np.inf, table.times)
        if times.min() > table.start_time:
            raise ValueError(
                f"{path}, line {table.lines[np.argmin(table.times)]}: the input {name!r} has no "
                f"value at the start, {table.start_time:g}. Record one there, or give the "
                "`start_time` at which the state is `x0`."
            )


def _as_times(given: Any, start: float) -> np.ndarray:
    times = as_numbers("times", given)
    if times.ndim != 1 or not times.size or np.isinf(times).any():
        raise ValueError(f"`times` must be a 1-D array of finite numbers, not {times}.")
    if times.min() < start:
        raise ValueError(
            f"`times[{np.argmin(times)}]` is {times.min():g}, before the start, {start:g}, where "
            "the state is `x0`. Give an earlier `start_time`."
        )
    if times.max() == start:
        raise ValueError(f"All `times` are at the start, {start:g}, so they show no dynamics.")
    return times


def _as_measurements(given: Any, count: int) -> Any:
    if hasattr(given, "columns"):
        if len(set(given.columns)) < len(given.columns):
            raise ValueError(f"`measured` has a name twice among {list(given.columns)}.")
        is_named = any(isinstance(name, str) for name in given.columns)
        given = {name: given[name] for name in given.columns} if is_named else given
    if isinstance(given, Mapping):
        measured = {str(k): _as_rows(f"measured[{k!r}]", part, count) for k, part in given.items()}
        parts = list(measured.values())
    else:
        parts = [measured := _as_rows("measured", given, count)]
    if all(np.isnan(part).all() for part in parts):
        raise ValueError("`measured` holds no number: everything is missing.")
    return measured


def _as_rows(label: str, given: Any, count: int) -> np.ndarray:
    check_no_clock_time(label, given)
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        if hasattr(given, "isna"):  # pandas has a missing value of its own
            given = given.to_numpy(dtype=float, na_value=np.nan)
        rows = np.array(np.ma.filled(np.ma.asarray(given, float), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{label}` must be known real numbers, with NaN where one is missing: {error}"
        ) from None
    if rows.shape[:1] != (count,):
        raise ValueError(
            f"`{label}` has shape {rows.shape}, but needs a row for each of {count} times."
        )
    if np.isinf(rows).any():
        row = np.argwhere(np.isinf(rows))[0, 0]
        raise ValueError(f"`{label}` is infinite in row {row}. Write NaN for a missing value.")
    return rows
