"""What counts as linear, and the ways in which a long MILP is solved a window at a time."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.compiling._stopping import deadline
from jaxctl.model.building._entry import model_of
from jaxctl.model.features.limits._modes import Modes
from jaxctl.search.scheduling._grids import milp_grid
from jaxctl.search.scheduling._linearity import is_linear
from jaxctl.search.scheduling.milp import _solving
from jaxctl.search.scheduling.milp._curvature import add_curvature
from jaxctl.search.scheduling.milp._program import Milp

pytestmark = pytest.mark.usefixtures("quick_compilation")

TANK = jaxctl.ControlProblem(
    lambda t, x, u, args: jnp.where(u["on"] > 0.5, u["power"], 0.0) - jnp.sin(t) * x,
    [1.0],
    24.0,
    {"on": (0, 1), "power": (1, 3)},
    running_cost=lambda t, x, u, args: jnp.floor(t) * u["on"] ** 2,
    state_bounds=(0, 5),
    switching=jaxctl.Switching("on", min_dwell=2.5),
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({"dynamics": lambda t, x, u, args: -u["on"] * x}, False),
        ({"horizon": jaxctl.Free(1, 2)}, False),
        ({"resources": [jaxctl.MeanControl(1, at_most=2, power=2)]}, False),
        slow({"control_bounds": {"on": (0, 1), "power": (1, np.inf)}}, False),
        slow({"dynamics": lambda t, x, u, args: u["on"] - jnp.minimum(x, 900.0)}, False),
        slow({"dynamics": lambda t, x, u, args: u["on"] - (x > 4.9) * (x < 5)}, False),
        slow({"running_cost": lambda t, x, u, args: (t > 23.5) * u["power"] ** 2}, False),
        slow({"terminal_cost": lambda t, x, args: 1e-6 * x[0] ** 2}, False),
        slow({"waypoints": [jaxctl.Waypoint(3.0, ineq=lambda t, x, args: x**2 - 4)]}, False),
        slow({"waypoints": [jaxctl.Waypoint(3.0, ineq=lambda t, x, args: x - 4)]}, True),
    ],
)
def test_what_a_milp_holds_exactly(changes, expected):
    model = model_of(dataclasses.replace(TANK, **changes))[0]
    assert is_linear(model, model.find(Modes)) is expected


def test_the_grid_has_the_breakpoints_and_divides_the_dwell():
    model = model_of(TANK)[0]
    np.testing.assert_allclose(24 * milp_grid(model, model.find(Modes), 24), np.arange(49) / 2)


def test_tangents_keep_within_a_ninth_of_the_convex_part():
    for step in (-0.3, 0.011, 0.07, 0.6):
        milp = Milp(1, 1.0)
        inputs = milp.columns((1, 2), step, step)
        add_curvature(milp, np.diag([3.0, -5.0])[None], inputs, 1.0)
        assert 8 / 9 <= _solving.relaxed_optimum(milp).cost / (1.5 * step**2) <= 1


def store(prices):
    """A level from 0 to 4 falls by 1 a step, and a run adds 3. Also its least cost."""
    milp, count = Milp(len(prices), 1.0), len(prices)
    runs, levels = milp.binary_columns(1), milp.columns((count + 1, 1), upper=4.0)
    milp.rows(-2.0, (1.0, levels[0]), is_equality=True)
    milp.rows(1.0, (1.0, levels[1:]), (-1.0, levels[:-1]), (-3.0, runs), is_equality=True)
    milp.charge(prices, runs[:, 0])
    costs = np.where(np.arange(5) == 2, 0, np.inf)
    for price in prices:
        costs = np.minimum(np.append(costs[1:], np.inf), np.append([np.inf] * 2, costs[:3]) + price)
    return milp, costs.min()


def test_a_schedule_is_built_and_improved_by_windows_alone():
    prices = np.random.default_rng(0).uniform(1, 2, 60)
    milp, best = store(prices)
    search = _solving._Search(milp)
    search.build(8)
    assert search.bound - 1e-9 <= best <= search.cost + 1e-9 and search.cost < 1.05 * best

    dearest = _solving._Search(store(-prices)[0])
    dearest.branch(100)
    search.x, search.cost = dearest.x, search.arrays.cost @ dearest.x
    assert search.cost > 1.2 * best
    search.improve(16)
    assert search.cost == pytest.approx(best, rel=5e-3)
    search.branch(1000)
    assert search.cost == pytest.approx(best) and 0 <= search.gap < 1e-5


def test_highs_gets_only_a_share_of_the_time_left(monkeypatch):
    limits, solve = [], _solving.optimize.milp

    def watched(*given, options, **more):
        limits.append(options["time_limit"])
        return solve(*given, options=options, **more)

    monkeypatch.setattr(_solving.optimize, "milp", watched)
    with deadline(1000.0):
        _solving.best_point(store(np.ones(6))[0], True, 32)
    assert limits and max(limits) < 900
