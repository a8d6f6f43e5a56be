"""Every limit of a Model, with the label that the user knows it by, and how to move it."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._support._arrays import Vector, namespace
from ..model._labels import as_label, labelled
from ..model._model import ON_EDGE, Model
from ..model._regime import BOUND
from ._scales import Scales
from ._transcription import Scaling

Move = Callable[[Model, Scaling, Vector], tuple[Model, Scaling]]


class Numbers(NamedTuple):
    """Some limits side by side. `subjects` name what they limit.

    `sides` is 1 where raising a limit eases it, and -1 where lowering does. A value that is fixed
    has either, and one that cannot be moved has 0. Rows have no `moved`, since their multipliers
    are their slopes.
    """

    labels: list[str]
    subjects: list[str]
    values: Any
    scales: Any
    sides: Any = None
    moved: Any = None


def rows_of(model: Model, sizes: Scales) -> list[Numbers]:
    """The path constraints, then the final equalities and inequalities. Only bounds have values."""
    xp, labels, subjects, values = namespace(model.regimes), [], [], []
    for index, regime in enumerate(model.regimes):
        bounded = iter(
            (name, side[place])
            for side, states in zip(regime.state_bounds or (), regime.bounded_states, strict=False)
            for place, name in states
        )
        for kind, check in regime.path_rows:
            name, value = next(bounded) if kind == BOUND else (check, np.nan)
            labels.append(_in_phase(model, index, as_label(check)))
            subjects.append(_during(model, index, name))
            values.append(value)
    final = [*model.finish_labels[1], *model.finish_labels[2]]
    scales = namespace(sizes).concatenate(sizes.finish[1:])
    return [
        Numbers(labels, subjects, xp.asarray(values, float), sizes.path),
        Numbers(final, final, np.full(len(final), np.nan), scales),
    ]


def path_sides(model: Model) -> Float[np.ndarray, " rows"]:
    sides = np.ones(len(model.path_rows))
    sides[model.path_kinds == BOUND] = [
        sign
        for regime in model.regimes
        for sign, states in zip((-1, 1), regime.bounded_states, strict=False)
        for _ in states
    ]
    return sides


def numbers_of(model: Model, sizes: Scales, free: Vector) -> list[Numbers]:
    """The limits that are numbers in the Model, other than the state's bounds."""
    labels = _free_labels(model)
    groups = _range(model, lambda m: m.free_bounds, labels, labels, sizes.free)
    if model.is_static:
        return groups
    names = model.control_layout.labels
    phases = range(len(model.regimes))
    subjects = [_during(model, phase, name) for phase in phases for name in names]
    scales = namespace(sizes).tile(sizes.control, len(phases))

    def of_controls(keyword: str) -> list[str]:
        return [_in_phase(model, p, labelled(keyword, name)) for p in phases for name in names]

    def bounds(model: Model) -> Any:
        return model.segment_bounds or model.control_bounds

    groups += _range(model, bounds, of_controls("control_bounds"), subjects, scales)
    if model.rate_limits is not None:
        per_time = scales / model.horizon(free)
        rates, labels = [f"the rate of {each}" for each in subjects], of_controls("rate_limit")
        sides = attrgetter("rate_limits.lower", "rate_limits.upper")
        groups += _range(model, sides, labels, rates, per_time)
        for end in ("initial", "final"):
            own = of_controls(f"rate_limit.{end}")
            groups.append(_held(model, attrgetter(f"rate_limits.{end}"), own, own, scales))
    for index, each in enumerate(model.resources):
        scale, label = sizes.control[each.index] ** each.power, f"resources[{index}]"
        subject = f"the mean of {names[each.index]}{' ** 2' * (each.power == 2)} in {label}"
        groups.append(
            _held(model, lambda m, i=index: m.resources[i].level, [label], [subject], scale)
        )
    if model.max_multiplier is not None:
        label = ["max_multiplier"]
        groups.append(_held(model, lambda m: m.max_multiplier, label, label, np.ones(())))
    if model.switching is not None:
        dwell, label = model.switching.min_dwell, ["min_dwell"]
        groups.append(Numbers(label, label, dwell, dwell, -1.0 * (dwell > 0), _moved_dwell))
    return groups + _durations(model, free)


