"""The extended Kalman filter, against closed forms and SciPy's integration of its equations."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import lsq_linear

import jaxctl

pytestmark = pytest.mark.usefixtures("quick_compilation")

SENSORS = np.array([[1.0, 0.0, 0.5], [0.0, 2.0, 0.0]])
NOISE, DRIFT, SPREAD = np.array([0.1, 0.3]), np.array([0.2, 0.0, 0.5]), np.array([1.0, 0.5, 2.0])
MILD = np.array([[-0.1, 2.0, 0.0], [-2.0, -0.3, 1.0], [0.0, 0.5, -1.0]])
STIFF = np.array([[-0.1, 2.0, 0.0], [-2.0, -0.3, 1.0], [1e6, 0.0, -1e6]])
START, WIDE = np.array([1.0, -1.0, 0.5]), (np.full(3, -1e3), np.full(3, 1e3))


def linear(matrix, bounds=WIDE, **changes):
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: args @ x + u, START, 1, (-9, 9), args=matrix, state_bounds=bounds
    )
    stated = {"noise": NOISE, "drift": DRIFT, "spread": SPREAD} | changes
    return jaxctl.Estimator(problem, lambda t, x, u, args: SENSORS @ x, **stated)


def updated(mean, covariance, rows, innovation, noise):
    seen = ~np.isnan(innovation)
    rows, variance = rows[seen], np.diag(noise[seen] ** 2)
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + variance)
    return mean + gain @ innovation[seen], covariance - gain @ rows @ covariance


def kalman(matrix, mean, covariance, length, u, y):
    transition, steady = (
        expm(matrix * length),
        solve_continuous_lyapunov(matrix, -np.diag(DRIFT**2)),
    )
    rest = -np.linalg.solve(matrix, np.full(3, u))
    mean = rest + transition @ (mean - rest)
    covariance = steady + transition @ (covariance - steady) @ transition.T
    return updated(mean, covariance, SENSORS, y - SENSORS @ mean, NOISE)


TIMES = np.array([0.0, 0.3, 0.3, 0.31, 2.0, 9.0])
READINGS = np.array([[1, -2], [0.4, np.nan], [0.5, -1], [np.nan, np.nan], [np.nan, 1], [0, 0.2]])


def exact(matrix, readings=READINGS):
    mean, covariance = START, np.diag(SPREAD**2)
    for length, t, y in zip(np.diff(TIMES, prepend=0), TIMES, readings, strict=True):
        mean, covariance = kalman(matrix, mean, covariance, length, np.sin(t), y)
        yield mean, covariance


def test_it_is_the_kalman_filter_of_a_linear_plant_and_compiles_once(compilations):
    for matrix in (MILD, STIFF):
        estimator = linear(matrix)
        belief = estimator.init()
        for t, y, (mean, covariance) in zip(TIMES, READINGS, exact(matrix), strict=True):
            belief = estimator.step(belief, t, np.sin(t), y)
            np.testing.assert_allclose(belief.x, mean, atol=1e-7)
            np.testing.assert_allclose(belief.covariance, covariance, atol=1e-8)
            assert belief.t == t
    assert compilations.count("jit(filter_step)") <= 1


def test_an_estimate_outside_the_bounds_moves_to_the_likeliest_within():
    lower, upper = np.array([-0.2, -1.0, 0.4]), np.array([1.0, -0.8, 0.6])
    estimator = linear(MILD, (lower, upper))
    for y in np.random.default_rng(0).normal(0, 2, (20, 2)):
        mean, covariance = kalman(MILD, START, np.diag(SPREAD**2), 0.7, 0.0, y)
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        likeliest = lsq_linear(root, root @ mean, (lower, upper), method="bvls").x
        x = estimator.step(estimator.init(), 0.7, 0.0, y).x
        np.testing.assert_allclose(x, likeliest, atol=1e-6)
        assert np.all((lower <= x) & (x <= upper))


def test_a_precise_sensor_and_a_vague_start_leave_the_covariance_positive():
    estimator = linear(MILD, noise=1e-7, spread=1e3, drift=0)
    belief = estimator.step(estimator.init(), 0.0, 0.0, [1.0, 2.0])
    assert belief.covariance[1, 1] == pytest.approx(0.25e-14, rel=1e-6)


@pytest.mark.slow
def test_it_runs_under_scan_and_vmap_with_traced_deviations():
    def filtered(noise, readings):
        estimator = linear(MILD, noise=noise)

        def advance(belief, row):
            belief = estimator.step(belief, row[0], jnp.sin(row[0]), row[1])
            return belief, belief

        return jax.lax.scan(advance, estimator.init(), (TIMES, readings))[1]

    batch = np.stack([READINGS, -READINGS[::-1]])
    beliefs = jax.jit(jax.vmap(filtered, (None, 0)))(NOISE, batch)
    for readings, x in zip(batch, beliefs.x, strict=True):
        np.testing.assert_allclose(x, [mean for mean, _ in exact(MILD, readings)], atol=1e-7)
    estimator = linear(MILD)
    backwards = jax.jit(lambda t: estimator.step(estimator.init(), t, 0.0, [0.0, 0.0]))(-1.0)
    assert np.isnan(backwards.x).all()


@pytest.mark.slow
def test_single_precision():
    with jax.enable_x64(False):
        estimator = linear(MILD)
        belief = estimator.init()
        for t, y, (mean, covariance) in zip(TIMES, READINGS, exact(MILD), strict=True):
            belief = estimator.step(belief, t, np.sin(t), y)
            np.testing.assert_allclose(belief.x, mean, atol=2e-3)
            np.testing.assert_allclose(belief.covariance, covariance, atol=1e-4)
        assert belief.x.dtype == np.float32


def predicted_by_scipy(rates, mean, covariance, drift, edges, **options):
    """The mean's and the covariance's differential equations, integrated between the `edges`."""
    size, jacobian = mean.size, jax.jit(jax.jacfwd(rates, 1))
    rates = jax.jit(rates)

    def field(t, y):
        moved = np.asarray(jacobian(t, y[:size])) @ y[size:].reshape(size, size)
        return np.append(rates(t, y[:size]), moved + moved.T + np.diag(np.square(drift)))

    y = np.append(mean, covariance)
    for begin, end in itertools.pairwise(edges):
        span = (begin + 1e-12, end - 1e-12)
        y = solve_ivp(field, span, y, method="LSODA", rtol=1e-10, atol=1e-16, **options).y[:, -1]
    return y[:size], y[size:].reshape(size, size)


def assert_close(belief, x, mean, covariance, tolerance=1e-4):
    deviations = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(x, mean, rtol=1e-6)
    error = (belief.covariance - covariance) / deviations / deviations[:, None]
    assert np.abs(error).max() < tolerance


def van_der_pol(t, x, u, k):
    return jnp.array([x[1], k * (1 - x[0] ** 2) * x[1] - x[0] + u])


def robertson(t, x, u, k):
    slow, fast = k * x[0] - 1e4 * x[1] * (1 - x[0] - x[1]), 3e7 * x[1] ** 2
    return jnp.array([-slow, slow - fast])


def tabled(t, x, u, k):
    gain = jnp.array([1.0, 3.0, 0.2])[jnp.searchsorted(jnp.array([0.77, 2.0]), t, side="right")]
    return jnp.array([u - k * gain * x[0], x[0] - jnp.interp(t, jnp.arange(3.0), jnp.arange(3.0))])


def dosed(t, x, u, k):
    return jnp.array([k * 50 * jnp.exp(-(((t - 0.83) / 0.01) ** 2)) - x[0], x[0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "start", "k", "scale", "edges"),
    [
        (van_der_pol, [2.0, 0.1], 3.0, [0.1, 0.1], [0, 9]),
        (robertson, [1.0, 0.0], 0.04, [0.01, 1e-7], [0, 40]),
        (tabled, [1.0, 0.0], 0.5, [0.1, 0.1], [0, 0.77, 1, 2]),
        (dosed, [1.0, 0.0], 0.5, [0.1, 0.1], [0, 0.8, 0.86, 2]),
    ],
)
def test_a_nonlinear_prediction_with_a_tracked_entry(rates, start, k, scale, edges):
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: rates(t, x, u[0], args["k"]), start, 1, (-1, 1), args={"k": k}
    )
    deviations = np.append(scale, 0.1 * k)
    estimator = jaxctl.Estimator(
        problem,
        lambda t, x, u, args: x[0],
        noise=1,
        drift=0.1 * deviations[:2],
        spread=scale,
        track={"k": (deviations[2], 0.1 * deviations[2])},
    )
    belief = estimator.step(estimator.init(), edges[-1], 0.3, np.nan)
    mean, covariance = predicted_by_scipy(
        lambda t, m: jnp.append(rates(t, m[:2], 0.3, m[2]), 0.0),
        np.append(start, k),
        np.diag(deviations**2),
        0.1 * deviations,
        edges,
    )
    assert_close(belief, np.append(belief.x, belief.args["k"]), mean, covariance)


class Settings(NamedTuple):
    gains: np.ndarray
    label: str
    order: int
    bias: int


@pytest.mark.slow
def test_names_an_algebraic_state_and_several_tracked_entries():
    """The flow is the negative root of flow^2 = level, which the guess picks."""
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: {
            "level": args.gains[0] * x["flow"] + u["feed"],
            "heat": -args.gains[1] * x["heat"] ** args.order,
        },
        {"level": 4.0, "heat": 1.0},
        1,
        {"feed": (0, 1)},
        algebraic=jaxctl.Algebraic(lambda t, x, u, args: x["flow"] ** 2 - x["level"], {"flow": -1}),
        args=Settings(np.array([0.5, 0.2]), "tank", 2, 0),
    )
    estimator = jaxctl.Estimator(
        problem,
        lambda t, x, u, args: {"meter": x["flow"] + args.bias, "both": x["heat"] * jnp.ones(2)},
        noise={"both": [0.1, 0.2], "meter": 0.05},
        drift={"heat": 0.02, "level": 0.1},
        spread=0.3,
        track={"bias": (0.2, 0), "gains": ([0.1, 0.05], 0.01)},
    )
    y = {"both": [np.nan, 0.7], "meter": -1.7}
    belief = jax.jit(estimator.step)(estimator.init(), 1.5, {"feed": 0.4}, y)
    mean, covariance = predicted_by_scipy(
        lambda t, m: jnp.array([0.4 - m[3] * jnp.sqrt(m[0]), -m[4] * m[1] ** 2, 0, 0, 0]),
        np.array([4, 1, 0, 0.5, 0.2]),
        np.diag(np.square([0.3, 0.3, 0.2, 0.1, 0.05])),
        [0.1, 0.02, 0, 0.01, 0.01],
        [0, 1.5],
    )
    rows = np.array([[-0.5 / mean[0] ** 0.5, 0, 1, 0, 0], [0, 1, 0, 0, 0]])
    innovation = np.array([-1.7 + mean[0] ** 0.5, 0.7 - mean[1]])
    mean, covariance = updated(mean, covariance, rows, innovation, np.array([0.05, 0.2]))
    args = belief.args
    assert_close(belief, [*belief.x.values(), args.bias, *args.gains], mean, covariance)
    assert list(belief.x) == ["level", "heat"] and (args.label, args.order) == ("tank", 2)


@pytest.mark.slow
def test_dynamics_that_blow_up_give_nan():
    problem = jaxctl.ControlProblem(lambda t, x, u, args: x**2, [1.0], jaxctl.Free(1, 2))
    estimator = jaxctl.Estimator(problem, lambda t, x, u, args: x, noise=1, drift=0, spread=0.1)
    assert estimator.step(estimator.init(), 0.5, None, np.nan).x == pytest.approx(2)
    assert np.isnan(estimator.step(estimator.init(), 2.0, None, 1.0).x)


TANK = jaxctl.ControlProblem(
    lambda t, x, u, args: {"level": u["feed"] - args["leak"] * x["level"]},
    {"level": 1.0},
    1,
    {"feed": (0, 1)},
    args={"leak": 0.1, "site": "north"},
)


def tank(**changes):
    stated = {"problem": TANK, "observe": lambda t, x, u, args: {"gauge": x["level"]}}
    return jaxctl.Estimator(**stated | {"noise": 1, "drift": 1, "spread": 1} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": -0.1}, r"`noise\['gauge'\]` is a standard deviation"),
        ({"drift": np.nan}, "`drift` contains NaN"),
        ({"spread": {"height": 1}}, r"`spread` needs the names \['level'\]"),
        ({"spread": {"level": [1, 2]}}, r"`spread\['level'\]` has shape \(2,\)"),
        ({"noise": [1, 2]}, r"`noise` must be one number, or a dict of \['gauge'\]"),
        ({"track": {"lake": (1, 1)}}, r"'lake', but `args` has \['leak', 'site'\]"),
        ({"track": {"leak": 1}}, r"pair \(spread, drift\)"),
        ({"track": {"leak": (1, -1)}}, r"`track\['leak'\]\[1\]` is a standard deviation"),
        ({"track": {"site": (1, 1)}}, r"`args\['site'\]` must be a real number"),
        ({"track": ["leak"]}, "`track` must be a dict"),
        ({"observe": lambda x: x}, r"observe\(t, x, u, args\)"),
        ({"observe": lambda t, x, u, args: x["height"]}, "`observe` failed.*'height'"),
        ({"problem": dataclasses.replace(TANK, args={"leak": jaxctl.Free(0, 1)})}, "each Free"),
        ({"problem": None}, "must be a ControlProblem"),
    ],
)
def test_a_malformed_estimator_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tank(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": -0.5}, "Time cannot go backwards"),
        ({"t": np.nan}, "`t` must be finite"),
        ({"t": [1.0, 2.0]}, "one belief, time"),
        ({"t": np.timedelta64(5, "m")}, "`t` must be plain numbers"),
        ({"u": {"feed": np.nan}}, "`u` must be finite"),
        ({"u": 0.5}, r"`u` must be a dict with the names \['feed'\]"),
        ({"y": {"level": 1.0}}, r"`y` lacks \['gauge'\]"),
        ({"y": {"gauge": [1.0, 2.0]}}, r"`y\['gauge'\]` has shape \(2,\)"),
        ({"belief": None}, "`belief` must come from"),
        ({"belief": "tracking"}, "tracks other entries"),
    ],
)
def test_a_malformed_step_is_refused(changes, message):
    estimator = tank()
    given = {"belief": estimator.init(), "t": 1.0, "u": {"feed": 0.5}, "y": {"gauge": 1.0}}
    if changes.get("belief"):
        changes = {"belief": tank(track={"leak": (1, 1)}).init()}
    with pytest.raises((TypeError, ValueError), match=message):
        estimator.step(**given | changes)
