"""The limits that every dynamic model has, as a conflict names them, and how each is moved."""

from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._support._arrays import Vector, namespace
from ...model._dynamic import DynamicModel
from ...model._labels import Movable, as_label
from ...model._model import FreeValues
from ...model._regime import BOUND
from ...model._timeline import ON_EDGE
from .._scales import Scales
from ._records import Stage


def path_limits(model: DynamicModel, sizes: Scales) -> Movable:
    """The path constraints. Only the state's bounds have values."""
    labels, subjects, values, sides = [], [], [], []
    for index, regime in enumerate(model.regimes):
        pairs = zip((-1, 1), regime.state_bounds or (), regime.bounded_states, strict=False)
        bounded = ((name, side[place], sign) for sign, side, own in pairs for place, name in own)
        for kind, check in regime.path_rows:
            name, value, sign = next(bounded) if kind == BOUND else (check, np.nan, 1)
            labels.append(model.phases.label(index, as_label(check)))
            subjects.append(model.phases.subject(index, name))
            values.append(value)
            sides.append(sign)
    values = namespace(model.regimes).asarray(values, float)
    return Movable(labels, subjects, values, sizes.path, np.array(sides, float))


def control_bounds(model: DynamicModel, sizes: Scales) -> list[Movable]:
    scales = namespace(sizes).tile(sizes.control, len(model.regimes))
    labels = model.phases.control_labels(model, "control_bounds")
    return Movable.between(model, attrgetter("stated_bounds"), *labels, scales)


def durations(model: DynamicModel, free: FreeValues) -> list[Movable]:
    """A fixed horizon, period or duration. It is moved by shortening its last interval alone.

    A phase that is not the last would shift those after it, whose knots must keep to breakpoints.
    """
    groups, count = [], len(model.segments)

    def moved(index: int, model: DynamicModel, stages: Stage, move: Vector) -> tuple[Any, Stage]:
        length, within = jnp.diff(model.edges(free))[index], stages.rest * count - index
        is_inner = (within > 0) & (within < 1 - ON_EDGE)
        rest = stages.rest - is_inner * within / count * move[0] / (length + move[0])
        end = model.segments[index].end + move[0]
        return eqx.tree_at(lambda m: m.segments[index].end, model, end), stages._replace(rest=rest)

    for index, segment in enumerate(model.segments):
        is_pinned = index < count - 1 and model.schedule.times.size
        if not (isinstance(segment.end, int) or segment.since is None or is_pinned):
            label, end = [model.phases.time_label(model, index)], segment.end
            groups.append(Movable(label, label, end, end, -np.ones(1), partial(moved, index)))
    return groups
