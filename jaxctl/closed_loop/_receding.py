"""One step of a receding horizon: shift the last primal-dual point, and take Newton steps.

Given the measured state `x` at time `t`, it solves by multiple shooting

    min cost(y, u) over [t, t + T]    subject to    y' = f(s, y, u), y(t) = x, and the limits,

and applies the first interval's control. If that is infeasible, it solves again with soft limits. A
cap on the Newton steps makes this a real-time iteration.

Diehl, Bock and Schloeder, "A Real-Time Iteration Scheme for Nonlinear Optimization in Optimal
Feedback Control", 2005.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._support._arrays import Scalar, Vector, as_key, finite_or, frozen, joined, largest, select
from .._support._tolerances import tolerances
from ..compiling._loops import repeat, retry
from ..compiling._parts import Packed
from ..compiling._stage import ONCE, WIDE, kernel
from ..methods._members import Members
from ..methods._state import State
from ..methods.gradient._interior_point import WarmStart
from ..methods.gradient._newton_step import scaled_values
from ..model._dynamic import DynamicModel
from ..nlp._newton_system import Iterate, gaps_to_bounds
from ..refine._candidate import scaled_violation
from ..refine.result._sensitivity import attached, shifted_optimum
from ..results._status import Status, code_of
from ..transcription._trajectory import Trajectory
from ..transcription.shooting._program import MultipleShooting
from ..transcription.shooting._softening import Softenable
from ..transcription.staged._memory import StagedMemory
from ..transcription.staged._transcription import DynamicTranscription
from ._horizon import (
    Carried,
    Controller,
    program_at,
    scaling_at,
    shifted_duals,
    shifted_rows,
    transcription_at,
)
from ._limits import following_on, within_limits
from ._signature import Signature


class Memory(eqx.Module):
    """What one step hands to the next. `status` says how that step ended.

    `cost` is its plan's, and `iterations` counts its Newton steps.
    """

    status: Status
    cost: Scalar
    iterations: Int[Array, ""]
    _applied: Vector  # NaN before the first step
    _carried: Packed
    _signature: Signature = eqx.field(static=True)


class _Attempt(NamedTuple):
    point: Members
    iterate: Iterate
    steps: Int[Array, ""]
    is_cut: Bool[Array, ""]  # whether the cap on Newton steps stopped it
    missed: Scalar  # the scaled violation


class _Optimum(NamedTuple):
    z: Vector
    iterate: Iterate
    memory: Vector


def _status(name: str, culprit: int, amount: Any, time: Any) -> Status:
    labels = ("the measurement", "the plan", "a limit on the state")
    code, row = jnp.asarray(code_of(name), int), jnp.asarray(culprit, int)
    return Status(code, row, jnp.asarray(amount, float), jnp.asarray(time, float), labels)


def _at(controller: Controller, memory: Memory, t: Scalar, x: Vector) -> DynamicModel:
    return dataclasses.replace(
        following_on(controller.model, memory._applied), start=x, start_time=t
    )


@kernel(WIDE, to_host=False)
def step(
    controller: Controller, memory: Memory, t: Scalar, x: Vector, cap: Int[Array, ""]
) -> tuple[Any, Memory]:
    """The control and the next memory. With a negative `cap`, the method limits its own steps."""
    model = _at(controller, memory, t, x)
    carried = frozen(memory._carried).opened()
    u, following, found = _solved(*frozen((controller, carried, model)), cap)
    is_optimal = (following.status == "success") & jnp.all(jnp.isfinite(x))
    inputs = (model, frozen((controller, carried, found)), {"u": u}, is_optimal)
    u = attached(*inputs, surrogate=_surrogate)["u"]
    return model.control_layout.unpack(u), dataclasses.replace(following, _applied=u)


def _solved(
    controller: Controller, carried: Carried, model: DynamicModel, cap: Array
) -> tuple[Vector, Memory, Any]:
    method, t, x, old = controller.method, model.start_time, model.start, carried.plan
    by = jnp.round(finite_or((t - carried.time) / controller.interval, 1.0))
    by = jnp.clip(by, 0, controller.control.intervals).astype(int)
    held = old._replace(values=shifted_rows(old.values, by), states=shifted_rows(old.states, by))
    shooting = transcription_at(controller, model, carried)
    plan = held._replace(states=held.states.at[0].set(x))
    scaling, excess = scaling_at(shooting, plan)
    program = program_at(controller, shooting, scaling)
    start = Members.unevaluated(program, shooting.point(program, plan))
    duals, key = shifted_duals(program, carried.duals, by), as_key(0)
    # A cold start's first step only estimates the multipliers, so it does not count against the
    # cap. A warm start skips that step.
    most = jnp.where(cap < 0, method.max_steps, cap + 1)

    def attempt(is_soft: Array) -> _Attempt:
        own, is_warm = (
            program_at(controller, shooting, scaling, is_soft),
            carried.is_warm & ~is_soft,
        )
        point = dataclasses.replace(start, memory=carried.duals[2] * is_warm)
        first = method._resumed(own, point, WarmStart(*duals, is_warm))
        first = dataclasses.replace(first, steps=is_warm.astype(int))

        def advance(state: State) -> State:
            return _with_early_stop(own, state, method.step(own, state, key), method._tolerance)

        state = repeat(lambda state: ~state.done & (state.steps < most), advance, first)
        is_cut = (cap >= 0) & ~state.done
        point = select(is_cut, state.members, state.best)
        missed = scaled_violation(point, own.scales)
        return _Attempt(point, state.carry, state.steps - first.steps, is_cut, missed)

    def review(is_soft: Array, new: _Attempt, kept: _Attempt) -> tuple[Array, _Attempt, Array]:
        """If no plan meets the limits, try again with soft ones, to violate them least."""
        is_stuck = (
            ~is_soft
            & ~new.is_cut
            & (new.missed > 10 * tolerances().feasible)
            & (new.missed < jnp.inf)
        )
        both = new._replace(steps=new.steps + kept.steps, missed=kept.missed)
        return is_soft | is_stuck, select(is_soft, both, new), is_stuck

    if isinstance(program, Softenable):
        is_soft, (point, iterate, steps, is_cut, missed) = retry(attempt, review, excess > 0)
    else:
        is_soft, (point, iterate, steps, is_cut, missed) = False, attempt(jnp.zeros((), bool))
    is_measured, is_finite = jnp.all(jnp.isfinite(joined(t, x))), point.violation < jnp.inf
    is_met = (missed <= 10 * tolerances().feasible) & jnp.logical_not(is_soft)
    is_optimal = is_met & (iterate.kkt_residual <= tolerances().stationary) & ~is_cut
    status = _status("not_converged", -1, jnp.nan, t)
    for applies, name, culprit, amount in (
        (is_optimal, "success", -1, jnp.nan),
        (~is_met & (is_soft | ~is_cut), "infeasible", 1, missed),
        (excess > 0, "infeasible", 2, excess),
        (~is_finite, "not_finite", 1, jnp.nan),
        (~is_measured, "not_finite", 0, jnp.nan),
    ):
        status = select(applies, _status(name, culprit, amount, t), status)

    is_usable = is_finite & is_measured
    plan = select(is_usable, shooting.trajectory(program, point.z), held)
    carried = carried._replace(
        plan=plan,
        time=finite_or(t, carried.time + controller.interval),
        duals=(
            iterate.multipliers,
            iterate.bound_multipliers,
            StagedMemory.opened(point.memory)._replace(work=jnp.zeros(())).flat,
        ),
        is_warm=is_usable & (is_optimal | is_cut) & jnp.logical_not(is_soft),
    )
    u = within_limits(model, plan.values[0], controller.interval)
    cost = jnp.where(is_usable, point.cost, jnp.nan)
    following = Memory(status, cost, steps, u, Packed.of(carried), controller.signature)
    found = (scaling, _Optimum(point.z, iterate, point.memory))
    return u, following, found


def _with_early_stop(
    program: MultipleShooting, before: State, after: State, tolerance: Any
) -> State:
    """Stop early after a short full Newton step, whose residual is about the square of its length.

    That saves evaluating derivatives which would only confirm convergence.
    """
    point, now, length = after.members, after.carry, largest(after.members.z - before.members.z)
    gaps = gaps_to_bounds(program._bounds, point.z)
    *_, equalities, inequalities = scaled_values(program, point)
    products = joined(
        finite_or(gaps, 0.0) * now.bound_multipliers, now.slacks * now.slack_multipliers
    )
    left = largest(joined(equalities, inequalities + now.slacks, products, length**2))
    is_settled = now.was_whole & (before.steps > 0) & (left <= tolerance)
    settled = dataclasses.replace(
        after, best=point, done=jnp.ones((), bool), carry=now._replace(kkt_residual=left)
    )
    return select(is_settled, settled, after)


def _surrogate(model: DynamicModel, found: Any) -> dict[str, Any]:
    """The first control as a function of the model, with the derivatives of the optimum."""
    controller, carried, (scaling, optimum) = found
    program = program_at(controller, transcription_at(controller, model, carried), scaling)
    counts = program.for_exact_hessians(optimum.memory)
    z, _ = shifted_optimum(
        program, lambda z: program.evaluate_at(z, counts), optimum._replace(memory=counts)
    )
    return {"u": program.trajectory(z).values[0], "valid": True}


@kernel(ONCE, to_host=False)
def first_memory(
    controller: Controller, searched: DynamicTranscription, plan: Trajectory
) -> Memory:
    """A cold memory of the plan that a global search found."""
    model, stepper = controller.model, searched.flow.stepper
    # Later plans may be far from this one, so its scales may not fall far below typical ones.
    sizes = searched.sizes(plan, jnp.asarray(0.1))
    status = _status("not_converged", -1, jnp.nan, model.start_time)
    nothing, unset = jnp.zeros(()), jnp.full(model.control_count, jnp.nan, float)
    plan = plan._replace(states=finite_or(plan.states, plan.states[0]))
    time = jnp.asarray(model.start_time, float)
    carried = Carried(plan, time, sizes, stepper, None, jnp.zeros((), bool))
    own = transcription_at(controller, model, carried)
    program = program_at(controller, own, scaling_at(own, plan)[0])
    rows = program.scales.equalities.size + program.scales.inequalities.size
    duals = (jnp.zeros(rows), jnp.zeros((2, program.size)), program.initial_memory())
    packed = Packed.of(carried._replace(duals=duals))
    return Memory(status, nothing, nothing.astype(int), unset, packed, controller.signature)


def taken_over(memory: Memory, signature: Signature) -> Memory:
    """Another controller's memory, in the order of this one's names, and with cold multipliers."""
    states, controls, path = memory._signature.orders_for(signature)
    carried = memory._carried.opened()
    plan, sizes = carried.plan, carried.sizes
    carried = carried._replace(
        plan=plan._replace(values=plan.values[:, controls], states=plan.states[:, states]),
        sizes=sizes._replace(
            state=sizes.state[states],
            control=sizes.control[controls],
            path=sizes.path[path],
            steerable=None if sizes.steerable is None else sizes.steerable[path],
        ),
        is_warm=jnp.zeros((), bool),
    )
    return dataclasses.replace(
        memory,
        _applied=memory._applied[controls],
        _carried=Packed.of(carried),
        _signature=signature,
    )
