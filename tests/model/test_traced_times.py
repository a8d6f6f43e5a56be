"""Waypoints and breakpoints whose times, or whose horizon, are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl import Free, Waypoint
from jaxctl.methods import InteriorPoint
from jaxctl.model._equations import Instant
from jaxctl.model.building._entry import model_of

pytestmark = pytest.mark.usefixtures("quick_compilation")


def visiting(second, first, horizon=1.0, start_time=0.0):
    """x must be 2 at the time `second`, and 1 at the time `first`."""
    return jaxctl.ControlProblem(
        lambda t, x, u, args: u,
        [0.0],
        horizon,
        (-50, 50),
        running_cost=lambda t, x, u, args: u @ u,
        start_time=start_time,
        waypoints=[
            Waypoint(second, eq=lambda t, x, args: x - 2),
            Waypoint(first, eq=lambda t, x, args: x - 1),
        ],
    )


def stretches(problem):
    """When each stretch ends, and by how much x = 0 misses the waypoint that ends the first."""
    model = model_of(problem)[0]
    free = sum(model.free_bounds) / 2
    missed = model.through_junction(
        Instant(jnp.array(0), jnp.zeros(()), jnp.zeros(1), jnp.zeros(1), free)
    )[1]
    return jnp.append(model.edges(free)[1:], jnp.sum(missed))


@pytest.mark.parametrize(
    "build",
    [
        lambda one: visiting(Free(0.3, 0.9), Free(0.1, 0.7), horizon=one),
        lambda one: visiting(0.6, 0.4, start_time=one - 1),
        lambda one: visiting(0.6 * one, 0.4),
        lambda one: visiting(Free(0.3, 0.9 * one), 0.4),
    ],
)
def test_waypoints_are_sorted_whatever_is_traced(build):
    np.testing.assert_allclose(jax.jit(lambda one: stretches(build(one)))(1.0), [0.4, 0.6, 1, -1])


def test_their_order_may_differ_between_cases():
    found = jax.jit(jax.vmap(lambda time: stretches(visiting(time, 0.4))))(np.array([0.6, 0.2]))
    np.testing.assert_allclose(found, [[0.4, 0.6, 1, -1], [0.2, 0.4, 1, -2]])


@pytest.mark.slow
def test_a_sweep_over_ranges_in_either_order():
    def build(middle):
        return visiting(Free(middle - 0.1, middle + 0.1), 0.5)

    result = jaxctl.sweep(build, np.array([0.8, 0.2]), InteriorPoint())
    assert result.success.all()
    np.testing.assert_allclose(result.cost, [2 + 1 / 0.4, 4 / 0.3 + 1 / 0.2], rtol=1e-5)
    again = jax.jit(lambda middle: jaxctl.simulate(build(middle), result[0]))(0.8)
    assert again.success and again.cost == pytest.approx(4.5, rel=1e-5)


@pytest.mark.slow
def test_the_derivative_by_a_time_that_is_listed_out_of_order():
    slope = jax.grad(lambda time: jaxctl.solve(visiting(time, 0.4), InteriorPoint()).cost)(0.6)
    assert slope == pytest.approx(-1 / 0.2**2, rel=1e-4)


def test_the_breakpoints_of_phases_may_be_traced():
    def times(time):
        stated = ([1.5, time], None, time / 2)
        phases = [jaxctl.Phase(lambda t, x, u, a: u, 1, (0, 1), breakpoints=b) for b in stated]
        return model_of(jaxctl.PhasedProblem(phases, [0.0]))[0].schedule.times

    np.testing.assert_allclose(jax.jit(times)(0.5), [0.25, 0.5, 1.5])
