"""Collocation's Newton step, its order, its error estimate and its mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctl
from jaxctl.controls._classes import Segments
from jaxctl.integration._integrator import Stepper
from jaxctl.model._model import Evaluation
from jaxctl.model.building._entry import model_of
from jaxctl.nlp._newton_system import NewtonSystem
from jaxctl.nlp._radau import POINTS
from jaxctl.transcription._grid import flow_for
from jaxctl.transcription._scales import Scales
from jaxctl.transcription._trajectory import Trajectory
from jaxctl.transcription._transcription import Accuracy, Resolution
from jaxctl.transcription.collocation._error import dense_output
from jaxctl.transcription.collocation._mesh import DenseOutput, meshed
from jaxctl.transcription.collocation._transcription import CollocationTranscription

pytestmark = pytest.mark.usefixtures("quick_compilation")


def transcribed(problem, grid, elements, capacity):
    """The Program on about so many even elements, and a point with every state at 1."""
    model, control = model_of(problem)[0], Segments(len(grid) - 1)
    flow, ones = flow_for(model, control, Stepper.of(None, False)), np.ones
    finish = Evaluation(*(ones(len(labels)) for labels in model.finish_labels))
    counts = (model.state_count, model.control_count, model.free_count, model.integral_count)
    sizes = Scales(*map(ones, counts), ones(len(model.path_rows)), finish, ones(0))
    sizes = sizes._replace(steerable=ones(len(model.path_rows)), cost=ones(1))
    transcription = CollocationTranscription(
        sizes, flow, control, 0 * sizes.state, np.asarray(elements), is_padded=True
    )
    cases = (model.case_count,) * (model.case_count > 1)
    states = ones((len(grid), *cases, model.state_count))
    trajectory = Trajectory(np.array(grid), ones((control.value_count, 1)) / 2, sizes.free, states)
    values = ones((*cases, 1, len(POINTS), model.state_layout.size))
    dense = DenseOutput(np.arange(2.0), values, np.full(1, np.nan)).padded(capacity)
    resolution = Resolution(1e-6, 0, 0)
    margins = np.zeros((control.intervals, flow.parts + 1, sizes.path.size))
    accuracy = Accuracy(
        1.0, 0.0, resolution, margins, True, transcription.mesh(trajectory, dense, resolution)
    )

    @jax.jit
    def built():
        program = transcription.program(
            transcription.scaling(trajectory, sizes, accuracy), resolution
        )
        return program, transcription.point(program, trajectory)

    return built()


def pendulum(t, x, u, args):
    return jnp.array([x[1], u[0] * x[-1] - args["weight"] * jnp.sin(x[0]) + t])


def everything():
    return jaxctl.ControlProblem(
        pendulum,
        [1, 0],
        jaxctl.Free(0.5, 2),
        (-2, 2),
        args={"weight": jaxctl.Free(0.5, 2)},
        algebraic=jaxctl.Algebraic(lambda t, x, u, args: x[2] ** 3 + x[2] - x[0] - u, guess=[0.5]),
        running_cost=lambda t, x, u, args: x[1] ** 2 * u[0] ** 2 + x[2] ** 2,
        terminal_cost=lambda t, x, args: t * x[0] ** 2,
        terminal_eq=lambda t, x, args: x[0] * x[1],
        integral_ineq=lambda t, x, u, args: x[0] ** 2 - 1,
        path_ineq=lambda t, x, u, args: x[0] * x[1] * u - 3,
    )


def two_cases():
    def build(weight):
        return jaxctl.ControlProblem(
            pendulum,
            [1, 0],
            1,
            (-2, 2),
            args={"weight": weight},
            running_cost=lambda t, x, u, args: x[1] ** 2 * u[0] ** 2,
            state_bounds=([-3, -np.inf], [3, np.inf]),
        )

    return jaxctl.RobustProblem(build, np.array([0.8, 1.3]), risk="worst")


@pytest.mark.parametrize("problem", [everything, pytest.param(two_cases, marks=pytest.mark.slow)])
def test_the_step_solves_the_whole_kkt_system(problem):
    """The reference is dense, comes from plain autodiff, and eliminates nothing."""
    program, z = transcribed(problem(), [0, 0.2, 0.7, 1, 1], elements=5, capacity=9)
    draw, count = np.random.default_rng(0), sum(scale.size for scale in program.scales)
    z += draw.uniform(-0.1, 0.1, z.size)

    def outputs(z):
        return program.scaled(program.evaluate_at(z, program.initial_memory()))

    weights, penalties = draw.uniform(0.1, 1, (2, count))
    weights[0], penalties[0] = 1.0, 0.0
    residuals, jacobian, hessian = jax.jit(
        lambda z: (
            outputs(z),
            jax.jacfwd(outputs)(z),
            jax.hessian(lambda z: weights @ outputs(z))(z),
        )
    )(z)
    targets, diagonal = np.append(0.0, residuals[1:]), np.full(z.size, 40.0)

    @eqx.filter_jit
    def stepped(program):
        memory = program.evaluate_near(z, program.initial_memory())[1]
        derivatives = program.derivatives(z, memory, weights).condensed(targets)
        system = NewtonSystem(derivatives, jnp.stack([diagonal / 2] * 2), penalties, 0.0)
        system = system.factored(jnp.zeros(()), jnp.ones(()))
        step = system.toward(-derivatives.vjp(weights), targets, np.zeros(count, bool), weights)
        return system.primal_regularisation, *step

    regularisation, step, change, dual_step = stepped(program)
    each = getattr(program, "each", program)
    is_inner, is_defect = np.arange(each.size) >= each.layout.chain.kept, np.zeros(count, bool)
    if each is program:
        is_defect[each.layout.chain.eliminated_rows] = True
    else:
        sharing = program.sharing
        is_inner = np.asarray(sharing.merged(np.tile(1.0 * is_inner, (2, 1)), 0.0)) > 0
        rows = np.zeros((2, sum(scale.size for scale in each.scales)))
        rows[:, each.layout.chain.eliminated_rows] = 1
        is_defect = np.asarray(sharing.outputs(rows, 0.0, np.zeros(2))) > 0
    # The padding's variables are read by nothing, and its defects read nothing.
    jacobian, hessian = np.array(jacobian), np.array(hessian)
    columns, rows = np.any(jacobian != 0, axis=0), np.any(jacobian != 0, axis=1)
    rows[0] = False
    matrix = (hessian + np.diag(diagonal * ~is_inner))[np.ix_(columns, columns)]
    constraints, give = jacobian[np.ix_(rows, columns)], ~is_defect[rows] / penalties[rows]
    exact = np.linalg.solve(
        np.block([[matrix, constraints.T], [constraints, -np.diag(give)]]),
        -np.append((weights @ jacobian)[columns], targets[rows]),
    )
    assert regularisation == 0 and np.any(is_inner & ~columns) and np.any(is_inner & columns)
    np.testing.assert_allclose(np.append(step[columns], dual_step[rows]), exact, 1e-8, 1e-9)
    np.testing.assert_allclose(change[~is_defect], (jacobian @ step)[~is_defect], atol=1e-9)
    assert not np.any(step[~columns])


def logistic(rate):
    def dynamics(t, x, u, args):
        return args * x * (2 * u - x) + jnp.cos(3 * t)

    problem = jaxctl.ControlProblem(
        dynamics, [1], 2, (0, 1), args=rate, terminal_cost=lambda t, x, args: x[0]
    )
    return problem


@eqx.filter_jit
def simulated(program, z):
    """The dense output, once Newton steps have solved the defects from the first knot."""
    weights = jnp.zeros(sum(scale.size for scale in program.scales))

    def closer(_, z):
        values, memory = program.evaluate_near(z, program.initial_memory())
        derivatives = program.derivatives(z, memory, weights).condensed(weights)
        return z + derivatives.correction(program.scaled(values))

    return dense_output(program, jax.lax.fori_loop(0, 12, closer, z))


def end_error(rate, elements):
    """The error at the end, and the estimated errors' sum."""
    dense = simulated(*transcribed(logistic(rate), [0.0, 1.0], elements, capacity=32))
    field = lambda t, x: rate * x * (1 - x) + np.cos(3 * t)  # noqa: E731
    exact = solve_ivp(field, (0, 2), [1.0], "Radau", rtol=1e-13, atol=1e-14).y[0, -1]
    return abs(dense.values[elements - 1, -1, 0] - exact), dense


