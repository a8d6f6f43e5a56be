"""Derivatives by the time of a jump are right, or else NaN. Each cost has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import InteriorPoint
from jaxctl.model.building._entry import model_of

pytestmark = pytest.mark.usefixtures("quick_compilation")


def reaching_one(dynamics=lambda t, x, u, args: u, horizon=1.0, **more):
    more.setdefault("running_cost", lambda t, x, u, args: u @ u)
    return jaxctl.ControlProblem(
        dynamics, [0.0], horizon, (-9, 9), terminal_eq=lambda t, x, args: x - 1, **more
    )


def tariff(time):
    return lambda t, x, u, args: jnp.where(t < time, 1.0, 4.0) * u[0] ** 2


def slopes_of(build, **options):
    """The gradient of the cost by the arguments of `build`, which all share one compilation."""
    slopes = jax.jit(jax.grad(lambda at: jaxctl.solve(build(*at), InteriorPoint(), **options).cost))
    return lambda *at: slopes(jnp.array(at))


def check(slopes, exact, *points):
    for at in points:
        expected = jax.grad(lambda at: exact(*at))(jnp.array(at))
        np.testing.assert_allclose(slopes(*at), expected, rtol=1e-3, atol=1e-5)


def test_traced_jumps_are_found_with_their_derivatives():
    def jumps(at):
        def dynamics(t, x, u, args):
            return u + (t < at[0]) + (t**2 > at[1]) + ((t + 0.1) % 0.5 > at[2] + 0.1)

        found = model_of(reaching_one(dynamics, running_cost=tariff(at[0])))[0]
        times, is_tied = found.schedule.jumps
        return times[:3], (times[:3], is_tied[:3])

    find = jax.jit(jax.jacfwd(lambda at: jumps(list(at)), has_aux=True))
    moves, (times, is_tied) = find(jnp.array([0.1, 0.04, 0.3]))
    np.testing.assert_allclose(times, [0.1, 0.2, 0.3], rtol=1e-14)
    np.testing.assert_allclose(moves, np.diag([1, 2.5, 1]), atol=1e-12)
    assert not is_tied.any()
    assert find(jnp.array([0.3, 0.04, 0.3]))[1][1].tolist() == [False, True, False]


@pytest.mark.slow
def test_a_tariff_on_and_off_a_knot():
    slopes = slopes_of(
        lambda time, horizon, start: reaching_one(
            horizon=horizon, start_time=start, running_cost=tariff(time)
        )
    )

    def exact(time, horizon, start):
        return 1 / (time - start + (start + horizon - time) / 4)

    check(slopes, exact, (0.5, 1, 0), (0.437, 1, 0), (0.6, 1.3, 0.2), (0.003, 1, 0))
    assert np.isnan(slopes(1.0, 1.0, 0.0)).all()


@pytest.mark.slow
def test_limits_on_the_state_and_the_control_that_jump():
    def build(first, second):
        def limits(t, x, u, args):
            ceiling, most = jnp.where(t <= first, 0.1, 5), jnp.where(t > second, 0.5, 5)
            return jnp.array([x[0] - ceiling, u[0] - most])

        return reaching_one(path_ineq=limits)

    def exact(first, second):
        return 0.01 / first + (0.4 + second / 2) ** 2 / (second - first) + (1 - second) / 4

    check(slopes_of(build), exact, (0.6, 0.9), (0.4123, 0.8111))


@pytest.mark.slow
def test_a_threshold_in_the_state():
    def build(level):
        return reaching_one(lambda t, x, u, args: u * jnp.where(x[0] < level, 1, 2))

    check(slopes_of(build), lambda level: (1 + level) ** 2 / 4, (1 / 3,), (0.437,))


@pytest.mark.slow
def test_a_curfew_under_a_free_horizon():
    def build(time):
        return reaching_one(
            horizon=jaxctl.Free(0.5, 3),
            running_cost=lambda t, x, u, args: u @ u + 1,
            path_ineq=lambda t, x, u, args: x[0] - jnp.where(t <= time, 0.1, 5),
        )

    check(slopes_of(build), lambda time: 0.01 / time + time + 1.8, (0.6,), (0.4137,))


@pytest.mark.slow
def test_a_given_grid_has_a_kink_at_each_knot():
    build, control = (
        lambda time: reaching_one(running_cost=tariff(time)),
        jaxctl.PiecewiseConstant(2),
    )
    slopes = slopes_of(build, control=control)
    check(slopes, lambda time: 1 / (0.25 / (2 - 3 * time) + 0.125), (0.3,))
    assert np.isnan(slopes(0.5)).all()


@pytest.mark.slow
def test_a_jump_that_only_breakpoints_reveal():
    def build(time):
        def cost(*inputs):
            return jax.lax.fori_loop(0, 1, lambda *_: tariff(time)(*inputs), 0.0)

        return reaching_one(running_cost=cost, breakpoints=time[None])

    check(slopes_of(build), lambda time: 4 / (1 + 3 * time), (0.5,), (0.437,))


@pytest.mark.slow
def test_a_known_jump_stays_where_it_is_as_a_waypoint_moves():
    def build(time):
        waypoint = jaxctl.Waypoint(time, eq=lambda t, x, args: x - 0.2)
        return reaching_one(running_cost=tariff(0.5), waypoints=[waypoint])

    check(slopes_of(build), lambda time: 0.04 / time + 0.64 / (0.625 - time), (0.3,))


@pytest.mark.slow
def test_a_threshold_that_a_simulation_meets_on_a_knot_counts_once():
    def cost(level):
        problem = reaching_one(
            lambda t, x, u, args: u * jnp.where(x[0] < level, 1, 3),
            running_cost=None,
            terminal_cost=lambda t, x, args: x[0],
        )
        return jaxctl.simulate(problem, 1.0).cost

    np.testing.assert_allclose(jax.vmap(jax.grad(cost))(jnp.array([0.5, 0.3])), -2, rtol=1e-6)