def _in_phase(model: Model, index: int, label: str) -> str:
    return f"phases[{index}].{label}" if model.phase_layouts else label


def _during(model: Model, index: int, subject: str) -> str:
    return f"{subject} in phases[{index}]" if model.phase_layouts else subject


def _held(
    model: Model, where: Callable[[Model], Any], labels: list[str], subjects: list[str], scales: Any
) -> Numbers:
    def moved(model: Model, scaling: Scaling, move: Vector) -> tuple[Model, Scaling]:
        return eqx.tree_at(
            where, model, where(model) + move.reshape(np.shape(where(model)))
        ), scaling

    values = where(model)
    return Numbers(labels, subjects, values.ravel(), scales, np.ones(len(labels)), moved)


def _range(
    model: Model, where: Callable[[Model], Any], labels: list[str], subjects: list[str], scales: Any
) -> list[Numbers]:
    """Bounds that meet leave no variable, and so have no multipliers."""
    lower, upper = (
        _held(model, lambda m, side=side: where(m)[side], labels, subjects, scales)
        for side in (0, 1)
    )
    is_open = 1.0 * (lower.values < upper.values)
    return [lower._replace(sides=-is_open), upper._replace(sides=is_open)]


def _time_label(model: Model, index: int) -> str:
    segment = model.segments[index]
    if model.phase_layouts:
        return f"phases[{index}].duration"
    if segment.since is None:
        return f"{segment.junction.functions[0].name.partition('.')[0]}.time"
    return "period" if model.is_periodic else "horizon"


def _free_labels(model: Model) -> list[str]:
    """The Model lacks the names in `args`, so those go by their places until the result is made."""
    first = model.free_count - model.variable_count
    labels = [f"bounds[{place - first}]" for place in range(model.free_count)]
    for number, place in enumerate(model.arguments.places):
        for offset, index in enumerate(np.ndindex(place[1]) if place else ()):
            labels[place[0] + offset] = f"args#{number}" + "".join(f"[{i}]" for i in index)  # type: ignore[index]
    for index, segment in enumerate(model.segments):
        if isinstance(segment.end, int):
            labels[segment.end] = _time_label(model, index)
    return labels


def _moved_dwell(model: Model, scaling: Scaling, move: Vector) -> tuple[Model, Scaling]:
    assert model.switching is not None
    dwell = model.switching.min_dwell
    need = scaling.stages.dwell.need * (1 + move[0] / jnp.where(dwell > 0, dwell, 1.0))
    return model, eqx.tree_at(lambda scaling: scaling.stages.dwell.need, scaling, need)


def _durations(model: Model, free: Vector) -> list[Numbers]:
    """A fixed horizon, period or duration. It is moved by shortening its last interval alone.

    A phase that is not the last would shift those after it, whose knots must keep to breakpoints.
    """
    groups, count = [], len(model.segments)
    for index, segment in enumerate(model.segments):
        is_pinned = index < count - 1 and model.schedule.times.size
        if isinstance(segment.end, int) or segment.since is None or is_pinned:
            continue

        def moved(
            model: Model, scaling: Scaling, move: Vector, index: int = index
        ) -> tuple[Any, Any]:
            length, rest = jnp.diff(model.edges(free))[index], scaling.stages.rest
            within = rest * count - index
            is_inner = (within > 0) & (within < 1 - ON_EDGE)
            rest -= is_inner * within / count * move[0] / (length + move[0])
            end = model.segments[index].end + move[0]
            scaling = scaling._replace(stages=scaling.stages._replace(rest=rest))
            return eqx.tree_at(lambda m: m.segments[index].end, model, end), scaling

        label = [_time_label(model, index)]
        groups.append(Numbers(label, label, segment.end, segment.end, -np.ones(1), moved))
    return groups
