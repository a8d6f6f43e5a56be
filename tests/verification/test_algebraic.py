"""Algebraic states solve their equations at any scale and keep to their branch, or else fail."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxctl
from jaxctl import Algebraic, Phase, simulate
from jaxctl.integration._flow import Flow
from jaxctl.integration._integrator import Stepper
from jaxctl.model._equations import Instant
from jaxctl.model._interval import ControlInterval
from jaxctl.model.building._entry import model_of
from jaxctl.model.features._algebraic import algebraic_scales, algebraic_states

pytestmark = pytest.mark.usefixtures("quick_compilation")

IONS = (np.sqrt(1e-24 + 4e-20) - 1e-12) / 2


def ramp(equation, guess, start=0.0, **changes):
    """`x[0]` moves at the control's rate for a unit of time. The cost is the last state's end."""
    stated = {
        "dynamics": lambda t, x, u, args: u,
        "x0": [start],
        "horizon": 1.0,
        "control_bounds": (-50, 50),
        "algebraic": Algebraic(lambda t, x, u, args: equation(x), guess),
        "terminal_cost": lambda t, x, args: x[-1],
    }
    return jaxctl.ControlProblem(**stated | changes)


def shaft(x):
    return jnp.sin(x[1] - x[0])


def pressure_and_ions(x):
    return jnp.array([x[1] - 101325 * (1 + x[0]), x[2] * (x[2] + 1e-12) - 1e-20])


def cubic(x):
    """Its lowest branch ends at a fold, where `x[0]` is 2."""
    return x[1] ** 3 - 3 * x[1] - x[0]


def unread(equation):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, __: equation(x), 0.0)


def instant(*x):
    return Instant(None, jnp.zeros(()), jnp.array(x), jnp.zeros(1), jnp.zeros(0))


@pytest.mark.parametrize(
    ("equation", "x", "guess", "root"),
    [
        (pressure_and_ions, 0.0, [101325.0, 1e-7], [101325, IONS]),
        (lambda x: jnp.log10(x[1]) + x[0], 8.0, [0.1], [1e-8]),
        (lambda x: 1e-30 * (x[1] ** 2 - x[0]), 1e-40, [1.0], [1e-20]),
        (lambda x: x[1] * jnp.abs(x[1]) - x[0], 0.0, [1.0], [0.0]),
        (lambda x: x[1] - jnp.sqrt(x[0]), 0.0, [1.0], [0.0]),
        (unread(lambda x: jnp.exp(x[1]) - 1 - x[0]), 1e-5, [0.0], [np.log1p(1e-5)]),
        (lambda x: x[1] ** 2 + x[0], 1e-30, [1.0], [np.nan]),
        (unread(lambda x: x[1] ** 2 + x[0]), 1e-18, [1.0], [np.nan]),
    ],
)
def test_a_root_is_right_at_its_own_scale_or_is_nan(equation, x, guess, root):
    model = model_of(ramp(equation, guess))[0].as_written()
    found = jax.jit(algebraic_states)(model, instant(x))
    np.testing.assert_allclose(found, root, rtol=1e-10)


def test_scales_follow_each_state_and_equation():
    model, now = model_of(ramp(pressure_and_ions, [1.0, 1.0]))[0], instant(0.0, 101325.0, IONS)
    ratios = [
        algebraic_scales(model, now) / np.array([101325, IONS]),
        model.algebraic_terms(now) / np.array([101325, 1e-20]),
    ]
    assert np.min(ratios) >= 1 and np.max(ratios) < 10


@pytest.mark.parametrize("speed", [3.0, -4 * np.pi])
def test_an_angle_keeps_turning(speed):
    solution, t = simulate(ramp(shaft, [0.0]), speed), np.linspace(0, 1, 8)
    assert solution.success and solution.cost == pytest.approx(speed)
    assert solution.state(t)[:, 1] == pytest.approx(speed * t)


def test_a_branch_is_followed_up_to_its_fold_and_no_further():
    near = simulate(ramp(cubic, [-2.0]), 1.999)
    assert near.success and near.cost == pytest.approx(brentq(lambda z: cubic([1.999, z]), -2, -1))
    beyond = simulate(ramp(cubic, [-2.0]), 3.0)
    assert beyond.status == "not_finite"
    assert "no root within reach at t = 0.666667" in str(beyond.status)


@pytest.mark.slow
def test_a_peak_between_samples_is_on_the_samples_branch():
    problem = ramp(shaft, [0.0], path_ineq=lambda t, x, u, args: x[1] - x[0] - (x[0] - 0.5) ** 2)
    model = dataclasses.replace(model_of(problem)[0], rows_between_samples=(0,))
    flow = Flow(model, Stepper.of(None, False), 1, 0, False)
    piece = ControlInterval(jnp.zeros(()), jnp.ones(()), jnp.ones((1, 1)), None, None)
    ends = jnp.array([0.0, np.pi]), jnp.array([[1.0, 1 + np.pi]])
    assert flow.path(*ends, piece, jnp.zeros(0))[1, 0] == pytest.approx(np.pi)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "guess", "start", "speed", "end"),
    [
        (pressure_and_ions, [101325.0, 1e-7], 0.0, 1.0, IONS),
        (lambda x: x[1] ** 2 + x[0] * x[1] - 1e-14, [0.1], -0.1, 0.2, 1e-13),
        (lambda x: jnp.sin(x[1] - 1000 * x[0]), [0.0], 0.0, 2 * np.pi, 2000 * np.pi),
        (unread(shaft), [0.0], 0.0, 30.0, 30.0),
        (lambda x: x[1] ** 3 - x[0], [-1.0], -1.0, 9.0, 2.0),
        (lambda x: x[1] ** 2 - x[0], [-1.0], 0.0, 4.0, -2.0),
        (lambda x: x[1] - jnp.where(x[0] > 0.3, 5.0, 1.0), [1.0], 0.0, 1.0, 5.0),
        (lambda x: jnp.maximum(x[1], 10 * x[1]) - x[0], [1.0], -1.0, 3.0, 0.2),
    ],
)
def test_a_branch_is_followed(equation, guess, start, speed, end):
    solution = simulate(ramp(equation, guess, start), speed)
    assert solution.success and solution.cost == pytest.approx(end, rel=1e-8, abs=0)


@pytest.mark.slow
def test_branches_that_cross_are_no_success():
    assert not simulate(ramp(lambda x: x[1] ** 2 - x[0] ** 2, [-1.0], -1.0), 2.1).success


@pytest.mark.slow
def test_a_root_that_nothing_reads_must_still_exist():
    problem = ramp(lambda x: x[1] - jnp.log(0.999 - x[0]), [0.0], terminal_cost=lambda t, x, a: t)
    assert "algebraic.eq gave NaN or infinity at t = 0.999." in str(simulate(problem, 1.0).status)


@pytest.mark.slow
def test_a_tank_drains_and_stays_empty():
    orifice = lambda x: x[1] * jnp.abs(x[1]) - x[0]  # noqa: E731
    solution = simulate(ramp(orifice, [1.0], 1.0, dynamics=lambda t, x, u, a: -3 * x[1:]), 0.0)
    assert solution.success
    assert solution.state(np.array([0.5, 1.0]))[:, 0] == pytest.approx([1 / 16, 0], abs=1e-9)


@pytest.mark.slow
def test_a_bound_and_a_derivative_are_on_the_branch():
    bounded = ramp(shaft, [0.0], state_bounds=([-9, -9], [9, 2.5]))
    assert simulate(bounded, 3.0).violation == pytest.approx(0.5)
    slope = jax.grad(lambda speed: simulate(ramp(shaft, [0.0]), speed**2).cost)(3.0)
    assert slope == pytest.approx(6)


@pytest.mark.slow
@pytest.mark.parametrize(("guess", "end"), [(0.0, 6), (6.0, 6 + np.pi)])
def test_a_phase_keeps_the_branch_unless_its_guess_differs(guess, end):
    turning = [ramp(shaft, [each]) for each in (0.0, guess)]
    phases = [Phase(each.dynamics, 1.0, (-5, 5), algebraic=each.algebraic) for each in turning]
    problem = jaxctl.PhasedProblem(phases, [0.0], terminal_cost=lambda t, x, args: x[1])
    assert simulate(problem, 3.0).cost == pytest.approx(end)


@pytest.mark.slow
@pytest.mark.parametrize(("turns", "status"), [(0.0, "success"), (1.0, "no_orbit")])
def test_a_cycle_must_return_to_its_branch(turns, status):
    def angle(t, x, u, args):
        return jnp.sin(x[1] - 2 * np.pi * turns * t - 3 * jnp.sin(2 * np.pi * t))

    lag, cost = lambda t, x, u, args: u - x[:1], lambda t, x, u, args: x[1]
    problem = jaxctl.PeriodicProblem(lag, [0], 1, (-1, 1), cost, algebraic=Algebraic(angle, [0]))
    assert simulate(problem, 0.5).status == status


@pytest.mark.slow
def test_a_search_that_leaves_the_branch_is_no_success():
    """The best speed is 2.7, which turns the shaft beyond the reach of its guess."""
    problem = ramp(
        shaft,
        [0.0],
        running_cost=lambda t, x, u, args: u[0] ** 2,
        terminal_cost=lambda t, x, args: 9 * (x[1] - 3) ** 2,
        control_bounds=(-5, 5),
    )
    solution = jaxctl.solve(problem)
    assert not solution.success or solution.cost == pytest.approx(8.1)
