"""Fronts of static problems against their exact ones, and what a Front offers."""

import dataclasses

import jax
import moocore
import numpy as np
import pytest

import jaxctl
from jaxctl import Cone, Front
from jaxctl.methods import FeasibleDirections, IndexSearch, InteriorPoint, TransDimensional
from jaxctl.search.fronts import _batch, _charting
from paper_repro.__main__ import main
from paper_repro.problems import multiobjective as problems

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(scope="module")
def front():
    return jaxctl.pareto(problems.quadratics)


def nearest(first, second):
    return np.linalg.norm(first[:, None] - second, axis=2).min(axis=1)


def bnh_within(radius_squared):
    return dataclasses.replace(problems.bnh, args=np.array([radius_squared, 7.7]))


@pytest.mark.parametrize(("lower", "upper"), [(0, 1), (0.3, 0.7), (0.45, 0.5)])
def test_quadratics_keep_just_the_stated_part_of_the_segment(lower, upper):
    cone = Cone.from_weights([lower, 0], [upper, 1])
    front = jaxctl.pareto(problems.quadratics, cone=cone)
    x, costs = np.asarray(front.x), np.asarray(front.costs)
    w = (x[:, 0] - 10) / 60
    assert front.success and len(front) == 50
    np.testing.assert_allclose(x[:, 1], 70 - 50 * w, atol=1e-5)
    np.testing.assert_allclose(w[[0, -1]], [upper, lower], atol=1e-4)
    spacing = np.linalg.norm(np.diff(costs, axis=0) / np.ptp(costs, axis=0), axis=1)
    assert np.all(np.diff(w) < 0) and spacing.max() < 1.25 * spacing.min()


@pytest.mark.parametrize(
    "name", ["ZDT3", *(pytest.param(n, marks=pytest.mark.slow) for n in ("ZDT1", "BNH"))]
)
def test_standard_curves(name):
    front = jaxctl.pareto(problems.STANDARD[name], points=100)
    reference, volume = problems.true_hypervolume(name)
    assert front.success and len(front) == 100
    assert 0.99 < front.hypervolume(reference) / volume < 1
    exact = problems.true_front(name)
    ours, exact = (np.asarray(costs) / np.ptp(exact, axis=0) for costs in (front.costs, exact))
    assert nearest(ours, exact).max() < 1e-3
    assert nearest(exact[::50], ours).max() < 0.015


@pytest.mark.slow
def test_a_surface():
    front = jaxctl.pareto(problems.dtlz2, points=100)
    costs, (reference, volume) = np.asarray(front.costs), problems.true_hypervolume("DTLZ2")
    assert front.success and len(front) == 100
    np.testing.assert_allclose(np.linalg.norm(costs, axis=1), 1, atol=1e-6)
    assert nearest(np.eye(3), costs).max() < 1e-3
    # So near a reference, 100 points cannot cover 95% of the sphere's volume. A lattice is the bar.
    lattice = np.array([(i, j, 12 - i - j) for i in range(13) for j in range(13 - i)])
    lattice = lattice / np.linalg.norm(lattice, axis=1, keepdims=True)
    assert front.hypervolume(reference) > 0.99 * moocore.hypervolume(lattice, ref=reference)
    assert front.hypervolume(reference) < volume
    assert front.hypervolume([2, 2, 2]) > 0.95 * (8 - np.pi / 6)
    assert nearest(lattice, costs).max() < 0.13


@pytest.mark.slow
def test_an_active_constraint_against_a_grid():
    front = jaxctl.pareto(bnh_within(9.0), points=100)
    excess = np.sum((np.asarray(front.x) - [5, 0]) ** 2, axis=1) - 9
    assert front.success and excess.max() < 1e-7 and np.mean(excess > -1e-5) > 0.5
    x = np.stack(np.meshgrid(np.linspace(0, 5, 801), np.linspace(0, 3, 481)), -1).reshape(-1, 2)
    x = x[np.sum((x - [5, 0]) ** 2, axis=1) <= 9]
    grid = moocore.filter_dominated(np.column_stack([4 * (x**2).sum(1), ((x - 5) ** 2).sum(1)]))
    assert not np.all(grid[:, None] < np.asarray(front.costs) - 1e-6, axis=2).any()
    assert front.hypervolume([150, 40]) > 0.99 * moocore.hypervolume(grid, ref=[150, 40])


def test_an_infeasible_problem_gives_its_best_point_and_no_success():
    front = jaxctl.pareto(bnh_within(-1.0))
    assert len(front) == 1 and not front.success and front.status == "infeasible"
    assert front[0].violation == pytest.approx(1, abs=1e-2)
    assert front.hypervolume() == 0


@pytest.mark.slow
def test_objectives_that_agree_give_one_point():
    front = jaxctl.pareto(problems.quadratics, cone=Cone([[0.4, 0.6], [0.4, 0.6]]))
    assert front.success
    np.testing.assert_allclose(front.x, [[34, 50]], atol=1e-4)


