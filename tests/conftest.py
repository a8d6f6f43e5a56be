import os
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def quick_compilation():
    """Skip XLA's optimisations, for tests that spend far longer compiling than running."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def pytest_configure(config):
    # Workers, and later runs, then compile each stage once. The user's own cache is left alone.
    os.environ["JAXCTL_CACHE_DIR"] = str(config.cache.mkdir("jaxctl"))
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_compilation_cache_dir", None)
    matplotlib.use("Agg")


@pytest.fixture
def compilations():
    """A list that gains the name of each function that JAX lowers, in order to compile it."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def run_example(tmp_path, monkeypatch, capfd):
    """Run a script of examples/ in an empty folder. Return its variables, and what it `printed`."""

    def run(name):
        path = str(ROOT / "examples" / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [path])
        variables = runpy.run_path(path, run_name="__main__")
        return SimpleNamespace(**variables, printed=capfd.readouterr().out)

    return run


@pytest.fixture
def run_page(tmp_path, monkeypatch, capfd):
    """The same for a page, whose Python blocks run as one script."""

    def run(page):
        blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
        monkeypatch.chdir(tmp_path)
        variables = {"__name__": "page"}
        exec(compile("\n".join(blocks), page, "exec"), variables)
        return SimpleNamespace(**variables, printed=capfd.readouterr().out)

    return run
