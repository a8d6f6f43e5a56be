import dataclasses
import shutil
import signal
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxctl
from jaxctl.methods import InteriorPoint, OptaxMethod
from jaxctl.sweeping._recipe import job_of
from tests.sweeping.families import (
    EVOLUTION,
    NEWTON,
    TARGETS,
    assert_identical,
    launch,
    nearest_point,
    regulator,
    regulator_cases,
    squared_distance,
    valve,
    wait_for,
)

pytestmark = pytest.mark.usefixtures("quick_compilation")


def run(folder, **changes):
    call = {"build": nearest_point, "cases": TARGETS, "method": NEWTON, "batch_size": 3}
    return jaxctl.sweep(**call | changes, checkpoint=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_killed_sweep_resumes_without_losing_or_redoing_a_batch(tmp_path, solved):
    wait_for(launch("killed_in_third_batch", tmp_path), returncode=-signal.SIGKILL)
    assert list(tmp_path.glob(".*.partial")), "the kill should have left a draft behind"
    resumed = run(tmp_path, batch_size=4)
    assert sorted(solved) == list(range(6, 11))
    assert_identical(resumed, run(None))


def test_a_finished_sweep_is_only_read(tmp_path, solved):
    first = run(tmp_path / "new" / "folder")
    solved.clear()
    assert_identical(run(tmp_path / "new" / "folder"), first)
    assert not solved
    assert_identical(jaxctl.load(tmp_path / "new/folder/cases-00000003-00000005.npz"), first[3:6])


def test_only_a_damaged_batch_is_solved_again(tmp_path, solved):
    first = run(tmp_path)
    batch = tmp_path / "cases-00000003-00000005.npz"
    batch.write_bytes(batch.read_bytes()[:-100])
    solved.clear()
    with pytest.warns(UserWarning, match="damaged"):
        assert_identical(run(tmp_path), first)
    assert sorted(solved) == [3, 4, 5]


def with_objective(objective):
    return lambda target: jaxctl.StaticProblem(
        objective, ([-3, -3], [3, 3]), ineq=lambda x, args: 1 - x[0] - x[1], args={"target": target}
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"cases": np.append(TARGETS[:-1], 0.4)}, "other cases"),
        ({"cases": TARGETS[:-1]}, "other cases"),
        ({"seed": 1}, "other settings"),
        ({"guess": [1.0, 1.0]}, "other settings"),
        ({"method": InteriorPoint(tolerance=1e-4)}, "other settings"),
        ({"build": lambda target: nearest_point(-target)}, "another problem"),
        (
            {"build": with_objective(lambda x, args: (x[0] - args["target"]) ** 2 + x[1] ** 4)},
            "another problem",
        ),
    ],
)
def test_another_sweep_is_refused_and_nothing_is_lost(tmp_path, changes, reason):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"`checkpoint` .* was written for {reason}"):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "call",
    [
        lambda k: (with_objective(lambda x, args: k * x[0]), NEWTON),
        lambda k: (with_objective(lambda x, args: jnp.array([k, 1.0]) @ x), NEWTON),
        lambda k: (with_objective(lambda x, args: jnp.piecewise(x[0], [x[0] > 0], [k])), NEWTON),
        lambda k: (lambda t: jaxctl.StaticProblem(lambda x, args: t * x[0], (0, k)), NEWTON),
        lambda k: (nearest_point, OptaxMethod(optax.adam(k))),
    ],
)
def test_the_fingerprint_follows_content_and_not_identity(call):
    def fingerprint(number):
        build, method = call(number)
        return job_of(build, TARGETS, {"method": method, "seed": 0, "guess": None}).fingerprint()

    assert fingerprint(0.5) == fingerprint(0.5) != fingerprint(0.5 + 1e-12)


def test_the_fingerprint_sees_what_a_guess_reads():
    class Settings:
        level = 0.5

    def fingerprint():
        settings = {"method": NEWTON, "seed": 0, "guess": lambda t: Settings.level * t}
        return job_of(regulator, regulator_cases(3), settings).fingerprint()

    before = fingerprint()
    assert fingerprint() == before
    Settings.level = 0.6
    assert fingerprint()["settings"] != before["settings"]


