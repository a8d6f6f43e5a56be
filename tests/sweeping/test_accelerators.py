"""What can be shown without a GPU: lowering for CUDA, and 32-bit solves."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxctl
from jaxctl import methods
from jaxctl.sweeping import _kernel
from jaxctl.sweeping._recipe import job_of
from paper_repro.problems.terminal import REFERENCES
from tests.sweeping.families import (
    TARGETS,
    launch,
    nearest_point,
    regulator,
    regulator_cases,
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
    return set(re.findall(r"@(\w*(?:callback|lapack)\w*)\(|stablehlo\.(send|recv|.*feed)\b", text))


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


@pytest.mark.parametrize(
    ("build", "cases"),
    [
        pytest.param(nearest_point, TARGETS, marks=pytest.mark.slow),
        (regulator, regulator_cases(3)),
        pytest.param(tank, TARGETS, marks=pytest.mark.slow),
    ],
    ids=["static", "control", "periodic"],
)
def test_the_default_solve_lowers_for_cuda(accelerator, build, cases):
    assert not host_calls(traced_sweep(build, cases))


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
