"""`simulate`: what a given control does, checked as a solve's result is."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import by_precision, frozen, is_traced, positive_or
from ._compile import jit_loop
from .controls._fitting import EVEN_PIECES, fit, fit_adaptively
from .controls._signal import Signal, polynomial
from .dynamics._flow import Flow, pieces_of
from .dynamics._integrator import Stepper, as_integrator
from .dynamics._orbit import find_orbit, implicitly
from .dynamics._replay import replay
from .problems._models import DynamicModel, FreeValues
from .problems._numbers import Free
from .problems._problems import ControlProblem, PeriodicProblem, model_of
from .results._solution import Solution
from .solving._assembly import dynamic_fields, solution_of, without_padding
from .solving._guess import check_solution, free_values_of, sample_control
from .solving._sensitivity import trajectory_fields, with_derivatives
from .solving._verify import overruled, sample_counts, verify
from .transcription._scales import measure


def simulate(
    problem: ControlProblem | PeriodicProblem, control: Any, *, integrator: Any = None
) -> Solution:
    """The verified Solution of a given control, with no search.

    `control` is a constant, any function of time, or a Solution, which also supplies the values
    of anything `Free`. Eagerly the function may be any Python code, and its jumps are located.
    For a periodic problem the result is the orbit that the control sustains. A control outside
    its bounds is applied as it is, and reported as infeasible. Of `integrator`, only whether it
    is stiff matters; an eager call finds that out itself.
    """
    model, structure = model_of(problem)
    if not isinstance(model, DynamicModel):
        raise TypeError("`problem` must be a ControlProblem or a PeriodicProblem to be simulated.")
    check_solution("control", control, model)
    free = _free_values(model, control)
    orbit = control.x0 if isinstance(control, Solution) and model.is_periodic else None
    start = model.initial_state(free) if orbit is None else orbit
    traced = is_traced(model, control)
    signal, resolved = _as_signal(
        model, control.control if isinstance(control, Solution) else control, free, traced
    )
    traced = traced or is_traced(signal)
    chosen = as_integrator(integrator)
    stepper = Stepper.of(chosen.solver, bool(chosen.stiff))
    inputs = (model, signal, free)
    fields = _simulated(*frozen((*inputs, start)), stepper, resolved)
    if not traced and integrator is None and fields["status"].name == "integration_failed":
        stiff = _simulated(*inputs, start, Stepper.of(None, stiff=True), resolved)
        fields = fields if stiff["status"].name == "integration_failed" else stiff
    solution = solution_of(fields, structure, [], 1, traced)
    if not traced:
        return without_padding(solution, merge=True)
    return with_derivatives(
        solution, _surrogate, inputs, (stepper, solution), valid=jnp.isfinite(solution.violation)
    )


def _free_values(model: DynamicModel, control: Any) -> FreeValues:
    if isinstance(control, Solution):
        free = free_values_of(control, model, jnp.full(model.free_count, jnp.nan, float))
        if is_traced(free) or not np.isnan(free).any():
            return free
    elif not model.arguments.free and not isinstance(model.duration, Free):
        return jnp.zeros(0)
    elif not model.arguments.free and isinstance(control, Signal):
        return control.knots[-1:]
    raise ValueError(
        "`problem` has a Free horizon, period or entry of `args`, and `control` does not say what "
        "value it takes. Pass a Solution of this problem, or replace each Free by a number."
    )


def _as_signal(
    model: DynamicModel, control: Any, free: FreeValues, traced: bool
) -> tuple[Signal, Any]:
    """The control as a Signal over the horizon, and whether that matches it."""
    horizon, count = model.horizon(free), model.control_count
    unbounded = jnp.full(count, jnp.inf, float)
    sample = partial(sample_control, "control", control, count=count)
    known = getattr(control, "knots", ())
    if traced or is_traced(sample(np.zeros(1))):
        knots = horizon * jnp.linspace(0, 1, EVEN_PIECES + 1)
        knots = jnp.sort(jnp.append(knots, jnp.clip(jnp.asarray(known, float), 0, horizon)))
        coefficients, errors, size = fit(sample, knots[:-1], jnp.diff(knots))
        # A piece of no real length has no say.
        resolved = jnp.all(
            errors * jnp.diff(knots)[:, None] <= by_precision(1e-9, 1e-4) * size * horizon
        )
    else:
        knots, coefficients, resolved = fit_adaptively(sample, float(horizon), known)
        spare = 2 ** math.ceil(math.log2(max(len(coefficients), 2 * EVEN_PIECES))) - len(
            coefficients
        )
        knots, coefficients = (
            np.pad(knots, (0, spare), "edge"),
            np.pad(coefficients, ((0, spare), (0, 0), (0, 0)), "edge"),
        )
    signal = Signal(
        jnp.asarray(knots), jnp.asarray(coefficients), -unbounded, unbounded, model.is_periodic
    )
    return signal, jnp.asarray(resolved)


@jit_loop
def _simulated(
    model: DynamicModel,
    signal: Signal,
    free: FreeValues,
    start: Array,
    stepper: Stepper,
    resolved: Array,
) -> dict[str, Any]:
    flow, pieces = Flow(model, stepper, 1, False), pieces_of(signal.knots, signal.coefficients)
    count, controls = len(pieces.start), polynomial(signal.coefficients, 0.5)
    others = positive_or(jnp.max(jnp.abs(controls), axis=0), 1.0), positive_or(jnp.abs(free), 1.0)

    def states_from(x: Array, scale: Array) -> Array:
        scales = (scale, jnp.full(model.integral_count, jnp.inf, float))
        run = replay(flow, pieces, free, jnp.tile(x, (count, 1)), False, scales, 1, False)
        return jnp.concatenate([x[None], run.states[:, -1]])

    # A first pass finds the scales that the real one's tolerances need.
    states = states_from(start, positive_or(jnp.abs(start), 1.0))
    scale = positive_or(jnp.max(jnp.abs(states), axis=0), 1.0)
    if model.is_periodic:
        start, _ = find_orbit(
            lambda x: (states_from(x, scale)[-1], None), start, scale, by_precision(1e-9, 1e-4), 40
        )
        states = states.at[0].set(start)
    sizes = measure(model, signal.knots, states, controls, free, (scale, *others))
    parts = sample_counts(flow, count, traced=False)
    report = verify(flow, pieces, free, states, sizes, jnp.asarray(False), *parts)
    status = overruled(report.status, ~resolved, "too_coarse", culprit=-1)
    return dynamic_fields(model, signal, free, report._replace(status=status))


def _surrogate(
    inputs: tuple[DynamicModel, Signal, FreeValues], found: tuple[Stepper, Solution]
) -> dict[str, Any]:
    (model, signal, free), (stepper, solution) = inputs, found
    assert solution.state is not None and solution.x0 is not None
    pieces = pieces_of(signal.knots, signal.coefficients)
    flow = Flow(
        model, stepper.with_steps(2), len(solution.state.coefficients) // len(pieces.start), False
    )
    start = model.initial_state(free)
    scale = positive_or(jnp.max(jnp.abs(solution.state.coefficients[:, 0]), axis=0), 1.0)
    if model.is_periodic:
        start = implicitly(lambda x: (flow.roll(x, pieces, free)[0], None), solution.x0, scale)
    end, integrals, later = flow.roll(start, pieces, free)
    starts = jnp.concatenate([start[None], later[:-1, -1]])
    fields = trajectory_fields(flow, signal, pieces, free, starts, later, integrals)
    error = jnp.abs(fields["state"].coefficients[:, 0] - solution.state.coefficients[:, 0]) / scale
    cost = model.finish(end, integrals, free).objectives.reshape(solution.cost.shape)
    return fields | {
        "cost": cost,
        "valid": jax.lax.stop_gradient(jnp.max(error)) < by_precision(1e-5, 1e-2),
    }
