"""Run a receding-horizon controller against a simulated plant."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Scalar, Vector, finite_or, joined, known, namespace, positive_or
from ..compiling._parts import Packed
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
from .receding._scheduling import modes_of, scheduled_step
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


def run_closed_loop(
    loop: Loop, memory: Memory, knots: Float[Array, " knots"], is_sample: Bool[Array, " knots-1"]
) -> tuple[Signal, Float[Array, "knots states"], Status]:
    """The controls applied, the plant's states, and the status of the first step that failed."""
    run = _scanned if modes_of(loop.controller) is None else _stepped
    start, (held, arrivals, statuses) = run(loop, memory, knots, is_sample)
    xp, bounds = namespace(held, knots), loop.controller.model.control_bounds
    has_failed = (statuses != "success") & (statuses != "not_converged")
    signal = Signal(knots, held[:, None], *(xp.asarray(side)[loop.controls] for side in bounds))
    return signal, xp.vstack([start, arrivals]), statuses[xp.argmax(has_failed)]


@kernel(LOOP)
def _scanned(loop: Loop, memory: Memory, knots: Vector, is_sample: Array) -> tuple[Vector, Any]:
    first = memory._carried

    def replanned(memory: Memory, seen: Any, t: Array, plant: _Plant) -> tuple[Memory, Any]:
        own, x, seen = _sensed(loop, first, memory._applied, seen, t, plant)
        return step(own, memory._carried, memory._applied, t, x, loop.cap)[1], seen

    def advance(carry: tuple[Any, ...], span: tuple[Array, ...]) -> tuple[Any, Any]:
        (memory, seen, plant), (t, width, is_due) = carry, span
        memory, seen = jax.lax.cond(
            is_due, lambda: replanned(memory, seen, t, plant), lambda: (memory, seen)
        )
        u, plant = _advanced(loop, first, memory._applied, t, width, plant)
        return (memory, seen, plant), (u, plant.x, memory.status)

    start = _start_of(loop)
    carry, spans = (
        (memory, loop.sensing and loop.sensing.first, start),
        (knots[:-1], jnp.diff(knots)),
    )
    return start.x, jax.lax.scan(advance, carry, (*spans, is_sample))[1]


def _stepped(loop: Loop, memory: Memory, knots: Any, is_sample: Any) -> tuple[Vector, Any]:
    """The same loop from Python, for steps that call a MILP solver."""
    first, seen, rows = memory._carried, loop.sensing and loop.sensing.first, []
    start = plant = _compiled(_start_of)(loop)
    for t, width, is_due in zip(knots[:-1], np.diff(knots), is_sample, strict=True):
        t, width = known(t), known(width)
        if is_due:
            own, x, seen = _compiled(_sensed)(loop, first, memory._applied, seen, t, plant)
            memory = scheduled_step(own, memory, t, x, loop.cap)[1]
        u, plant = _compiled(_advanced)(loop, first, memory._applied, t, width, plant)
        rows.append((u, plant.x, memory.status))
    return start.x, jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


_compiled = functools.cache(kernel(LOOP))


class _Plant(NamedTuple):
    """The plant's differential states, and any algebraic ones."""

    x: Vector
    z: Vector | None


def _start_of(loop: Loop) -> _Plant:
    return _Plant(loop.plant.initial_state(jnp.zeros(0)), loop.plant.first_algebraic_guess())


def _motion(loop: Loop) -> DynamicModel:
    """Waypoints do not affect the motion, and are checked later."""
    return without_waypoints(loop.plant).as_written()


def _sensed(
    loop: Loop, first: Packed, applied: Vector, seen: Any, t: Scalar, plant: _Plant
) -> tuple[Controller, Vector, Any]:
    """The controller with what is estimated of its `args`, its state, and the estimator's own."""
    own, sensing, (x, z) = loop.controller, loop.sensing, plant
    if sensing is not None:
        # The first measurement comes before any control, so the first plan's stands in.
        held = finite_or(applied, first.opened().plan.values[0])[loop.controls]
        seen = sensing.updated(seen, _motion(loop), t, x if z is None else joined(x, z), held)
        x = seen.estimate.mean
        own = dataclasses.replace(own, model=with_numbers(own.model, sensing.kalman.numbers_at(x)))
    return own, x[loop.states], seen


def _advanced(
    loop: Loop, first: Packed, applied: Vector, t: Scalar, width: Scalar, plant: _Plant
) -> tuple[Vector, _Plant]:
    """The control in the plant's order, and the plant once it has been held for so long."""
    carried, model, free, (x, z) = first.opened(), _motion(loop), jnp.zeros(0), plant
    flow, u = Flow(model, carried.stepper.with_steps(1), 1, 0, False), applied[loop.controls]
    typical = jnp.where(loop.kindred < 0, 0.0, carried.sizes.state[loop.kindred])
    interval = ControlInterval(t[None], width[None], u[None, None], None, None)
    scale = positive_or(jnp.maximum(jnp.abs(x), 1e-3 * typical), 1.0)
    sizes = unmeasured_scales(model, scale, carried.sizes.control[loop.controls], free)
    run = replay(flow, interval, free, x[None], False, sizes, 1, 0, z)
    return u, _Plant(run.arrivals[0], None if z is None else run.states[0, -1, x.size :])


def with_step_failure(solution: Solution, failure: Status) -> Solution:
    """A loop that kept to every limit is still no success if a step found no plan that does."""
    status, xp = solution.status, namespace(solution, failure)
    labels = (*status._labels, *failure._labels)
    failure = dataclasses.replace(failure, _culprit=failure._culprit + len(status._labels))
    applies = solution.success & (failure != "success") & (failure != "not_converged")
    pairs = zip(jax.tree.leaves(failure), jax.tree.leaves(status), strict=True)
    code, culprit, amount, time = (xp.where(applies, new, old) for new, old in pairs)
    return dataclasses.replace(solution, status=Status(code, culprit, amount, time, labels))
