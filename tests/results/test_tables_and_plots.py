import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxctl


def stored(name):
    return jaxctl.load(Path(__file__).parent / "format_1" / f"{name}.npz")


def as_csv(result, folder, *times):
    result.to_csv(folder / "table.csv", *times)
    return pd.read_csv(folder / "table.csv", float_precision="round_trip")


def test_a_trajectory_has_every_knot_and_every_digit(tmp_path):
    solution = stored("periodic")
    table = as_csv(solution, tmp_path)
    assert set(solution.control.knots) <= set(table["t"])
    assert np.diff(table["t"]).min() > 1e-6
    np.testing.assert_array_equal(table[["x[0]", "x[1]", "x[2]"]], solution.state(table["t"]))
    np.testing.assert_array_equal(table[["u[0]"]], solution.control(table["t"]))


def test_a_batch_has_a_row_for_each_case_or_each_case_and_time(tmp_path):
    batch = stored("batch")
    table = as_csv(batch, tmp_path)
    pd.testing.assert_frame_equal(table.rename_axis("case"), batch.to_pandas())
    assert table["status"].tolist() == batch.status.name.tolist()
    assert table["args.limit"].tolist() == [0.2, 0.3, -0.1]
    table = as_csv(batch, tmp_path, [0.25, 0.5])
    assert table["case"].tolist() == [0, 0, 1, 1, 2, 2]
    np.testing.assert_array_equal(table["x[0]"][2:4], batch[1].state([0.25, 0.5])[:, 0])


def test_a_front_has_a_row_for_each_point(tmp_path):
    front = stored("front")
    table = as_csv(front, tmp_path)
    np.testing.assert_array_equal(table[["cost[0]", "cost[1]"]], front.costs)
    np.testing.assert_array_equal(table[["x[0]"]], front.x)


def test_a_dataset_holds_the_trajectories():
    batch = stored("batch")
    dataset = batch.to_xarray()
    np.testing.assert_array_equal(dataset["cost"], batch.cost)
    np.testing.assert_array_equal(dataset["state"][1], batch[1].state(dataset["t"][1].values))
    at_middle = batch.to_xarray([0.1, 0.5])["control"].sel(t=0.5)
    np.testing.assert_allclose(at_middle, batch.control(0.5), rtol=1e-12)
    assert stored("static").to_xarray()["x"].dims == ("case", "variable")


def test_bad_times_and_missing_packages_are_named(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="`times` must be a 1-D array"):
        stored("periodic").to_csv(tmp_path / "table.csv", 100)
    with pytest.raises(ValueError, match="`times` does not apply"):
        stored("static").to_csv(tmp_path / "table.csv", [0.0])
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"jaxctl\[tables\]"):
        stored("batch").to_xarray()


def test_jumps_are_vertical_and_the_orbit_closes(tmp_path):
    figure = stored("periodic").plot(tmp_path / "new" / "cycle.png")
    assert (tmp_path / "new" / "cycle.png").read_bytes().startswith(b"\x89PNG")
    assert not pyplot.fignum_exists(figure.number)
    times, control = figure.axes[0].lines[0].get_data()
    jumps = np.abs(np.diff(control)) > 1e-3
    assert jumps.any() and not np.diff(times)[jumps].any()
    orbit = figure.axes[-1].lines[0].get_xydata()
    np.testing.assert_allclose(orbit[0], orbit[-1], rtol=1e-6)


def test_a_static_plot_shows_the_history_and_stays_open():
    solution = stored("static")
    figure = solution.plot()
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), solution.history.cost)


def test_a_batch_plot_marks_failures(tmp_path):
    batch = stored("batch")
    good, bad = batch.plot(tmp_path / "batch.svg").axes[0].lines
    np.testing.assert_array_equal(good.get_ydata(), batch.cost[:2])
    assert bad.get_xdata().tolist() == [2]
    batch[2].plot(tmp_path / "failure.png")
