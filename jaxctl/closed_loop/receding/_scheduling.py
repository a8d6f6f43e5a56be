"""A step of a receding horizon with integer controls, which HiGHS makes eager only.

A MILP picks the modes, under rules that know how long the present ones have lasted. The usual step
then solves for the other controls, with those modes held.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support._arrays import Scalar, Vector, on_host
from ...compiling._parts import Packed
from ...compiling._stage import LOOP, is_traced, kernel
from ...model._dynamic import DynamicModel
from ...model.features.limits._modes import Modes
from ...model.features.limits._rates import with_stepped_rates
from ...search.scheduling._expansion import Adjoints, Centre, Expansion, expansion_of
from ...search.scheduling._gap import Bounds
from ...search.scheduling._iteration import Scheduler, Trial
from ...search.scheduling._linearity import is_linear
from ...search.scheduling.enumerating._sequences import keeps_to_rules
from .._limits import following_on
from ._horizon import Controller, Horizon, scaling_at, transcription_at
from ._memory import Memory
from ._step import step
from ._verdict import against_rules

# The last plan is a good centre, so a step of a nonlinear problem takes at most so many MILPs.
_MOST_ROUNDS = 3


def modes_of(controller: Controller) -> Modes | None:
    return controller.model.find(Modes)


def check_is_eager(controller: Controller, *inputs: Any) -> None:
    if modes_of(controller) is not None and is_traced(controller, inputs):
        raise TypeError(
            "An MPC with `switching` calls a MILP solver, so it cannot be under jit, vmap or grad."
        )


def with_open_end(model: DynamicModel, counts_switches: bool = True) -> DynamicModel:
    """Time goes on past a plan or a run, so its last dwell may be short."""
    if (modes := model.find(Modes)) is None:
        return model
    most = modes.rules.max_switches if counts_switches else None
    rules = dataclasses.replace(modes.rules, cuts_last_dwell=True, max_switches=most)
    relaxed = with_stepped_rates(modes.relaxed)
    return model.with_limit(Modes, dataclasses.replace(modes, rules=rules, relaxed=relaxed))


def scheduled_step(
    controller: Controller, memory: Memory, t: Any, x: Any, cap: Any
) -> tuple[Any, Memory]:
    """The control and the next memory, as `step` gives them."""
    controller, memory, t, x = on_host((controller, memory, t, x))
    modes = modes_of(controller)
    assert modes is not None
    carried, count = memory._carried.opened(), controller.model.control_count
    if not np.isfinite(t):  # the clocks go on as usual, and the measurement counts for nothing
        t, x = np.asarray(carried.time + controller.interval), x * np.nan
    elapsed, past = max(t - carried.time, 0.0), modes.rules.past
    if memory._past is not None:
        past = memory._past.of(modes.columns).after(elapsed)
    modes = dataclasses.replace(modes, rules=modes.rules.following(past), relaxed=None)
    controller = dataclasses.replace(controller, model=controller.model.with_limit(Modes, modes))

    plan, intervals = carried.plan, controller.control.intervals
    later = np.arange(intervals + 1) + round(float(elapsed / controller.interval))
    values = plan.values[np.minimum(later[:-1], intervals - 1)]
    held = plan._replace(values=values, states=plan.states[np.minimum(later, intervals)])
    centre = Centre(held, modes.shares_of(values))
    model = dataclasses.replace(controller.model, start_time=t)
    search = _Stepper(model, modes, is_linear(model, modes), False, controller, memory, t, x, cap)
    times = controller.interval * np.arange(intervals + 1)
    best, is_allowed = None, keeps_to_rules(modes, times, centre.sequence)
    if np.isfinite(x).all():
        best = search.tried(centre, Bounds()) if is_allowed and not search.is_linear else None
        best = search.improved(centre, best, _MOST_ROUNDS)[0]
    u, following = (best or search.tried(centre, Bounds())).result
    if best is None and not is_allowed and following.status != "not_finite":
        following = dataclasses.replace(following, status=against_rules(model, modes))
    past = past.then(modes.switched(np.asarray(following._applied))).among(modes.columns, count)
    return u, dataclasses.replace(following, _past=past)


@dataclasses.dataclass
class _Stepper(Scheduler):
    controller: Controller
    memory: Memory
    t: Any
    x: Any
    cap: Any

    def expanded(self, centre: Centre, adjoints: Any) -> Expansion:
        return _expanded(*self._situation, centre, adjoints)

    def tried(self, centre: Centre, bounds: Bounds) -> Trial:
        controller, carried, *now = self._situation
        opened = carried.opened()
        opened = opened._replace(plan=centre.trajectory, time=self.t, is_warm=np.False_)
        u, memory = step(controller, Packed(Packed.of(opened).flat, carried.form), *now, self.cap)
        status = on_host(memory.status)
        violation = 0.0 if status._is_feasible else float(np.nan_to_num(status._amount, nan=np.inf))
        centre = centre._replace(trajectory=memory._carried.opened().plan)
        return Trial(violation, float(memory.cost), centre, (u, memory))

    @property
    def _situation(self) -> tuple[Controller, Packed, Any, Any, Any]:
        return self.controller, self.memory._carried, self.memory._applied, self.t, self.x


@kernel(LOOP)
def _expanded(
    controller: Controller,
    carried: Packed,
    applied: Vector,
    t: Scalar,
    x: Vector,
    centre: Centre,
    adjoints: Adjoints | None,
) -> Expansion:
    model = dataclasses.replace(following_on(controller.model, applied), start=x, start_time=t)
    shooting, held = transcription_at(controller, model, carried.opened()), centre.trajectory
    plan = held._replace(states=held.states.at[0].set(x))
    horizon = Horizon.of(controller, shooting, scaling_at(shooting, plan)[0], held)
    program, modes = horizon.program, modes_of(controller)
    assert modes is not None
    prices = horizon.prices(jnp.ones(())) * program.sizes.finish.objectives[0]
    return expansion_of(
        program, modes, shooting.point(program, plan), centre.shares, adjoints, prices
    )
