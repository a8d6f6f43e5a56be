"""Receding-horizon control, against a closed form and a checked closed loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.problems import loops
from jaxctl.closed_loop._measurement import measured
from jaxctl.problems._layout import Layout

pytestmark = pytest.mark.usefixtures("quick_compilation")

INTERVAL = 0.25


def tracking(**changes):
    """An integrator follows a set-point, which steps up by `rise` at t = 10."""

    def cost(t, x, u, args):
        return (x[0] - args["rise"] * (t >= 10)) ** 2 + args["weight"] * u[0] ** 2

    statement = {"running_cost": cost, "args": {"rise": 1.0, "weight": 0.1}}
    statement |= {"state_bounds": (-2, 2)}
    return jaxctl.ControlProblem(lambda t, x, u, args: u, [1.0], 1, (-5, 5), **statement | changes)


def gain(weight):
    """Of the first of four held controls, by dynamic programming."""
    h, form = INTERVAL, 0.0
    for _ in range(4):
        cross, curvature = h**2 / 2 + form * h, h**3 / 3 + weight * h + form * h**2
        form = h + form - cross**2 / curvature
    return -cross / curvature


@pytest.fixture(scope="module")
def started():
    mpc = jaxctl.MPC(tracking(), INTERVAL)
    return mpc, mpc.init()


def test_it_sees_real_time_and_new_args_without_compiling(started, compilations):
    mpc, memory = started
    assert mpc.step(memory, 0.0, [0.5])[1].status == "success"
    compilations.clear()
    for t, args, error in (
        (0.25, None, 0.7),
        (12, None, -0.3),
        (12.25, {"rise": 0.5, "weight": 0.3}, 0.2),
    ):
        u, memory = mpc.step(memory, t, [0.7], args)
        assert memory.status == "success"
        assert u == pytest.approx(gain(args["weight"] if args else 0.1) * error, rel=1e-4)
    assert not compilations


def test_a_lost_measurement_falls_back_on_the_plan(started):
    mpc, memory = started
    u, memory = mpc.step(memory, 0.0, [1.0])
    x = 1 + INTERVAL * np.asarray(u)
    blind, lost = mpc.step(memory, INTERVAL, [np.nan])
    assert "the measurement" in str(lost.status)
    assert blind == pytest.approx(np.asarray(mpc.step(memory, INTERVAL, x)[0]), rel=0.1)
    u, found = mpc.step(lost, 2 * INTERVAL, [0.3])
    assert found.status == "success" and u == pytest.approx(0.3 * gain(0.1), rel=1e-4)


def test_a_state_outside_its_bounds_is_driven_back(started):
    mpc, memory = started
    u, memory = mpc.step(memory, 20.0, [9.0], {"rise": 30.0, "weight": 0.1})
    assert memory.status == "infeasible" and u == pytest.approx(-5, abs=1e-3)
    assert mpc.step(memory, 20.25, [1.0])[1].status == "success"


@pytest.mark.slow
def test_a_loop_under_scan_vmap_and_grad(started):
    mpc, first = started

    def end(weight, start):
        def advance(carry, t):
            u, memory = mpc.step(carry[0], t, carry[1], {"rise": 1.0, "weight": weight})
            return (memory, carry[1] + INTERVAL * u), None

        return jax.lax.scan(advance, (first, start[None]), INTERVAL * jnp.arange(3))[0][1][0]

    starts, exact = np.array([0.5, -1.0]), lambda weight: (1 + INTERVAL * gain(weight)) ** 3
    ends, slopes = jax.vmap(jax.value_and_grad(end), (None, 0))(0.2, starts)
    np.testing.assert_allclose(ends, exact(0.2) * starts, rtol=1e-4)
    np.testing.assert_allclose(slopes, jax.grad(exact)(0.2) * starts, rtol=1e-3)


@pytest.mark.slow
def test_a_rate_limit_counts_from_the_last_control_on_a_mismatched_plant():
    problem = tracking(rate_limit=jaxctl.RateLimit(-1, 1, initial=0))
    plant = dataclasses.replace(problem, dynamics=lambda t, x, u, args: 0.8 * u)
    loop = jaxctl.MPC(problem, INTERVAL).run(5, plant)
    controls = loop.control(INTERVAL * (np.arange(20) + 0.5))[:, 0]
    assert loop.success and np.abs(np.diff(controls, prepend=0)).max() == pytest.approx(INTERVAL)
    assert loop.state(5.0) == pytest.approx(1 + 0.8 * INTERVAL * controls.sum())
    assert abs(loop.state(5.0)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "error"), [(None, 1e-5), (1, 2e-3)])
def test_the_cart_pole(cap, error):
    loop = jaxctl.MPC(loops.cart_pole, loops.INTERVAL, max_steps=cap).run(2)
    assert loop.success and loop.cost == pytest.approx(loops.CHECKED, rel=error)


@pytest.mark.parametrize(
    ("changes", "interval", "message"),
    [
        ({"horizon": jaxctl.Free(1, 2)}, 0.1, "known `horizon`"),
        ({"waypoints": [jaxctl.Waypoint(0.5, cost=lambda t, x, args: t)]}, 0.1, "`waypoints`"),
        ({}, 2, "longer than the horizon"),
        ({}, 0, "`interval` must be positive"),
    ],
)
def test_what_cannot_recede_is_refused(changes, interval, message):
    with pytest.raises(ValueError, match=message):
        jaxctl.MPC(dataclasses.replace(tracking(), **changes), interval)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": [1.0, 2.0]}, "`x` has 2 numbers, but the state has 1"),
        ({"x": [1j]}, "`x` is complex"),
        ({"t": np.timedelta64(5, "m")}, "`t` must be plain numbers"),
        ({"args": {"rise": np.ones(3), "weight": 0.1}}, r"`args`.*objectives \(3 for 1\)"),
        ({"args": {"rise": jaxctl.Free(0, 1), "weight": 0.1}}, "`args`.*Free values"),
        ({"args": {"weight": 0.1}}, "`args`.*'rise'"),
    ],
)
def test_a_malformed_step_is_refused(started, changes, message):
    mpc, memory = started
    with pytest.raises((TypeError, ValueError), match=message):
        mpc.step(**{"memory": memory, "t": 0.0, "x": [1.0]} | changes)


def test_another_controllers_memory_serves_only_if_it_fits(started):
    memory = started[1]
    assert jaxctl.MPC(tracking(), INTERVAL, max_steps=50).step(memory, 0.0, [1.0])[1].iterations
    with pytest.raises(ValueError, match=r"`memory`.*intervals \(4 for 8\)"):
        jaxctl.MPC(tracking(), INTERVAL / 2).step(memory, 0.0, [1.0])
    with pytest.raises(ValueError, match=r"`memory`.*path constraints \(2 for 0\)"):
        jaxctl.MPC(tracking(state_bounds=None), INTERVAL).step(memory, 0.0, [1.0])


def test_a_measurement_may_hold_the_algebraic_states_and_nothing_else():
    plain = Layout.plain("x", 2), Layout.plain("x", 4)
    np.testing.assert_array_equal(measured(*plain, [1, 2, 3, 4]), [1, 2])
    with pytest.raises(ValueError, match="has 2, or 4 with its algebraic part"):
        measured(*plain, [1, 2, 3])
    whole = Layout.like("x", "x0", {"a": np.ones(2), "b": 1.0, "z": 1.0})
    named = whole.leading(2), whole
    np.testing.assert_array_equal(measured(*named, {"z": 4, "b": 3, "a": [1, 2]}), [1, 2, 3])
    for x, message in (({"a": 1, "b": [2, 3]}, "shape"), ({"a": [1, 2], "b": 3, "c": 4}, "'c'")):
        with pytest.raises(ValueError, match=message):
            measured(*named, x)


def at_zero(t, x, args):
    return x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "culprit"),
    [
        ({"rate_limit": jaxctl.RateLimit(-1, 1)}, "rate_limit (upper"),
        ({"rate_limit": jaxctl.RateLimit(-9, 9, initial=5)}, "rate_limit (lower"),
        ({"rate_limit": jaxctl.RateLimit(-9, 9, final=1)}, "rate_limit (final"),
        ({"rate_limit": jaxctl.RateLimit(-9, 9)}, None),
        ({"waypoints": [jaxctl.Waypoint(0.1, eq=at_zero)]}, "waypoints[0].eq"),
        ({"switching": jaxctl.Switching([0])}, "switching"),
        ({"terminal_eq": at_zero}, "terminal_eq"),
    ],
)
def test_a_plants_own_limits_are_checked(started, changes, culprit):
    loop = started[0].run(1, tracking(**changes))
    assert loop.success if culprit is None else culprit in str(loop.status)


@pytest.mark.slow
def test_a_plants_waypoint_costs_what_it_should_between_two_samples(started):
    plain = started[0].run(1)
    tolled = started[0].run(1, tracking(waypoints=[jaxctl.Waypoint(0.1, cost=at_zero)]))
    assert tolled.success and tolled.cost - plain.cost == pytest.approx(
        1 + 0.1 * gain(0.1), rel=1e-4
    )


@pytest.mark.slow
def test_a_run_warns_where_its_plans_outrun_a_table():
    def cost(t, x, u, args):
        return (x[0] - jnp.interp(t, jnp.arange(3.0), jnp.arange(3.0))) ** 2 + u[0] ** 2

    with pytest.warns(UserWarning, match="t = 0 to 2 of the horizon, which runs from 0 to 2.75"):
        jaxctl.MPC(tracking(running_cost=cost), INTERVAL).run(2)


@pytest.mark.slow
def test_an_absolute_tolerance_sets_the_accuracy():
    decay = jaxctl.ControlProblem(
        lambda t, x, u, args: u - 4 * x, [1.0], 1, (0, 1), terminal_cost=lambda t, x, args: x[0] + 1
    )
    errors = [
        jaxctl.MPC(decay, 0.5, integrator=jaxctl.Integrator(atol=atol)).init().cost
        for atol in (1e-2, 1e-12)
    ]
    coarse, fine = np.abs(np.array(errors) - 1 - np.exp(-4))
    assert fine < 1e-6 < 1e-5 < coarse
