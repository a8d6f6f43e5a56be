"""x' = a x + b u with a quadratic cost, against the Riccati equation's closed form."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import InteriorPoint


def regulator(rate, start=1.0, horizon=1.0, state_unit=1.0, control_unit=1.0, cost_unit=1.0):
    def cost(t, x, u, args):
        return args["cost"] * (x @ x / args["state"] ** 2 + u @ u / args["control"] ** 2)

    return jaxctl.ControlProblem(
        lambda t, x, u, args: args["rate"] * x + u * args["state"] / args["control"],
        [start * state_unit],
        horizon,
        (-np.inf, np.inf),
        running_cost=cost,
        args={"rate": rate, "state": state_unit, "control": control_unit, "cost": cost_unit},
    )


def riccati(rate, time_left, xp=np):
    gain = xp.hypot(rate, 1.0)
    return 1 / (gain / xp.tanh(gain * time_left) - rate)


@pytest.mark.parametrize(("rate", "horizon"), [(-1.0, 1.0), (0.5, 2.0), (3.0, 20.0)])
def test_cost_control_and_costate(rate, horizon):
    """The last case grows by exp(60), which no single shooting survives."""
    solution = jaxctl.solve(regulator(rate, horizon=horizon))
    assert solution.success and solution.kkt_residual < 1e-6
    assert solution.cost == pytest.approx(riccati(rate, horizon), rel=1e-5)
    assert solution.replays_open_loop == (rate < 3)
    times = np.linspace(0, 0.9, 7)
    costate = 2 * riccati(rate, horizon - times) * solution.state(times)[:, 0]
    np.testing.assert_allclose(solution.costate(times)[:, 0], costate, atol=2e-3 * costate[0])
    np.testing.assert_allclose(solution.control(times)[:, 0], -costate / 2, atol=5e-3 * costate[0])


@pytest.mark.parametrize("units", [(1e-6, 1e6, 1e3), (1e6, 1e-6, 1e-6), (1e3, 1e-3, 1e6)])
def test_units_do_not_change_the_answer(units):
    solution = jaxctl.solve(regulator(0.5, 1.0, 2.0, *units))
    assert solution.success
    assert solution.cost / units[2] == pytest.approx(riccati(0.5, 2.0), rel=1e-5)


def test_new_args_compile_nothing(compilations):
    jaxctl.solve(regulator(0.3))
    compilations.clear()
    jaxctl.solve(regulator(0.4, start=2.0), seed=1)
    assert not compilations


@pytest.mark.usefixtures("quick_compilation")
class TestTraced:
    @pytest.mark.slow
    def test_a_warm_start_from_another_grid_and_horizon(self):
        earlier = jaxctl.solve(regulator(0.5, horizon=2.0))
        settings = {"control": jaxctl.PiecewiseLinear(12), "integrator": (diffrax.Tsit5(), 2)}
        solution = jaxctl.solve(
            regulator(0.5, horizon=2.2), InteriorPoint(), guess=earlier, **settings
        )
        assert solution.success and solution.control.knots.size == 13
        assert solution.cost == pytest.approx(riccati(0.5, 2.2), rel=1e-5)

    @pytest.mark.slow
    def test_the_default_solve_under_jit_vmap_and_grad(self):
        def cost(case):
            solution = jaxctl.solve(regulator(*case))
            return solution.cost, solution.status

        def exact(case):
            return case[1] ** 2 * riccati(case[0], case[2], jnp)

        cases = jnp.array([[0.5, 1.0, 2.0], [-1.0, 2.0, 1.0], [0.5, jnp.nan, 1.0]])
        (costs, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(cases)
        assert list(status.name) == ["success", "success", "invalid_input"]
        np.testing.assert_allclose(costs[:2], jax.vmap(exact)(cases[:2]), rtol=1e-6)
        np.testing.assert_allclose(slopes[:2], jax.vmap(jax.grad(exact))(cases[:2]), rtol=1e-4)
        assert np.isnan(slopes[2]).all()
