"""Fits of each kind of model, against published optima and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctl
from benchmarks import fit_coverage
from benchmarks.problems.fits import FITS
from jaxctl import Experiment, Free

pytestmark = pytest.mark.slow

TIMES = np.linspace(0.25, 6, 24)
WIDE = Free(1e-3, 1e3)


def decay(t, x, u, args):
    return -args["k"] * x


def assert_recovers(fit, rel=1e-4, **truth):
    assert fit.success, str(fit)
    assert {name: fit.args[name] for name in truth} == pytest.approx(truth, rel=rel)


@pytest.mark.parametrize("case", FITS.values(), ids=FITS)
def test_published_fits_from_wide_ranges(case):
    fits = [case.fit(seed=seed) for seed in range(10)]
    assert sum(fit.success and fit.cost == pytest.approx(case.best, 1e-4) for fit in fits) >= 9
    for name, certified in (case.std or {}).items():
        assert fits[0].std[name] == pytest.approx(certified, rel=1e-3)


def test_intervals_cover_the_truth():
    shares = fit_coverage.coverage({}, profile=False)
    assert np.all((shares >= 0.92) & (shares <= 0.98))


def test_an_oscillator_over_many_periods_with_only_its_position_measured():
    times = np.linspace(0.1, 40, 400)
    measured = np.exp(-0.02 * times) * (np.cos(5 * times) + 0.004 * np.sin(5 * times))
    fit = jaxctl.fit(
        lambda t, x, u, args: jnp.array([x[1], -args["k"] * x[0] - args["c"] * x[1]]),
        Experiment(times, measured, [1.0, 0.0]),
        {"k": WIDE, "c": WIDE},
        observe=lambda t, x, u, args: x[0],
    )
    assert_recovers(fit, k=25.0004, c=0.04)


def test_a_short_run_of_lorenzs_chaos():
    def rates(x, k):
        return [k["s"] * (x[1] - x[0]), x[0] * (k["r"] - x[2]) - x[1], x[0] * x[1] - k["b"] * x[2]]

    truth, times, start = {"s": 10, "r": 28, "b": 8 / 3}, np.linspace(0.05, 6, 120), [-8.0, 7, 27]
    exact = solve_ivp(lambda t, x: rates(x, truth), (0, 6), start, t_eval=times, rtol=1e-10).y.T
    run = Experiment(times, exact + np.random.default_rng(5).normal(0, 0.5, exact.shape), start)
    unknown = dict.fromkeys(truth, Free(0.1, 100))
    for seed in range(3):
        fit = jaxctl.fit(lambda t, x, u, args: jnp.array(rates(x, args)), run, unknown, seed=seed)
        assert_recovers(fit, 1e-2, **truth)


def test_robertsons_stiff_kinetics():
    def rates(x, k):
        made, back, lost = k["a"] * x[0], k["b"] * x[1] * x[2], k["c"] * x[1] ** 2
        return [back - made, made - back - lost, lost]

    truth, times = {"a": 0.04, "b": 1e4, "c": 3e7}, np.geomspace(1e-3, 1e4, 22)
    exact = solve_ivp(
        lambda t, x: rates(x, truth), (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-14
    )
    fit = jaxctl.fit(
        lambda t, x, u, args: jnp.array(rates(x, args)),
        Experiment(times, exact.y.T, [1.0, 0, 0]),
        {"a": Free(1e-4, 10), "b": Free(1, 1e7), "c": Free(1e4, 1e10)},
        noise=[1e-2, 1e-7, 1e-2],
    )
    assert_recovers(fit, **truth)


def test_a_measured_algebraic_state():
    """With `z^2 = x` and `x' = -k z`, z falls linearly."""
    fit = jaxctl.fit(
        lambda t, x, u, args: {"x": -args["k"] * x["z"]},
        Experiment(TIMES, {"z": 2 - 0.25 * TIMES}, {"x": 4.0}),
        {"k": WIDE},
        algebraic=jaxctl.Algebraic(lambda t, x, u, args: x["z"] ** 2 - x["x"], {"z": 1.0}),
    )
    assert_recovers(fit, k=0.5)


def test_a_dead_time_and_a_lag():
    measured = 2 * (1 - np.exp(-np.maximum(TIMES - 1.6, 0) / 0.8))
    fit = jaxctl.fit(
        lambda t, x, u, args: (args["gain"] * (t >= args["delay"]) - x) / args["lag"],
        Experiment(TIMES, measured, [0.0]),
        {"gain": Free(-9, 9), "delay": Free(0, 5), "lag": WIDE},
    )
    assert_recovers(fit, gain=2, delay=1.6, lag=0.8)


def test_a_linear_input_and_times_that_repeat_out_of_order():
    times = np.array([3.0, 1, 2, 1, 0.5, 4])
    ramp = times / 2 - (1 - np.exp(-2 * times)) / 4
    run = Experiment(times, ramp, [0.0], control=([0, 4], [0, 4]), hold="linear")
    fit = jaxctl.fit(lambda t, x, u, args: u - args["k"] * x, run, {"k": WIDE})
    assert_recovers(fit, k=2)
    np.testing.assert_allclose(fit.residuals[0], np.zeros(6), atol=1e-6)


def test_runs_of_unequal_length_that_measure_different_states():
    def chain(t, x, u, args):
        return {"A": -args["k"] * x["A"], "B": args["k"] * x["A"] * args["share"]}

    runs = [
        Experiment(TIMES, {"A": np.exp(-0.7 * TIMES)}, {"A": 1.0, "B": 0.0}),
        Experiment(TIMES[:3], {"B": 0.6 * (1 - np.exp(-0.7 * TIMES[:3]))}, {"A": 2.0, "B": 0.0}),
    ]
    assert_recovers(jaxctl.fit(chain, runs, {"k": WIDE, "share": Free(0, 1)}), k=0.7, share=0.3)


def test_two_parameters_that_act_only_as_their_product():
    fit = jaxctl.fit(
        lambda t, x, u, args: args["c"] - args["a"] * args["b"] * x,
        Experiment(TIMES, 2 - np.exp(-0.5 * TIMES), [1.0]),
        {"a": WIDE, "b": WIDE, "c": WIDE},
        noise=0.01,
    )
    assert_recovers(fit, c=1)
    assert list(fit.undetermined) == ["a", "b"] and fit.std["c"] < 0.1
    assert fit.args["a"] * fit.args["b"] == pytest.approx(0.5, rel=1e-4)


def test_a_model_that_is_never_finite_names_its_state():
    fit = jaxctl.fit(
        lambda t, x, u, args: {"level": jnp.log(-args["k"]) * x["level"]},
        Experiment(TIMES, {"level": np.exp(-TIMES)}, {"level": 1.0}),
        {"k": WIDE},
    )
    assert fit.status == "not_finite" and "level" in str(fit.status)
    with pytest.raises(ValueError, match="no covariance"):
        fit.cases(2)


def test_too_few_fixed_steps_are_no_success():
    run = Experiment([1.0, 2.0], np.exp([-1.5, -3.0]), [1.0])
    fit = jaxctl.fit(decay, run, {"k": Free(0.1, 2)}, integrator=jaxctl.Integrator(steps=1))
    assert fit.status == "too_coarse"


def test_single_precision():
    with jax.enable_x64(False):
        fit = jaxctl.fit(decay, Experiment(TIMES, np.exp(-0.7 * TIMES), [1.0]), {"k": WIDE})
    assert_recovers(fit, 1e-3, k=0.7)
