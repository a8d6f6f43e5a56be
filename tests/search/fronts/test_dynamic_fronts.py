"""Fronts of control and periodic problems, against closed forms, checked points and SciPy."""

import csv

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxctl
from benchmarks.oracles import replay
from jaxctl.methods import ConeEvolution, FeasibleDirections, TopkisVeinott, TransDimensional
from paper_repro.problems.multiobjective import VAN_DER_POL_CHECKED, van_der_pol

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(scope="module")
def front():
    return jaxctl.pareto(van_der_pol, control=jaxctl.PiecewiseConstant(10))


@pytest.mark.slow
def test_van_der_pol_passes_through_the_checked_points_and_leaves_no_hole(front):
    costs = np.asarray(front.costs)
    ranges = np.ptp(VAN_DER_POL_CHECKED, axis=0)
    spacing = np.linalg.norm(np.diff(costs, axis=0) / ranges, axis=1)
    assert front.success and len(front) == 50
    assert spacing.max() < 1.25 * spacing.min()
    curve = PchipInterpolator(np.append(0, spacing.cumsum()), costs)
    curve = curve(np.linspace(0, spacing.sum(), 200_001))
    for point in VAN_DER_POL_CHECKED:
        miss = np.abs(curve - point) / np.where(point > 0, point, ranges)
        assert miss.max(axis=1).min() < 1e-3


@pytest.mark.parametrize("index", [0, 20, -1])
@pytest.mark.slow
def test_scipy_confirms_the_costs(front, index):
    replayed = replay(van_der_pol, front[index])
    np.testing.assert_allclose(front.costs[index], replayed.cost, rtol=1e-7, atol=1e-9)
    assert replayed.violation < 1e-9


@pytest.mark.slow
def test_files(front, tmp_path):
    front.save(tmp_path / "front.npz")
    loaded, times = jaxctl.load(tmp_path / "front.npz"), np.linspace(0, 5, 23)
    assert isinstance(loaded, jaxctl.Front) and str(loaded) == str(front)
    np.testing.assert_array_equal(loaded.costs, front.costs)
    np.testing.assert_array_equal(loaded[7].control(times), front[7].control(times))
    np.testing.assert_array_equal(loaded[7].state(times), front[7].state(times))
    loaded.to_csv(tmp_path / "front.csv")
    rows = csv.DictReader((tmp_path / "front.csv").read_text().splitlines())
    written = [[float(row["cost[0]"]), float(row["cost[1]"])] for row in rows]
    np.testing.assert_array_equal(written, front.costs)


@pytest.mark.slow
def test_a_periodic_front_matches_its_fourier_series():
    problem = jaxctl.PeriodicProblem(
        dynamics=lambda t, x, u, args: u - x,
        state_guess=[0.5],
        period=2 * np.pi,
        control_bounds=(-2.0, 2.0),
        averages=lambda t, x, u, args: jnp.append((x - jnp.sin(t)) ** 2, u**2),
    )
    front = jaxctl.pareto(problem, points=10, control=jaxctl.PiecewiseConstant(8))
    # The best stages sample a sinusoid, whose harmonics the plant damps by 1 + order**2.
    orders = 1 + 8 * np.arange(-500, 501)
    gain, power = np.sinc(1 / 8), np.sum(np.sinc(orders / 8) ** 2 / (1 + orders**2))
    error, effort = np.asarray(front.costs).T
    assert front.success and len(front) == 10
    np.testing.assert_allclose(error, 0.5 - gain * np.sqrt(effort) + power * effort, atol=1e-6)
    np.testing.assert_allclose(effort[[0, -1]], [(gain / power / 2) ** 2, 0], atol=1e-3)
    replayed = replay(problem, front[4])
    np.testing.assert_allclose(front.costs[4], replayed.cost, rtol=1e-7)
    assert replayed.violation < 1e-7


regulator = jaxctl.ControlProblem(
    lambda t, x, u, args: u,
    x0=[1.0],
    horizon=1.0,
    control_bounds=(-3.0, 1.0),
    running_cost=lambda t, x, u, args: jnp.append(x**2, u**2),
)


def excess(front):
    """How far each point is above the least k**2 J1 + J2, which is k tanh k, at its best k."""
    k = np.sqrt(np.linspace(0.4 / 0.6, 0.8 / 0.2, 5001))[:, None]
    first, second = np.asarray(front.costs).T
    return np.min((k**2 * first + second) / (k * np.tanh(k)) - 1, axis=0)


@pytest.mark.parametrize(
    ("local", "control", "embedded_steps", "bound"),
    [
        (FeasibleDirections(), None, 0, 1e-5),
        (TopkisVeinott(), jaxctl.CubicSpline(4), 0, 1e-4),
        (TopkisVeinott(), jaxctl.CubicSpline(4), 3, 1e-4),
    ],
    ids=["function space", "splines", "splines, embedded"],
)
@pytest.mark.slow
def test_the_trans_dimensional_models_reach_the_exact_front(local, control, embedded_steps, bound):
    # Two constant stages stay over 1e-3 above the front, so the gain is the local stage's.
    coarse, cone = jaxctl.PiecewiseConstant(2), jaxctl.Cone.from_weights([0.4, 0], [0.8, 1])
    method = TransDimensional(ConeEvolution(16, 15), local, coarse, embedded_steps)
    front = jaxctl.pareto(regulator, method, points=8, cone=cone, control=control)
    assert front.success and len(front) >= 6
    assert excess(front).min() > -1e-9 and excess(front).max() < bound
    pieces = len(front[0].control.knots) - 1
    assert pieces == 4 if control else pieces >= 96


def test_a_front_of_effort_against_the_miss_matches_its_closed_form():
    """The least effort that ends a distance `d` short of 1 is `(1 - d) ** 2`."""
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u,
        [0.0],
        1,
        (-2, 2),
        running_cost=lambda t, x, u, args: jnp.array([u[0] ** 2, 0.0]),
        terminal_cost=lambda t, x, args: jnp.array([0.0, (1 - x[0]) ** 2]),
    )
    front = jaxctl.pareto(problem, points=5, control=jaxctl.PiecewiseConstant(2))
    assert front.success and len(front) == 5
    np.testing.assert_allclose(np.sqrt(front.costs).sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(np.min(front.costs, axis=0), 0, atol=1e-4)
