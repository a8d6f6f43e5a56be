"""The problem that is solved is the one that the user's functions state at the call."""

import dataclasses
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxctl
from benchmarks.problems.everyday import shared_time
from jaxctl.methods import InteriorPoint
from jaxctl.model._equations import Instant
from jaxctl.model._regime import ROOT
from jaxctl.model.building._entry import model_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

TARGET = 0.0


@dataclasses.dataclass(slots=True)
class Slotted:
    target: float


class ReadsGlobal:
    def __call__(self):
        return TARGET


def nearest(read, args):
    return jaxctl.StaticProblem(lambda x, args: (x[0] - read(args)) ** 2, (0, 1), args=args)


def best(problem):
    return float(jaxctl.solve(problem, InteriorPoint()).x[0])


def test_a_changed_value_is_seen_wherever_it_is_kept(compilations):
    long_list = [0.0] * 1000
    holders = [
        (types.SimpleNamespace(), lambda it: it.target, lambda it, v: setattr(it, "target", v)),
        (Slotted(0), lambda it: it.target, lambda it, v: setattr(it, "target", v)),
        (pd.Series({"target": 0.0}), lambda it: it.target, lambda it, v: it.update({"target": v})),
        (ReadsGlobal(), lambda it: it(), lambda it, v: globals().update(TARGET=v)),
        (None, lambda it: long_list[900], lambda it, v: long_list.__setitem__(900, v)),
    ]
    for args, read, write in holders:
        write(args, 0.2)
        problem = nearest(read, args)
        assert best(problem) == pytest.approx(0.2)
        write(args, 0.8)
        compilations.clear()
        assert best(problem) == best(nearest(read, args)) == pytest.approx(0.8)
        assert not compilations


@pytest.mark.parametrize(
    "written",
    [
        lambda k, x: jax.jit(lambda x: k * x)(x),
        lambda k, x: jax.lax.cond(x[0] > 0, lambda: k * x, lambda: x),
        lambda k, x: jax.lax.fori_loop(0, 3, lambda _, x: k * x, x),
        lambda k, x: jax.lax.while_loop(lambda x: x[0] < 9 * k, lambda x: x + k, x),
        lambda k, x: (
            jnp.clip(x, 0, k) * jnp.array([k]) + jnp.interp(x, jnp.arange(2.0), jnp.array([0.5, k]))
        ),
        lambda k, x: x ** (k / 7),
    ],
    ids=["jit", "cond", "scan", "while", "arrays", "exponent"],
)
def test_numbers_are_no_part_of_the_graph(written):
    def traced(k):
        problem = jaxctl.StaticProblem(lambda x, args: written(k, x), (0, 1))
        return model_of(problem)[0]

    first, second, x = traced(2), traced(2.5), jnp.array([0.7])
    assert jax.tree.structure(first) == jax.tree.structure(second)
    np.testing.assert_allclose(second.evaluate(x).objectives, written(2.5, x), rtol=1e-14)


def test_moving_or_widening_a_pulse_compiles_nothing(compilations):
    for middle, width in ((0.3, 1e-2), (0.61, 1e-6)):
        compilations.clear()
        pulse = lambda t, x, u, at: u + (jnp.abs(t - at[0]) < at[1])  # noqa: E731
        problem = jaxctl.ControlProblem(pulse, [0.0], 1, (0, 1), args=(middle, width))
        assert jaxctl.simulate(problem, 0.0).state(1.0) == pytest.approx(2 * width)
    assert not compilations


def test_a_custom_derivative_is_part_of_the_graph():
    def traced(slope):
        rule = jax.custom_jvp(lambda x: x)
        rule.defjvps(lambda change, *_: slope * change)
        return jax.tree.structure(model_of(jaxctl.StaticProblem(lambda x, _: rule(x), (0, 1)))[0])

    assert traced(1.0) == traced(1.0) != traced(2.0)


@pytest.mark.parametrize("acidity", [7, np.int64(7), np.array([7]), jnp.array(7)])
def test_integers_compute_as_in_python_and_still_index(acidity):
    def read(args):
        share = sum(0.1 for _ in range(args["count"]))
        return 1e6 * jnp.sum(10 ** -args["pH"]) + share + jnp.array([0, 0.25])[args["rows"]][0]

    args = {"pH": acidity, "count": 3, "rows": np.array([1, 0])}
    assert best(nearest(read, args)) == pytest.approx(0.1 + 0.3 + 0.25)


