"""The width of floats is the program's choice, in every thread."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl._support import _threads
from jaxctl._support._threads import Workers

OFF = "jax.config.update('jax_enable_x64', False)"


@pytest.mark.parametrize(
    ("before", "variable", "bits", "warns"),
    [
        ("pass", None, 64, False),
        ("pass", "0", 32, False),
        (OFF, None, 32, False),
        ("import settings", None, 32, False),
        (f"if not jax.__name__: {OFF}", None, 64, True),
        ("jax.config.read('jax_enable_x64')", None, 64, False),
    ],
)
def test_importing_honours_a_choice_of_32_bits(tmp_path, before, variable, bits, warns):
    (tmp_path / "settings.py").write_text(f"import jax\n{OFF}")
    script = f"import jax\n{before}\nimport jaxctl\nprint(jax.numpy.ones(1).nbytes * 8)\n{OFF}"
    settings = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    settings |= {"JAX_ENABLE_X64": variable} if variable else {}
    run = subprocess.run(
        [sys.executable, "-c", script], env=settings, cwd=tmp_path, capture_output=True, text=True
    )
    assert int(run.stdout) == bits and ("cannot tell" in run.stderr) == warns


@pytest.mark.parametrize("is_settable", [True, False])
def test_workers_have_their_callers_settings(monkeypatch, is_settable):
    def settings():
        return jnp.result_type(float), jax.config.jax_numpy_rank_promotion

    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        if not is_settable:
            monkeypatch.delattr(_threads.jax, "numpy_rank_promotion")
        with Workers(1) as pool:
            assert pool.submit(settings).result() == (np.float32, "raise")


@pytest.mark.usefixtures("quick_compilation")
def test_a_sweep_keeps_a_precision_that_is_local_to_its_thread():
    def build(offset):
        return jaxctl.StaticProblem(lambda x, a: (x[0] - 1 / 3) ** 2 + a, (0, 1), args=offset)

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = jaxctl.sweep(build, [0, 1e8 + 1], jaxctl.methods.InteriorPoint())
    finally:
        jax.config.update("jax_enable_x64", True)
    assert result.cost[1] == 1e8 + 1 and result.x[1, 0] == pytest.approx(1 / 3, abs=1e-6)


@pytest.mark.usefixtures("quick_compilation")
def test_both_precisions_in_one_process():
    def final_state(rate):
        problem = jaxctl.ControlProblem(lambda t, x, u, _: u - rate * jnp.abs(x), [1.0], 1, (0, 1))
        return jaxctl.simulate(problem, 0.0).state(1.0)[0]

    traced = jax.jit(final_state)
    assert float(traced(1.0)) == pytest.approx(np.exp(-1), rel=1e-9)
    with jax.enable_x64(False):
        assert float(final_state(1.0)) == pytest.approx(np.exp(-1), rel=1e-4)
