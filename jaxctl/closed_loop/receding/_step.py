"""One step of a receding horizon: shift the last primal-dual point, and take Newton steps.

Given the measured state `x` at time `t`, it solves by multiple shooting

    min cost(y, u) over [t, t + T]    subject to    y' = f(s, y, u), y(t) = x, and the limits,

and applies the first interval's control. A cap on the Newton steps makes this a real-time
iteration.

Diehl, Bock and Schloeder, "A Real-Time Iteration Scheme for Nonlinear Optimization in Optimal
Feedback Control", 2005.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._support._arrays import Scalar, Vector, finite_or, frozen, joined, select
from ...compiling._parts import Packed
from ...compiling._stage import ONCE, WIDE, kernel
from ...methods._members import Members
from ...methods.gradient._interior_point import WarmStart
from ...model._dynamic import DynamicModel
from ...model._model import Evaluation
from ...nlp._newton_system import Iterate
from ...refine._candidate import scaled_violation
from ...refine.result._sensitivity import attached, shifted_optimum
from ...transcription._trajectory import Trajectory
from ...transcription.staged._memory import StagedMemory
from ...transcription.staged._transcription import DynamicTranscription
from .._limits import following_on, within_limits
from ._horizon import (
    Carried,
    Controller,
    Horizon,
    scaling_at,
    shifted_duals,
    shifted_rows,
    transcription_at,
)
from ._memory import Memory
from ._newton import most_missed, optimised
from ._outlook import outlook
from ._verdict import unusable, verdict


class _Optimum(NamedTuple):
    z: Vector
    iterate: Iterate
    memory: Vector


@kernel(WIDE, to_host=False)
def step(
    controller: Controller,
    carried: Packed,
    applied: Vector,
    t: Scalar,
    x: Vector,
    cap: Int[Array, ""],
) -> tuple[Any, Memory]:
    """The control and the next memory. `applied` is the last control, or NaN before the first."""
    model = dataclasses.replace(following_on(controller.model, applied), start=x, start_time=t)
    opened = frozen(carried).opened()
    following, found = _solved(*frozen((controller, opened, model)), cap)
    is_valid = (following.status == "success") & jnp.all(jnp.isfinite(x))
    varying, fixed = (model, controller.soft), frozen((controller, opened, found))
    u = attached(varying, fixed, {"u": following._applied}, is_valid, surrogate=_surrogate)["u"]
    return model.control_layout.unpack(u), dataclasses.replace(following, _applied=u)


def _solved(
    controller: Controller, carried: Carried, model: DynamicModel, cap: Array
) -> tuple[Memory, Any]:
    t, x, old = model.start_time, model.start, carried.plan
    by = jnp.round(finite_or((t - carried.time) / controller.interval, 1.0))
    by = jnp.clip(by, 0, controller.control.intervals).astype(int)
    held = old._replace(values=shifted_rows(old.values, by), states=shifted_rows(old.states, by))
    shooting = transcription_at(controller, model, carried)
    plan = held._replace(states=held.states.at[0].set(x))
    scaling, at_start = scaling_at(shooting, plan)
    horizon = Horizon.of(controller, shooting, scaling, held)
    program, (*duals, counts) = horizon.program, carried.duals
    start = Members.unevaluated(program, shooting.point(program, plan))
    earlier = WarmStart(*shifted_duals(program, duals, by), carried.is_warm)
    start = dataclasses.replace(start, memory=counts)
    found = optimised(
        controller.method, horizon, start, earlier, carried.leftover, at_start.is_outside, cap
    )

    point, softened = found.point, horizon.softened(found.weighting)
    z, excess = softened.split(point.z)
    values = Evaluation(point.objectives, point.equalities, point.inequalities)
    values = softened.with_excess(values, -excess)
    is_measured = jnp.all(jnp.isfinite(joined(t, x)))
    is_usable = is_measured & (point.violation < jnp.inf)
    plan = select(is_usable, shooting.trajectory(program, z), held)
    counts = select(is_usable, point.memory, counts)
    scaled = jnp.where(is_usable, program.scaled(values), 0.0)
    prediction, misses = outlook(horizon, shooting.point(program, plan), counts, scaled)
    missed = scaled_violation(point, softened.scales)
    is_met = missed <= most_missed()
    status = verdict(model, horizon.soft, found, is_met, misses, at_start.is_outside)
    status = select(is_usable, status, unusable(model, is_measured))

    is_settled = is_met & found.is_optimal
    carried = carried._replace(
        plan=plan,
        time=finite_or(t, carried.time + controller.interval),
        duals=(
            *found.duals(z.size),
            StagedMemory.opened(counts)._replace(work=jnp.zeros(())).flat,
        ),
        leftover=jnp.where(is_usable & found.is_cut, missed, 0.0),
        is_warm=is_usable & (is_settled | found.is_cut) & (found.weighting.cost == 1),
    )
    cost = values.objectives[0] + horizon.price_paid(scaled, at_start.values)
    amounts, scales, _ = (each[: horizon.soft.size] for each in misses)
    following = Memory(
        status,
        jnp.where(is_usable, cost, jnp.nan),
        found.steps,
        within_limits(model, plan.values[0], controller.interval),
        Packed.of(carried),
        Packed.of((prediction, jnp.where(amounts <= most_missed() * scales, 0.0, amounts))),
        controller.signature,
    )
    return following, (
        scaling,
        held,
        found.weighting,
        _Optimum(point.z, found.iterate, point.memory),
    )


def _surrogate(varying: tuple[DynamicModel, Vector], fixed: Any) -> dict[str, Any]:
    """The first control as a function of the model, with the derivatives of the optimum."""
    (model, soft), (controller, carried, (scaling, held, weighting, optimum)) = varying, fixed
    shooting = transcription_at(controller, model, carried)
    horizon = Horizon.of(dataclasses.replace(controller, soft=soft), shooting, scaling, held)
    program, counts = (
        horizon.softened(weighting),
        horizon.program.for_exact_hessians(optimum.memory),
    )
    z, _ = shifted_optimum(
        program, lambda z: program.evaluate_at(z, counts), optimum._replace(memory=counts)
    )
    return {"u": horizon.program.trajectory(program.split(z)[0]).values[0], "valid": True}


@kernel(ONCE, to_host=False)
def first_carried(
    controller: Controller, searched: DynamicTranscription, plan: Trajectory
) -> Packed:
    """A cold start from the plan that a global search found."""
    model, stepper = controller.model, searched.flow.stepper
    # Later plans may be far from this one, so its scales may not fall far below typical ones.
    sizes = searched.sizes(plan, jnp.asarray(0.1))
    plan = plan._replace(states=finite_or(plan.states, plan.states[0]))
    time = jnp.asarray(model.start_time, float)
    carried = Carried(plan, time, sizes, stepper, None, jnp.zeros((), bool), jnp.zeros(()))
    own = transcription_at(controller, model, carried)
    program = Horizon.of(controller, own, scaling_at(own, plan)[0], plan).program
    rows = program.scales.equalities.size + program.scales.inequalities.size
    duals = (jnp.zeros(rows), jnp.zeros((2, program.size)), program.initial_memory())
    return Packed.of(carried._replace(duals=duals))
