"""An interpolated table is a kink however it is written, and a table of steps stays a jump."""

import interpax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
from jax.scipy.interpolate import RegularGridInterpolator
from jax.scipy.ndimage import map_coordinates

import jaxctl
from benchmarks import staged_oracle
from benchmarks.problems.tables import car
from jaxctl.methods import InteriorPoint
from jaxctl.tracing.rewriting import _rerolling
from tests.tracing.functions import counts, derivatives, readings, traced

ROWS, COLUMNS = jnp.linspace(-3, 3, 7), jnp.linspace(-3, 3, 4)
VALUES = jnp.asarray(np.random.default_rng(0).normal(size=(7, 4)))
SCIPY = scipy.interpolate.RegularGridInterpolator((ROWS, COLUMNS), np.asarray(VALUES))
POINTS = np.random.default_rng(1).uniform(-3, 3, (20, 2))


def by_hand(cell_of):
    def table(x):
        i, j = cell_of(ROWS, x[0]), cell_of(COLUMNS, x[1])
        a = (x[0] - ROWS[i]) / (ROWS[i + 1] - ROWS[i])
        b = (x[1] - COLUMNS[j]) / (COLUMNS[j + 1] - COLUMNS[j])
        low, high = ((1 - b) * VALUES[k, j] + b * VALUES[k, j + 1] for k in (i, i + 1))
        return (1 - a) * low + a * high

    return table


def evenly(cell_of):
    def table(x):
        place = (x + 3) / jnp.array([1.0, 2.0])
        cell = cell_of(place, jnp.array([5, 2]))
        a, b = (jnp.array([1 - share, share]) for share in place - cell)
        return a @ jax.lax.dynamic_slice(VALUES, cell, (2, 2)) @ b

    return table


def nested(over_rows):
    return lambda x: jnp.interp(x[0], ROWS, over_rows(lambda row: jnp.interp(x[1], COLUMNS, row)))


