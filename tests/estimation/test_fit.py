"""One fit of two runs of a tank, against SciPy on the closed form, and all that a Fit offers."""

import csv
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxctl
from jaxctl import Free

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.array([0, 0.5, 1.25, 2, 3.5, 4, 5.5, 7])
FLOWS = np.random.default_rng(1).uniform(0, 2, (2, TIMES.size))
UNKNOWN = {"leak": Free(1e-3, 1e2), "gain": Free(0, 9), "area": 2.0}


def dynamics(t, x, u, args):
    return {"level": (args["gain"] * u["inflow"] - args["leak"] * x["level"]) / args["area"]}


def start(args):
    return {"level": args["start"]}


def levels(gain, leak, *starts, flows=FLOWS):
    found = [np.array(starts)]
    for step, flow in zip(np.diff(TIMES), flows.T, strict=False):
        steady = gain * flow / leak
        found.append(steady + (found[-1] - steady) * np.exp(-leak * step / 2))
    return np.transpose(found)


DATA = levels(1.5, 1.2, 3.0, 0.5) + np.random.default_rng(2).normal(0, 0.05, FLOWS.shape)
DATA[1, 3] = np.nan
FREEDOM = DATA.size - 1 - 4


def fitted(data=DATA, flows=FLOWS, unknown=UNKNOWN, **options):
    runs = [
        jaxctl.Experiment(
            TIMES,
            {"level": row},
            start,
            control=(TIMES, {"inflow": flow}),
            args={"start": Free(0, 9)},
        )
        for row, flow in zip(data, flows, strict=True)
    ]
    return jaxctl.fit(dynamics, runs, unknown, **options)


def by_scipy(data=DATA, leak=None, **options):
    def residuals(p):
        misfit = data - levels(*(p if leak is None else np.insert(p, 1, leak)))
        return misfit[~np.isnan(data)]

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    return optimize.least_squares(residuals, np.ones(4 - (leak is not None)), **tight, **options)


def estimates(fit):
    return [fit.args["gain"], fit.args["leak"], *(each.args["start"] for each in fit.solutions)]


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_it_is_the_least_squares_fit_with_its_covariance(fit):
    best = by_scipy()
    assert fit.success and fit.cost == pytest.approx(2 * best.cost, rel=1e-6)
    np.testing.assert_allclose(estimates(fit), best.x, rtol=1e-5)
    covariance = fit.cost / FREEDOM * np.linalg.inv(best.jac.T @ best.jac)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert fit.std["leak"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-4)
    assert (fit.args["area"], fit.std["area"]) == (2, 0) and not fit.undetermined
    reach = stats.t.ppf(0.95, FREEDOM) * covariance[3, 3] ** 0.5
    assert fit.intervals(0.9, run=1)["start"] == pytest.approx(best.x[3] + [-reach, reach], 1e-4)


def test_residuals_and_solutions_are_the_closed_forms(fit):
    exact = levels(*estimates(fit))
    np.testing.assert_allclose([each["level"] for each in fit.residuals], DATA - exact, atol=1e-6)
    np.testing.assert_allclose([each.state(TIMES)["level"] for each in fit.solutions], exact, 1e-6)


def test_a_profile_ends_where_the_refitted_cost_has_risen_enough(fit):
    risen = fit.cost * (1 + stats.t.ppf(0.975, FREEDOM) ** 2 / FREEDOM)
    lower, upper = fit.intervals(profile=True)["leak"]
    assert lower < fit.args["leak"] < upper
    assert [2 * by_scipy(leak=end).cost for end in (lower, upper)] == pytest.approx(
        [risen] * 2, 1e-3
    )


def test_cases_have_the_fits_covariance(fit):
    cases = fit.cases(20_000, seed=3)
    np.testing.assert_allclose(np.cov(cases["gain"], cases["leak"]), fit.covariance[:2, :2], 0.05)
    assert cases["leak"].mean() == pytest.approx(fit.args["leak"], abs=0.03 * fit.std["leak"])
    assert cases.keys() == UNKNOWN.keys() and np.all(cases["area"] == 2)


def test_new_data_compile_nothing(fit, compilations):
    assert fitted(2 * DATA, seed=5).cost == pytest.approx(4 * fit.cost) and not compilations


