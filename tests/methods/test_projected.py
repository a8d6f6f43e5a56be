"""The projected gradient, the Optax adapter and the shifted penalty, on plain Programs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

from jaxctl.methods import GeneticAlgorithm, OptaxMethod, ProjectedGradient, ShiftedPenalty, run
from tests.methods.programs import Box, FixedMean, bowl, compiled, final_state

pytestmark = pytest.mark.usefixtures("quick_compilation")

LBFGS = OptaxMethod(optax.lbfgs(), 200)
PROJECTED = {
    "spectral": ProjectedGradient(),
    "monotone": ProjectedGradient(lookback=1),
    "adam": OptaxMethod(optax.adam(optax.cosine_decay_schedule(0.03, 1000))),
    "lbfgs": LBFGS,
}


def tilted(z):
    return jnp.sum(jnp.cosh(2 * z - jnp.linspace(-3, 4, 6))) + z[2] * z[3]


def reference(program, constraints):
    cost = compiled(jax.value_and_grad(lambda z: program.evaluate(z).objectives[0]))
    settings = dict(bounds=[(0, 1)] * program.size, constraints=constraints, tol=1e-14)
    return minimize(cost, np.full(program.size, 0.4), jac=True, method="SLSQP", **settings)


@pytest.mark.parametrize("name", PROJECTED)
def test_reaches_the_optimum_under_bounds_and_a_weighted_mean(name):
    program = FixedMean(tilted, 6)
    expected = reference(program, dict(type="eq", fun=lambda z: z @ program.metric - 0.4))
    assert expected.x.min() < 1e-9 and expected.x.max() > 1 - 1e-9
    best = final_state(PROJECTED[name], program).best
    assert best.cost == pytest.approx(expected.fun, rel=1e-8)
    assert best.z @ program.metric == pytest.approx(0.4, abs=1e-12)


@pytest.mark.parametrize("name", ["spectral", "lbfgs"])
def test_follows_a_curved_valley_and_stops(name):
    program = Box(lambda z: (0.8 - z[0]) ** 2 + 100 * (z[1] - z[0] ** 2) ** 2, 2)
    state = final_state(PROJECTED[name], program, [0.1, 0.9])
    assert state.done
    np.testing.assert_allclose(state.best.z, [0.8, 0.64], atol=1e-5)


def test_the_first_step_follows_the_l2_gradient():
    program = FixedMean(lambda z: (z * jnp.linspace(1, 2, 4)) @ jnp.arange(1.0, 5), 4)
    move = final_state(ProjectedGradient(2), program, np.full(4, 0.4)).best.z - 0.4
    np.testing.assert_allclose(np.diff(move), np.diff(move)[0])
    assert move[0] > 0 > move[-1]


@pytest.mark.parametrize("method", [ProjectedGradient(), OptaxMethod(optax.sgd(0.9))])
def test_backs_off_from_points_with_no_value(method):
    def cost(z):
        return jnp.where(z[0] < 0.29, jnp.nan, (z[0] - 0.3) ** 2)

    program = Box(cost, 1)
    assert final_state(method, program, [0.35]).best.z[0] == pytest.approx(0.3, abs=1e-6)
    hopeless = final_state(method, program, [0.1])
    assert hopeless.done and hopeless.steps == 1 and hopeless.best.cost == np.inf


@pytest.mark.parametrize("inner", [ProjectedGradient(), LBFGS], ids=["spectral", "lbfgs"])
def test_the_shifted_penalty_meets_active_and_inactive_constraints(inner):
    def ineq(z):
        return jnp.array([z[4] ** 2 + z[5] ** 2 - 0.8, z[0] - 0.9])

    def eq(z):
        return z[1] + z[2] - 0.3

    program = FixedMean(tilted, 6, eq=eq, ineq=ineq)
    constraints = [
        dict(type="eq", fun=lambda z: [eq(z), z @ program.metric - 0.4]),
        dict(type="ineq", fun=lambda z: -ineq(z)),
    ]
    state = final_state(ShiftedPenalty(inner), program)
    assert state.done and state.best.feasible
    assert state.best.cost == pytest.approx(reference(program, constraints).fun, rel=1e-7)
    assert state.carry[0].weight < 1e6  # a plain penalty would need 1e8


def test_the_shifted_penalty_gives_up_on_an_impossible_constraint():
    state = final_state(ShiftedPenalty(), Box(bowl, 2, ineq=lambda z: 1.5 - z[0]))
    assert state.done
    assert state.best.violation == pytest.approx(0.5)


@pytest.mark.parametrize("inner", [ProjectedGradient(), LBFGS], ids=["spectral", "lbfgs"])
def test_runs_in_32_bits_under_vmap_and_jit(inner):
    def best_cost(floor):
        program = Box(bowl, 2, ineq=lambda z: floor - z[0])
        return run(ShiftedPenalty(inner), program, jax.random.key(0)).state.best.cost

    with jax.enable_x64(False):
        costs = compiled(jax.vmap(best_cost))(jnp.array([0.1, 0.6]))
        assert costs.dtype == jnp.float32
        np.testing.assert_allclose(costs, [0, 0.09], atol=1e-3)


@pytest.mark.parametrize("method", [ProjectedGradient(), LBFGS])
def test_other_constraints_are_refused_with_a_remedy(method):
    with pytest.raises(ValueError, match="ShiftedPenalty"):
        final_state(method, Box(bowl, 2, eq=lambda z: z[0] - z[1]))


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (ProjectedGradient, "tolerance", -1),
        (OptaxMethod, "optimizer", optax.adam),
        (ShiftedPenalty, "inner", GeneticAlgorithm()),
        (ShiftedPenalty, "growth", 1),
    ],
)
def test_bad_settings_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        kind(**{name: value})
