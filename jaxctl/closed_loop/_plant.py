"""Run a receding-horizon controller against a simulated plant."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import finite_or, joined, known, namespace, positive_or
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
from ._measurement import Order, order_between
from .filtering._filter import with_numbers
from .filtering._sensing import Sensing
from .receding._horizon import Controller
from .receding._memory import Memory
from .receding._step import step


class Loop(NamedTuple):
    """A controller and its plant. Without `sensing`, the controller gets the plant's own state.

    `states` turn the state that it gets into its own order, and `controls` turn its control into
    the plant's. `kindred` is its index for each of the plant's states, or -1 if it has none.
    """

    controller: Controller
    plant: DynamicModel
    sensing: Sensing | None
    states: Order
    controls: Order
    kindred: Order
    cap: Array

    @classmethod
    def of(
        cls, controller: Controller, plant: DynamicModel, sensing: Sensing | None, cap: Any
    ) -> "Loop":
        own, states = controller.model.differential_layout, plant.differential_layout
        controls = order_between(controller.model.control_layout, plant.control_layout, "plant")
        if sensing is None:
            order = order_between(own, states, "plant")
        else:
            seen = sensing.kalman.model.differential_layout
            order = order_between(own, seen, "estimator")
            # A sensor reads by name, so named states that only one side has do no harm.
            if None in (states.names, seen.names):
                order_between(seen, states, "plant")
        places = {label: place for place, label in enumerate(own.labels)}
        kindred = np.array([places.get(label, -1) for label in states.labels])
        return cls(controller, plant, sensing, order, np.argsort(controls), kindred, cap)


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
    loop: Loop, memory: Memory, knots: Float[Array, " knots"], is_sample: Bool[Array, " knots-1"]
) -> tuple[Signal, Float[Array, "knots states"], Status]:
    """The controls applied, the plant's states, and the status of the first step that failed."""
    controller, plant, sensing, states, controls, kindred, cap = loop
    carried, free = memory._carried.opened(), jnp.zeros(0)
    typical = jnp.where(kindred < 0, 0.0, carried.sizes.state[kindred])
    control_scale = carried.sizes.control[controls]
    plant = without_waypoints(plant)  # they do not affect the motion, and are checked later
    flow = Flow(plant.as_written(), carried.stepper.with_steps(1), 1, 0, False)

    def replanned(memory: Memory, seen: Any, t: Array, x: Array, z: Any) -> tuple[Memory, Any]:
        own = controller
        if sensing is not None:
            # The first measurement comes before any control, so the first plan's stands in.
            held = finite_or(memory._applied, carried.plan.values[0])[controls]
            seen = sensing.updated(seen, flow.model, t, x if z is None else joined(x, z), held)
            x = seen.estimate.mean
            model = with_numbers(own.model, sensing.kalman.numbers_at(x))
            own = dataclasses.replace(own, model=model)
        return step(own, memory._carried, memory._applied, t, x[states], cap)[1], seen

    def advance(carry: tuple[Any, ...], span: tuple[Array, ...]) -> tuple[Any, Any]:
        (memory, seen, x, z), (t, width, is_due) = carry, span
        memory, seen = jax.lax.cond(
            is_due, lambda: replanned(memory, seen, t, x, z), lambda: (memory, seen)
        )
        u = memory._applied[controls]
        interval = ControlInterval(t[None], width[None], u[None, None], None, None)
        scale = positive_or(jnp.maximum(jnp.abs(x), 1e-3 * typical), 1.0)
        sizes = unmeasured_scales(plant, scale, control_scale, free)
        run = replay(flow, interval, free, x[None], False, sizes, 1, 0, z)
        later, z = run.arrivals[0], None if z is None else run.states[0, -1, x.size :]
        return (memory, seen, later, z), (u, later, memory.status)

    start = plant.initial_state(free)
    first = (memory, sensing and sensing.first, start, plant.first_algebraic_guess())
    held, arrivals, statuses = jax.lax.scan(
        advance, first, (knots[:-1], jnp.diff(knots), is_sample)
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
