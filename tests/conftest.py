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
    folder = config.cache.mkdir("jaxctl")
    folder.chmod(0o700)
    os.environ["JAXCTL_CACHE_DIR"] = str(folder)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_compilation_cache_dir", None)
    # The workers fill the cores, and BLAS threads that wait for one take ten times as long.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    matplotlib.use("Agg")


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"Python {sys.version.split()[0]}, JAX {jax.__version__}")


@pytest.fixture(autouse=True)
def fallbacks(caplog):
    """Gives what jaxctl has gone on without, and forgets it. Any that is left fails the test."""

    def taken():
        messages = [
            each.getMessage() for each in caplog.get_records("call") if each.name == "jaxctl"
        ]
        caplog.get_records("call").clear()
        return messages

    with caplog.at_level("INFO", "jaxctl"):
        yield taken
    assert not taken()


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
