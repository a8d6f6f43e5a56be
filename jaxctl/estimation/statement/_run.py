"""One experiment, traced into a Model and laid out as rows.

A row is an interval over which the inputs and the model are smooth, and then a sample. A repeated
time gives an interval of no length, and a change of the inputs gives a sample that is missing.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...controls._fitting import fit
from ...controls._signal import Signal
from ...model._dynamic import DynamicModel
from ...model._function import Function
from ...model._observation import observation_of
from ...model._timeline import coincidence
from ...model.building._entry import model_of
from ...problems._arguments import Structure
from ...problems._problems import ControlProblem
from ._experiment import Experiment
from ._inputs import bounds_for, signal_of
from ._outputs import columns_of, labels_of, noise_of, outputs_measured


class Equations(NamedTuple):
    """The arguments of `fit` that all runs share."""

    dynamics: Any
    observe: Any
    noise: Any
    algebraic: Any
    stops: Any


class Run(NamedTuple):
    """`places` has each free value's place among the shared parameters and the run's own.

    `outputs`, `noise` and `labels` have an entry for each measured column. `ends` are the times of
    the rows, and `rows` has the row of each sample.
    """

    experiment: Experiment
    model: DynamicModel
    structure: Structure
    observe: Function
    places: Int[np.ndarray, " free"]
    outputs: Int[np.ndarray, " columns"]
    noise: Float[np.ndarray, " columns"]
    labels: list[str]
    control: Signal
    ends: Float[np.ndarray, " rows"]
    rows: Int[np.ndarray, " samples"]

    @classmethod
    def of(
        cls, equations: Equations, experiment: Experiment, args: Any, places: np.ndarray
    ) -> "Run":
        start, times, measured = experiment.start_time, experiment.times, experiment.measured
        if not places.size:
            raise ValueError("its `args` fix every Free, so it has nothing to fit. Leave it out.")
        problem = ControlProblem(
            equations.dynamics,
            experiment.x0,
            times.max() - start,
            bounds_for(experiment.control, start),
            args=args,
            start_time=start,
            algebraic=equations.algebraic,
        )
        model, structure = model_of(problem, equations.stops)
        observe, layout, _ = observation_of(equations.observe, model, args)
        fewest = model.state_count if equations.observe is None else layout.size
        outputs = outputs_measured(experiment, layout, fewest)
        is_named = isinstance(measured, Mapping)
        labels = labels_of(measured) if is_named else [layout.labels[each] for each in outputs]
        control = signal_of(experiment.control, model)
        knots = np.append(control.knots, model.schedule.times)
        ends = np.append(times, _apart_from(knots, np.append(times, start)))
        order = np.argsort(ends, kind="stable")
        rows = np.argsort(order)[: times.size]
        noise = noise_of(equations.noise, layout, outputs, labels)
        return cls(
            experiment,
            model,
            structure,
            observe,
            places,
            outputs,
            noise,
            labels,
            control,
            ends[order],
            rows,
        )

    @property
    def measured(self) -> Float[np.ndarray, "samples columns"]:
        return columns_of(self.experiment.measured)

    def inputs_at(self, times: np.ndarray) -> Float[np.ndarray, "times controls"]:
        """At a jump, the later value, even if rounding has put the jump just after the time."""
        knots = np.append(self.control.knots, np.inf)
        following = knots[np.searchsorted(knots, times)]
        is_on = following - times <= coincidence(self.experiment.start_time, self.ends[-1])
        return np.asarray(self.control._flat(np.where(is_on, following, times)))  # type: ignore[arg-type]

    def polynomials(self, knots: np.ndarray) -> Float[np.ndarray, "pieces terms controls"]:
        """The control between `knots`, which include its own."""
        if not self.model.control_count:
            return np.zeros((knots.size - 1, 1, 0))
        return fit(self.control._flat, knots[:-1], np.diff(knots))[0]


def _apart_from(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The `knots` that lie among `times`, and coincide with none of them nor with each other."""
    times, knots = np.unique(times), np.unique(knots)
    near = coincidence(times[0], times[-1])
    knots = knots[(times[0] < knots) & (knots < times[-1])]
    after = np.searchsorted(times, knots)
    is_apart = np.minimum(times[after] - knots, knots - times[after - 1]) > near
    return knots[is_apart & (np.diff(knots, prepend=-np.inf) > near)]