@pytest.mark.parametrize(
    ("name", "build", "cases"),
    [
        ("static", nearest_point, TARGETS),
        pytest.param("control", regulator, regulator_cases(3), marks=pytest.mark.slow),
    ],
)
def test_a_checkpoint_of_the_first_release_resumes(tmp_path, solved, name, build, cases):
    folder = shutil.copytree(Path(__file__).parent / "format_1" / name, tmp_path / name)
    saved = jaxctl.load(min(folder.glob("cases-*")))
    result = run(folder, build=build, cases=cases)
    assert not solved and result.success.all()
    np.testing.assert_array_equal(result.cost[: len(saved)], saved.cost)


def test_an_old_checkpoint_of_another_problem_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format_1" / "static", tmp_path / "old")
    with pytest.raises(ValueError, match="another problem"):
        run(folder, build=lambda target: nearest_point(target + 1))


def test_a_checkpoint_of_the_second_release_resumes_only_its_own_sweep(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version_2", tmp_path / "old")
    before = contents(folder)

    def loosened(target):  # the saved answers still hold, at their saved costs
        return dataclasses.replace(nearest_point(target), ineq=lambda x, args: 0.5 - x[0] - x[1])

    for changes in ({"build": loosened}, {"build": lambda t: nearest_point(t + 1)}, {"seed": 1}):
        with pytest.raises(ValueError, match="was written for"):
            run(folder, **changes)
    assert contents(folder) == before
    result = run(folder)
    np.testing.assert_array_equal(result.x[:3], jaxctl.load(min(folder.glob("cases-*"))).x)
    np.testing.assert_allclose(result.cost, squared_distance(TARGETS), rtol=1e-7)
    assert_identical(run(folder), result)


@pytest.mark.slow
def test_schedules_that_a_population_found_are_kept(tmp_path):
    """The first two are dearer than a MILP's, and have no gap."""
    folder = shutil.copytree(Path(__file__).parent / "version_5", tmp_path / "old")
    given = (np.array([0.3, 0.6, 0.8]), jaxctl.methods.InteriorPoint())
    options = {"control": jaxctl.PiecewiseConstant(10), "checkpoint": folder}
    with pytest.raises(ValueError, match="another problem"):
        jaxctl.sweep(lambda level: valve(level + 0.2), *given, **options)
    result = jaxctl.sweep(valve, *given, **options)
    np.testing.assert_allclose(result.cost, [0.16, 0.49, 0.64])
    np.testing.assert_allclose(result.gap, [np.nan, np.nan, 0], atol=1e-6)


def printing(x, power):
    jax.lax.cond(x > 99, lambda: jax.debug.print("large"), lambda: None)
    return x**power


def in_numpy(x, power):
    return jax.pure_callback(lambda x: x**power, x, x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "raised", [printing, in_numpy, lambda x, power: eqx.error_if(x, x > 99, "large") ** power]
)
def test_an_edit_is_noticed_in_a_model_that_calls_python(tmp_path, capfd, raised):
    def sweep(power):
        def build(a):
            return jaxctl.StaticProblem(lambda x, a: raised(x[0], power) + a, (2, 3), args=a)

        return run(tmp_path, build=build, cases=np.arange(2.0), method=EVOLUTION)

    first = sweep(2)
    assert_identical(sweep(2), first)
    with pytest.raises(ValueError, match="another problem"):
        sweep(3)
    assert "large" not in capfd.readouterr().out


def test_foreign_paths_are_refused(tmp_path):
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(ValueError, match=r"`checkpoint` .* is a file"):
        run(tmp_path / "notes")
    run(tmp_path)
    (tmp_path / "sweep.json").write_text("[")
    with pytest.raises(ValueError, match="damaged or foreign"):
        run(tmp_path)
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ValueError, match="holds batches, but no"):
        run(tmp_path)
    assert (tmp_path / "notes").read_text() == "keep"


def test_a_mistaken_call_does_not_claim_the_directory(tmp_path):
    with pytest.raises(ValueError, match="`guess`"):
        run(tmp_path, guess=[1.0, 2.0, 3.0])
    assert run(tmp_path).success.all()
