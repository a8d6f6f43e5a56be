"""`MPC`: a receding-horizon controller."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._support._arrays import by_precision, frozen, has_tracer, known, namespace, take
from ._support._checks import check_count
from .closed_loop._limits import with_rate_verdict
from .closed_loop._measurement import measured
from .closed_loop._plant import Loop, run_closed_loop, with_step_failure, with_stops
from .closed_loop.receding._horizon import Controller
from .closed_loop.receding._memory import Memory, taken_over
from .closed_loop.receding._scheduling import check_is_eager, scheduled_step, with_open_end
from .closed_loop.receding._signature import Signature
from .closed_loop.receding._soft import rows_left_soft, soft_weights
from .closed_loop.receding._step import first_carried, step
from .compiling._stage import is_traced
from .controls._classes import PiecewiseConstant
from .estimator import Estimator
from .integration._integrator import Integrator, as_integrator
from .methods.gradient._interior_point import InteriorPoint
from .model._dynamic import DynamicModel
from .model.breakpoints._short_tables import warn_of_short_tables
from .model.building._entry import model_of
from .model.building._variables import blaming
from .model.features.limits._rates import with_stepped_rates
from .problems._arguments import Arguments, split
from .problems._numbers import Free, as_duration, check_no_clock_time
from .problems._problems import ControlProblem
from .request._request import integrator_and_stops
from .results._solution import Solution
from .simulate import simulate_signal
from .solve import request_for, search

# The most Newton iterations in one step.
_MOST_ITERATIONS = 100
# The barrier parameter of a cold start, as after a failure.
_COLD_BARRIER = 1e-3
# These limit a whole plan, not the plant. A plant has them only as a copy of the problem.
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
    `integrator` is as for `solve`. With `soft`, state bounds and path constraints may be exceeded,
    at that weight times the integral of the excess. A dict gives weights by name, and leaves the
    other limits hard.

    With `switching`, each step solves a MILP, and the memory knows how long each control has been
    on or off. Such a controller is eager only.
    """

    def __init__(
        self,
        problem: ControlProblem,
        interval: Any,
        *,
        max_steps: int | None = None,
        integrator: Any = None,
        soft: Any = None,
    ):
        if not isinstance(problem, ControlProblem):
            raise TypeError(f"`problem` must be a ControlProblem, not {type(problem).__name__}.")
        if problem.control_bounds is None:
            raise ValueError("MPC needs a control to apply, but `control_bounds` is None.")
        interval = as_duration("interval", interval)
        for name, length in (("interval", interval), ("horizon", problem.horizon)):
            if isinstance(length, Free) or has_tracer(length):
                raise ValueError(f"MPC needs a known `{name}`, which is neither Free nor traced.")
        if problem.waypoints:
            raise ValueError("MPC does not combine with `waypoints`.")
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
            soft_weights(model, soft),
            None if self._integrator.steps else stated,
            Signature.of(model, count, self._integrator),
        )
        # With the controller on the device, a step has only the time and the state to copy there.
        self._resident = self._controller if is_traced() else _on_device(self._controller)

    def init(self, *, seed: Any = 0, progress: bool | None = None) -> Memory:
        """Search globally from the problem's own `x0` and `start_time`."""
        check_is_eager(self._controller, seed)
        controller = frozen(self._controller)
        model, control = controller.model, controller.control
        request = request_for(
            model, self._structure, None, control, self._integrator, None, seed, progress
        )
        finding, stopped_by, _ = search(request)
        if stopped_by is not None or finding.optimum is None:
            raise KeyboardInterrupt
        refiner, plan = finding.optimum.refiner, finding.optimum.candidate.trajectory
        carried = first_carried(controller, refiner.transcription, plan)
        unset = np.full(model.control_count, np.nan, jnp.result_type(float))
        _, settled = step(controller, carried, unset, model.start_time, plan.states[0], known(-1))
        return dataclasses.replace(settled, _applied=unset)

    def step(self, memory: Memory, t: Any, x: Any, args: Any = None) -> tuple[Any, Memory]:
        """The control to hold from time `t` and state `x`, and the next memory. It is pure.

        `args` replace the problem's for this step. The control is always finite and within its
        limits; `memory.status` says whether it is optimal.
        """
        if not isinstance(memory, Memory):
            raise TypeError("`memory` must come from this controller's `init` or `step`.")
        controller = self._resident if args is None else self._controller_for(args)
        if memory._signature != controller.signature:
            memory = taken_over(memory, controller.signature)
        check_no_clock_time("t", t)
        model, t = controller.model, namespace(t).asarray(t, float)
        x = measured(model.differential_layout, model.state_layout, x)
        if t.ndim or x.ndim > 1:
            raise ValueError("`step` takes one time and one state. Use jax.vmap for several.")
        if self._problem.switching is None:
            return step(controller, memory._carried, memory._applied, t, x, self._cap)
        check_is_eager(controller, memory, t, x)
        return scheduled_step(controller, memory, t, x, self._cap)

    def run(
        self,
        duration: Any,
        plant: ControlProblem | None = None,
        *,
        estimator: Estimator | None = None,
        seed: Any = 0,
    ) -> Solution:
        """The closed loop from the plant's `x0`, verified. `plant` has the true dynamics.

        Its cost is the plant's running cost, and it is checked against the plant's limits. A
        terminal or integral limit of a kind that the problem has too belongs to the moving horizon.
        A soft limit that is exceeded shows in `violation`, and does not fail the loop.

        With an `estimator`, the controller gets only its `x` and `args`, from measurements of the
        plant whose noise is drawn from `seed`.
        """
        plant, interval = plant or self._problem, self._controller.interval
        if not isinstance(plant, ControlProblem):
            raise TypeError(f"`plant` must be a ControlProblem, not {type(plant).__name__}.")
        if not isinstance(estimator, Estimator | None):
            raise TypeError(f"`estimator` must be an Estimator, not {type(estimator).__name__}.")
        duration = as_duration("duration", duration)
        if isinstance(duration, Free) or has_tracer(duration):
            raise ValueError("`duration` must be a known number.")
        with blaming("plant"):
            model, structure = self._plant_model(plant, duration)
        controller, sensing = self._controller, None
        if estimator is not None:
            with blaming("estimator"):
                controller = self._controller_for(estimator.init().args)
            sensing = estimator._sensing(model, plant.args, seed)
        loop = Loop.of(controller, model, sensing, self._cap)
        check_is_eager(controller, loop)
        count = math.ceil(duration / interval - 1e-6)
        times = model.start_time + np.minimum(np.arange(count + 1) * interval, duration)
        sliding = dataclasses.replace(self._controller.model, start_time=model.start_time)
        warn_of_short_tables(sliding, (count - 1) * float(interval))
        knots, places = with_stops(times, model)
        memory, is_sample = self.init(), namespace(places).isin(np.arange(knots.size - 1), places)
        signal, states, failure = run_closed_loop(*frozen((loop, memory, knots, is_sample)))
        integrator = Integrator(stiff=memory._carried.opened().stepper.is_implicit)
        closed_loop = simulate_signal(model, structure, signal, known([]), integrator, states)
        held = take(signal.coefficients, places)[:, 0]
        return with_step_failure(
            with_rate_verdict(model, times[:-1], held, interval, closed_loop), failure
        )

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
        if (switching := self._problem.switching) is not None:
            model = with_open_end(model, counts_switches=switching.max_switches is None)
        soft = rows_left_soft(model, self._controller.model, self._controller.soft)
        return dataclasses.replace(with_stepped_rates(model), soft_rows=soft), structure

    def _model_of(self, problem: ControlProblem) -> tuple[DynamicModel, Any]:
        model, structure = model_of(problem, self._stops, is_sliding=True)
        return with_open_end(with_stepped_rates(model)), structure

    def _controller_for(self, args: Any) -> Controller:
        """The controller with new `args`. A change to anything but float values traces again."""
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


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


def _may_replace(new: Any, old: Any) -> bool:
    if old is None or isinstance(new, Free) or (new.shape, new.dtype) != (old.shape, old.dtype):
        return False
    return new.dtype.kind != "i" or (not has_tracer(new, old) and np.array_equal(new, old))
