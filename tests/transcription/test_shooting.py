"""The shooting intervals' derivatives, in whichever mode they are taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.integration._flow import Flow
from jaxctl.integration._integrator import Stepper
from jaxctl.model._interval import ControlInterval
from jaxctl.model.building._entry import model_of
from jaxctl.transcription.shooting._intervals import Counts, ShootingIntervals
from jaxctl.transcription.staged._differentiation import suits_forward_mode

pytestmark = pytest.mark.usefixtures("quick_compilation")


def rate_by_iteration(t, y):
    return jax.lax.while_loop(
        lambda z: abs(z * z - y * y) > 1e-15, lambda z: (z + y * y / z) / 2, 2 * y
    )


def rate_by_iterations(t, y):
    return jax.lax.scan(lambda y, _: (rate_by_iteration(t, y), None), y, length=2)[0]


def rate_beside_a_nan(t, y):
    return jnp.where(t < 5, y, y * jnp.log(t - 5))


@pytest.mark.parametrize(
    ("rate", "states"),
    [
        (lambda t, y: y, 6),
        (rate_beside_a_nan, 6),
        (rate_by_iteration, 16),
        (rate_by_iterations, 16),
    ],
    ids=["smooth", "branch", "while", "nested"],
)
def test_the_hessian_of_an_interval_is_the_exact_one(rate, states):
    """The first state is a constant rate `a`, at which the others decay: `x(1) = x(0) / exp(a)`."""

    def dynamics(t, x, u, args):
        return jnp.append(0 * u, -rate(t, x[0]) * x[1:])

    model = model_of(jaxctl.ControlProblem(dynamics, np.ones(states), 1, (0, 1)))[0]
    interval = ControlInterval(0.0, 1.0, jnp.zeros((1, 1)), None, None)

    @jax.jit
    def hessian_at(x):
        cross = lambda flow, x, _: flow.cross(x, interval, jnp.zeros(0))[0]  # noqa: E731
        flow = Flow(model, Stepper.of(None, False), 1, 0, False)
        intervals = ShootingIntervals(
            cross, None, flow, x[None], jnp.zeros(1), None, states, resolution=()
        )
        counts, weights = Counts(*jnp.full((3, 1), 20.0)), jnp.ones((1, states))
        return intervals.derivatives(counts, weights, suits_forward_mode(model, states))[1][0]

    x, expected = np.linspace(0.5, 1.5, states), np.zeros((states, states))
    expected[0] = expected[:, 0] = np.append(x[1:].sum(), -np.ones(states - 1)) * np.exp(-x[0])
    np.testing.assert_allclose(hessian_at(x), expected, rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_stability_limit_on_many_states_binds_where_the_closed_form_says():
    """The multipliers are `exp(-rates * mean(u))`, so the slowest state sets the least mean."""
    rates = np.arange(1.0, 5.0)
    problem = jaxctl.PeriodicProblem(
        dynamics=lambda t, x, u, args: 1 - rates * u * x,
        state_guess=1 / rates,
        period=1,
        control_bounds=(0.1, 2),
        averages=lambda t, x, u, args: u[0] ** 2,
        max_multiplier=0.5,
    )
    method, control = jaxctl.methods.InteriorPoint(), jaxctl.PiecewiseConstant(2)
    solution = jaxctl.solve(problem, method, control=control)
    assert solution.success and solution.cost == pytest.approx(np.log(2) ** 2, rel=1e-5)
    np.testing.assert_allclose(solution.floquet_multipliers, 0.5**rates, rtol=1e-4)
