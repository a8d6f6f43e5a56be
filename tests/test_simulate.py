import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from paper_repro.problems.terminal import PENDULUM_SWITCHES, pendulum


def test_the_jumps_of_a_python_function_are_found():
    first, second = PENDULUM_SWITCHES
    solution = jaxctl.simulate(pendulum, lambda t: -1.0 if first <= t < second else 1.0)
    assert solution.success and solution.cost == pytest.approx(11.908013767, rel=1e-9)


def test_a_control_outside_its_bounds_is_applied_and_reported():
    solution = jaxctl.simulate(pendulum, 1.5)
    assert solution.status == "infeasible" and "control_bounds" in str(solution.status)
    assert solution.violation == pytest.approx(0.5) and solution.control(1.0) == 1.5


def exploding(offset, start, horizon):
    return jaxctl.ControlProblem(
        lambda t, x, u, c: c + x**2 + u, [start], horizon, (0, 1), args=offset
    )


@pytest.mark.parametrize(("offset", "start", "when"), [(0.0, 1.0, "1"), (1.0, 0.0, "1.57")])
def test_a_blow_up_is_reported_with_its_time(offset, start, when):
    solution = jaxctl.simulate(exploding(offset, start, 2.0), 0.0)
    assert solution.status == "integration_failed" and f"t = {when}" in str(solution.status)


@pytest.mark.parametrize("stiff", [False, True])
def test_a_late_huge_state_does_not_hide_early_errors(stiff):
    horizon, integrator = 1 - 1e-5, jaxctl.Integrator(stiff=stiff)
    solution = jaxctl.simulate(exploding(0.0, 1.0, horizon), 0.0, integrator=integrator)
    assert solution.state(horizon)[0] == pytest.approx(1e5, rel=1e-4)


@pytest.mark.usefixtures("quick_compilation")
def test_a_gradient_through_a_simulation():
    def cost(level):
        problem = jaxctl.ControlProblem(
            lambda t, x, u, args: u - x, [0.0], 1.0, (-9, 9), terminal_cost=lambda t, x, args: x[0]
        )
        return jaxctl.simulate(problem, lambda t: level * jnp.exp(-t)).cost

    assert jax.jit(jax.grad(cost))(2.0) == pytest.approx(np.exp(-1), rel=1e-7)
