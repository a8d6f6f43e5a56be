"""A solve may fail, but it must say so, and say why."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.oracles import confirm
from jaxctl.methods import InteriorPoint
from jaxctl.transcription.single_shooting._scale_estimate import estimate_scales


def random_problem(seed):
    """Often unstable, now and then infeasible, and with a path limit that usually binds."""
    draw = np.random.default_rng(seed)
    args = {
        "linear": draw.normal(size=(2, 2)),
        "square": draw.normal(size=2) / 2,
        "input": draw.normal(size=2),
        "target": draw.normal(size=2),
        "ceiling": draw.uniform(0.6, 1.5),
        "budget": draw.uniform(0.5, 4),
    }
    return jaxctl.ControlProblem(
        lambda t, x, u, p: p["linear"] @ x + p["square"] * x * x[::-1] + p["input"] * u[0],
        draw.uniform(-0.5, 0.5, 2),
        draw.uniform(0.5, 3),
        (-draw.uniform(0.5, 3), draw.uniform(0.5, 3)),
        running_cost=lambda t, x, u, p: jnp.sum((x - p["target"]) ** 2),
        terminal_eq=lambda t, x, p: x[0] - p["target"][0] / 2,
        path_ineq=lambda t, x, u, p: x @ x - p["ceiling"],
        integral_ineq=lambda t, x, u, p: u[0] ** 2 - p["budget"] / 2,
        args=args,
    )


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    "method",
    [InteriorPoint(), pytest.param(None, marks=pytest.mark.slow)],
    ids=["local", "default"],
)
def test_success_always_survives_a_scipy_replay(method):
    successes = 0
    for seed in range(16):
        problem = random_problem(seed)
        solution = jaxctl.solve(problem, method, control=jaxctl.PiecewiseConstant(8), seed=seed)
        if solution.success:
            confirm(problem, solution)
            successes += 1
    assert 6 <= successes < 16


@pytest.mark.usefixtures("quick_compilation")
class TestDomains:
    def test_a_nan_is_reported_with_its_function_component_and_time(self):
        problem = jaxctl.ControlProblem(
            lambda t, x, u, args: jnp.array([u[0], jnp.log(0.5 - t)]),
            [0, 0],
            1,
            (-1, 1),
            terminal_cost=lambda t, x, args: x @ x,
        )
        solution = jaxctl.solve(problem, InteriorPoint(), control=jaxctl.PiecewiseConstant(4))
        assert solution.status == "not_finite"
        assert "dynamics[1] gave NaN or infinity at t = 0.5" in str(solution.status)

    def test_a_root_that_starts_at_zero(self):
        # Full inflow is best. With s = sqrt(x), the tank then fills as t = -2 s - 2 log(1 - s).
        problem = jaxctl.ControlProblem(
            lambda t, x, u, args: u - jnp.sqrt(x),
            [0],
            2 * np.log(2) - 1,
            (0, 1),
            terminal_cost=lambda t, x, args: -x[0],
        )
        solution = jaxctl.solve(problem, InteriorPoint(), control=jaxctl.PiecewiseConstant(4))
        assert solution.success and solution.cost == pytest.approx(-0.25, rel=1e-6)


def test_a_request_too_large_for_memory_is_refused_at_once(compilations):
    with pytest.raises(ValueError, match=r"GB of memory, but the limit is .* GB"):
        jaxctl.solve(random_problem(0), control=jaxctl.PiecewiseConstant(10**9))
    assert not [name for name in compilations if estimate_scales.__name__ in name]
