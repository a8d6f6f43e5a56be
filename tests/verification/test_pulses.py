"""Pulses and fast trains are found however they are written, and smooth models pay little."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import jaxctl
from jaxctl.methods import InteriorPoint
from jaxctl.model.building._entry import model_of
from jaxctl.tracing.bounds._intervals import SAMPLES, SHARES, hull
from jaxctl.tracing.bounds._smooth import PLAIN_POWER
from jaxctl.verification import _replay

pytestmark = pytest.mark.usefixtures("quick_compilation")


def squared_again(s):
    value = 1 / (1 + s * s)
    for _ in range(4):
        value = value * value
    return value


def lorentzian_area(power):
    return math.sqrt(math.pi) * math.gamma(power - 0.5) / math.gamma(power)


# Each pulse, and its area.
SHAPES = {
    "power": (lambda s: 2.0 ** (-4 * s**2), math.sqrt(math.pi / 4 / math.log(2))),
    "cosh": (lambda s: 1 / jnp.cosh(s) ** 2, 2.0),
    "exp2": (lambda s: jnp.exp2(-s * s), math.sqrt(math.pi / math.log(2))),
    "lorentzian": (lambda s: 1 / (1 + s**2) ** 6, lorentzian_area(6)),
    "squares": (squared_again, lorentzian_area(16)),
    "flat top": (lambda s: 1 / (1 + s**40), math.pi / 20 / math.sin(math.pi / 40)),
    "sinc": (lambda s: jnp.sinc(s) ** 6, 11 / 20),
    "erfc": (lambda s: special.erfc(s - 1) - special.erfc(s + 1), 4.0),
    "softplus": (lambda s: jnp.exp(-jax.nn.softplus(s) - jax.nn.softplus(-s)), 1.0),
    "density": (stats.norm.pdf, 1.0),
    "loop": (lambda s: jax.lax.fori_loop(0, 3, lambda i, a: a + stats.norm.pdf(s - i), 0.0), 3.0),
    "table": (lambda s: jnp.interp(s, jnp.arange(-1.0, 2), jnp.array([0, 1.0, 0])), 1.0),
    "largest": (lambda s: jnp.max(jnp.stack([1 - s * s, 0 * s])), 4 / 3),
    "floor": (lambda s: (jnp.floor(s) == 0) * 1.0, 1.0),
}


def quick_for(*names):
    return [n if n in names else pytest.param(n, marks=pytest.mark.slow) for n in SHAPES]


def scalar(dynamics=lambda t, x, u, args: u, horizon=100.0, **more):
    return jaxctl.ControlProblem(dynamics, [0.0], horizon, (-9, 9), **more)


def interval_over(function, begin, end):
    model = model_of(scalar(lambda t, x, u, args: function(x)))[0]

    def at(x):
        return model.regimes[0].dynamics.interval((x, x[None], jnp.zeros(1))).span

    places = begin + (end - begin) * np.array(SHARES)
    return [float(side[0, 0]) for side in jax.jit(jax.vmap(at, axis_name=SAMPLES))(places)]


@pytest.mark.parametrize("name", quick_for("cosh", "loop", "table", "flat top"))
def test_bounds_hold_a_pulse_that_every_sample_misses(name):
    shape = SHAPES[name][0]
    low, high = interval_over(lambda x: shape(x[0]), -3e4, 1.1e5)
    values = jax.jit(jax.vmap(shape))(np.linspace(-3, 3, 61))
    assert low <= values.min() + 1e-12 and values.max() <= high


def test_the_hull_of_samples_holds_a_plain_power():
    begins, powers = np.linspace(-1, 1, 201)[:, None], np.arange(1, PLAIN_POWER + 1)

    def values(shares):
        return (begins + (1 - begins) * shares[:, None, None]) ** powers

    (low, high), dense = map(np.asarray, hull(values(np.array(SHARES)))), values(np.linspace(0, 1))
    assert np.all(low <= dense + 1e-15) and np.all(dense <= high + 1e-15)


def test_bounds_do_not_suffer_from_terms_that_cancel():
    low, high = interval_over(lambda x: jnp.exp(1e9 * (x * x - x * x)) + jnp.sin(x - x), -5, 7)
    assert low == high == 1


@pytest.mark.parametrize("name", quick_for("power"))
def test_a_pulse_in_the_state_is_integrated(name):
    shape, area = SHAPES[name]
    for place, width, dose in ((61.77, 1e-3, 1.0), (3.3, 1e-5, 1e-6), (47.0, 0.3, 1e6)):
        problem = scalar(
            running_cost=lambda t, x, u, at: at[2] * shape((x[0] - at[0]) / at[1]) / at[1],
            args=(place, width, dose),
        )
        solution = jaxctl.simulate(problem, 1.0)
        assert solution.success and solution.cost == pytest.approx(dose * area, rel=1e-5, abs=0)


def test_each_switch_of_a_fast_train_is_scheduled():
    problem = scalar(lambda t, x, u, args: u + (jnp.sin(2 * np.pi * 512 * t + 0.3) > 0.9), 4.0)
    times = model_of(problem)[0].schedule.times
    assert times.size == 4096
    np.testing.assert_allclose(np.diff(times)[::2], np.arccos(0.9) / np.pi / 512, rtol=1e-8)


@pytest.mark.slow
def test_a_train_may_have_more_switches_than_a_control_may_have_pieces():
    problem = scalar(lambda t, x, u, args: u + (jnp.sin(2 * np.pi * 700 * t) > 0.5), 4.0)
    solution = jaxctl.simulate(problem, np.cos)
    assert solution.success and solution.state(4.0)[0] == pytest.approx(4 / 3 + np.sin(4))


def test_only_a_true_pulse_gets_breakpoints():
    def times(shape, width):
        problem = scalar(lambda t, x, u, args: u + shape((t - 47) / width) ** 6)
        return model_of(problem)[0].schedule.times

    assert not times(jnp.sinc, 3.0).size  # its bounds suspect 0 / 0
    narrow = times(lambda s: jnp.sin(np.pi * s) / (np.pi * s), 1e-4)
    assert np.min(np.abs(narrow - 47)) < 1e-3 and narrow.size < 32


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1e4])
def test_trains_with_traced_frequencies(start):
    def costs(frequency):
        trains = (lambda wave: wave**200, lambda wave: jnp.where(wave > 0.9, 1.0, 0.0))
        problems = [
            scalar(
                horizon=4.0,
                start_time=start,
                running_cost=lambda t, x, u, args, f=f: f(jnp.sin(2 * np.pi * frequency * t)),
            )
            for f in trains
        ]
        return [jaxctl.simulate(each, 0.0).cost for each in problems]

    exact = [4 * math.comb(200, 100) / 2**200, 4 * np.arccos(0.9) / np.pi]
    np.testing.assert_allclose(jax.jit(costs)(512.0), exact, rtol=1e-5)


@pytest.mark.slow
def test_a_wall_in_the_control_is_seen():
    problem = scalar(path_ineq=lambda t, x, u, args: 2 / jnp.cosh((u[0] - 0.6177) / 1e-6) - 1)
    solution = jaxctl.simulate(problem, lambda t: t / 100)
    assert solution.status == "infeasible" and solution.violation == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_a_pulse_in_an_algebraic_equation():
    def balance(t, x, u, args):
        return x[1] - 2e4 * stats.norm.pdf((x[0] - 61.77) / 1e-4)

    problem = scalar(
        algebraic=jaxctl.Algebraic(balance, [0.0]), running_cost=lambda t, x, u, args: x[1]
    )
    solution = jaxctl.simulate(problem, 1.0)
    assert solution.success and solution.cost == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["power", "lorentzian"])
def test_a_search_meets_a_dose(name):
    """A constant control is best, and takes back 100 / 101 of the dose."""
    shape, area = SHAPES[name]
    problem = scalar(
        lambda t, x, u, args: u + shape((t - 61.77) / 1e-3) / 1e-3 / area,
        running_cost=lambda t, x, u, args: u @ u,
        terminal_cost=lambda t, x, args: x @ x,
    )
    solution = jaxctl.solve(problem, InteriorPoint())
    assert solution.success and solution.cost == pytest.approx(1 / 101, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "zero",
    [
        lambda x: jnp.sqrt(x - x) + jnp.abs(jnp.sin(x) ** 2 + jnp.cos(x) ** 2 - 1),
        lambda x: jnp.sinc(x - 0.3) * np.pi * (x - 0.3) - jnp.sin(np.pi * (x - 0.3)),
        lambda x: jnp.sqrt(x) ** 2 - x + jnp.where(x < -1, jnp.log(-x), 0.0),
    ],
    ids=["cancelling", "zero over zero", "root at zero"],
)
def test_a_smooth_model_takes_few_steps(zero, monkeypatch):
    monkeypatch.setattr(_replay, "_MOST_STEPS", 256)
    problem = scalar(lambda t, x, u, args: u + zero(x), 1.0, terminal_cost=lambda t, x, args: x[0])
    solution = jaxctl.simulate(problem, 1.0)
    assert solution.success and solution.cost == pytest.approx(1, rel=1e-9)
