"""Solves that go by collocation, against closed forms, SciPy's replay and CasADi's values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxctl
from benchmarks.oracles import replay
from benchmarks.problems import midsized, published
from benchmarks.reliability import is_confirmed

STIFF = jaxctl.Integrator(stiff=True)
LOCAL = jaxctl.methods.InteriorPoint()


@pytest.mark.slow
@pytest.mark.parametrize("name", midsized.REFERENCES)
def test_defaults_reach_the_checked_optimum(name):
    reference = midsized.REFERENCES[name]
    solution = jaxctl.solve(reference.problem)
    assert solution.success
    assert solution.cost < reference.checked + 1e-4 * abs(reference.checked)
    assert is_confirmed(name, solution)


@pytest.mark.slow
def test_a_stiff_and_curved_model_converges():
    reference = published.REFERENCES["batch-distillation"]
    solution = jaxctl.solve(reference.problem)
    assert solution.success and solution.cost == pytest.approx(reference.checked, rel=1e-4)
    replayed = replay(reference.problem, solution, "LSODA")
    assert solution.cost == pytest.approx(replayed.cost, rel=1e-6)


def lags(rate):
    """Six lags in a row, which the least effort takes to an output of 1."""
    matrix = rate * (np.eye(6, k=-1) - np.diag(np.arange(1.0, 7)))
    return jaxctl.ControlProblem(
        lambda t, x, u, args: args @ x + u * np.eye(6)[0],
        np.zeros(6),
        2,
        (-np.inf, np.inf),
        args=matrix,
        running_cost=lambda t, x, u, args: u[0] ** 2,
        terminal_eq=lambda t, x, args: 100 * x[-1] - 1,
    )


def lags_closed_form(rate, t=0.0):
    """The cost, and the costate at `t`, from the controllability Gramian."""
    matrix, places, weights = lags(rate).args, *np.polynomial.legendre.leggauss(40)
    gramian = weights @ [(100 * expm(matrix * (1 + s))[-1, 0]) ** 2 for s in places]
    return 1 / gramian, -200 / gramian * expm(matrix * (2 - t))[-1]


@pytest.mark.slow
def test_six_states_have_the_gramians_cost_and_costate():
    solution, (cost, costate) = jaxctl.solve(lags(2.0), LOCAL), lags_closed_form(2.0, 0.7)
    assert solution.success and solution.cost == pytest.approx(cost, rel=1e-5)
    np.testing.assert_allclose(solution.costate(0.7), costate, rtol=1e-3)


@pytest.mark.slow
def test_a_traced_solve_has_the_closed_forms_derivatives():
    def outputs(rate):
        solution = jaxctl.solve(lags(rate), LOCAL)
        return jnp.array([solution.cost, solution.control(0.7)[0], solution.state(1.3)[-1]])

    values, slopes = jax.jit(jax.vmap(lambda r: (outputs(r), jax.jacrev(outputs)(r))))(
        jnp.array([2.0, 2.0001, 1.9999])
    )
    above, below = (lags_closed_form(rate)[0] for rate in (2.0001, 1.9999))
    assert slopes[0, 0] == pytest.approx((above - below) / 2e-4, rel=1e-5)
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_an_algebraic_state_keeps_to_its_branch_through_the_search():
    """The shaft follows `x` past half a turn, where the guess would pick the next root."""

    def cost(goal):
        problem = jaxctl.ControlProblem(
            lambda t, x, u, args: u,
            [0],
            1,
            (-9, 9),
            args=goal,
            algebraic=jaxctl.Algebraic(lambda t, x, u, args: jnp.sin(x[1] - x[0]), [0]),
            running_cost=lambda t, x, u, args: u[0] ** 2 / 10,
            terminal_cost=lambda t, x, args: (x[1] - args) ** 2,
        )
        solution = jaxctl.solve(problem, LOCAL)
        return solution.cost, solution.success

    (value, success), slope = jax.value_and_grad(cost, has_aux=True)(5.0)
    assert success and (value, slope) == pytest.approx((25 / 11, 10 / 11), rel=1e-6)


def integrator(**keywords):
    keywords = {"running_cost": lambda t, x, u, args: u[0] ** 2} | keywords
    return jaxctl.ControlProblem(lambda t, x, u, args: u, [0], 1, (-9, 9), **keywords)


def at_one(t, x, args):
    return x[0] - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "control", "cost"),
    [
        (
            integrator(waypoints=[jaxctl.Waypoint(0.25, eq=at_one)], terminal_eq=lambda t, x, a: x),
            None,
            4 + 4 / 3,
        ),
        (
            integrator(terminal_eq=at_one, rate_limit=jaxctl.RateLimit(-1e3, 1e3, initial=1)),
            None,
            1,
        ),
        (
            integrator(
                running_cost=lambda t, x, u, args: jnp.abs(u[0] - t) + (x[0] - t**2 / 2) ** 2 + 1
            ),
            None,
            1,
        ),
        (
            integrator(
                running_cost=lambda t, x, u, args: jnp.where(t < 0.3, 1, 4) * u[0] ** 2,
                terminal_eq=at_one,
                breakpoints=[0.3],
            ),
            jaxctl.PiecewiseConstant(2),
            1 / (0.25 / 1.1 + 0.25 / 2),
        ),
        (
            jaxctl.PeriodicProblem(
                lambda t, x, u, args: u - x,
                [0],
                2 * np.pi,
                (-9, 9),
                lambda t, x, u, args: (x[0] - jnp.sin(t)) ** 2 + u[0] ** 2,
            ),
            None,
            1 / 3,
        ),
        (
            jaxctl.RobustProblem(
                lambda goal: integrator(args=goal, terminal_cost=lambda t, x, a: (x[0] - a) ** 2),
                np.array([1.0, 3.0]),
            ),
            None,
            3,
        ),
    ],
    ids=["waypoint", "rate limit", "kink", "breakpoint", "cycle", "cases"],
)
def test_collocation_serves_each_feature(problem, control, cost):
    solution = jaxctl.solve(problem, LOCAL, control=control, integrator=STIFF)
    assert solution.success and solution.cost == pytest.approx(cost, rel=2e-5)


@pytest.mark.parametrize(
    "cost",
    [
        lambda t, u: 1e6 * (u[0] - u[1]) ** 2 + (u[0] + u[1] - jnp.sin(80 * np.pi * t)) ** 2,
        lambda t, u: 1e5 * (u[0] + 3 * u[1]) ** 2 + (u[0] - jnp.cos(160 * np.pi * t)) ** 2,
    ],
    ids=["twins", "geared"],
)
@pytest.mark.slow
def test_the_grid_follows_controls_that_gain_only_together(cost):
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u[:1],
        [0],
        1,
        ([-9, -9], [9, 9]),
        running_cost=lambda t, x, u, args: cost(t, u) + 1,
    )
    solution = jaxctl.solve(problem, LOCAL)
    assert solution.success and solution.cost == pytest.approx(1, rel=1e-4)
