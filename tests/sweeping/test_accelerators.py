"""What can be shown without a GPU: lowering for CUDA, its path on a CPU, and 32-bit solves."""

import inspect
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linear_sum_assignment

import jaxctl
from jaxctl import methods
from jaxctl._internals import _runtime
from jaxctl._support._eigenvalues import eigenvalues
from jaxctl.batching import _refilling
from jaxctl.search import _screening
from jaxctl.sweeping import _kernel
from jaxctl.sweeping._recipe import job_of
from paper_repro.problems import periodic
from paper_repro.problems.terminal import REFERENCES
from tests.sweeping.families import (
    SPLINE,
    TARGETS,
    launch,
    nearest_point,
    regulator,
    regulator_cases,
    riccati_cost,
    squared_distance,
    tank,
    wait_for,
)

ARGUMENTS = {"OptaxMethod": [optax.adam(0.1)], "Sharded": [methods.DifferentialEvolution()]}
BOUNDS_ONLY = ("OptaxMethod", "ProjectedGradient")
METHODS = [
    name
    for name, value in vars(methods).items()
    if inspect.isclass(value) and issubclass(value, methods.Method) and value is not methods.Method
]


@pytest.fixture(scope="module")
def accelerator():
    """Take the branches for a GPU. Traces made for one backend must not serve the other."""
    with pytest.MonkeyPatch.context() as patch:
        jax.clear_caches()
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield
    jax.clear_caches()


def host_calls(traced, platform="cuda"):
    """The operations that would leave the GPU: callbacks, transfers and LAPACK."""
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    return set(
        re.findall(r"@(\w*(?:callback|lapack|hybrid)\w*)\(|stablehlo\.(send|recv|.*feed)\b", text)
    )


def rounded_products(traced):
    """The matrix products that a GPU may compute in TF32."""
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return [line for line in text.splitlines() if "dot_general" in line and "HIGHEST" not in line]


def nearest_in_box(target):
    return jaxctl.StaticProblem(lambda x, args: (x[0] - target) ** 2, (0, 1))


def traced_sweep(build, cases, method=None):
    job = job_of(build, cases, {"method": method, "guess": None, "seed": 0})
    recipe, *arrays = _kernel.Kernel(job, job.size).arguments(np.zeros(0, int))[0]
    return jax.jit(lambda *arrays: _kernel.solve_block(recipe, *arrays)).trace(*arrays)


def test_host_calls_would_be_noticed():
    with pytest.raises(ValueError, match="lowering platform cuda"):  # a callback needs the GPU
        host_calls(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).trace(np.ones(2)))
    mixed = jax.jit(lambda x: jax.pure_callback(np.sin, x, x) + jnp.linalg.cholesky(x))
    assert len(host_calls(mixed.trace(np.eye(2)), "cpu")) == 2
    assert rounded_products(jax.jit(jnp.matmul).trace(np.eye(2), np.eye(2)))


def test_the_cache_knows_that_a_hybrid_call_needs_lapack():
    for call, needs in (
        ("cuhybrid_eig_real", True),
        ("lapack_dgeev_ffi", True),
        ("cusolver", False),
    ):
        lowered = SimpleNamespace(as_text=lambda call=call: f"stablehlo.custom_call @{call}(%0)")
        assert _runtime.uses_lapack(lowered) == needs


def test_eigenvalues_stay_on_the_device(accelerator):
    draw, find = np.random.default_rng(0), jax.jit(eigenvalues)
    units = 10.0 ** np.array([-6, 9, 0, 3, -2])
    matrices = [
        *draw.normal(size=(30, 5, 5)),
        *(draw.normal(size=(30, 5, 5)) * units / units[:, None]),
        np.triu(draw.normal(size=(5, 5))) * units / units[:, None],
        np.tril(draw.normal(size=(5, 5))) * units / units[:, None],
        np.roll(np.eye(5), 1, 0),  # Wilkinson's shift alone never moves it
        np.eye(5),
        np.zeros((5, 5)),
        np.array([[-3.0]]),
    ]
    for matrix in matrices:
        distances = abs(np.array(find(matrix))[:, None] - np.linalg.eigvals(matrix))
        assert distances[linear_sum_assignment(distances)].max() < 1e-9
    assert not host_calls(find.trace(matrices[0]))


