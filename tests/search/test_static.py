import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.problems import get_problem

import jaxctl
from benchmarks.cec2006 import in_jaxctl
from jaxctl.methods import InteriorPoint
from paper_repro.problems.constrained import references

EXACT = references()


@pytest.mark.parametrize(
    "name",
    [n if n == "g13" else pytest.param(n, marks=pytest.mark.slow) for n in EXACT],
)
def test_defaults_reach_the_checked_optimum(name):
    problem = EXACT[name].problem
    solution = jaxctl.solve(problem)
    assert solution.success
    assert problem.objective(solution.x, None) == pytest.approx(float(solution.cost), rel=1e-12)
    assert solution.cost == pytest.approx(EXACT[name].checked, rel=1e-4 if name == "g02" else 1e-6)
    assert problem.eq is None or np.max(np.abs(problem.eq(solution.x, None))) < 1e-8
    assert problem.ineq is None or np.max(problem.ineq(solution.x, None)) < 1e-6


def nearest(target, radius, floor=-10.0):
    return jaxctl.StaticProblem(
        lambda x, args: jnp.sum((x - args) ** 2),
        ([floor, -10.0], [10.0, 10.0]),
        ineq=lambda x, args: x @ x - radius**2,
        args=target,
    )


def test_multipliers_and_infeasibility():
    solution = jaxctl.solve(nearest(np.array([3.0, 4.0]), 1.0))
    np.testing.assert_allclose(solution.x, [0.6, 0.8], atol=1e-7)
    np.testing.assert_allclose(solution.multipliers["ineq"], [4.0], rtol=1e-6)
    solution = jaxctl.solve(nearest(np.array([3.0, 4.0]), 1.0, floor=2.0))
    assert solution.status == "infeasible" and "ineq" in str(solution.status)
    assert solution.violation == pytest.approx(3.0, rel=1e-2)


def test_a_cost_with_no_floor_is_no_success():
    problem = jaxctl.StaticProblem(lambda x, args: -x[0], (0, np.inf))
    assert jaxctl.solve(problem, InteriorPoint()).status == "unbounded"


def test_derivatives_with_an_active_constraint_and_a_closed_over_value():
    def optimum(numbers):
        solution = jaxctl.solve(nearest(numbers[:2], numbers[2]), InteriorPoint())
        return jnp.append(solution.x, solution.cost)

    def exact(numbers):
        distance = jnp.linalg.norm(numbers[:2])
        return jnp.append(numbers[:2] * numbers[2] / distance, (distance - numbers[2]) ** 2)

    numbers = jnp.array([3.0, 4.0, 2.0])
    found = jax.jit(jax.jacrev(optimum))(numbers)
    np.testing.assert_allclose(found, jax.jacrev(exact)(numbers), atol=1e-6)


@pytest.mark.parametrize("target", [[0.0, 0.0], [1e-3, 2.0], [1e-7, 0.0]])
def test_an_optimum_far_smaller_than_its_box_converges(target):
    solution = jaxctl.solve(nearest(np.array(target), 5.0))
    assert solution.success
    np.testing.assert_allclose(solution.x, target, atol=1e-8)


@pytest.mark.slow
def test_a_row_that_shrinks_on_the_way_is_met_in_its_final_scale():
    """One balance of CEC's g21 is a thousand times smaller at the optimum than near it."""
    original = get_problem("g21")
    problem = in_jaxctl(original)
    for seed in range(20):
        solution = jaxctl.solve(problem, seed=seed)
        assert solution.success and solution.cost == pytest.approx(193.72451, abs=1e-4)
        eq = original.evaluate(np.asarray(solution.x), return_values_of=["H"])
        assert np.max(np.abs(eq)) < 1e-4 + 1e-6
