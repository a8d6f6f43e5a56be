"""A Solution's fields, from a verified point or trajectory."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...controls._signal import Signal
from ...integration._flow import Flow
from ...integration._sampling import state_signal
from ...model._dynamic import DynamicModel
from ...model._interval import ControlInterval
from ...model._model import FreeValues, Model
from ...results._record import PhaseLayouts
from ...verification._certificate import Certificate
from .._refiner import Fields


def common_fields(model: Model, free: FreeValues, certificate: Certificate) -> Fields:
    objectives = certificate.objectives
    return {
        "cost": objectives[0] if objectives.size == 1 else objectives,
        "violation": certificate.violation,
        "status": certificate.status,
        "_numbers": model.numbers(free),
    }


def fields_of(
    model: DynamicModel, free: FreeValues, control: Signal, certificate: Certificate
) -> Fields:
    path, layouts = certificate.path, model.phases.layouts
    fields = common_fields(model, free, certificate)
    fields |= trajectory_fields(model, free, control, path.state, path.integrals)
    fields |= {"_phases": PhaseLayouts(layouts) if layouts else None}
    fields |= {"replays_open_loop": ~path.is_piecewise, "case_costs": path.case_costs}
    return fields | ({"floquet_multipliers": path.multipliers} if path.multipliers.size else {})


def trajectory_fields(
    model: DynamicModel, free: FreeValues, control: Signal, state: Signal, integrals: Any
) -> Fields:
    horizon, start = model.horizon(free), model.cases.laid_out(model.differential_layout)
    fields = {
        "control": named(control, model.control_layout),
        "state": named(state, model.cases.laid_out(model.state_layout)),
        "horizon": horizon,
        "x0": start.stored(state.coefficients[0, 0, : start.size]),
    }
    if len(model.segments) > 1 or model.phases.layouts:
        fields["_edges"] = model.start_time + model.edges(free)
    integrals = model.cases.mean(integrals)[: model.running_count]
    return fields | model.boundary.result_fields(integrals, horizon)


def sampled_fields(
    flow: Flow,
    control: Signal,
    intervals: ControlInterval,
    free: FreeValues,
    states: Float[Array, "intervals samples states"],
    integrals: Float[Array, " integrals"],
) -> Fields:
    """A Solution's fields, from differentiable states that are sampled as its own are."""
    model, split = flow.model, (states.shape[1] - 1) // flow.parts
    positions = jax.vmap(lambda interval: flow.positions(interval, split))(intervals)
    state = state_signal(flow, intervals, free, positions, states)
    fields = trajectory_fields(model, free, control, state, integrals)
    return jax.tree.map(jnp.asarray, fields | {"_numbers": model.arguments.fill(free)})


def named(signal: Signal, layout: Any) -> Signal:
    return signal if layout.is_plain else dataclasses.replace(signal, _layout=layout)
