"""Static results: no tolerance can be widened, and a search that did not converge says so."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import DifferentialEvolution, InteriorPoint

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize(
    "limit",
    [lambda x: jnp.where(x < 0.5, 1e10, x), lambda x: 1e10 * jnp.maximum(0.5 - x, 0) + x],
    ids=["wall", "flank"],
)
def test_a_huge_value_nearby_widens_no_tolerance(limit, unit):
    problem = jaxctl.StaticProblem(lambda x, args: x[0], (0, 1), ineq=lambda x, _: unit * limit(x))
    solution = jaxctl.solve(problem)
    assert solution.status == "infeasible" and solution.violation >= 0.5 * unit


def rosenbrock(x, args):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_a_search_that_is_cut_short():
    problem = jaxctl.StaticProblem(rosenbrock, ([-2, -2], [2, 2]))
    solution = jaxctl.solve(problem, InteriorPoint(max_steps=1))
    assert solution.status == "not_converged" and solution.cost == rosenbrock(solution.x, None)
    evolved = jaxctl.solve(problem, DifferentialEvolution(32, 2))
    assert evolved.success and "claims no optimum" in str(evolved)


@pytest.mark.parametrize(
    ("cost", "upper"),
    [(lambda x: 1 / (x - 0.3), 1), (lambda x: -jnp.log(1 + x), np.inf)],
    ids=["pole", "slow fall"],
)
def test_a_cost_with_no_minimum(cost, upper):
    solution = jaxctl.solve(jaxctl.StaticProblem(lambda x, args: cost(x[0]), (0, upper)))
    assert solution.status.name in ("not_converged", "unbounded", "not_finite")


@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda x: jnp.abs(x[0] - 0.3) + 2 * jnp.abs(x[0] + x[1]) + 1, 1),
        (lambda x: jnp.max(jnp.array([x[0] + x[1] ** 2, 1 - x[0], x[1]])), 0.5),
        (lambda x: jnp.where(x[0] < 0.25, 3 - x[0], x[0] + (x[1] - 0.5) ** 2), 0.25),
    ],
    ids=["abs", "max", "jump"],
)
def test_an_optimum_at_a_kink_is_a_success(cost, least):
    solution = jaxctl.solve(jaxctl.StaticProblem(lambda x, args: cost(x), ([-1, -1], [1, 1])))
    assert solution.success and solution.cost == pytest.approx(least, abs=1e-6)
