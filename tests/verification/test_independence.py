"""Verification evaluates the user's own function, so a fault in the search's copy shows."""

import jax
import jax.numpy as jnp
import pytest

import jaxctl
from jaxctl.methods import InteriorPoint
from jaxctl.model.building._entry import model_of
from jaxctl.tracing import _code

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_a_faulty_rewriting_is_no_success(monkeypatch):
    def faulty(graph, numbers):
        return graph, [1.1 * number for number in numbers]

    monkeypatch.setattr(_code, "rerolled", faulty)
    problem = jaxctl.StaticProblem(
        lambda x, _: x[0] + 2.0, (0, 1), ineq=lambda x, _: 0.55 - x[0] ** 2 * 0.7 * 2.0
    )
    solution = jaxctl.solve(problem, InteriorPoint())
    assert not solution.success and solution.cost == pytest.approx(float(solution.x[0]) + 2)


def test_a_long_sum_keeps_its_order():
    def objective(x, args):
        total = x[0] * 1e17
        for k in range(400):  # each of these is lost in turn, though together they would count
            total += jnp.cos(x[0] * k * 1e-9)
        return total - x[0] * 1e17

    model = model_of(jaxctl.StaticProblem(objective, (1, 2)))[0]
    x = jnp.ones(1)
    assert model.as_written().evaluate(x).objectives == jax.jit(objective)(x, None) == 0
    assert model.evaluate(x).objectives != 0
