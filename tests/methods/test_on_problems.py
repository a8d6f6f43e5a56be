"""The papers' methods through `solve`, on static, control and periodic problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import GeneticAlgorithm, Hybrid, IndexSearch, ShiftedPenalty, TwoPopulationGA
from jaxctl.methods import operators as ops
from paper_repro.problems import constrained, periodic


def speed_up(**constraints):
    """Least effort to push a unit mass for one second. Reaching x = 1/3 takes u = 1 - t."""
    return jaxctl.ControlProblem(
        dynamics=lambda t, x, u, args: jnp.array([x[1], u[0]]),
        x0=[0, 0],
        horizon=1,
        control_bounds=(-1, 2),
        running_cost=lambda t, x, u, args: u[0] ** 2,
        **constraints,
    )


@pytest.mark.parametrize("name", ["g02", "g10", "g13"])
@pytest.mark.slow
def test_the_two_population_ga_matches_the_paper_within_five_runs(name):
    reference = constrained.references(1e-3)[name]
    goal = reference.published + 1e-4 * abs(reference.published)
    runs = (jaxctl.solve(reference.problem, TwoPopulationGA(), seed=seed) for seed in range(5))
    assert any(solution.success and solution.cost <= goal for solution in runs)


@pytest.mark.usefixtures("quick_compilation")
class TestSmallProblems:
    def test_the_two_population_ga_says_when_nothing_is_feasible(self):
        problem = jaxctl.StaticProblem(
            lambda x, args: x[0], ([0, 0], [1, 1]), ineq=lambda x, args: 3 - x[0] - x[1]
        )
        method = TwoPopulationGA(20, 60, seeding_steps=10, elite_population=0)
        solution = jaxctl.solve(problem, method)
        assert not solution.success and "feasible" in str(solution).lower()
        assert solution.violation == pytest.approx(1, abs=1e-3)
        assert solution.evaluations <= 60 * 14 + 10 * 6 * 16

    @pytest.mark.parametrize(
        "method, accuracy",
        [(TwoPopulationGA(40, 150, elite_population=12), 1e-5), (IndexSearch(1500), 5e-3)],
        ids=["genetic", "index"],
    )
    @pytest.mark.slow
    def test_a_constrained_control_problem(self, method, accuracy):
        problem = speed_up(terminal_ineq=lambda t, x, args: 1 / 3 - x[0])
        solution = jaxctl.solve(problem, method, control=jaxctl.PiecewiseLinear(1))
        assert solution.success
        assert solution.cost == pytest.approx(1 / 3, rel=accuracy)

    def test_the_index_search_calls_nothing_past_a_violated_constraint(self):
        seen = {"first": [], "second": [], "objective": []}

        def watched(name, function):
            def wrapper(x, args):
                jax.debug.callback(lambda x: seen[name].append(np.array(x)), x)
                return function(x)

            return wrapper

        problem = jaxctl.StaticProblem(
            watched("objective", lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2),
            ([0, 0], [2, 2]),
            ineq=[
                watched("first", lambda x: x[1] - x[0] + 0.5),
                watched("second", lambda x: jnp.log(x[0] - x[1])),
            ],
        )
        solution = jaxctl.solve(problem, IndexSearch(300))
        jax.effects_barrier()
        first, second, objective = (np.array(points) @ [1, -1] for points in seen.values())
        assert first.min() < 0.5 <= second.min()
        assert second.max() > 1 >= objective.max() and objective.min() >= 0.5
        assert solution.cost == pytest.approx(0.125, abs=5e-3)


@pytest.mark.slow
def test_the_thesis_hybrid_reaches_the_best_cycle_under_mean_limits():
    reference = periodic.REFERENCES["P4"]
    evolution = GeneticAlgorithm(selection=ops.NonlinearRank())
    hybrid = Hybrid(evolution, ShiftedPenalty(), candidates=4)
    solution = jaxctl.solve(reference.problem, hybrid, control=jaxctl.PiecewiseConstant(20))
    assert solution.success
    assert solution.cost == pytest.approx(reference.checked, rel=1e-4)
    stages = solution.control((np.arange(20) + 0.5) * 0.3)
    np.testing.assert_allclose(np.mean(stages, axis=0), 1, atol=1e-9)