BILINEAR = {
    "grid": lambda x: RegularGridInterpolator((ROWS, COLUMNS), VALUES)(x)[0],
    "coordinates": lambda x: map_coordinates(VALUES, [x[0] + 3, (x[1] + 3) / 2], 1, "nearest"),
    "vmap": nested(lambda function: jax.vmap(function)(VALUES)),
    "map": nested(lambda function: jax.lax.map(function, VALUES)),
    "interpax": lambda x: interpax.interp2d(*x, ROWS, COLUMNS, VALUES, "linear"),
    "digitize": by_hand(lambda nodes, q: jnp.digitize(q, nodes[1:-1])),
    "count": by_hand(lambda nodes, q: jnp.sum(q > nodes[1:-1])),
    "floor": evenly(lambda place, last: jnp.clip(jnp.floor(place).astype(int), 0, last)),
    "cast": evenly(lambda place, last: jnp.clip(place, 0, last).astype(int)),
    "quotient": evenly(lambda place, last: jnp.clip((place // 1).astype(int), 0, last)),
}


@pytest.mark.parametrize("name", BILINEAR)
def test_a_bilinear_table_is_rounded_and_has_no_event(name):
    model = traced(lambda x, args: BILINEAR[name](x), 2)
    assert counts(model).events == 0 and counts(model).kinks and counts(model).watched
    written, rounded = readings(model, width=1e-4)
    np.testing.assert_allclose(jax.vmap(written)(POINTS), SCIPY(POINTS), atol=1e-13)
    # Just before and just after an edge of each axis, where the table's own slope jumps.
    beside = np.array([[1 - 1e-10, 0.3], [1 + 1e-10, 0.3], [0.4, -1 - 1e-10], [0.4, -1 + 1e-10]])
    points = np.vstack([beside, POINTS])
    values, slopes, _ = derivatives(rounded, points)
    np.testing.assert_allclose(values, SCIPY(points), atol=1e-3)
    np.testing.assert_allclose(slopes[0:4:2], slopes[1:4:2], atol=1e-3)


def test_a_table_of_traced_values_is_found_too():
    def build(scale):
        table = RegularGridInterpolator((scale * ROWS, COLUMNS), scale * VALUES)
        found.append(counts(traced(lambda x, args: table(x)[0], 2)))

    found = []
    jax.eval_shape(build, 1.0)
    assert (found[0].events, found[0].kinks) == (0, 2)


def test_a_spline_needs_no_rounding():
    spline = interpax.Interpolator2D(ROWS, COLUMNS, VALUES, "cubic")
    found = counts(traced(lambda x, spline: spline(*x), 2, spline))
    assert found.events == found.kinks == 0 < found.watched


def test_a_table_survives_the_grouping_of_a_long_function(monkeypatch):
    monkeypatch.setattr(_rerolling, "_LARGE", 50)

    def long(x, args):
        inner = BILINEAR["grid"](jnp.sin(x))
        return sum(jnp.sin(k * inner + x[0]) / k for k in range(1, 30))

    model = traced(long, 2)
    assert len(model.ending.cost[0].code.graph.operations) < 100 and not counts(model).events
    written, rounded = (jax.jit(each)(POINTS[0]) for each in readings(model))
    assert rounded == pytest.approx(float(written), abs=1e-9)


def price(x):
    return VALUES[jnp.searchsorted(ROWS, x[0]), 0]


@pytest.mark.parametrize(
    "stepped",
    [
        lambda x: x[0] * price(x),
        lambda x: x[1] + jnp.exp(-900 / x[1]) * price(x),
        lambda x: x[1] + jnp.where(x[1] > 100, price(x), 0.0),
        lambda x: price(x) * jnp.sin(x[1]) - price(x) * jnp.cos(x[1]),
        lambda x: x[0] * VALUES[x[0].astype(int) - 300, 0],
        lambda x: RegularGridInterpolator((ROWS, COLUMNS), VALUES, "nearest")(x)[0],
        lambda x: BILINEAR["digitize"](x) + jnp.sign(x[0]),
    ],
    ids=["tariff", "tiny", "masked", "difference", "offset", "nearest", "beside"],
)
def test_a_true_jump_stays_an_event(stepped):
    model = traced(lambda x, args: stepped(x), 2)
    function, inputs = model.ending.cost[0], lambda x: (jnp.array([x, 0.3]), 1.0)
    before, after = (function.modes("events", inputs(x), model.smoothing) for x in (-1.1, 1.1))
    assert np.any(before != after)


@pytest.mark.usefixtures("quick_compilation")
def test_an_optimum_on_a_tables_node():
    problem = jaxctl.StaticProblem(lambda x, args: BILINEAR["grid"](x), ([-3, -3], [3, 3]))
    solution = jaxctl.solve(problem)
    assert solution.success and solution.cost == pytest.approx(float(VALUES.min()), abs=1e-6)


@pytest.mark.slow
def test_a_control_that_rests_on_a_tables_nodes():
    problem, stages = car("RegularGridInterpolator"), jaxctl.PiecewiseConstant(8)
    solution = jaxctl.solve(problem, InteriorPoint(), control=stages)
    check = staged_oracle.replay(problem, solution)
    assert solution.success and check.violation < 2e-6
    assert check.cost == pytest.approx(float(solution.cost), rel=1e-6)
    throttle = np.ravel(solution.control(np.linspace(0.6, 9.4, 8)))
    assert np.sum(np.abs(5 * throttle - np.round(5 * throttle)) < 1e-4) >= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "bend", [lambda x, u: BILINEAR["grid"](jnp.stack([u, x])), lambda x, u: jnp.sign(x - 1)]
)
def test_nine_states_with_a_table_or_a_jump(bend):
    def dynamics(t, x, u, args):
        return jnp.append(2 * u[0] - 0.2 * bend(x[0], u[0]) - x[0], 2 * (x[:-1] - x[1:]))

    problem = jaxctl.ControlProblem(
        dynamics,
        np.linspace(1.7, 0, 9),
        3,
        (-2.5, 2.5),
        running_cost=lambda t, x, u, _: x @ x + u @ u,
    )
    solution = jaxctl.solve(problem)
    assert solution.success
    assert staged_oracle.replay(problem, solution).cost == pytest.approx(
        float(solution.cost), rel=1e-6
    )
