"""Derivatives of an optimum, against finite differences of the solve itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import jaxctl
from jaxctl.methods import InteriorPoint

pytestmark = pytest.mark.usefixtures("quick_compilation")


def check_against_differences(function, point, step=1e-4):
    along = jax.jit(lambda point, way: jax.jvp(function, (point,), (way,)))
    for way in np.eye(point.size):
        ahead, behind = (along(point + sign * step * way, way)[0] for sign in (1, -1))
        slope = along(point, way)[1]
        assert np.max(np.abs(slope)) > 1e-3
        np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=2e-3, atol=1e-4)


@pytest.mark.slow
def test_a_free_time_problem_with_active_constraints():
    def optimum(numbers):
        drag, start, force, target = numbers
        problem = jaxctl.ControlProblem(
            lambda t, x, u, args: jnp.array([x[1], u[0] - args * x[1]]),
            [start, 0.0],
            jaxctl.Free(0.5, 6.0),
            (-1.0, force),
            running_cost=lambda t, x, u, args: 1 + u[0] ** 2,
            terminal_eq=lambda t, x, args: x - jnp.array([target, 0.0]),
            args=drag,
        )
        solution = jaxctl.solve(problem, InteriorPoint(), control=jaxctl.PiecewiseConstant(6))
        parts = [solution.cost, solution.horizon, solution.control(0.1)[0]]
        return jnp.array([*parts, solution.control(2.0)[0], solution.state(1.0)[1]])

    check_against_differences(optimum, jnp.array([0.2, 0.0, 0.5, 1.0]))


@pytest.mark.slow
def test_a_periodic_problem_with_a_resource():
    def optimum(numbers):
        problem = jaxctl.PeriodicProblem(
            lambda t, x, u, args: u - args * x**2,
            [1.0],
            2 * np.pi,
            (0.0, 1.2),
            lambda t, x, u, args: (x[0] - 1 - jnp.sin(t) / 2) ** 2 + u[0] ** 2 / 10,
            resources=[jaxctl.MeanControl(0, equals=numbers[1])],
            args=numbers[0],
        )
        solution = jaxctl.solve(problem, InteriorPoint(), control=jaxctl.PiecewiseConstant(6))
        return jnp.array([solution.cost, solution.x0[0], solution.control(3.5)[0]])

    check_against_differences(optimum, jnp.array([1.0, 0.8]))


@pytest.mark.slow
def test_the_example(run_example):
    def least_effort(stiffness):
        """From the controllability Gramian."""
        a = np.array([[0, 1], [-stiffness, -0.5]])
        gramian = quad_vec(lambda t: np.outer(*[expm(a * t)[:, 1]] * 2), 0, 2)[0]
        miss = np.array([1, 0]) + expm(2 * a)[:, 0]
        return miss @ np.linalg.solve(gramian, miss)

    best, example = minimize_scalar(least_effort, (0.5, 2)), run_example("plant_design")
    assert example.effort == pytest.approx(best.fun, rel=1e-3)
    assert example.stiffness == pytest.approx(best.x, rel=1e-2)
