"""Static problems whose cost jumps, so that the optimum lies at the edge of a branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl

slow = pytest.mark.slow


def surcharge(limit):
    """Two suppliers meet a demand of 100. The first is cheaper, but only below its limit."""

    def cost(x, args):
        return jnp.where(x[0] < args, 8.0, 10.0) * x[0] + 11 * x[1] + 0.02 * x @ x

    return jaxctl.StaticProblem(
        cost, ([0, 0], [100, 100]), eq=lambda x, args: x.sum() - 100, eq_tolerance=1e-4, args=limit
    )


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_just_under_a_surcharge(seed):
    solution = jaxctl.solve(surcharge(30.0), seed=seed)
    assert solution.success
    assert 30 - 1e-5 < solution.x[0] < 30
    assert solution.cost == pytest.approx(8 * 30 + 11 * 70 + 0.02 * (30**2 + 70**2), rel=2e-6)
    assert np.max(np.abs(solution.multipliers["eq"])) == pytest.approx(11 + 0.04 * 70, rel=1e-4)


@slow
def test_under_jit_an_edge_is_found_and_gives_no_false_derivative():
    cost, slope = jax.jit(jax.value_and_grad(lambda at: jaxctl.solve(surcharge(at)).cost))(30.0)
    assert cost == pytest.approx(1126.0, rel=2e-6)
    assert np.isnan(slope)


@slow
def test_a_branch_that_no_sample_falls_on():
    problem = jaxctl.StaticProblem(
        lambda x, args: jnp.where(x @ x < 1, 0.0, 5.0) + jnp.sum((x - 0.5) ** 2), ([-9] * 30, 9)
    )
    solution = jaxctl.solve(problem)
    assert solution.success
    assert solution.cost == pytest.approx((np.sqrt(30) / 2 - 1) ** 2, rel=1e-6)


@slow
def test_whole_truck_loads():
    wanted = np.array([23.0, 37.0, 51.0, 16.0])

    def costs(x):
        return 3 * jnp.ceil(x / 7) + 0.05 * (x - wanted) ** 2

    solution = jaxctl.solve(jaxctl.StaticProblem(lambda x, args: costs(x).sum(), ([0] * 4, 100)))
    assert solution.success
    on_grid = costs(np.arange(101.0)[:, None]).min(axis=0).sum()
    assert solution.cost == pytest.approx(float(on_grid), rel=1e-8)