def test_a_random_key_in_args(tmp_path):
    key = jax.random.key(3)
    solution = jaxctl.solve(nearest(jax.random.uniform, key), InteriorPoint())
    assert solution.x[0] == pytest.approx(jax.random.uniform(key))
    solution.save(tmp_path / "keyed")
    assert jaxctl.load(tmp_path / "keyed").args == key


def test_one_free_object_is_one_variable():
    copied = jax.tree.map(lambda leaf: leaf, shared_time)
    assert model_of(shared_time)[0].free_count == model_of(copied)[0].free_count == 1
    assert model_of(eqx.tree_at(lambda it: it.horizon, shared_time, 1.0))[0].free_count == 1
    twice = [jaxctl.Free(0, 1)] * 2
    assert (
        model_of(jaxctl.StaticProblem(lambda x, args: x[0], (0, 1), args=twice))[0].free_count == 3
    )


def test_bounds_that_read_both_ways_get_a_warning(recwarn):
    def cost(x, args):
        return x[0]

    with pytest.warns(UserWarning, match=r"`bounds` .* read as \(lower, upper\)") as caught:
        problem = jaxctl.StaticProblem(cost, [(-1, 1), (0, 2)])
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(problem.bounds, [(-1, 1), (0, 2)])
    jaxctl.StaticProblem(cost, ([-1, 1], [0, 2]))
    jaxctl.StaticProblem(cost, [(1, -1), (2, 0)])
    assert not recwarn


def test_the_check_runs_the_functions_as_written():
    problem = jaxctl.StaticProblem(lambda x, args: x[0] ** 2 + jnp.sin(args), (-1, 1), args=1.2e17)
    assert jaxctl.solve(problem, InteriorPoint()).cost == pytest.approx(np.sin(1.2e17))


@pytest.mark.parametrize(
    ("rate", "rows"),
    [
        (lambda t, x: jnp.sqrt(x[0]), [2]),
        (lambda t, x: x[0] ** 0.5, [2]),
        (lambda t, x: jnp.arctan(jnp.sqrt(x))[0], [2]),
        (lambda t, x: jax.lax.cond(t < 1, lambda: jnp.sqrt(x[0]), lambda: 0.0), [2]),
        (lambda t, x: jnp.where(t > 1, jnp.sqrt(x[0]), 0.0), [-1]),
        (lambda t, x: jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0.0), []),
        (lambda t, x: jax.lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]), lambda: 0.0), []),
        (lambda t, x: jnp.sqrt(x @ x + 1), []),
    ],
)
def test_a_root_keeps_its_domain_however_it_is_spelt(rate, rows):
    model = model_of(jaxctl.ControlProblem(lambda t, x, u, _: rate(t, x), [1.0], 2, (0, 1)))[0]
    now = Instant(None, jnp.array(0.5), jnp.array([-2.0]), jnp.zeros(1), jnp.zeros(0))
    assert model.path(now).tolist() == rows and set(model.path_kinds) <= {ROOT}


@pytest.mark.parametrize(
    ("data", "times"),
    [
        (lambda t: jnp.where((t > 3.7) & (t < 3.70001), 1, 0), [3.7, 3.70001]),
        (lambda t: jnp.where((t - 2) ** 2 < 1e-10, 1, 0), [2 - 1e-5, 2 + 1e-5]),
        (lambda t: jnp.interp(t, jnp.array([1, 2.5, 4]), jnp.array([0, 1, 0.0])), [1, 2.5, 4]),
        (lambda t: jnp.arange(9.0)[jnp.searchsorted(jnp.array([0.1, 4.9]), t)], [0.1, 4.9]),
        (lambda t: jnp.arange(9.0)[(t // 2).astype(int)], [2, 4]),
        (lambda t: jnp.maximum(jnp.sin(t), 0.5), [np.pi / 6, 5 * np.pi / 6]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*reads a table in time")
def test_breakpoints_are_found(data, times):
    model = model_of(jaxctl.ControlProblem(lambda t, x, u, _: u + data(t), [0.0], 5, (0, 1)))[0]
    found = model.schedule.times
    np.testing.assert_allclose(found[(found > 1e-9) & (found < 5)], times, rtol=1e-11)
