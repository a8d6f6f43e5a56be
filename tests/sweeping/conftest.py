import pytest

from jaxctl.sweeping._kernel import Kernel


@pytest.fixture
def solved(monkeypatch):
    """A list that gains the index of each case that a sweep solves."""
    indices, solve = [], Kernel.solve
    monkeypatch.setattr(
        Kernel, "solve", lambda self, block: indices.extend(block) or solve(self, block)
    )
    return indices
