"""Run a receding-horizon controller against a simulated plant."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import known, namespace, positive_or
from ..compiling._stage import LOOP, kernel
from ..controls._signal import Signal
from ..integration._flow import Flow
from ..model._dynamic import DynamicModel
from ..model._interval import ControlInterval
from ..model._timeline import time_resolution
from ..model.building._waypoints import without_waypoints
from ..results._solution import Solution
from ..results._status import Status
from ..verification._replay import replay, unmeasured_scales
from . import _receding
from ._horizon import Controller
from ._receding import Memory
from ._signature import Order


def orders_between(plant: DynamicModel, own: DynamicModel) -> tuple[Order, Order]:
    """The indices that turn the plant's state into the controller's, and the control back."""
    pairs = (
        (plant.differential_layout, own.differential_layout),
        (plant.control_layout, own.control_layout),
    )
    if any(a != b and None in (a.names, b.names) for a, b in pairs):
        raise ValueError(
            "`plant` must have the same states and controls as the problem, but has "
            f"{[a.labels for a, _ in pairs]} for {[b.labels for _, b in pairs]}."
        )
    states, controls = (a.order_for(b, "plant") for a, b in pairs)
    return states, np.argsort(controls)


def with_stops(
    times: Float[Array, " samples+1"], plant: DynamicModel
) -> tuple[Float[Array, " knots"], Int[Array, " samples"]]:
    """The sampling times merged with the plant's breakpoints and waypoints, and their indices."""
    inner = plant.start_time + plant.edges(known([]))[1:-1]
    xp = namespace(times, inner, plant.schedule)
    stops = xp.clip(xp.append(plant.schedule.times, inner), times[0], times[-1])
    if xp is np:  # so that no sliver is left where a breakpoint is on a sample
        after = np.clip(np.searchsorted(times, stops), 1, times.size - 1)
        gaps = np.minimum(stops - times[after - 1], times[after] - stops)
        stops = np.unique(stops[gaps > time_resolution(times[0], times[-1])])
    knots = xp.append(times, stops)
    order = xp.argsort(knots, stable=True)
    return knots[order], xp.argsort(order)[: times.size - 1]


@kernel(LOOP)
def run_closed_loop(
    controller: Controller,
    memory: Memory,
    plant: DynamicModel,
    orders: tuple[Order, Order],
    knots: Float[Array, " knots"],
    is_sample: Bool[Array, " knots-1"],
    cap: Array,
) -> tuple[Signal, Float[Array, "knots states"], Status]:
    """The controls applied, the plant's states, and the status of the first step that failed."""
    carried, (states, controls), free = memory._carried.opened(), orders, jnp.zeros(0)
    typical = carried.sizes.state[jnp.argsort(states)]
    control_scale = carried.sizes.control[controls]
    plant = without_waypoints(plant)  # they do not affect the motion, and are checked later
    flow = Flow(plant.as_written(), carried.stepper.with_steps(1), 1, 0, False)

    def advance(carry: tuple[Memory, Array, Any], span: tuple[Array, ...]) -> tuple[Any, Any]:
        (memory, x, z), (t, width, is_due) = carry, span
        replanned = lambda: _receding.step(controller, memory, t, x[states], cap)[1]  # noqa: E731
        memory = jax.lax.cond(is_due, replanned, lambda: memory)
        u = memory._applied[controls]
        interval = ControlInterval(t[None], width[None], u[None, None], None, None)
        scale = positive_or(jnp.maximum(jnp.abs(x), 1e-3 * typical), 1.0)
        sizes = unmeasured_scales(plant, scale, control_scale, free)
        run = replay(flow, interval, free, x[None], False, sizes, 1, 0, z)
        later, z = run.arrivals[0], None if z is None else run.states[0, -1, x.size :]
        return (memory, later, z), (u, later, memory.status)

    start = plant.initial_state(free)
    guess = plant.first_algebraic_guess()
    held, arrivals, statuses = jax.lax.scan(
        advance, (memory, start, guess), (knots[:-1], jnp.diff(knots), is_sample)
    )[1]
    has_failed = (statuses != "success") & (statuses != "not_converged")
    lower, upper = (jnp.asarray(side)[controls] for side in controller.model.control_bounds)
    signal = Signal(knots, held[:, None], lower, upper)
    return signal, jnp.vstack([start, arrivals]), statuses[jnp.argmax(has_failed)]


def with_step_failure(solution: Solution, failure: Status) -> Solution:
    """A loop that kept to every limit is still no success if a step found no plan that does."""
    status, xp = solution.status, namespace(solution, failure)
    labels = (*status._labels, *failure._labels)
    failure = dataclasses.replace(failure, _culprit=failure._culprit + len(status._labels))
    applies = solution.success & (failure != "success") & (failure != "not_converged")
    pairs = zip(jax.tree.leaves(failure), jax.tree.leaves(status), strict=True)
    code, culprit, amount, time = (xp.where(applies, new, old) for new, old in pairs)
    return dataclasses.replace(solution, status=Status(code, culprit, amount, time, labels))