def test_the_error_falls_with_the_fifth_power_of_the_length():
    errors, estimates = zip(*(end_error(np.array(0.3), n) for n in (8, 16, 32)), strict=True)
    np.testing.assert_allclose(np.diff(np.log2(errors)), -5, atol=0.3)
    # Errors of both signs cancel in part, which the estimate does not count on.
    for error, dense in zip(errors, estimates, strict=True):
        assert error < dense.error < 30 * error


def test_stiffness_does_not_inflate_the_estimate():
    error, dense = end_error(np.array(1e6), 8)
    assert error < 1e-8 and dense.error < 1e-6


@pytest.mark.parametrize("capacity", [64, 12])
def test_a_mesh_follows_the_errors_and_keeps_to_its_cells(capacity):
    edges, cells = np.linspace(0, 1, 5), np.array([[0, 0.3], [0.3, 1], [1, 1]])
    places = edges[:-1, None] + np.array(POINTS) / 4
    errors = np.array([1e-9, 1e-9, 1e-4, 1e-9])
    dense = DenseOutput(edges, places[..., None] ** 3, errors).padded(capacity)
    mesh = meshed(
        dense, dense.subdivisions(1e-8, 1.0), cells, 0, 2, np.array([[0.0], [0.5], [1.0]])
    )
    used, interval = mesh.topology.used, mesh.topology.interval
    ends = (cells[interval, :1] + np.diff(cells)[interval] * mesh.shares)[:used]
    np.testing.assert_allclose(np.append(0, ends[:, 1]), np.append(ends[:, 0], 1), atol=1e-15)
    assert used <= capacity and 0.3 in ends and np.all(np.diff(ends) > 0)
    assert 0.5 <= ends[np.argmin(np.diff(ends)), 0] < 0.75
    nodes = ends[:, :1] + np.diff(ends) * np.array(POINTS)
    np.testing.assert_allclose(mesh.guess[:used, :, 0], nodes**3, atol=1e-14)
    weights, within = mesh.topology.sample_weights[:2], mesh.topology.sample_elements[:2]
    sampled = np.sum(weights * nodes[within], axis=-1)[..., 0]
    np.testing.assert_allclose(sampled, [[0, 0.15, 0.3], [0.3, 0.65, 1]], atol=1e-14)
