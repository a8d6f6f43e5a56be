"""`MPC`: a receding-horizon controller."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._support._arrays import by_precision, frozen, has_tracer, known, namespace, positive_or, take
from ._support._checks import check_count
from .closed_loop import _receding
from .closed_loop._limits import with_rate_verdict, with_stepped_rates
from .closed_loop._measurement import measured
from .closed_loop._receding import Controller, Memory
from .closed_loop._signature import Order, Signature
from .compiling._stage import LOOP, is_traced, kernel
from .controls._classes import PiecewiseConstant
from .controls._signal import Signal
from .integration._flow import Flow
from .integration._integrator import Integrator, as_integrator
from .methods.gradient._interior_point import InteriorPoint
from .model._dynamic import DynamicModel
from .model._interval import ControlInterval
from .model._timeline import time_resolution
from .model.breakpoints._short_tables import warn_of_short_tables
from .model.building._entry import model_of
from .model.building._variables import blaming
from .model.building._waypoints import without_waypoints
from .problems._arguments import Arguments, split
from .problems._numbers import Free, as_duration, check_no_clock_time
from .problems._problems import ControlProblem
from .request._request import integrator_and_stops
from .results._solution import Solution
from .results._status import Status
from .simulate import simulate_signal, unmeasured_scales
from .solve import request_for, search
from .verification._replay import replay

# A step's most Newton iterations, and the barrier that it starts from after a failure.
_MOST_ITERATIONS, _COLD_BARRIER = 100, 1e-3
# Limits on a whole plan, which a plant inherits from the problem that it was copied from.
_OF_THE_HORIZON = ("terminal_eq", "terminal_ineq", "integral_eq", "integral_ineq", "resources")


class MPC:
    """A controller that plans over the problem's horizon, and holds each control for `interval`.

    ```python
    mpc = jaxctl.MPC(problem, interval=0.1)
    memory = mpc.init()
    u, memory = mpc.step(memory, t, x)
    ```

    The horizon is rounded up to whole intervals. The functions are read once, here, and see real
    time. `max_steps` caps the Newton steps of each call, which gives a real-time scheme.
    `integrator` is as for `solve`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        interval: Any,
        *,
        max_steps: int | None = None,
        integrator: Any = None,
    ):
        if not isinstance(problem, ControlProblem):
            raise TypeError(f"`problem` must be a ControlProblem, not {type(problem).__name__}.")
        if problem.control_bounds is None:
            raise ValueError("MPC needs a control to apply, but `control_bounds` is None.")
        interval = as_duration("interval", interval)
        for name, length in (("interval", interval), ("horizon", problem.horizon)):
            if isinstance(length, Free) or has_tracer(length):
                raise ValueError(f"MPC needs a known `{name}`, which is neither Free nor traced.")
        for name in ("waypoints", "switching"):
            if getattr(problem, name):
                raise ValueError(f"MPC does not combine with `{name}`.")
        if interval > problem.horizon:
            raise ValueError(f"`interval`, {interval}, is longer than the horizon.")
        if max_steps is not None:
            check_count("max_steps", max_steps)
        count = math.ceil(problem.horizon / interval - 1e-6)
        self._problem = dataclasses.replace(problem, horizon=count * interval)
        chosen, self._stops = integrator_and_stops(integrator)
        self._integrator, self._cap = as_integrator(chosen), known(max_steps or -1)
        tolerance, accuracy = by_precision(1e-6, 1e-4), by_precision(1e-5, 1e-3)
        stated = self._integrator.tolerances or (known(accuracy), known(0.0))
        model, self._structure = self._model_of(self._problem)
        method = InteriorPoint(_MOST_ITERATIONS, known(tolerance), known(_COLD_BARRIER))
        self._controller = Controller(
            model,
            PiecewiseConstant(count),
            method,
            interval,
            None if self._integrator.steps else stated,
            Signature.of(model, count, self._integrator),
        )
        # A step then has only the time and the state to copy.
        self._resident = self._controller if is_traced() else _on_device(self._controller)

    def init(self, *, seed: Any = 0, progress: bool | None = None) -> Memory:
        """Search globally from the problem's own `x0` and `start_time`."""
        controller = frozen(self._controller)
        model, control = controller.model, controller.control
        request = request_for(
            model, self._structure, None, control, self._integrator, None, seed, progress
        )
        finding, stopped_by, _ = search(request)
        if stopped_by is not None or finding.optimum is None:
            raise KeyboardInterrupt
        refiner, plan = finding.optimum.refiner, finding.optimum.candidate.trajectory
        memory = _receding.first_memory(controller, refiner.transcription, plan)
        _, settled = _receding.step(controller, memory, model.start_time, plan.states[0], known(-1))
        return dataclasses.replace(settled, _applied=memory._applied)

    def step(self, memory: Memory, t: Any, x: Any, args: Any = None) -> tuple[Any, Memory]:
        """The control to hold from time `t` and state `x`, and the next memory. It is pure.

        `args` replace the problem's for this step. The control is always finite and within its
        limits; `memory.status` says whether it is optimal.
        """
        if not isinstance(memory, Memory):
            raise TypeError("`memory` must come from this controller's `init` or `step`.")
        controller = self._resident if args is None else self._controller_for(args)
        if memory._signature != controller.signature:
            memory = _receding.taken_over(memory, controller.signature)
        check_no_clock_time("t", t)
        model, t = controller.model, namespace(t).asarray(t, float)
        x = measured(model.differential_layout, model.state_layout, x)
        if t.ndim or x.ndim > 1:
            raise ValueError("`step` takes one time and one state. Use jax.vmap for several.")
        return _receding.step(controller, memory, t, x, self._cap)

    def run(self, duration: Any, plant: ControlProblem | None = None) -> Solution:
        """The closed loop from the plant's `x0`, verified. `plant` has the true dynamics.

        Its cost is the plant's running cost, and it is checked against the plant's limits. A
        terminal or integral limit of a kind that the problem has too belongs to the moving horizon.
        """
        plant, interval = plant or self._problem, self._controller.interval
        if not isinstance(plant, ControlProblem):
            raise TypeError(f"`plant` must be a ControlProblem, not {type(plant).__name__}.")
        duration = as_duration("duration", duration)
        if isinstance(duration, Free) or has_tracer(duration):
            raise ValueError("`duration` must be a known number.")
        with blaming("plant"):
            model, structure = self._plant_model(plant, duration)
        orders = _orders_between(model, self._controller.model)
        count = math.ceil(duration / interval - 1e-6)
        times = model.start_time + np.minimum(np.arange(count + 1) * interval, duration)
        sliding = dataclasses.replace(self._controller.model, start_time=model.start_time)
        warn_of_short_tables(sliding, (count - 1) * float(interval))
        knots, places = _with_stops(times, model)
        memory, is_sample = self.init(), namespace(places).isin(np.arange(knots.size - 1), places)
        loop = frozen((self._controller, memory, model, orders, knots, is_sample, self._cap))
        signal, states, failure = _closed_loop(*loop)
        integrator = Integrator(stiff=memory._carried.opened().stepper.is_implicit)
        flown = simulate_signal(model, structure, signal, known([]), integrator, states)
        held = take(signal.coefficients, places)[:, 0]
        return _blamed(with_rate_verdict(model, times[:-1], held, interval, flown), failure)

    def _plant_model(self, plant: ControlProblem, duration: Any) -> tuple[DynamicModel, Any]:
        changes: dict[str, Any] = {k: None for k in _OF_THE_HORIZON if getattr(self._problem, k)}
        changes |= {"terminal_cost": None} if plant.running_cost else {}
        limit, own = plant.rate_limit, self._problem.rate_limit
        if limit is not None and own is not None and own.final is not None:
            changes["rate_limit"] = dataclasses.replace(limit, final=None)
        plant = dataclasses.replace(plant, horizon=duration, **changes)
        model, structure = model_of(plant, self._stops)
        if model.free_count:
            raise ValueError("`plant` may hold nothing Free.")
        return with_stepped_rates(model), structure

    def _model_of(self, problem: ControlProblem) -> tuple[DynamicModel, Any]:
        model, structure = model_of(problem, self._stops, is_sliding=True)
        return with_stepped_rates(model), structure

    def _controller_for(self, args: Any) -> Controller:
        """New floats take the old ones' places. Anything else may change what the functions do."""
        (numbers, structure), model = split(args), self._controller.model
        old = model.arguments.leaves
        is_alike = (
            structure.treedef == self._structure.treedef
            and all(a is b for a, b in zip(structure.fixed, self._structure.fixed, strict=True))
            and all(map(_may_replace, numbers, old))
        )
        if is_alike:
            arguments = Arguments(tuple(numbers), model.arguments.places)
            model = dataclasses.replace(model, arguments=arguments)
            return dataclasses.replace(self._controller, model=model)
        with blaming("args"):
            model = self._model_of(dataclasses.replace(self._problem, args=args))[0]
        own = self._controller.signature
        signature = Signature.of(model, self._controller.control.intervals, self._integrator)
        if (signature.states, signature.traits) != (own.states, own.traits):
            raise ValueError(
                f"With these `args` the problem differs in {signature.differences(own) or 'states'}"
                ". Give each entry the shape that it has in the problem, or make a new MPC."
            )
        return dataclasses.replace(self._controller, model=model)


