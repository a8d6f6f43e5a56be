import jax
import pytest


@pytest.fixture(scope="module")
def quick_compilation():
    """Skip XLA's optimisations, for tests that spend far longer compiling than running."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