@pytest.mark.parametrize(
    ("build", "cases"),
    [
        (nearest_point, TARGETS),
        pytest.param(regulator, regulator_cases(3), marks=pytest.mark.slow),
        pytest.param(tank, TARGETS, marks=pytest.mark.slow),
    ],
    ids=["static", "control", "periodic"],
)
def test_the_default_solve_lowers_for_cuda(accelerator, build, cases):
    traced = traced_sweep(build, cases)
    assert not host_calls(traced) and not rounded_products(traced)


@pytest.mark.slow
def test_derivatives_and_closed_loops_keep_full_precision(accelerator):
    def problem(gain):
        return jaxctl.ControlProblem(
            lambda t, x, u, args: jnp.array([[0, 1], [-gain, 0]]) @ x + u,
            [1.0, 0.0],
            1.0,
            (-1, 1),
            running_cost=lambda t, x, u, args: x @ x + u @ u,
        )

    def solved(gain):
        return jaxctl.solve(problem(gain), methods.InteriorPoint())

    mpc = jaxctl.MPC(problem(1.0), 0.25)
    estimator = jaxctl.Estimator(problem(1.0), lambda t, x, u, args: x, noise=1, drift=1, spread=1)
    memory, belief, state = mpc.init(), estimator.init(), np.ones(2)
    policy = jaxctl.feedback(problem(1.0), solved(1.0))
    for function in (
        jax.grad(lambda gain: solved(gain).control(0.5)[0]),
        lambda gain: jaxctl.feedback(problem(gain), solved(gain))(0.5, state),
        lambda gain: policy(0.5, gain * state),
        lambda gain: mpc.step(memory, 0.0, gain * state)[0],
        lambda gain: estimator.step(belief, 0.1, np.zeros(1), gain * state).x,
    ):
        assert not rounded_products(jax.jit(function).trace(1.0))


@pytest.mark.slow
def test_refilled_lanes_give_each_case_its_own_answer(accelerator, monkeypatch):
    monkeypatch.setattr(_refilling, "LEAST_LANES", 3)
    cases = regulator_cases(20)
    cases["start"][7] = np.nan
    result = jaxctl.sweep(regulator, cases, methods.InteriorPoint(), control=SPLINE)
    assert result.success.tolist() == [place != 7 for place in range(20)]
    np.testing.assert_allclose(result.cost, riccati_cost(cases), rtol=1e-5)


@pytest.mark.slow
def test_an_eager_solve_descends_its_starts_as_one_batch(accelerator, monkeypatch):
    descend, calls = _screening.descend, []

    def noted(refiner, options, start, *rest, **named):
        calls.append(isinstance(start.states, jax.core.Tracer))
        return descend(refiner, options, start, *rest, **named)

    monkeypatch.setenv("JAXCTL_CACHE_DIR", "0")
    monkeypatch.setattr(_screening, "descend", noted)
    solution = jaxctl.solve(periodic.P1, control=jaxctl.PiecewiseConstant(20))
    assert calls == [True] and solution.success
    assert solution.cost == pytest.approx(periodic.REFERENCES["P1"].checked, rel=1e-4)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_lowers_for_cuda(accelerator, name):
    method = getattr(methods, name)(*ARGUMENTS.get(name, []))
    build = nearest_in_box if name in BOUNDS_ONLY else nearest_point
    assert not host_calls(traced_sweep(build, TARGETS, method))


@pytest.mark.slow
def test_solves_work_in_32_bits(tmp_path):
    wait_for(launch("single_precision", tmp_path, JAX_ENABLE_X64="0"))
    optima = {
        "static": squared_distance(TARGETS),
        "control": REFERENCES["pendulum"].checked,
        "periodic": 0.5,
    }
    for name, optimum in optima.items():
        solution = jaxctl.load(tmp_path / name)
        assert solution.cost.dtype == np.float32
        assert np.all(solution.success), solution
        np.testing.assert_allclose(solution.cost, optimum, rtol=1e-3)