def _orders_between(plant: DynamicModel, own: DynamicModel) -> tuple[Order, Order]:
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


def _with_stops(
    times: Float[Array, " samples+1"], plant: DynamicModel
) -> tuple[Float[Array, " knots"], Int[Array, " samples"]]:
    """Knots on the plant's breakpoints and waypoints too, and the places of the samples there."""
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


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


def _may_replace(new: Any, old: Any) -> bool:
    if old is None or isinstance(new, Free) or (new.shape, new.dtype) != (old.shape, old.dtype):
        return False
    return new.dtype.kind != "i" or (not has_tracer(new, old) and np.array_equal(new, old))


@kernel(LOOP)
def _closed_loop(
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
    typical, control_scale = (
        carried.sizes.state[jnp.argsort(states)],
        carried.sizes.control[controls],
    )
    plant = without_waypoints(plant)  # they leave the motion alone, and are checked afterwards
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


def _blamed(solution: Solution, failure: Status) -> Solution:
    """A loop that kept to every limit is still no success if a step found no plan that does."""
    status, xp = solution.status, namespace(solution, failure)
    labels = (*status._labels, *failure._labels)
    failure = dataclasses.replace(failure, _culprit=failure._culprit + len(status._labels))
    applies = solution.success & (failure != "success") & (failure != "not_converged")
    pairs = zip(jax.tree.leaves(failure), jax.tree.leaves(status), strict=True)
    code, culprit, amount, time = (xp.where(applies, new, old) for new, old in pairs)
    return dataclasses.replace(solution, status=Status(code, culprit, amount, time, labels))
