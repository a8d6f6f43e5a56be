"""The disk cache never gives an old entry, and its faults only cost time."""

import os
import subprocess
import sys
import time
from concurrent.futures import Future

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxctl
from jaxctl.compiling import _stage, _store
from jaxctl.compiling._executables import Executable
from jaxctl.compiling._stage import ONCE, algebra, kernel
from jaxctl.model._model import Model
from jaxctl.model._static import StaticModel
from jaxctl.model.building._entry import model_of

SCRIPT = """
import jax.numpy as jnp, jaxctl
problem = jaxctl.StaticProblem(lambda x, args: jnp.sum((x - 0.3) ** 2), ([0, 0], [1, 1]))
print(jaxctl.solve(problem, jaxctl.methods.InteriorPoint()).x)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCTL_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def model(function):
    return model_of(jaxctl.StaticProblem(lambda x, args: function(x[0]), (0, 1)))[0]


def cost_at_half(function):
    """From a stage that has compiled nothing yet, as in a new process."""
    return kernel(ONCE)(StaticModel.evaluate)(model(function), np.array([0.5])).objectives[0]


def test_an_entry_serves_other_numbers_but_no_other_model(folder, compilations):
    assert cost_at_half(lambda x: 2 * x) == 1
    compilations.clear()
    assert cost_at_half(lambda x: 3 * x) == 1.5 and not compilations
    assert cost_at_half(lambda x: 3 + x) == 3.5 and len(compilations) == 1
    assert folder.stat().st_mode & 0o777 == 0o700


def test_algebra_serves_every_model_of_one_shape(folder, compilations):
    stage, widths = algebra(ONCE)(Model.rounded), np.ones(1)
    stage(model(lambda x: 2 * x), widths)
    compilations.clear()
    returned = stage(model(lambda x: x * x + 1), widths)
    assert not compilations and returned.evaluate(np.array([3.0])).objectives == 10


def test_a_module_comes_back_whole(folder):
    for _ in range(2):
        returned = algebra(ONCE)(Model.rounded)(model(lambda x: 2 * x), np.ones(1))
    assert jax.tree.structure(returned) == jax.tree.structure(
        model(lambda x: 2 * x).rounded(np.ones(1))
    )


def test_a_loaded_stage_gives_arrays_that_jax_takes_for_its_own(folder, compilations):
    for _ in range(2):
        compilations.clear()
        stage = kernel(ONCE, to_host=False)(StaticModel.evaluate)
        cost = stage(model(lambda x: 2 * x), np.ones(1)).objectives
    assert not compilations
    assert jax.lax.cond(True, lambda: cost, lambda: np.zeros(1)) == 2


def test_code_from_jaxs_own_cache_is_not_saved_again(folder, tmp_path):
    before = jax.config.values.copy()
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        cost_at_half(lambda x: 2 * x)
        next(folder.iterdir()).unlink()
        assert cost_at_half(lambda x: 2 * x) == cost_at_half(lambda x: 2 * x) == 1
    finally:
        for name in settings:
            jax.config.update(name, before[name])
        compilation_cache.reset_cache()


@pytest.mark.parametrize("change", ["code", "packages", "jax", "machine", "flags"])
def test_another_version_gets_no_old_entry(folder, compilations, monkeypatch, change):
    cost_at_half(lambda x: 2 * x)
    compilations.clear()
    if change == "flags":
        monkeypatch.setattr(_store, "xla_settings", lambda: b"other")
    elif change == "jax":
        monkeypatch.setattr(jax, "__version__", "99")
    else:
        name = {"code": "_code", "packages": "_versions", "machine": "_machine"}[change]
        monkeypatch.setattr(_store, name, lambda: "other")
    assert cost_at_half(lambda x: 2 * x) == 1 and len(compilations) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-50]),
        lambda path: path.write_bytes(b""),
        lambda path: path.chmod(0o666),
    ],
    ids=["truncated", "empty", "writable by others"],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(folder, compilations, damage):
    cost_at_half(lambda x: 2 * x)
    damage(*folder.iterdir())
    compilations.clear()
    assert cost_at_half(lambda x: 2 * x) == cost_at_half(lambda x: 2 * x) == 1
    assert len(compilations) == 1


def test_a_folder_that_cannot_be_written(folder, monkeypatch):
    folder.write_text("a file is in the way")
    assert cost_at_half(lambda x: 2 * x) == 1
    folder.unlink()

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "open", refuse)  # file modes do not stop root
    assert cost_at_half(lambda x: 2 * x) == 1 and not list(folder.iterdir())


@pytest.mark.parametrize("fault", ["owner", "mode"])
def test_a_folder_that_others_control_is_not_used(folder, compilations, monkeypatch, fault):
    cost_at_half(lambda x: 2 * x)
    before = list(folder.iterdir())
    if fault == "mode":
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    compilations.clear()
    with pytest.warns(UserWarning, match="another user owns or may write to"):
        assert cost_at_half(lambda x: 2 * x) == 1 and cost_at_half(lambda x: 2 + x) == 2.5
    assert len(compilations) == 2 and list(folder.iterdir()) == before


def test_a_batching_rule_is_never_served_from_the_cache(folder):
    stage = kernel(ONCE)(_over_rows)

    def batched(factor):
        double = jax.custom_batching.custom_vmap(lambda x: 2 * x)
        double.def_vmap(lambda size, is_batched, x: (factor * x, True))
        return stage(model(double))

    assert (batched(2.0), batched(3.0)) == (1.0, 1.5)


def _over_rows(model):
    return jax.vmap(model.evaluate)(np.array([[0.5]])).objectives[0, 0]


def test_the_key_holds_the_flags_that_xla_read():
    def key(before, after):
        script = f"{before}; import jaxctl; {after}; from jaxctl.compiling import _store"
        script += "; print(_store.entry_for('stage')[1])"
        settings = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
        return subprocess.check_output([sys.executable, "-c", script], env=settings)

    usual = key("import os, jax", "jax.devices(); os.environ['XLA_FLAGS'] = ''")
    assert usual == key("pass", "pass") != key("import jax; jax.numpy.ones(1)", "pass")


def test_the_cache_is_bounded_and_drops_the_longest_unused(folder, monkeypatch):
    monkeypatch.setattr(_store, "_MOST_BYTES", 2500)
    for key in "abc":
        _store.write(folder, key, np.random.default_rng(0).bytes(1000))
        time.sleep(0.02)
        _store.read(folder, "a")
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]


def test_it_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("JAXCTL_CACHE_DIR", "0")
    assert _store.folder() is None and cost_at_half(lambda x: 2 * x) == 1


@pytest.mark.slow
def test_two_processes_at_once_with_flags_in_a_file(folder, tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=1\n")
    settings = os.environ | {"XLA_FLAGS": str(tmp_path / "flags"), "JAX_LOG_COMPILES": "1"}

    def start():
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([sys.executable, "-c", SCRIPT], env=settings, text=True, **pipes)

    results = [each.communicate() for each in (start(), start())] + [start().communicate()]
    assert [printed.strip() for printed, _ in results] == ["[0.3 0.3]"] * 3
    assert "(_run)" in results[0][1] + results[1][1] and "(_run)" not in results[2][1]


@pytest.mark.parametrize("integrator", [None, jaxctl.Integrator(stiff=True)])
def test_precompilation_reaches_the_last_stage(integrator, monkeypatch):
    """Its errors are suppressed, and would only show as stages that compile one after another."""
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u - x, [1], 1, (-1, 1), terminal_cost=lambda t, x, args: x @ x
    )
    lowered = []

    class Precompiled(BaseException):
        pass

    def precompile_and_stop(precompile=_stage._precompile):
        precompile()
        raise Precompiled

    def uncompiled(stage, key, arrays):
        lowered.append(stage._function.__name__)
        return Executable(stage._lowered(key[1:], arrays)[1], Future())

    monkeypatch.setattr(_stage._Stage, "_prepared", uncompiled)
    monkeypatch.setattr(_stage, "_precompile", precompile_and_stop)
    monkeypatch.setattr(_stage, "_setting", lambda arrays: ())  # so that no kept stage serves
    with pytest.raises(Precompiled):
        jaxctl.solve(problem, integrator=integrator)
    assert "estimate_error" in lowered