@pytest.mark.parametrize("method", [InteriorPoint(), FeasibleDirections(), IndexSearch(300)])
def test_other_methods(method):
    front = jaxctl.pareto(problems.quadratics, method, points=40)
    # On the exact front, the square roots of the costs sum to that of 2720.
    sums = np.sqrt(front.costs).sum(axis=1) / np.sqrt(2720)
    assert front.success and len(front) > 10
    assert sums.min() > 1 - 1e-12 and np.median(sums) < 1 + (1e-6 if method.is_local else 0.02)


def test_the_seed_fixes_the_result(front):
    np.testing.assert_array_equal(jaxctl.pareto(problems.quadratics).costs, front.costs)
    assert len(jaxctl.pareto(problems.quadratics, points=2, seed=1)) == 2


def test_ctrl_c_keeps_the_points_so_far(monkeypatch):
    def interrupt(chart):
        raise KeyboardInterrupt

    monkeypatch.setattr(_charting.Chart, "_place", interrupt)
    front = jaxctl.pareto(problems.quadratics)
    assert front.status == "interrupted" and not front.success and len(front) > 10


def test_indexing(front):
    assert isinstance(front[3], jaxctl.Solution) and isinstance(front[::10], Front)
    np.testing.assert_array_equal(front[-1].cost, front.costs[-1])
    np.testing.assert_array_equal([each.x for each in front[::10]], front.x[::10])
    assert len(front[front.costs[:, 0] < 1]) == np.sum(front.costs[:, 0] < 1)
    with pytest.raises(IndexError):
        front[50]


def test_compromise_and_hypervolume(front):
    # The costs are 2720 (1 - w)**2 and 2720 w**2.
    for options, w in (({}, 1 / 2), ({"weights": [4, 1]}, 2 / 3), ({"relative": True}, 1 / 2)):
        assert front.compromise(**options).x[0] == pytest.approx(10 + 60 * w, abs=0.8)
    first, second = np.asarray(front.costs).T
    staircase = np.diff(first, append=3000) @ (3000 - second)
    assert front.hypervolume([3000, 3000]) == pytest.approx(staircase)
    for weights in ([1, -1], [0, 0], [1, 1, 1]):
        with pytest.raises(ValueError, match="`weights`"):
            front.compromise(weights)


@pytest.mark.parametrize(
    ("name", "axes"),
    [("quadratics", "rectilinear"), pytest.param("dtlz2", "3d", marks=pytest.mark.slow)],
)
def test_plots(name, axes, tmp_path):
    figure = jaxctl.pareto(getattr(problems, name), points=20).plot(tmp_path / "front.png")
    assert figure.axes[0].name == axes and len(figure.axes[0].collections[0].get_offsets()) == 20
    assert (tmp_path / "front.png").stat().st_size > 5000


def test_bad_calls():
    problem, square = problems.quadratics, lambda x, args: x**2
    with pytest.raises(ValueError, match=r"jaxctl\.pareto"):
        jaxctl.solve(problem)
    with pytest.raises(ValueError, match=r"jaxctl\.solve"):
        jaxctl.pareto(jaxctl.StaticProblem(lambda x, args: x @ x, ([0], [1])))
    with pytest.raises(ValueError, match="`cone` weighs 3"):
        jaxctl.pareto(problem, cone=Cone(np.eye(3)))
    with pytest.raises(TypeError, match="`cone`"):
        jaxctl.pareto(problem, cone=np.eye(2))
    with pytest.raises(ValueError, match="`points`"):
        jaxctl.pareto(problem, points=1)
    with pytest.raises(ValueError, match="`integrator`"):
        jaxctl.pareto(problem, integrator=jaxctl.Integrator(steps=4))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda seed: jaxctl.pareto(problem, seed=seed))(0)
    with pytest.raises(ValueError, match="`embedded_steps`"):
        TransDimensional(local_method=InteriorPoint(), embedded_steps=1)
    on_line = jaxctl.StaticProblem(square, ([0, 0], [1, 1]), eq=lambda x, args: x.sum() - 1)
    with pytest.raises(ValueError, match="equalities"):
        jaxctl.pareto(on_line, FeasibleDirections())


@pytest.mark.parametrize(("backend", "cores"), [("cpu", 1), ("cpu", 3), ("gpu", 1)])
def test_batches_keep_their_order_on_any_hardware(backend, cores, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(_batch, "core_count", lambda: cores)
    points = np.arange(131.0)
    results = _batch.over_points(lambda factor, point: factor * point, np.array(2.0), points)
    np.testing.assert_array_equal(results, 2 * points)


@pytest.mark.slow
def test_the_quick_study(tmp_path, capsys):
    main(["multiobjective", "--quick", "--output", str(tmp_path)])
    text = capsys.readouterr().out
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    costs = {row[0]: np.array(row[3:5], float) for row in rows if row[-1:] == ["success"]}
    assert np.all(costs["p/12"] < costs["compromise"])
    assert costs["p/12"].mean() > np.mean(problems.BIOREACTOR_CHECKED[0.5])
    (narrow,) = (row for row in rows if row[:2] == ["[0.3, 0.7]", "default"])
    assert np.array(narrow[3:5], float) == pytest.approx([0.3, 0.7], abs=1e-4)
    assert "reconstructed" in text and "not reproduced" in text
    for name in ("quadratics", "bioreactor"):
        assert (tmp_path / "multiobjective" / f"{name}.png").stat().st_size > 5000
