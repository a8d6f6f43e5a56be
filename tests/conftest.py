import re
import runpy
import sys
from pathlib import Path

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
    # Workers, and later runs, then compile each program once.
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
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
    """Run a script of examples/ in an empty folder, and return what it printed."""

    def run(name):
        path = str(ROOT / "examples" / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [path])
        runpy.run_path(path, run_name="__main__")
        return capfd.readouterr().out

    return run


@pytest.fixture
def run_page(tmp_path, monkeypatch, capfd):
    """Run a page's Python blocks as one script in an empty folder, and return what it printed."""

    def run(page):
        blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
        monkeypatch.chdir(tmp_path)
        exec(compile("\n".join(blocks), page, "exec"), {"__name__": "page"})
        return capfd.readouterr().out

    return run
