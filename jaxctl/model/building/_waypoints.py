"""Waypoints as a Model's segments, in the order of their times."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import Vector, frozen, has_tracer, namespace
from ...problems._parts import as_waypoints
from .._dynamic import DynamicModel
from .._equations import Instant, StateVector
from .._model import FreeValues, Junction
from .._timeline import Segment
from ._tracing import Tracing
from ._variables import Variables, end_of, ends_of, junction_of


class ReorderedModel(DynamicModel):
    """A Model whose waypoints have traced times, so that their order is traced too.

    `segments` stay as they are listed. The `k`th segment in time is `segments[order[k]]`.
    """

    order: Int[Array, " segments"] = eqx.field(kw_only=True)

    def edges(self, free: FreeValues) -> Float[Array, " segments+1"]:
        listed = super().edges(free)
        xp = namespace(listed, self.order)
        return xp.append(listed[:1], xp.asarray(listed)[1:][xp.asarray(self.order)])

    def through_junction(self, now: Instant) -> tuple[StateVector, Vector]:
        return super().through_junction(now._replace(segment=jnp.asarray(self.order)[now.segment]))


def segments_of(
    tracing: Tracing, waypoints: Any, variables: Variables, times: list[Any], span: Any
) -> tuple[Segment, ...]:
    """One segment up to each waypoint and one to the horizon, sorted if the times are known."""
    listed, segments = as_waypoints(waypoints), []
    for index in range(len(listed)) if has_tracer(times[:-1]) else _order_of(times[:-1]):
        name, each, (earliest, latest) = f"waypoints[{index}]", listed[index], ends_of(times[index])
        if not has_tracer(span, times[index]) and (earliest < span[0] or latest > span[1]):
            raise ValueError(
                f"`{name}` can lie outside the horizon: its time reaches "
                f"{earliest if earliest < span[0] else latest}, and time runs from {span[0]} to "
                f"at most {span[1]}."
            )
        names = [f"{name}.{kind}" for kind in ("cost", "eq", "ineq")]
        junction = junction_of(tracing, variables.at_end, names, each.cost, each.eq, each.ineq)
        segments.append(Segment(0, end_of(tracing, times[index]), None, junction))
    return (*segments, Segment(0, end_of(tracing, times[-1]), 0, Junction()))


def in_order(model: DynamicModel, times: list[Any]) -> DynamicModel:
    """The Model with the order that traced `times` of its waypoints give."""
    if len(times) < 2 or not has_tracer(times):
        return model
    order = jnp.append(_order_of(frozen(times)), len(times))
    return ReorderedModel(**_fields_of(model), order=order)


def without_waypoints(model: DynamicModel) -> DynamicModel:
    return dataclasses.replace(DynamicModel(**_fields_of(model)), segments=model.segments[-1:])


def as_listed(model: DynamicModel, ends: Float[Any, " segments"]) -> Float[Any, " segments"]:
    """Reorder the segments' end times from time order to the order of `model.segments`."""
    if not isinstance(model, ReorderedModel):
        return ends
    xp = namespace(ends, model.order)
    return xp.asarray(ends)[xp.argsort(xp.asarray(model.order))]


def _fields_of(model: DynamicModel) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(DynamicModel)}


def _order_of(times: list[Any]) -> Int[np.ndarray, " waypoints"]:
    """Sort by the middle of each range. Ties keep their listed order."""
    xp = namespace(times)
    return xp.argsort(xp.asarray([sum(ends_of(each)) for each in times]), stable=True)
