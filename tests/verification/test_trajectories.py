"""The check steps over nothing, and its messages are true."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import jaxctl

pytestmark = pytest.mark.usefixtures("quick_compilation")


def moving(extra=lambda t, x: 0.0, **more):
    return jaxctl.ControlProblem(
        lambda t, x, u, args: u + extra(t, x[0]),
        [0.0],
        1,
        (-3, 3),
        terminal_cost=lambda t, x, args: x[0],
        **more,
    )


@pytest.mark.parametrize(
    "wall",
    [
        lambda x: jnp.where(jnp.abs(x - 0.4137) < 1e-7, 1, -1),
        lambda x: jnp.where((x - 0.4137) ** 2 < 1e-12, 1, -1),
        lambda x: 2 * jnp.exp(-(((x - 0.4137) / 1e-6) ** 2)) - 1,
        lambda x: 1 - 1e6 * jnp.abs(x - 0.4137),
    ],
    ids=["abs", "square", "bell", "spike"],
)
def test_a_thin_wall_is_seen(wall):
    solution = jaxctl.simulate(moving(path_ineq=lambda t, x, u, args: wall(x[0])), 1.0)
    when = float(re.search(r"t = (\d\.\d+)", str(solution.status))[1])
    assert solution.status == "infeasible" and when == pytest.approx(0.4137, abs=2e-6)
    assert solution.violation == pytest.approx(1, rel=1e-3)


def test_a_bell_that_only_just_breaks_its_limit_is_seen():
    draw = np.random.default_rng(0)
    for place, width in zip(
        draw.uniform(0.1, 0.9, 60), 10 ** draw.uniform(-7, -2, 60), strict=True
    ):
        bell = moving(
            path_ineq=lambda t, x, u, at: jnp.exp(-(((x - at[0]) / at[1]) ** 2)) - 0.99,
            args=(place, width),
        )
        solution = jaxctl.simulate(bell, 1.0)
        assert solution.status == "infeasible"
        # The peak of a narrower one is lost in the noise of the state.
        assert width < 1e-6 or solution.violation == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(
    ("extra", "end"),
    [
        (lambda t, x: 1e5 * jnp.exp(-(((t - 0.3711) / 1e-5) ** 2)), 1 + np.sqrt(np.pi) * erf(9)),
        (lambda t, x: jnp.where((x > 0.5) & (x < 0.500001), -0.99999, 0), 1 - 0.1 + 1e-6),
    ],
    ids=["pulse", "mud"],
)
def test_a_narrow_feature_is_integrated(extra, end):
    assert jaxctl.simulate(moving(extra), 1.0).cost == pytest.approx(end, rel=1e-6)


def test_a_huge_limit_at_another_time_widens_no_tolerance():
    limit = moving(path_ineq=lambda t, x, u, args: jnp.where(t < 0.5, 1e12 * (x - 1), x - 0.9999))
    solution = jaxctl.simulate(limit, 1.0)
    assert solution.status == "infeasible" and solution.violation == pytest.approx(1e-4)
    assert solution.state(1.0)[0] - 0.9999 == pytest.approx(solution.violation)


def test_sliding_is_named():
    solution = jaxctl.simulate(moving(lambda t, x: -2 * jnp.sign(x - 0.6)), 1.0)
    assert solution.status == "integration_failed"
    assert "slides" in str(solution.status) and "t = 0.2" in str(solution.status)


@pytest.mark.slow
def test_a_derivative_that_takes_many_steps():
    def cost(gain):
        problem = jaxctl.ControlProblem(
            lambda t, x, u, args: 1000 * (gain * u - x),
            [0.5],
            1,
            (-9, 9),
            running_cost=lambda t, x, u, args: u[0] ** 2 - x[0],
        )
        control = jaxctl.PiecewiseConstant(1)
        return jaxctl.solve(problem, jaxctl.methods.InteriorPoint(), control=control).cost

    assert jax.jit(jax.grad(cost))(1.0) == pytest.approx(-(0.999**2) / 2, rel=1e-6)


@pytest.mark.slow
def test_the_derivative_by_a_switching_time():
    def end(time):
        return jaxctl.simulate(moving(lambda t, x: jnp.where(t < time, 2.0, 0.0)), 0.0).cost

    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(end)))(jnp.array([0.3, 0.5])), 2, rtol=1e-6
    )
