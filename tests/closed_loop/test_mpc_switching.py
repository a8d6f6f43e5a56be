"""A receding horizon with a heater that is on or off."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow


def room(fading=0.0, **rules):
    def dynamics(t, x, u, args):
        return {"T": (5 - x["T"]) / 10 + 3 * u["heat"] * (1 - fading * (x["T"] - 20))}

    return jaxctl.ControlProblem(
        dynamics,
        {"T": 20.0},
        5.0,
        {"heat": (0, 1)},
        running_cost=lambda t, x, u, args: (2 + jnp.sin(t / 2)) * u["heat"],
        state_bounds={"T": (17, 24)},
        switching=jaxctl.Switching("heat", **rules),
    )


def dwells(loop, duration):
    """The value and length of each dwell but the last."""
    held = loop.control(np.arange(0.25, duration, 0.5))["heat"]
    return [(int(on), len(list(run)) / 2) for on, run in itertools.groupby(held)][:-1]


def test_a_controller_with_switching_cannot_be_traced():
    with pytest.raises(TypeError, match="MILP solver"):
        jax.jit(lambda: jaxctl.MPC(room(), 0.5).init())()


@pytest.fixture(scope="module")
def controller():
    return jaxctl.MPC(room(min_on=1.5, min_off=1, initial=0, start_cost=0.2), 0.5, soft=5000.0)


@slow
def test_each_step_is_the_best_plan_that_its_past_allows(controller):
    keep = np.exp(-0.05)

    def least(t, temperature, past):
        costs = []
        for plan in itertools.product((0, 1), repeat=10):
            runs = [(on, len(list(run))) for on, run in itertools.groupby((0, 0, *past, *plan))]
            levels = itertools.accumulate(
                plan, lambda x, on: keep * x + (1 - keep) * (5 + 30 * on), initial=temperature
            )
            if all(n >= 2 + on for on, n in runs[:-1]) and all(17 <= x <= 24 for x in levels):
                edges = t + np.arange(11) / 2
                starts = np.sum(np.diff((0, *past, *plan)[len(past) :]) == 1)
                costs.append(np.diff(2 * edges - 2 * np.cos(edges / 2)) @ plan + 0.2 * starts)
        return min(costs)

    memory, temperature, past = controller.init(), 20.0, ()
    for t in np.arange(14) / 2:
        u, memory = controller.step(memory, t, {"T": temperature})
        assert memory.status == "success" and not memory.excess
        assert memory.cost == pytest.approx(least(t, temperature, past), rel=1e-4)
        past += (int(u["heat"]),)
        temperature = keep * temperature + (1 - keep) * (5 + 30 * past[-1])
    assert 0 < sum(past) < len(past)


@slow
def test_a_dwell_runs_its_course_whatever_is_measured(controller):
    memory, held = controller.init(), []
    for t, temperature in enumerate([16.0, 30.0, np.nan, 30.0, 10.0, 10.0]):
        u, memory = controller.step(memory, t / 2, {"T": temperature})
        held.append(int(u["heat"]))
        assert memory.status == ("not_finite" if np.isnan(temperature) else "success")
    assert held == [1, 1, 1, 0, 0, 1]
    u, memory = controller.step(memory, np.nan, {"T": 30.0})
    assert u["heat"] == 1 and memory.status == "not_finite"
    assert controller.step(memory, 3.5, {"T": 30.0})[0]["heat"] == 1
    assert controller.step(memory, 4.0, {"T": 30.0})[0]["heat"] == 0


@slow
def test_a_run_pays_for_its_starts_and_may_end_within_a_dwell(controller):
    loop = controller.run(12.0)
    held, edges = loop.control(np.arange(0.25, 12, 0.5))["heat"], np.arange(25) / 2
    bill = np.diff(2 * edges - 2 * np.cos(edges / 2)) @ held
    assert loop.success and all(length >= 1 + on / 2 for on, length in dwells(loop, 12)[1:])
    assert loop.cost == pytest.approx(bill + 0.2 * np.sum(np.diff(held, prepend=0) == 1))
    stricter = dataclasses.replace(room(), switching=jaxctl.Switching("heat", min_off=9, initial=1))
    assert "min_off[heat]" in str(controller.run(12.0, stricter).status)


@slow
def test_a_nonlinear_loop_with_an_estimator_keeps_its_longest_run():
    problem = room(0.025, min_dwell=1, max_on=1.5, initial=1)
    estimator = jaxctl.Estimator(
        problem, lambda t, x, u, args: x["T"], noise=0.05, drift=0.02, spread=0.1
    )
    loop = jaxctl.MPC(problem, 0.5, soft=20.0).run(10.0, estimator=estimator)
    assert loop.success and len(found := dwells(loop, 10)) > 3
    assert all(1 <= length <= (1.5 if on else 10) for on, length in found[1:])
