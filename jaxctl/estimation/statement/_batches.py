"""Stack the runs that differ only in their numbers, so that they share compiled code."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ...compiling._parts import Held, split
from ...integration._flow import Flow
from ...integration._integrator import Stepper
from ...model._function import Function
from ...model._interval import ControlInterval
from ...model._timeline import Schedule
from ._run import Run

# Rows are padded to a power of two, and at least so many, so that similar data compile nothing.
_FEWEST_ROWS = 32
# A run joins longer ones unless that multiplies its rows by more than this.
_MOST_PADDING = 8


class Rows(NamedTuple):
    """An interval, and the sample at its end. A weight is one over the noise, or 0 if missing."""

    interval: ControlInterval
    inputs: Float[Array, "*rows controls"]
    measured: Float[Array, "*rows outputs"]
    weights: Float[Array, "*rows outputs"]


class Stacked(NamedTuple):
    """What differs between the runs of a batch. Each array has a leading axis for them."""

    flow: Flow
    observe: Function
    places: Int[Any, "*runs free"]
    rows: Rows


class Batch(Held):
    """`runs` are its places among all runs, and `outputs` those of `observe` that any measures."""

    stacked: Stacked
    runs: Int[Array, " runs"]
    outputs: Int[Array, " outputs"]

    @property
    def row_count(self) -> int:
        return self.stacked.rows.weights.shape[1]


def with_alike_schedules(runs: Sequence[Run]) -> list[Run]:
    """The rows end on every breakpoint, so the schedules may be padded to one length."""
    most = max(run.model.schedule.times.size for run in runs)

    def padded(run: Run) -> Run:
        times = run.model.schedule.times
        filler = times[-1] if times.size else run.experiment.start_time
        schedule = Schedule(np.append(times, np.full(most - times.size, filler)), (), True)
        return run._replace(model=dataclasses.replace(run.model, schedule=schedule))

    return [padded(run) for run in runs]


def batches_of(runs: Sequence[Run], stepper: Stepper) -> tuple[Batch, ...]:
    groups: dict[Any, list[list[int]]] = {}
    for place in sorted(range(len(runs)), key=lambda place: -runs[place].ends.size):
        run = runs[place]
        alike = groups.setdefault(split(*jax.tree.flatten((run.model, run.observe))).form, [])
        if not alike or _padded_count(runs[alike[-1][0]]) > _MOST_PADDING * _padded_count(run):
            alike.append([])
        alike[-1].append(place)
    return tuple(_batch(runs, places, stepper) for alike in groups.values() for places in alike)


def _padded_count(run: Run) -> int:
    return 2 ** math.ceil(math.log2(max(run.ends.size, _FEWEST_ROWS)))


def _batch(runs: Sequence[Run], places: list[int], stepper: Stepper) -> Batch:
    runs, count = [runs[place] for place in places], _padded_count(runs[places[0]])
    outputs = np.unique(np.concatenate([run.outputs for run in runs]))
    parts = [
        Stacked(
            Flow(run.model, stepper, 1, 0, False),
            run.observe,
            run.places,
            _rows(run, count, outputs),
        )
        for run in runs
    ]
    stacked = jax.tree.map(
        lambda *each: np.stack(each) if eqx.is_array(each[0]) else each[0], *parts
    )
    return Batch(stacked, np.array(places), outputs)  # type: ignore[arg-type]


def _rows(run: Run, count: int, outputs: np.ndarray) -> Rows:
    knots = np.append(
        run.experiment.start_time, np.pad(run.ends, (0, count - run.ends.size), "edge")
    )
    interval = ControlInterval(knots[:-1], np.diff(knots), run.polynomials(knots), None, None)  # type: ignore[arg-type]
    measured, weights = np.zeros((2, count, outputs.size))
    cells = np.ix_(run.rows, np.searchsorted(outputs, run.outputs))
    measured[cells], weights[cells] = (
        np.nan_to_num(run.measured),
        ~np.isnan(run.measured) / run.noise,
    )
    return Rows(interval, run.inputs_at(knots[1:]), measured, weights)  # type: ignore[arg-type]
