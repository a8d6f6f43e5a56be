"""`simulate`: what a given control does, checked as a solve's result is."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._support._arrays import frozen, largest, namespace, on_host, positive_or
from ._support._tolerances import tolerances
from .closed_loop._limits import policy_verdict
from .closed_loop._policy import Policy
from .compiling._stage import LOOP, is_traced, kernel
from .controls._signal import Signal, polynomial
from .integration._flow import Flow
from .integration._integrator import Integrator, Stepper, as_integrator
from .integration._sampling import along_branch, integrated_samples
from .model._dynamic import DynamicModel
from .model._feature import Use
from .model._interval import ControlInterval, intervals_of
from .model._model import FreeValues
from .model.building._entry import model_of
from .model.features._orbit import find_orbit, implicitly
from .model.features._periodic import Periodic
from .problems._arguments import Structure
from .problems._guess import Guess
from .problems._problems import Problem
from .refine.result._fields import fields_of, named, sampled_fields
from .refine.result._finding import Finding
from .refine.result._sensitivity import with_derivatives
from .request._by_name import by_name
from .request._given_control import control_signal, fitted_signal, stated_free_values
from .request._guess import check_single, check_takes_control, known_free_values
from .request._request import integrator_and_stops
from .results._solution import Solution, without_padding
from .transcription._scales import Scales, measure
from .transcription._trajectory import on_grid_time
from .transcription.staged._jumps import with_jumps_scheduled
from .verification._certificate import overruled
from .verification._inspection import Inspection
from .verification._replay import replay, unmeasured_scales
from .verification._trajectories import certify_trajectory

_MOST_ORBIT_STEPS = 40


def simulate(problem: Problem, control: Any, *, integrator: Any = None) -> Solution:
    """The verified Solution of a given control, with no search.

    `control` is a constant, any function of time, a Policy, or a Solution, which also supplies
    the values of anything `Free`. Eagerly the function may be any Python code, and its jumps are
    located. For a periodic problem the result is the orbit that the control sustains. A control
    outside its bounds is applied as it is, and reported as infeasible. Of `integrator`, only
    whether it is stiff matters; an eager call finds that out itself.

    For a problem with no control, `control` is a Solution, or `Guess(horizon=, args=)` with a value
    for everything `Free`.
    """
    chosen, stops = integrator_and_stops(integrator)
    chosen = as_integrator(chosen)
    model, structure = model_of(problem, stops)
    if not model.allows(Use.SIMULATION):
        raise TypeError("`problem` must be a ControlProblem or a PeriodicProblem to be simulated.")
    check_takes_control("control", control, model)
    model = with_jumps_scheduled(model)
    if isinstance(control, Policy):
        return _simulate_policy(model, structure, on_host(control)._for(model, structure), chosen)
    if isinstance(control, Guess) or (control is None and not model.control_count):
        free = stated_free_values(model, structure, control or Guess())
        nothing = Signal._unbounded(model.start_time + np.zeros(2), np.zeros((1, 1, 0)), False)
        signal = control_signal(model, nothing, free)[0]
        return simulate_signal(model, structure, signal, free, chosen, None)
    check_single("control", control)
    control = by_name("control", on_host(control), model, structure)
    free, orbit = known_free_values(model, control), _orbit_of(model, control)
    signal, is_resolved = control_signal(
        model, control.control if isinstance(control, Solution) else control, free
    )
    return simulate_signal(model, structure, signal, free, chosen, orbit, is_resolved)


def simulate_signal(
    model: DynamicModel,
    structure: Structure,
    signal: Signal,
    free: FreeValues,
    integrator: Integrator,
    states: Any,
    is_resolved: Any = np.True_,
) -> Solution:
    """Integrate and verify a control that is a Signal.

    `states` is a cycle's rough start, or else has a row for each knot, and each interval is then
    checked from its own.
    """
    inputs, is_piecewise = (model, signal, free), np.bool_(np.ndim(states) > 1)

    def simulated(stiff: bool) -> tuple[Finding, Inspection, Array]:
        stepper = Stepper.of(integrator.solver, stiff, integrator._longest_step)
        flow = Flow(frozen(model), stepper, 1, 0, False)
        inspection = Inspection.of(flow, len(signal.coefficients), is_batched=False, clips=False)
        intervals, starts, sizes = _first_pass(inspection, *frozen((signal, free, states)))
        certificate = certify_trajectory(
            inspection, intervals, frozen(free), starts, sizes, is_piecewise
        )
        status = overruled(certificate.status, ~is_resolved, "too_coarse", culprit=-1)
        fields = fields_of(*frozen((model, free, signal)), certificate._replace(status=status))
        fields |= {"replays_open_loop": None} if is_piecewise or model.feedback_bounds else {}
        return Finding(fields, [], 1), inspection, sizes.finish.objectives

    finding, inspection, cost_scale = simulated(bool(integrator.stiff))
    if is_traced(inputs):
        solution = finding.solution(structure)
        is_valid = jnp.isfinite(solution.violation) & ~is_piecewise
        return with_derivatives(
            solution,
            _surrogate if model.allows(Use.STATE_DERIVATIVES) else _no_surrogate,
            inputs,
            (inspection, solution, cost_scale),
            is_valid,
        )
    may_switch = integrator.solver is None and integrator.stiff is None
    if may_switch and finding.fields["status"] == "integration_failed":
        stiff = simulated(True)[0]
        finding = finding if stiff.fields["status"] == "integration_failed" else stiff
    return without_padding(finding.solution(structure), merge=True)


def _orbit_of(model: DynamicModel, source: Any) -> Any:
    if not (model.find(Periodic) and isinstance(source, Solution) and source.state is not None):
        return None
    return source.state.coefficients[0, 0].reshape(model.state_layout.size, -1)[
        : model.state_count, 0
    ]


def _simulate_policy(
    model: DynamicModel, structure: Structure, policy: Policy, integrator: Integrator
) -> Solution:
    """The closed loop, with the control that the policy gave along it."""
    free, nominal = known_free_values(model, policy._solution), policy._signal
    begin, edges = model.start_time, model.edges(free)
    xp, knots = namespace(nominal, begin, edges, model.schedule), nominal.knots
    if nominal.is_periodic and not model.find(Periodic):
        if xp is not np:
            raise ValueError("To fly a cycle's Policy for other than its period, call eagerly.")
        period = knots[-1] - knots[0]
        turns = np.arange((begin - knots[0]) // period, (begin + edges[-1] - knots[0]) / period)
        knots = np.ravel(knots + period * turns[:, None])
    knots = xp.concatenate([knots, model.schedule.times, begin + edges])
    knots = xp.clip(knots, begin, begin + edges[-1])
    signal = fitted_signal(nominal._flat, np.unique(knots) if xp is np else xp.sort(knots), model)
    orbit = policy._parts(nominal.knots[0])[1] if model.find(Periodic) else None
    steered = policy._closed_loop_model(model)
    closed_loop = simulate_signal(steered, structure, signal, free, integrator, orbit)
    state, count = closed_loop.state, model.state_count
    assert state is not None
    # With phases, each clips for itself.
    law = policy._flat if len(policy._bounds[0]) > 1 else policy._unclipped
    applied = fitted_signal(lambda t: law(t, state._flat(t)[:, :count]), state.knots, model)
    lower, upper = policy._bounds
    applied = dataclasses.replace(applied, lower=lower.min(axis=0), upper=upper.max(axis=0))
    closed_loop = dataclasses.replace(closed_loop, control=named(applied, model.control_layout))
    assert steered.feedback_bounds is not None
    verdict = policy_verdict(*frozen((model, steered.feedback_bounds, applied, free, closed_loop)))
    return dataclasses.replace(closed_loop, **verdict)


def _intervals(model: DynamicModel, signal: Signal, free: FreeValues) -> ControlInterval:
    intervals = intervals_of(
        model, on_grid_time(model, signal.knots, free), free, signal.coefficients
    )
    return intervals._replace(start=signal.knots[:-1], width=jnp.diff(signal.knots))


@kernel(LOOP)
def _first_pass(
    inspection: Inspection, signal: Signal, free: FreeValues, given: Any
) -> tuple[ControlInterval, Array, Scales]:
    """A first integration, for the states at the knots and the scales that verification needs."""
    flow, model = inspection.flow, inspection.flow.model

    def of_case(model: DynamicModel) -> tuple[Array, Scales]:
        return _states_and_scales(flow.with_model(model), signal, free, given)

    states, sizes = model.over_cases(of_case)
    return _intervals(model, signal, free), model.cases.swapped(states), model.cases.largest(sizes)


def _states_and_scales(
    flow: Flow, signal: Signal, free: FreeValues, given: Any
) -> tuple[Array, Scales]:
    model = flow.model
    intervals = _intervals(model, signal, free)
    start = model.initial_state(free) if given is None else given
    controls = jnp.max(jnp.abs(polynomial(signal.coefficients, 0.5)), axis=0)
    others = positive_or(controls, 1.0), positive_or(jnp.abs(free), 1.0)

    def sizes_along(states: Array) -> Scales:
        scale = positive_or(jnp.max(jnp.abs(states), axis=0), 1.0)
        return measure(flow, intervals, states, free, (scale, *others))

    def states_from(x: Array, sizes: Scales) -> tuple[Array, Array]:
        starts = jnp.tile(x, (len(intervals.start), 1))
        run = replay(flow, intervals, free, starts, False, sizes, 1, 0)
        # Scales taken from a blow-up would hide every error on the way to it.
        is_sound = jnp.isnan(run.failed_at)
        states = jnp.concatenate([x[None], jnp.where(is_sound, run.arrivals, x)])
        return states, jnp.where(is_sound, jnp.abs(run.integrals), 0.0)

    if start.ndim > 1:
        return start, sizes_along(start)
    unmeasured = unmeasured_scales(model, positive_or(jnp.abs(start), 1.0), others[0], free)
    watched = unmeasured._replace(integral=jnp.ones(model.integral_count))
    states, integrals = states_from(start, watched)
    if model.find(Periodic):
        rough = unmeasured._replace(state=positive_or(jnp.max(jnp.abs(states), axis=0), 1.0))
        period_map = lambda x: (states_from(x, rough)[0][-1], None)  # noqa: E731
        start, _ = find_orbit(period_map, start, rough.state, tolerances().gap, _MOST_ORBIT_STEPS)
        states = states.at[0].set(start)
    # The samples that measure a scale may meet only the far tail of a pulse.
    sizes = sizes_along(states)
    return states, sizes._replace(integral=jnp.maximum(sizes.integral, integrals))


def _no_surrogate(inputs: Any, found: Any) -> dict[str, Any]:
    return {"valid": False}


def _surrogate(
    inputs: tuple[DynamicModel, Signal, FreeValues], found: tuple[Inspection, Solution, Array]
) -> dict[str, Any]:
    """A differentiable integration in fixed steps, which supplies the Solution's derivatives."""
    (model, signal, free), (inspection, solution, cost_scale) = inputs, found
    assert solution.state is not None
    fine = dataclasses.replace(inspection.flow, model=model).with_steps(2)
    intervals = _intervals(model, signal, free)
    flow = fine.with_steps(2 * inspection.kept)
    checked = solution.state.coefficients[:, 0]
    start, scale = model.initial_state(free), positive_or(jnp.max(jnp.abs(checked), axis=0), 1.0)
    count, advance = model.state_count, partial(flow.advance, intervals=intervals, free=free)
    if model.algebraic_count:  # the guess alone would not keep to the branch that was checked
        roots = checked[:, count:].reshape(len(intervals.start), inspection.kept, -1)
        advance = partial(along_branch, fine, intervals=intervals, free=free, roots=roots)
    if model.find(Periodic):
        start = implicitly(advance, checked[0, :count], scale[:count])
    if model.algebraic_count:
        end, (integrals, samples) = advance(start)
    else:
        states, integrals, _ = flow.roll(start, intervals, free)
        samples = integrated_samples(fine, inspection.kept, intervals, free, states[:-1])[0]
        end = states[-1]
    fields = sampled_fields(fine, signal, intervals, free, samples, integrals)
    cost = model.finish(end, integrals, free).objectives + model.limit_cost(intervals, free)
    cost = cost.reshape(solution.cost.shape)
    # The derivatives are those of this integration, so they hold only if it matches the check.
    error = largest((fields["state"].coefficients[:, 0] - checked) / scale)
    error = jnp.maximum(error, jnp.max(jnp.abs(cost - solution.cost) / cost_scale))
    return fields | {"cost": cost, "valid": jax.lax.stop_gradient(error) < tolerances().cost}
