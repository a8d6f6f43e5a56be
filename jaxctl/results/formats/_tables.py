"""Results as CSV files, pandas tables and xarray Datasets."""

import importlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...controls._signal import Signal
from ...problems._numbers import as_numbers
from .._record import Record
from .._text import as_cell
from ._atomic import FilePath, replacing

_EVEN_TIMES = 201
# A larger array in `args`, such as a network's weights, would drown a table in columns.
_MOST_COLUMNS_PER_ARGUMENT = 32
# What each case reports, and the name of its own axis if it has one.
_FIELDS = {
    "cost": "objective",
    "violation": None,
    "evaluations": None,
    "kkt_residual": None,
    "relaxed_cost": None,
    "gap": None,
    "case_costs": "scenario",
    "replays_open_loop": None,
    "horizon": None,
    "x": "variable",
    "x0": "state_index",
    "averages": "average",
}

Columns = dict[str, np.ndarray]


def solution_to_csv(solution: Record, path: FilePath, times: Any = None) -> None:
    """One row a time for a trajectory; one row a case for a static problem or a batch."""
    solution = jax.device_get(solution)
    if solution.control is None and times is not None:
        raise ValueError("`times` does not apply to the solution of a StaticProblem.")
    if solution.control is None or (solution.violation.ndim and times is None):
        write_columns(_case_columns(solution), path)
    elif not solution.violation.ndim:
        write_columns(_trajectory_columns(solution, times), path)
    else:
        batch = _flattened(solution)
        parts = [_trajectory_columns(batch[index], times, index) for index in range(len(batch))]
        write_columns(
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, path
        )


def front_to_csv(front: Any, path: FilePath) -> None:
    """One row a point, starting with its costs."""
    write_columns(_case_columns(jax.device_get(front._solutions)), path)


def to_pandas(solution: Record) -> Any:
    table = _optional("pandas").DataFrame(_case_columns(jax.device_get(solution)))
    return table.rename_axis("case")


def to_xarray(solution: Record, times: Any = None) -> Any:
    xarray, batch = _optional("xarray"), _flattened(jax.device_get(solution))
    variables: dict[str, Any] = {}
    for name, values in _quantities(batch):
        own = [_FIELDS.get(name) or f"{name}_axis{axis}" for axis in range(values.ndim - 1)]
        variables[name] = (("case", *own), values)
    coordinates: dict[str, Any] = {"case": np.arange(len(batch))}
    if batch.control is None:
        if times is not None:
            raise ValueError("`times` does not apply to the solution of a StaticProblem.")
        return xarray.Dataset(variables, coordinates)
    if times is None:  # horizons may differ, so each case has times of its own
        axis = "fraction"
        coordinates[axis] = np.linspace(0, 1, _EVEN_TIMES)
        grids = batch.control.knots[:, :1] + np.outer(np.asarray(batch.horizon), coordinates[axis])
        coordinates["t"] = (("case", axis), grids)
    else:
        axis = "t"
        coordinates[axis] = _as_times(times)
        grids = np.broadcast_to(coordinates[axis], (len(batch), coordinates[axis].size))
    for name, component in (("control", "control"), ("state", "state"), ("costate", "state")):
        if (signal := getattr(batch, name)) is not None:
            index = f"{component}_index"
            if name == "state" and signal.coefficients.shape[-1] > batch._start[0].size:
                index = "full_state_index"  # with the algebraic states
            variables[name] = (("case", axis, index), _sampled(signal, np.asarray(grids)))
            if signal._layout is not None:
                coordinates[index] = signal._layout.labels
    if batch.floquet_multipliers is not None:
        variables["floquet_moduli"] = (("case", "mode"), np.abs(batch.floquet_multipliers))
    return xarray.Dataset(variables, coordinates)


def _optional(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}: pip install 'jaxctl[tables]'. to_csv works without it."
        ) from error


def _flattened(solution: Record) -> Record:
    """The solution with exactly one batch axis."""
    axes, count = solution.violation.ndim, solution.violation.size
    return jax.tree.map(lambda leaf: np.reshape(leaf, (count, *leaf.shape[axes:])), solution)


def _sampled(signal: Signal, grids: Float[np.ndarray, "cases times"]) -> np.ndarray:
    cases = (jax.tree.map(lambda leaf, i=i: leaf[i], signal) for i in range(len(grids)))
    return np.stack([case._flat(times) for case, times in zip(cases, grids, strict=True)])


def _quantities(batch: Record) -> Iterator[tuple[str, np.ndarray]]:
    """Named arrays whose first axis runs over the cases."""
    yield "cost", np.asarray(batch.cost)
    yield "success", np.asarray(batch.success)
    yield "status", batch.status.name
    for name in _FIELDS:
        if name != "cost" and getattr(batch, name) is not None:
            yield name, batch._start[1] if name == "x0" else getattr(batch, name)
    for path, leaf in jax.tree.leaves_with_path(batch.args):
        if isinstance(leaf, np.ndarray):
            key = jax.tree_util.keystr(path, simple=True, separator=".")
            yield f"args.{key}" if key else "args", leaf


def _case_columns(solution: Record) -> Columns:
    columns: Columns = {}
    for name, values in _quantities(_flattened(solution)):
        if name == "x0":
            columns |= dict(zip(solution._start[0].labelled("x0"), values.T, strict=True))
        elif name in _FIELDS or np.prod(values.shape[1:]) <= _MOST_COLUMNS_PER_ARGUMENT:
            columns |= _split(name, values)
    return columns


def _split(name: str, values: Any) -> Columns:
    """One column for each component, as `name[i]` or `name[i][j]`."""
    return {
        name + "".join(f"[{each}]" for each in index): np.asarray(values)[:, *index]
        for index in np.ndindex(values.shape[1:])
    }


def _as_times(times: Any) -> Float[np.ndarray, " times"]:
    numbers = np.asarray(as_numbers("times", times))
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise ValueError(
            f"`times` must be a 1-D array of finite times, such as np.linspace(0, 5, 101), not "
            f"{times!r}."
        )
    return numbers


def _trajectory_columns(solution: Record, times: Any, case: int | None = None) -> Columns:
    control, state = solution.control, solution.state
    assert control is not None and state is not None
    if times is None:
        knots = np.unique(control.knots)
        even, near = np.linspace(knots[0], knots[-1], _EVEN_TIMES), 1e-6 * np.ptp(knots)
        # An even time within rounding of a knot would only repeat its row.
        nearest = np.minimum(np.searchsorted(knots, even - near), len(knots) - 1)
        times = np.union1d(knots, even[np.abs(knots[nearest] - even) > near])
    else:
        times = _as_times(times)
    columns = ({} if case is None else {"case": np.full(len(times), case)}) | {"t": times}
    for symbol, signal in (("x", state), ("u", control), ("costate", solution.costate)):
        if signal is not None:
            values = np.asarray(signal._flat(times)).T
            for label, column in zip(signal._labels(symbol), values, strict=True):
                while label in columns:  # no name may displace another column
                    label = f"{symbol}[{label}]"
                columns[label] = column
    return columns


def write_columns(columns: Columns, path: FilePath) -> None:
    """Write CSV directly: `csv` would neither quote a carriage return nor escape a formula."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    with replacing(path) as file:
        for row in itertools.chain([columns], rows):
            file.write(",".join(map(as_cell, row)).encode() + b"\n")
