"""What jaxctl assumes of JAX's internals still holds, and it copes where it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.compiling import _internals
from jaxctl.compiling._internals import Body
from jaxctl.problems._graph import graph_of

NODES = np.arange(3.0)


def names(function):
    graph, _ = graph_of(Body.of(jax.make_jaxpr(function)(1.0)))
    return [operation.name for operation in graph.operations]


def test_calls_and_branches_are_taken_apart():
    assert _internals.can_take_apart()
    assert names(jax.jit(jax.checkpoint(jnp.exp))) == ["exp"]
    assert names(jax.nn.relu) == ["max"]
    assert names(lambda x: jax.lax.cond(x > 0, jnp.exp, jnp.sin, x))[-1] == "select_n"


def test_tables_are_kept_whole_but_a_users_function_of_that_name_is_not():
    def hypot(x, y):
        return x * y

    assert names(lambda x: jnp.interp(x, NODES, NODES)) == ["interp"]
    assert names(lambda x: jnp.searchsorted(NODES, x)) == ["searchsorted"]
    assert names(lambda x: jnp.hypot(x, x)) == ["hypot"]
    assert names(lambda x: jax.jit(hypot)(x, x)) == ["mul"]


def test_the_top_level_is_told_from_a_transformation():
    seen = []
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: seen.append(_internals.is_top_level()) or x)(np.ones(1))
    assert _internals.is_top_level() and seen == [False] * 3


@pytest.mark.usefixtures("quick_compilation")
def test_without_the_internals_the_plain_function_is_used(monkeypatch):
    monkeypatch.setattr(_internals, "can_take_apart", lambda: False)
    assert names(jnp.exp) == ["whole"]
    problem = jaxctl.StaticProblem(lambda x, args: (jnp.sqrt(x[0]) - 0.5) ** 2, (0, 1))
    solution = jaxctl.solve(problem, jaxctl.methods.InteriorPoint())
    assert solution.success and solution.x[0] == pytest.approx(0.25)
