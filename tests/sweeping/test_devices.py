import socket

import numpy as np
import pytest

import jaxctl
from jaxctl.methods import Sharded
from tests.sweeping.families import (
    EVOLUTION,
    NEWTON,
    SPLINE,
    TARGETS,
    assert_identical,
    launch,
    nearest_point,
    regulator,
    regulator_cases,
    riccati_cost,
    wait_for,
)

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.slow
def test_a_thousand_regulators_match_riccati_and_a_nan_fails_alone():
    cases = regulator_cases(1000)
    cases["rate"][417] = np.nan
    result = jaxctl.sweep(regulator, cases, NEWTON, control=SPLINE)
    assert np.flatnonzero(~result.success).tolist() == [417]
    assert "not_finite: dynamics" in str(result[417].status)
    others = result.success
    np.testing.assert_allclose(result.cost[others], riccati_cost(cases)[others], rtol=1e-5)


@pytest.fixture(scope="module")
def four_devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    wait_for(launch("four_devices", folder, JAX_NUM_CPU_DEVICES="4"))
    return folder


@pytest.mark.slow
def test_four_devices_match_one_on_uneven_counts(four_devices):
    alone = jaxctl.sweep(regulator, regulator_cases(11), NEWTON, control=SPLINE)
    loaded = jaxctl.load(four_devices / "cases")
    assert_identical(loaded, alone)
    times = np.linspace(0, 1, 14)
    np.testing.assert_array_equal(loaded.control(times), alone.control(times))
    np.testing.assert_array_equal(loaded.state(times), alone.state(times))


@pytest.mark.slow
def test_a_population_on_four_devices_matches_one(four_devices):
    assert EVOLUTION.population % 4
    assert "manual_computation" in (four_devices / "population.txt").read_text()
    spread = jaxctl.load(four_devices / "population")
    alone = jaxctl.solve(nearest_point(0.25), EVOLUTION)
    np.testing.assert_allclose(spread.x, alone.x, rtol=1e-12)
    np.testing.assert_allclose(spread.history.cost, alone.history.cost, rtol=1e-12)
    nested = jaxctl.load(four_devices / "nested")
    assert_identical(nested, jaxctl.sweep(nearest_point, TARGETS, EVOLUTION))


def test_only_a_population_can_be_sharded():
    with pytest.raises(TypeError, match="`method` must be a population method"):
        Sharded(NEWTON)


@pytest.mark.slow
def test_two_processes_share_the_cases_and_match_one(tmp_path):
    expected = jaxctl.sweep(
        nearest_point, TARGETS, NEWTON, batch_size=5, checkpoint=tmp_path / "kept"
    )
    for batch in sorted((tmp_path / "kept").glob("cases-*"))[1:]:
        batch.unlink()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    wait_for(*(launch("one_of_two", tmp_path, port, rank) for rank in range(2)))
    for rank, share in enumerate([[5, 7, 9, 10], [6, 8]]):
        assert_identical(jaxctl.load(tmp_path / f"result{rank}"), expected)
        assert sorted(np.load(tmp_path / f"solved{rank}.npy")) == share
        np.testing.assert_allclose(jaxctl.load(tmp_path / f"valves{rank}").cost, [0.09, 0.36, 0.64])
        assert "the same `build`, `cases`" in (tmp_path / f"refusal{rank}").read_text()
    assert_identical(jaxctl.load(tmp_path / "kept/cases-00000005-00000009.npz"), expected[5:10])