def test_a_stated_noise_sets_the_deviations_and_is_doubted_if_too_small(fit):
    stated = fitted(2 * DATA, noise=0.01)
    assert stated.cost == pytest.approx(4e4 * fit.cost, rel=1e-5)
    level = np.sqrt(fit.cost / FREEDOM)
    assert stated.std["leak"] == pytest.approx(fit.std["leak"] * 0.005 / level, rel=1e-4)
    assert f"{200 * level:.3g} times as large as `noise` says" in str(stated)


def test_what_the_data_do_not_fix_is_named_and_spoils_nothing_else():
    """With no inflow, the gain has no effect."""
    none = 0 * FLOWS
    loose = fitted(levels(1.5, 1.2, 3.0, 0.5, flows=none), none, noise=0.05)
    assert loose.success and list(loose.undetermined) == ["gain"] and loose.std["gain"] == np.inf
    assert loose.args["leak"] == pytest.approx(1.2, rel=1e-5) and loose.std["leak"] < 0.05
    assert "The data do not fix gain" in str(loose) and loose.intervals()["gain"] == (0, 9)
    with pytest.warns(UserWarning, match="do not fix gain"):
        loose.cases(3)


def test_an_estimate_on_its_bound_is_the_best_there_and_says_so():
    held = fitted(unknown=UNKNOWN | {"leak": Free(1e-3, 0.9)})
    assert held.success and held.cost == pytest.approx(2 * by_scipy(leak=0.9).cost, rel=1e-6)
    assert "on its upper bound" in str(held) and "A wider range for leak" in str(held)


def test_the_table_the_plot_and_the_csv_show_the_estimates(fit, tmp_path):
    assert "from 15 measurements in 2 runs" in str(fit) and f"{fit.args['leak']:.5g}" in str(fit)
    fit.to_csv(tmp_path / "fit.csv")
    rows = list(csv.DictReader((tmp_path / "fit.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == list(fit.names)
    np.testing.assert_allclose([float(row["estimate"]) for row in rows], estimates(fit))
    drawn = [line.get_ydata() for axes in fit.plot().axes for line in axes.lines]
    for shown in (DATA[0], fit.residuals[0]["level"]):
        assert any(np.shape(y) == shown.shape and np.allclose(y, shown) for y in drawn)


def test_a_saved_or_pickled_fit_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    for copy in (jaxctl.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert isinstance(copy, jaxctl.Fit) and str(copy) == str(fit)
        for read in (
            estimates,
            lambda each: (each.covariance, each.residuals, each.intervals(run=0), each.cases(3)),
            lambda each: (each.solutions[1].state(2.7), each.solutions[1].control(2.7)),
        ):
            jax.tree.map(np.testing.assert_array_equal, read(copy), read(fit))
        with pytest.raises(ValueError, match="A profile needs the model"):
            copy.intervals(profile=True)


def test_a_file_of_format_1_opens():
    saved, best = jaxctl.load(Path(__file__).parents[1] / "results/format_1/fit.npz"), by_scipy()
    assert saved.success and estimates(saved) == pytest.approx(best.x, rel=1e-5)
    covariance = 2 * best.cost / FREEDOM * np.linalg.inv(best.jac.T @ best.jac)
    np.testing.assert_allclose(saved.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(saved.solutions[1].state(TIMES)["level"], levels(*best.x)[1], 1e-5)


@pytest.mark.slow
def test_hubers_loss_is_scipys_and_resists_an_outlier(fit):
    spoilt = DATA + 2.0 * (np.arange(TIMES.size) == 4) * [[1], [0]]
    robust = fitted(spoilt, noise=0.05, loss="huber")
    best = by_scipy(spoilt, loss="huber", f_scale=1.345 * 0.05)
    assert robust.success and estimates(robust) == pytest.approx(best.x, rel=1e-4)
    assert abs(robust.args["leak"] - 1.2) < 0.3 * abs(by_scipy(spoilt).x[1] - 1.2)


@pytest.mark.slow
def test_a_fit_that_runs_out_of_time_says_so_and_can_go_on(fit):
    stopped = fitted(time_limit=1e-3)
    assert stopped.status == "time_limit" and "intervals do not hold" in str(stopped)
    assert fitted(guess=stopped).cost == pytest.approx(fit.cost, rel=1e-6)
