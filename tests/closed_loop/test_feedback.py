"""Policies against closed forms, and flown by SciPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctl
from benchmarks.problems import staged
from jaxctl.methods import InteriorPoint
from paper_repro.problems.periodic import P10

pytestmark = pytest.mark.usefixtures("quick_compilation")


def flown(problem, policy, start, times):
    def rates(t, x):
        return np.asarray(problem.dynamics(t, x, policy(t, x), None))

    return solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-8, atol=1e-10).y.T


@pytest.mark.slow
def test_an_unstable_plant_reaches_its_target():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: 3 * x + u,
        [1.0],
        20,
        (-np.inf, np.inf),
        running_cost=lambda t, x, u, args: u[0] ** 2,
        terminal_eq=lambda t, x, args: x,
    )
    solution = jaxctl.solve(problem)
    assert solution.success and solution.cost == pytest.approx(6, rel=1e-4)
    assert not solution.replays_open_loop and "jaxctl.feedback" in str(solution)
    policy = jaxctl.feedback(problem, solution)
    assert policy.gain(10.0) == pytest.approx(-6, rel=1e-4)
    assert abs(flown(problem, policy, [1.01], [20.0])) < 1e-6
    closed = jaxctl.simulate(dataclasses.replace(problem, x0=[1.01]), policy)
    assert closed.success and closed.cost == pytest.approx(6 * 1.01**2, rel=1e-4)
    assert closed.control(0.5) == pytest.approx(policy(0.5, closed.state(0.5)), rel=1e-6)


@pytest.mark.slow
def test_the_gain_is_riccatis_and_the_names_and_bounds_hold():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: {"level": u["flow"]},
        {"level": 1.0},
        2,
        {"flow": (-3, 3)},
        running_cost=lambda t, x, u, args: 4 * x["level"] ** 2 + u["flow"] ** 2,
    )
    policy, times = jaxctl.feedback(problem, jaxctl.solve(problem, InteriorPoint())), np.arange(3)
    np.testing.assert_allclose(policy.gain(times).ravel(), -2 * np.tanh(4 - 2 * times), atol=5e-3)
    assert policy(0.0, {"level": 50.0}) == {"flow": -3}


@pytest.mark.slow
def test_a_bang_bang_arc_has_a_gain():
    problem = dataclasses.replace(staged.jerk_limited(None), rate_limit=None)
    solution = jaxctl.solve(problem)
    policy, end = jaxctl.feedback(problem, solution), [float(solution.horizon)]
    assert np.abs(flown(problem, policy, [0.02, 0], end) - [1, 0]).max() < 0.005


@pytest.mark.slow
def test_an_unstable_cycle_is_stabilised():
    problem = dataclasses.replace(P10, max_multiplier=None)
    cycle = jaxctl.solve(problem, control=jaxctl.PiecewiseConstant(20))
    policy = jaxctl.feedback(problem, cycle)
    assert abs(cycle.floquet_multipliers[0]) > 80 and abs(policy.floquet_multipliers[0]) < 0.01
    for push in ([0.02, 0], [-0.02, 0], [0, 0.02], [0, -0.02]):
        end = flown(problem, policy, cycle.x0 + jnp.array(push), [3 * float(cycle.horizon)])
        np.testing.assert_allclose(end[0], cycle.x0, atol=1e-5)
    closed = jaxctl.simulate(problem, policy)
    assert closed.success and closed.stable and closed.cost == pytest.approx(float(cycle.cost))


@pytest.mark.slow
def test_a_waypoint_is_still_met():
    problem = staged.there_and_back(0.3)
    policy = jaxctl.feedback(problem, jaxctl.solve(problem))
    np.testing.assert_allclose(flown(problem, policy, [0.1, 0], [0.3, 1])[:, 0], [1, 0], atol=2e-3)


def test_what_a_gain_would_break_is_refused():
    with pytest.raises(ValueError, match="`rate_limit`"):
        jaxctl.feedback(staged.jerk_limited(0), jaxctl.simulate(staged.there_and_back(0.3), 0.0))
