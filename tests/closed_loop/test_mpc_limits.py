"""What a receding horizon does at its limits: hard, soft, and between its samples."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl

pytestmark = pytest.mark.slow

BRIM, FEED = 1.45, 2e-4
TANK = jaxctl.ControlProblem(
    lambda t, x, u, args: {"V": u["F"]},
    {"V": 1.0},
    1200.0,
    {"F": (0, FEED)},
    terminal_cost=lambda t, x, args: -x["V"],
    state_bounds={"V": (0, BRIM)},
)


@pytest.mark.parametrize(("soft", "status"), [(None, "infeasible"), (10.0, "success")])
@pytest.mark.parametrize("excess", [1e-4, 0.3])
def test_over_the_brim_the_feed_stops_and_the_bound_is_named(soft, status, excess):
    mpc = jaxctl.MPC(TANK, 120.0, soft=soft)
    u, memory = mpc.step(mpc.init(), 60.0, {"V": BRIM + excess})
    assert memory.status == status and u["F"] < 1e-5 * FEED
    ((name, amount),) = memory.excess.items()
    assert "V" in name and amount == pytest.approx(excess, rel=1e-2)
    assert soft or "V" in str(memory.status)
    assert memory.plan.state(1260.0)["V"] == pytest.approx(BRIM + excess, abs=1e-6)
    _, memory = mpc.step(memory, 180.0, {"V": 1.0})
    assert memory.status == "success" and not memory.excess
    assert memory.plan.state(780.0)["V"] == pytest.approx(1 + 600 * FEED, rel=1e-5)


def test_single_precision_after_double():
    with jax.enable_x64(False):
        mpc = jaxctl.MPC(dataclasses.replace(TANK), 120.0, soft=10.0)
        u, memory = mpc.step(mpc.init(), 0.0, {"V": BRIM + 0.1})
    assert memory.status == "success" and u["F"] < 1e-4 * FEED


def climbing(**changes):
    """The cost draws x up at 1 a unit, and the bound of 0 holds it down."""
    statement = {"running_cost": lambda t, x, u, args: u[0] ** 2 / 2 - x[0]}
    statement |= {"state_bounds": (-9, 0)} | changes
    return jaxctl.ControlProblem(lambda t, x, u, args: u, [0.0], 1.0, (-5, 5), **statement)


@pytest.mark.parametrize("weight", [0.25, 3.0])
def test_a_soft_limit_costs_its_weight_times_the_integral_of_the_excess(weight):
    """Above the bound, the net draw is `1 - weight`, and u is that times the time to go."""
    mpc = jaxctl.MPC(climbing(), 0.25, soft={"state_bounds": weight})
    u, memory = mpc.step(mpc.init(), 0.0, [0.0])
    middles = np.arange(0.125, 1, 0.25)
    best = max(1 - weight, 0) * (1 - middles)
    assert memory.status == "success" and u == pytest.approx(best[0], abs=1e-3)
    np.testing.assert_allclose(memory.plan.control(middles)[:, 0], best, atol=1e-3)
    assert memory.cost == pytest.approx(-np.mean(best**2) / 2, abs=1e-5)
    assert sum(memory.excess.values()) == pytest.approx(best.mean(), abs=1e-4)


def test_a_run_that_exceeds_only_soft_limits_succeeds_and_shows_it():
    mpc = jaxctl.MPC(climbing(), 0.25, soft=0.25)
    loop = mpc.run(1.0)
    assert loop.success and loop.violation == pytest.approx(0.75 * 0.875, rel=1e-3)
    assert mpc.run(1.0, climbing(state_bounds=(-9, 0.1))).status == "infeasible"


WALL = jaxctl.ControlProblem(
    lambda t, x, u, args: jnp.array([x[1], u[0]]),
    [0.0, 0.0],
    3.0,
    (-1, 1),
    running_cost=lambda t, x, u, args: (x[0] - 2) ** 2 + 0.1 * u[0] ** 2,
    state_bounds=([-9, -9], [1, 9]),
)


@pytest.mark.parametrize(("soft", "status"), [(None, "infeasible"), (1e3, "success")])
def test_too_fast_to_stop_it_brakes_fully_and_then_recovers(soft, status):
    mpc = jaxctl.MPC(WALL, 0.15, soft=soft)
    memory = mpc.init()
    for speed in (1.1, 2.5, 1.02, 1.6):
        u, memory = mpc.step(memory, 0.0, [0.5, speed])
        assert memory.status == status and u == pytest.approx(-1, abs=1e-4)
        assert sum(memory.excess.values()) == pytest.approx((speed**2 - 1) / 2, rel=1e-2)
        memory = mpc.step(memory, 0.0, [0.0, 0.2])[1]
        assert memory.status == "success" and not memory.excess


@pytest.mark.parametrize("soft", [None, 50.0])
def test_one_newton_step_a_sample_keeps_a_buffeted_cart_near_its_wall(soft):
    mpc, x, places = jaxctl.MPC(WALL, 0.15, max_steps=1, soft=soft), np.zeros(2), []
    memory = mpc.init()
    for index, gust in enumerate(np.random.default_rng(1).normal(0, 0.02, (60, 2))):
        u, memory = mpc.step(memory, 0.15 * index, x)
        x = x + 0.15 * np.array([x[1] + 0.075 * u[0], u[0]]) + gust
        places.append(x[0])
    assert max(places) < 1.15 and np.mean(places[20:]) > 0.9


def test_an_obstacle_that_moves_is_missed_between_the_samples_too():
    def depth(t, x):
        return 1 - (x[0] - 4) ** 2 - (x[1] + 2.2 - t) ** 2

    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: jnp.concatenate([x[2:], u]),
        np.zeros(4),
        3.0,
        ([-2, -2], [2, 2]),
        running_cost=lambda t, x, u, args: (
            (x[0] - 8) ** 2 + x[1] ** 2 + x[2:] @ x[2:] / 2 + u @ u / 5
        ),
        path_ineq=lambda t, x, u, args: depth(t, x),
    )
    loop, times = jaxctl.MPC(problem, 0.2).run(7.0), np.linspace(0, 7, 7001)
    assert loop.success and loop.cost == pytest.approx(113.258, rel=1e-3)  # a CasADi loop's
    assert -1e-2 < depth(times, loop.state(times).T).max() < 1e-6


@pytest.mark.parametrize("when", [1.0, 1.1])
@pytest.mark.parametrize("sides", [(0.5, 0.1), (0.1, 0.5)])
def test_a_step_in_a_bound_holds_on_both_sides(when, sides):
    stepped = climbing(
        state_bounds=None, path_ineq=lambda t, x, u, args: x[0] - jnp.where(t < when, *sides)
    )
    loop = jaxctl.MPC(stepped, 0.25).run(2.0)
    assert loop.success and loop.state(when)[0] == pytest.approx(0.1, abs=1e-4)


def test_an_estimator_removes_the_offset_of_an_unknown_load():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u - x + args["load"],
        [0.0],
        1.0,
        (-5, 5),
        running_cost=lambda t, x, u, args: (x[0] - 1) ** 2 + 0.1 * (u[0] + args["load"] - 1) ** 2,
        args={"load": 0.0},
    )
    plant, mpc = dataclasses.replace(problem, args={"load": 2.0}), jaxctl.MPC(problem, 0.25)
    estimator = jaxctl.Estimator(
        problem, lambda t, x, u, args: x, noise=0.01, drift=0, spread=0.1, track={"load": (3, 0)}
    )
    blind = mpc.run(10, plant).state(10.0)[0]
    ends = [mpc.run(10, plant, estimator=estimator, seed=s).state(10.0)[0] for s in (0, 0, 1)]
    assert (
        blind > 1.3 and ends[0] == ends[1] != ends[2] and ends == pytest.approx([1] * 3, abs=0.01)
    )


@pytest.mark.parametrize(
    ("soft", "message"),
    [
        ({"T": 1.0}, r"`soft` names \['T'\].*V"),
        (0, "positive weight"),
        ({"V": [1, 2]}, "one positive"),
    ],
)
def test_a_malformed_soft_is_refused(soft, message):
    with pytest.raises(ValueError, match=message):
        jaxctl.MPC(TANK, 120.0, soft=soft)
