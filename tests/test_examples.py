"""The examples and doc pages give the right values. A few run beside the code that they share."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import exprel

import jaxctl
from benchmarks import staged_oracle
from benchmarks.oracles import confirm
from benchmarks.problems import schedules, staged

ROOT = Path(__file__).parent.parent
slow = pytest.mark.slow


def replayed_cost(example):
    assert example.solution.success, str(example.solution.status)
    check = staged_oracle.replay(example.problem, example.solution)
    assert check.violation < 1e-6
    return check.cost


@slow
def test_bouncing_ball(run_example):
    example = run_example("bouncing_ball")
    assert replayed_cost(example) == pytest.approx(float(example.solution.cost), rel=1e-6)
    assert f"lands at {-np.sqrt(2 * 9.81 * 10) / 0.8:.4f}" in example.printed


@slow
def test_closed_loop(run_example):
    example = run_example("closed_loop")
    assert np.abs(example.angles[:, -1]).max() < 0.05 and np.abs(example.controls).max() <= 3
    # The tuning follows the true slope of the closed loop's cost.
    (above, _), (below, _), (_, slope) = (example.true_cost(each) for each in (1e-3, -1e-3, 0.0))
    assert slope == pytest.approx(float(above - below) / 2e-3, rel=1e-2)
    assert example.costs[-1] < 0.7 * example.costs[0]


@slow
def test_cycling_gain_map(run_example):
    example = run_example("cycling_gain_map")
    assert np.all(example.gain > -1e-4) and example.gain[example.best] > 1
    case = {name: values[example.best] for name, values in example.cases.items()}
    confirm(example.reactor(case), example.cycles[int(example.best)])


@slow
def test_design_parameters(run_example):
    example = run_example("design_parameters")
    confirm(example.problem, example.solution)
    assert 0 < example.solution.args["damping"] < 5 and example.solution.kkt_residual < 1e-6


@slow
def test_diode_charger(run_example, quick_compilation):
    assert run_example("diode_charger").solution.cost == pytest.approx(0.5, rel=1e-5)


@slow
def test_fishing_ban(run_example):
    cost = run_example("fishing_ban").solution.cost
    assert cost == pytest.approx(staged.REFERENCES["fishing-4"].checked, rel=1e-4)


@slow
def test_heat_store(run_example):
    example = run_example("heat_store")
    assert example.weeks.success.all() and "Buy the tank of 4000 kWh" in example.printed
    for size, bill in zip(example.sizes, example.weeks.cost, strict=True):
        best = schedules.reference(schedules.week(size), node_limit=100)
        assert best.mip_dual_bound - 1e-3 <= bill <= 1.005 * best.fun


@slow
def test_multi_process(run_example):
    """The cheapest can is as high as it is wide, so its surface is `3 (2 pi V**2) ** (1/3)`."""
    printed = run_example("multi_process").printed
    ratios, surfaces = (
        np.array(
            re.search(rf"{name} lies between ([\d.]+) and (\d+\.\d+)", printed).groups(), float
        )
        for name in ("radius", "surface")
    )
    np.testing.assert_allclose(ratios, 2, atol=1e-6)
    np.testing.assert_allclose(surfaces, 3 * (2 * np.pi * np.array([1, 100])) ** (1 / 3), rtol=1e-6)


@slow
def test_neural_dynamics(run_example):
    example = run_example("neural_dynamics")
    np.testing.assert_allclose(
        confirm(example.problem, example.solution).final_state, [1, 0], 0, 1e-6
    )


@slow
def test_pareto_front(run_example):
    example = run_example("pareto_front")
    costs = np.asarray(example.front.costs)
    assert len(costs) == 20 and np.all(np.diff(costs[np.argsort(costs[:, 0]), 1]) < 0)
    assert costs[:, 1].min() < 1e-6  # doing nothing takes no effort
    confirm(example.problem, example.balanced)


@slow
def test_semi_batch_reactor(run_example):
    example = run_example("semi_batch_reactor")
    fit, truth = example.fit, {"k1": 4.0, "E1": 50.0, "k2": 0.6, "E2": 78.0}
    assert fit.success and all(abs(fit.args[k] - truth[k]) < 3 * fit.std[k] for k in truth)
    assert example.recipe.success and example.closed_loop.success
    # The recipe breaks the limit on B, and the controller keeps to it within the sensor's noise.
    assert example.open_loop.violation > 0.05 and example.closed_loop.violation < 0.004
    assert example.closed_loop.cost == pytest.approx(float(example.open_loop.cost), rel=0.05)


@slow
def test_smooth_move(run_example):
    solution = run_example("smooth_move").solution
    assert solution.success and solution.cost == pytest.approx(0.5 + np.sqrt(4.25), rel=1e-5)


def least_worst_cost(poles):
    """Of `x' = pole x + u` from 1, at the cost of `u**2` and `10 x(1)**2`.

    By duality it is the greatest of the optima of weighted means, and each of those is a least
    squares problem in the span of the plants' impulse responses.
    """
    poles = np.array(poles)
    gram, drift = exprel(poles[:, None] + poles), np.exp(poles)

    def mean_cost(weights):
        return (
            10
            * (weights * drift)
            @ np.linalg.solve(np.eye(poles.size) + 10 * gram * weights, drift)
        )

    simplex = {
        "bounds": [(0, 1)] * poles.size,
        "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
    }
    even = np.full(poles.size, 1 / poles.size)
    return -minimize(lambda weights: -mean_cost(weights), even, tol=1e-12, **simplex).fun


@slow
def test_the_page_on_closed_loops(run_page):
    page = run_page("docs/closed-loop.md")
    worst = 10 * np.e**2 / (1 + 5 * (np.e**2 - 1))
    assert page.printed.split("\n")[:3] == [
        f"{-10 / 11:.3f} {40 / 11:.3f}",
        f"{-10 / 11:.3f} success",
        f"{page.robust.cost:.5f} (3, 1)",
    ]
    assert page.loop.success and page.noisy.success and page.robust.success
    # The unstable pole's optimum is a lower bound. It is not met, since the stable pole overshoots.
    assert page.robust.cost > worst
    assert page.robust.cost == pytest.approx(least_worst_cost([-1.0, 0.0, 1.0]), rel=1e-5)


def test_the_page_on_files(run_page):
    assert run_page("docs/files.md").loaded.x == pytest.approx(0.3)


@slow
def test_the_page_on_fitting(run_page):
    """Its data are the closed form for a leak of 0.5, with some noise."""
    page = run_page("docs/fitting.md")
    assert page.fit.success and 0.48 < page.lower < 0.5 < page.upper < 0.52


def test_the_page_on_methods(run_page, quick_compilation):
    point = re.findall(r"0\.\d+", run_page("docs/methods.md").printed)
    np.testing.assert_allclose(np.array(point, float), [0.3, 0.3], atol=0.03)


@slow
def test_the_page_on_the_papers_methods(run_page):
    lines = run_page("docs/paper-methods.md").printed.splitlines()
    swarm, _, on_circle, design = (np.array(line.strip("[]").split(), float) for line in lines[:4])
    assert 11.908 < swarm[0] < 12.1 and on_circle == pytest.approx([-1, -1], abs=1e-4)
    assert design[0] == pytest.approx(2 - np.sqrt(3), abs=1e-2)


@slow
def test_the_page_on_schedules(run_page):
    """The hours from 6 to 9 cost 11, and the last two cost 7."""
    assert run_page("docs/schedules.md").printed.splitlines()[-1] == f"{11 + 7 + 2 * 1.5} 0.0%"


@slow
def test_the_page_on_fronts(run_page):
    page = run_page("docs/pareto.md")
    confirm(page.problem, page.front.compromise(relative=True))
    np.testing.assert_allclose(page.cone.matrix, [[0.7, 0.3], [0.3, 0.7]])


@slow
def test_the_page_on_problems(run_page):
    page = run_page("docs/problems.md")
    # The level is piecewise linear, so hourly purchases that keep it in bounds solve the problem.
    sums, used = np.tril(np.ones((4, 4))), 0.5 * np.arange(1, 5)
    best = linprog(page.prices, np.vstack([sums, -sums]), np.append(used + 2, -used), bounds=(0, 1))
    assert page.solution.success and page.solution.cost == pytest.approx(best.fun, rel=1e-6)
    bought = page.solution.control(np.linspace(6, 10, 4001)[:-1] + 5e-4)["buy"]
    np.testing.assert_allclose(bought.reshape(4, -1).mean(axis=1), best.x, atol=1e-3)
    assert page.printed.startswith(f"{best.fun:.4f} 1.0")


@slow
def test_the_page_on_sweeps(run_page):
    page = run_page("docs/sweeps.md")
    assert not len(page.failed.cost)
    case = {name: values[7] for name, values in page.cases.items()}
    confirm(page.pendulum(case), page.result[7])


def test_every_example_and_page_has_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    calls = [f'run_example("{path.stem}")' for path in (ROOT / "examples").glob("*.py")]
    pages = [path for path in (ROOT / "docs").glob("*.md") if "```python" in path.read_text()]
    calls += [f'run_page("docs/{path.name}")' for path in pages]
    assert not [call for call in calls if call not in tests]


def test_the_docs_mention_every_public_name():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    names = [*jaxctl.__all__, *jaxctl.methods.__all__, *jaxctl.methods.operators.__all__]
    assert not [name for name in names if not re.search(rf"\b{name}\b", text)]
