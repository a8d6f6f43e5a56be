import collections
import dataclasses
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctl
from jaxctl.problems._arguments import split
from jaxctl.results import _status
from jaxctl.results.formats import _saving
from paper_repro.problems.periodic import P2

FORMAT_1 = Path(__file__).parent / "format_1"
Gains = collections.namedtuple("Gains", ["proportional", "integral"])


def round_trip(result, folder):
    result.save(folder / "result")
    return jaxctl.load(folder / "result")


def with_args(args):
    numbers, structure = split(args)
    solution = jaxctl.load(FORMAT_1 / "static.npz")
    return dataclasses.replace(solution, _numbers=tuple(numbers), _structure=structure)


def edited(folder, changes):
    with np.load(FORMAT_1 / "periodic.npz") as archive:
        entries = {
            name: value for name, value in {**archive, **changes}.items() if value is not None
        }
    np.savez(folder / "edited.npz", **entries)
    return folder / "edited.npz"


def test_format_1_static():
    solution = jaxctl.load(FORMAT_1 / "static.npz")
    assert solution.success and solution.control is None
    np.testing.assert_allclose(solution.x, [8 / 15, 7 / 15], rtol=1e-7)
    np.testing.assert_allclose(solution.multipliers["ineq"], [7 / 15], rtol=1e-6)
    assert solution.args == {"c": [0.3, "name"], "d": pytest.approx(7 / 30)}
    assert solution.history.cost[-1] == pytest.approx(solution.cost)


def test_format_1_periodic_still_replays():
    solution = jaxctl.load(FORMAT_1 / "periodic.npz")
    dynamics, x, knots = jax.jit(P2.dynamics), solution.x0, solution.control.knots
    for start, end in np.c_[knots[:-1], knots[1:]]:
        u = solution.control(start)
        run = solve_ivp(
            lambda t, x, u=u: dynamics(t, x, u, None), (start, end), x, rtol=1e-9, atol=1e-11
        )
        x = run.y[:, -1]
        np.testing.assert_allclose(solution.state(end + solution.horizon), x, rtol=1e-6)
    assert solution.floquet_multipliers.shape == solution.costate(0.0).shape == (3,)


def test_format_1_batch():
    batch = jaxctl.load(FORMAT_1 / "batch.npz")
    assert batch.success.tolist() == [True, True, False]
    assert "path_ineq" in str(batch[2].status)
    # The second limit is never reached, so a constant force turns the mass round.
    np.testing.assert_allclose(batch[1].control([0.1, 0.7]), -2, rtol=1e-6)
    assert batch[0].multipliers["path_ineq"](np.linspace(0, 1, 9)).max() > 1


def test_format_1_front():
    front = jaxctl.load(FORMAT_1 / "front.npz")
    assert isinstance(front, jaxctl.Front) and len(front) == 5
    np.testing.assert_allclose(np.sqrt(front.costs).sum(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("name", ["static", "periodic", "batch", "front"])
def test_saving_changes_nothing(tmp_path, name):
    result = jaxctl.load(FORMAT_1 / f"{name}.npz")
    again = round_trip(jax.device_put(result), tmp_path)
    assert jax.tree.structure(again) == jax.tree.structure(result)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), again, result)
    assert str(again) == str(result)
    assert os.listdir(tmp_path) == ["result"]


def test_every_field_of_a_solution_is_stored():
    stored = {*_saving.REQUIRED, *_saving.OPTIONAL, *_saving.SIGNALS}
    stored |= {"status", "history", "multipliers", "_numbers", "_structure", "_edges", "_phases"}
    assert stored == {field.name for field in dataclasses.fields(jaxctl.Solution)}


def test_nested_args_come_back(tmp_path):
    args = {
        "b": [1.5, (2, None, "text", True), {}],
        "a": {3: np.arange(4.0), 1: jnp.ones(2, jnp.bfloat16)},
        "pairs": {(0, "x"): Gains(1.0, 2j)},
        "ordered": collections.OrderedDict(z=1.0, a=2.0),
    }
    loaded = round_trip(with_args(args), tmp_path).args
    np.testing.assert_equal(loaded, jax.device_get(args))
    assert [type(part) for part in loaded["b"]] == [np.ndarray, tuple, dict]
    assert loaded["a"][1].dtype == jnp.bfloat16
    assert loaded["pairs"][0, "x"].integral == 2j
    assert list(loaded["ordered"]) == ["z", "a"]


def test_a_module_keeps_its_numbers_in_order(tmp_path):
    network = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    loaded = round_trip(with_args(network), tmp_path).args
    np.testing.assert_array_equal(loaded["layers"][1]["weight"], network.layers[1].weight)
    np.testing.assert_equal(
        *(jax.device_get(jax.tree.leaves(eqx.filter(m, eqx.is_array))) for m in (loaded, network))
    )


def test_statuses_survive_a_new_numbering(monkeypatch):
    before = jaxctl.load(FORMAT_1 / "batch.npz").status.name.tolist()
    monkeypatch.setattr(_status, "NAMES", ("brand_new", *_status.NAMES))
    assert jaxctl.load(FORMAT_1 / "batch.npz").status.name.tolist() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "version 2, which is newer"),
        ({"status/name": "brand_new"}, "from a newer jaxctl"),
        ({"format_version": None}, "not a jaxctl file"),
        ({"kind": "other"}, "not a jaxctl file"),
        ({"costate/knots": None}, "damaged .* lacks costate/knots"),
        ({"control/knots": np.arange(3.0)}, "damaged .* do not fit"),
        ({"violation": np.zeros(2)}, "damaged .* do not fit"),
        ({"cost": np.array(Gains(1, None))}, "damaged .*pickle"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"edited.npz.*{message}"):
        jaxctl.load(edited(tmp_path, changes))


def test_damage_is_noticed(tmp_path):
    whole = (FORMAT_1 / "periodic.npz").read_bytes()
    at = whole.index(jaxctl.load(FORMAT_1 / "periodic.npz").control.knots.tobytes()) + 12
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in (b"", b"t,x\n0,1\n", whole[: len(whole) // 2], flipped):
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            jaxctl.load(tmp_path / "file")
    with pytest.raises(FileNotFoundError):
        jaxctl.load(tmp_path / "absent")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **entries):
        file.write(b"PK")
        raise OSError("No space left on device")

    (tmp_path / "result").write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        jaxctl.load(FORMAT_1 / "static.npz").save(tmp_path / "result")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_bad_paths_and_traced_results_are_named(tmp_path):
    solution = jaxctl.load(FORMAT_1 / "static.npz")
    with pytest.raises(ValueError, match="`path` must name a regular file"):
        solution.save(tmp_path)
    with pytest.raises(TypeError, match="`path`"):
        jaxctl.load(None)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda solution: solution.save(tmp_path / "result"))(solution)
