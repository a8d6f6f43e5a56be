import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.sweeping import _kernel
from jaxctl.sweeping._results import Results
from tests.sweeping.families import (
    EVOLUTION,
    NEWTON,
    TARGETS,
    assert_identical,
    nearest_point,
    squared_distance,
    tank,
)

pytestmark = pytest.mark.usefixtures("quick_compilation")


@contextlib.contextmanager
def counting_compilations():
    events = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_static_cases_match_the_closed_form():
    result = jaxctl.sweep(nearest_point, TARGETS, NEWTON)
    assert result.success.all()
    np.testing.assert_allclose(result.cost, squared_distance(TARGETS), rtol=1e-7)
    np.testing.assert_array_equal(result.args["target"], TARGETS)
    assert "success" in str(result[3])


@pytest.mark.slow
def test_periodic_cases_match_the_closed_form():
    levels = np.array([0.5, 1.0, 1.5])
    result = jaxctl.sweep(tank, levels, NEWTON, control=jaxctl.PiecewiseConstant(4))
    assert result.success.all()
    np.testing.assert_allclose(result.cost, levels**2 / 2, rtol=1e-6)
    np.testing.assert_allclose(result.control(0.3)[:, 0], levels / 2, rtol=1e-5)


@pytest.mark.parametrize(("batch_size", "threads"), [(1, 1), (4, 1), (1000, 1), (20, 3)])
def test_results_do_not_depend_on_batches_or_threads(monkeypatch, batch_size, threads):
    targets = np.linspace(-1, 0.5, 37)
    expected = jaxctl.sweep(nearest_point, targets, NEWTON)
    monkeypatch.setattr(_kernel, "_thread_count", lambda: threads)
    assert_identical(jaxctl.sweep(nearest_point, targets, NEWTON, batch_size=batch_size), expected)


@pytest.mark.slow
def test_the_accelerator_path_agrees_and_isolates_a_failure(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    targets = np.append(np.nan, TARGETS[1:])
    result = jaxctl.sweep(nearest_point, targets, NEWTON, batch_size=4)
    assert result.success.tolist() == [False] + [True] * 10
    np.testing.assert_allclose(result.cost[1:], squared_distance(targets[1:]), rtol=1e-7)


def test_it_compiles_once_and_sees_changed_numbers(monkeypatch):
    monkeypatch.setenv("JAXCTL_CACHE_DIR", "0")
    outside = {"shift": 0.0}

    def run(targets, **settings):
        def build(target):
            return nearest_point(target + np.array([outside["shift"]]) @ jnp.ones(1))

        return jaxctl.sweep(build, targets, EVOLUTION, **settings)

    jnp.ones(1), jax.random.key(0)
    with counting_compilations() as first:
        run(TARGETS, batch_size=4)
    outside["shift"] = 0.125
    with counting_compilations() as second:
        result = run(TARGETS[:5], batch_size=2, seed=3)
    assert first and not second
    assert sum("solve_block" in event["fun_name"] for event in first) == 1
    np.testing.assert_array_equal(result.args["target"], TARGETS[:5] + 0.125)


def test_a_changed_literal_is_not_served_from_the_cache():
    for factor in (2.0, 3.0):
        result = jaxctl.sweep(lambda t, k=factor: nearest_point(k * t), TARGETS, EVOLUTION)
        np.testing.assert_array_equal(result.args["target"], factor * TARGETS)


def test_each_case_is_what_solve_gives_with_its_seed():
    result = jaxctl.sweep(nearest_point, [0.25] * 3, EVOLUTION, seed=[5, 6, 5])
    assert result.cost[0] == result.cost[2] != result.cost[1]
    alone = jaxctl.solve(nearest_point(0.25), EVOLUTION, seed=6)
    np.testing.assert_allclose(result.x[1], alone.x, rtol=1e-10)
    keys = jax.vmap(jax.random.key)(np.array([5, 6, 5]))
    assert_identical(jaxctl.sweep(nearest_point, [0.25] * 3, EVOLUTION, seed=keys), result)


def test_each_case_starts_from_its_own_guess():
    best = jaxctl.sweep(nearest_point, TARGETS, NEWTON)
    cold = jaxctl.sweep(nearest_point, TARGETS, EVOLUTION)
    warm = jaxctl.sweep(nearest_point, TARGETS, EVOLUTION, guess=best)
    np.testing.assert_allclose(warm.cost, best.cost, rtol=1e-7)
    assert np.all(cold.cost > best.cost * (1 + 1e-6))


def test_ctrl_c_keeps_the_finished_cases(monkeypatch):
    put = Results.put

    def put_then_interrupt(self, cases, leaves):
        put(self, cases, leaves)
        if self.is_done.sum() == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Results, "put", put_then_interrupt)
    with pytest.warns(UserWarning, match="interrupted after 4 of 11"):
        result = jaxctl.sweep(nearest_point, TARGETS, NEWTON, batch_size=2)
    assert result.status.name.tolist() == ["success"] * 4 + ["interrupted"] * 7
    np.testing.assert_allclose(result.cost[:4], squared_distance(TARGETS[:4]), rtol=1e-7)
    assert np.isnan(result.cost[4:]).all()
    assert "interrupted" in str(result[-1])


def test_progress_is_shown_only_if_wanted(capsys):
    jaxctl.sweep(nearest_point, TARGETS, NEWTON)
    assert not capsys.readouterr().err
    jaxctl.sweep(nearest_point, TARGETS, NEWTON, progress=True)
    assert "/11" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"build": nearest_point(0.0)}, TypeError, "`build` must be a function"),
        ({"build": lambda case: None}, TypeError, "`build` must return"),
        ({"build": lambda case: nearest_point(float(case))}, TypeError, "`build` is traced"),
        ({"build": lambda case: nearest_point(max(case, 0))}, TypeError, "`build` is traced"),
        ({"cases": []}, ValueError, "`cases` must be"),
        ({"cases": 3.0}, ValueError, r"cases has shape \(\)"),
        ({"cases": {"a": [1, 2], "b": [1, 2, 3]}}, ValueError, r"cases\['b'\] has shape \(3,\)"),
        ({"cases": [{"a": 1.0}, {"a": 2.0}]}, ValueError, "Stack the cases"),
        ({"cases": [[1.0], [1.0, 2.0]]}, ValueError, "`cases` holds a list"),
        ({"cases": np.array(["a", "b"])}, TypeError, "`cases` must hold numbers"),
        ({"batch_size": 0}, ValueError, "`batch_size`"),
        ({"batch_size": 2.5}, TypeError, "`batch_size`"),
        ({"seed": [1, 2, 3]}, ValueError, "`seed` has 3 entries"),
        ({"seed": 0.5}, TypeError, "`seed`"),
        ({"method": "newton"}, TypeError, "`method`"),
        ({"checkpoint": 7}, TypeError, "`checkpoint`"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        jaxctl.sweep(**{"build": nearest_point, "cases": TARGETS, "method": NEWTON} | changes)


def test_a_sweep_under_grad_is_refused():
    def total(shift):
        return jaxctl.sweep(lambda t: nearest_point(t + shift), TARGETS, NEWTON).cost.sum()

    with pytest.raises(TypeError, match=r"use jax\.vmap"):
        jax.grad(total)(0.0)
