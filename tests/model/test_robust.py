"""One control for many cases."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.oracles import replay
from benchmarks.problems.loops import uncertain_pole
from jaxctl import RobustProblem
from jaxctl.methods import InteriorPoint

pytestmark = pytest.mark.usefixtures("quick_compilation")

POLES = [-1.0, 0.0, 1.0]


def test_the_worst_case_and_what_the_solution_holds(tmp_path):
    solution = jaxctl.solve(RobustProblem(uncertain_pole, POLES, "worst"), InteriorPoint())
    assert solution.success and solution.cost == pytest.approx(2.7329345, rel=1e-7)
    solution.save(tmp_path / "robust")
    loaded = jaxctl.load(tmp_path / "robust")
    for case, pole in enumerate(POLES):
        alone = dataclasses.replace(solution, state=lambda t: np.ones((len(t), 1)))
        check = replay(uncertain_pole(pole), alone)
        assert loaded.case_costs[case] == pytest.approx(check.cost)
        assert loaded.state(1.0)[case] == pytest.approx(check.final_state)


@pytest.mark.slow
@pytest.mark.parametrize(("reach", "exact"), [(None, 2.5960555), (0.3, 2.6200916)])
def test_the_mean(reach, exact):
    problem = RobustProblem(partial(uncertain_pole, reach=reach), POLES)
    solution = jaxctl.solve(problem)
    assert solution.success and solution.cost == pytest.approx(exact, rel=1e-7)
    assert jaxctl.simulate(problem, solution).cost == pytest.approx(exact, rel=1e-7)


def drifting(case, ceiling=1.0):
    """The fastest drift sets how hard one may push."""
    return jaxctl.ControlProblem(
        lambda t, x, u, args: {"level": u[0] + args},
        {"level": 0.0},
        1,
        (0, 5),
        terminal_cost=lambda t, x, args: -x["level"],
        state_bounds={"level": (-9, ceiling)},
        rate_limit=jaxctl.RateLimit(-1, 1),
        args=case["drift"],
    )


@pytest.mark.slow
def test_weights_names_a_state_bound_and_derivatives():
    def solved(ceiling):
        build = partial(drifting, ceiling=ceiling)
        return jaxctl.solve(RobustProblem(build, {"drift": [0.1, 0.5]}, weights=[3, 1]))

    solution = solved(1.0)
    np.testing.assert_allclose(solution.state(1.0)["level"], [0.6, 1], rtol=1e-6)
    np.testing.assert_allclose(solution.args, [0.1, 0.5])
    cost, slope = jax.value_and_grad(lambda ceiling: solved(ceiling).cost)(1.0)
    assert (cost, slope) == pytest.approx((-0.7, -1), rel=1e-5)


@pytest.mark.slow
def test_cycles():
    def build(gain):
        miss = lambda t, x, u, args: (x[0] - 1) ** 2  # noqa: E731
        return jaxctl.PeriodicProblem(lambda t, x, u, args: gain * u - x, [0.5], 1, (0, 2), miss)

    solution = jaxctl.solve(RobustProblem(build, [1.0, 2.0]))
    assert solution.success and solution.cost == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "keywords", "message"),
    [
        (uncertain_pole, {"risk": "median"}, "`risk`"),
        (uncertain_pole, {"weights": [1, 2]}, "3 cases"),
        (uncertain_pole, {"weights": [1, -1, 1]}, "`weights`"),
        (lambda a: dataclasses.replace(uncertain_pole(a), horizon=2 + a), {}, "share one control"),
        (lambda a: uncertain_pole(float(a)), {}, "`build` is traced"),
        (jnp.sin, {}, "must return a problem"),
    ],
)
def test_malformed_input_is_refused_by_name(build, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RobustProblem(build, POLES, **keywords)
