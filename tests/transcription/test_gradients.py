"""The Programs' derivatives against finite differences and dense algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.integration._integrator import Stepper
from jaxctl.model.building._entry import model_of
from jaxctl.transcription._grid import flow_for
from jaxctl.transcription._transcription import Accuracy
from jaxctl.transcription.shooting._transcription import ShootingTranscription
from jaxctl.transcription.single_shooting._scale_estimate import estimate_scales

pytestmark = pytest.mark.usefixtures("quick_compilation")

CONTROL = jaxctl.PiecewiseLinear(3, free_knots=True)
TERMINAL = jaxctl.ControlProblem(
    lambda t, x, u, args: jnp.array([x[1], u[0] * args - jnp.sin(x[0] + t)]),
    [1, 0],
    jaxctl.Free(1, 3),
    (-1, 1),
    running_cost=lambda t, x, u, args: u[0] ** 2,
    terminal_cost=lambda t, x, args: t * (x @ x),
    integral_eq=lambda t, x, u, args: x[0] * u[0],
    args=jaxctl.Free(1, 2),
)
PERIODIC = jaxctl.PeriodicProblem(
    lambda t, x, u, args: u - x**3,
    [1],
    jaxctl.Free(1, 3),
    (0.5, 2),
    lambda t, x, u, args: x * u,
    max_multiplier=0.5,
)


@pytest.fixture(
    scope="module",
    params=[TERMINAL, pytest.param(PERIODIC, marks=pytest.mark.slow)],
    ids=["terminal", "periodic"],
)
def program(request):
    model, stepper = model_of(request.param)[0], Stepper.of(None, False)
    flow = flow_for(model, CONTROL, stepper)
    return estimate_scales(flow, CONTROL, 12, None, False, jax.random.key(0), 32).program


def differences(function, z, step=1e-5):
    columns = [function(z + step * way) - function(z - step * way) for way in np.eye(z.size)]
    return np.transpose(columns) / (2 * step)


def test_single_shooting_in_values_horizon_and_switching_times(program):
    z = np.random.default_rng(0).uniform(0.2, 0.8, program.size)
    outputs = jax.jit(lambda z: program.scaled(program.evaluate(z)))
    jacobian = jax.jit(jax.jacrev(outputs))(z)
    assert np.all(jacobian[0] != 0)
    np.testing.assert_allclose(jacobian, differences(outputs, z), rtol=1e-5, atol=1e-8)


def test_the_chain_factorisation_solves_the_newton_system(program):
    draw = np.random.default_rng(1)

    @eqx.filter_jit
    def transcribed(program, z):
        trajectory = program.trajectory(z, program.initial_memory())
        shooting = ShootingTranscription(
            program.sizes, program.flow, CONTROL, program.hidden, False
        )
        scaling = shooting.scaling(
            trajectory, program.sizes, Accuracy(0.1, 0.0, None, program.margins, False)
        )
        chain = shooting.program(scaling, None)
        return chain, shooting.point(chain, trajectory)

    chain, z = transcribed(program, draw.uniform(0.2, 0.8, program.size))
    weights, penalties = draw.uniform(0.1, 1, (2, sum(scale.size for scale in chain.scales)))
    right_side, diagonal = draw.normal(size=z.size), np.full(z.size, 50.0)

    @jax.jit
    def at(z):
        values, memory = chain.evaluate_near(z, chain.initial_memory())
        derivatives = chain.derivatives(z, memory, weights)
        factors, definite = derivatives.factor(derivatives.penalised(penalties), diagonal)
        step = derivatives.solve(factors, right_side)
        return chain.scaled(values), derivatives.vjp(weights), step, definite

    jacobian, hessian = (differences(lambda z, i=i: at(z)[i], z) for i in (0, 1))
    _, gradient, step, definite = at(z)
    matrix = hessian + np.diag(diagonal) + jacobian.T * penalties @ jacobian
    assert definite
    np.testing.assert_allclose(gradient, weights @ jacobian, atol=1e-6)
    np.testing.assert_allclose(matrix @ step, right_side, atol=1e-5)
