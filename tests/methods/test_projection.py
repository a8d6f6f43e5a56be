"""The projection that the papers' methods rely on, over random points, grids and limits."""

import dataclasses
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxctl
from jaxctl import MeanControl
from jaxctl.methods import GeneticAlgorithm
from jaxctl.model.building._entry import model_of
from jaxctl.model.features.limits._means import Means
from jaxctl.search._setup import search_program
from jaxctl.solve import request_for
from tests.methods.programs import compiled

pytestmark = pytest.mark.usefixtures("quick_compilation")

LOWER, UPPER = np.array([0.0, -3.0, 0.1, -1.0]), np.array([2.0, 50.0, 2.0, 3.0])
POINTS = 40


def limits(levels):
    return (
        MeanControl(0, equals=levels[0]),
        MeanControl(1, at_most=levels[1]),
        MeanControl(2, power=2, at_most=levels[2]),
        MeanControl(3, equals=levels[3]),
        MeanControl(3, power=2, at_most=levels[4]),
    )


class Trials(NamedTuple):
    """One row a random point. The last four hold control values, by stage and control."""

    levels: np.ndarray
    lengths: np.ndarray
    given: np.ndarray
    projected: np.ndarray
    twice: np.ndarray
    reconstructed: np.ndarray


def trials_on(control):
    generator = np.random.default_rng(0)
    levels = generator.uniform([0.1, -2, 0.1, -0.5, 1.1], [1.9, 40, 3, 1, 3], (POINTS, 5))
    problem = jaxctl.ControlProblem(
        dynamics=lambda t, x, u, args: jnp.sum(u, keepdims=True),
        x0=[0.0],
        horizon=3.0,
        control_bounds=(LOWER, UPPER),
        terminal_cost=lambda t, x, args: x[0],
        resources=limits(levels[0]),
    )
    (model, structure), key = model_of(problem), jax.random.key(0)
    base = search_program(request_for(model, structure, GeneticAlgorithm(), control))

    def trial(levels, z, key):
        changed = dataclasses.replace(base.model, limits=(Means(limits(levels)),))
        program = dataclasses.replace(base, flow=dataclasses.replace(base.flow, model=changed))
        _, (once, twice) = jax.lax.scan(lambda z, _: (program.project(z),) * 2, z, length=2)
        values = (program.decode(each)[1] for each in (z, once, twice, program.reconstruct(z, key)))
        return Trials(levels, jnp.diff(program.decode(once)[0]), *values)

    spread = 10 ** generator.uniform(-1, 0.5, (POINTS, 1))
    z = generator.uniform(size=(POINTS, 1)) + spread * generator.normal(size=(POINTS, base.size))
    return jax.device_get(compiled(jax.vmap(trial))(levels, z, jax.random.split(key, POINTS)))


@pytest.fixture(scope="module")
def constant():
    return trials_on(jaxctl.PiecewiseConstant(7, free_knots=True))


def assert_feasible(trials, starts, ends):
    """For a control that runs straight from `starts` to `ends`. Gives each cap's excess."""
    lengths, levels = trials.lengths[..., None], trials.levels
    mean = np.sum(lengths * (starts + ends) / 2, axis=1)
    square = np.sum(lengths * (starts**2 + starts * ends + ends**2) / 3, axis=1)
    np.testing.assert_allclose(mean[:, [0, 3]], levels[:, [0, 3]], atol=1e-11)
    excess = np.c_[mean[:, 1], square[:, 2:]] - levels[:, [1, 2, 4]]
    assert excess.max() <= 1e-11
    for values in (starts, ends):
        assert np.all((values >= LOWER - 1e-14) & (values <= UPPER + 1e-14))
    return excess


def assert_some_caps_bind(excess):
    """Each cap is met exactly at some points and is slack at others, so both cases are tried."""
    assert np.all(np.any(excess > -1e-11, axis=0) & np.any(excess < -0.01, axis=0))


def test_constant_stages_become_feasible_and_then_stay_put(constant):
    for values in (constant.projected, constant.reconstructed):
        assert_some_caps_bind(assert_feasible(constant, values, values))
    np.testing.assert_allclose(constant.twice, constant.projected, atol=1e-10)


@pytest.mark.slow
def test_linear_pieces_become_feasible_and_then_stay_put():
    linear = trials_on(jaxctl.PiecewiseLinear(7))
    assert_feasible(linear, linear.reconstructed[:, :-1], linear.reconstructed[:, 1:])
    excess = assert_feasible(linear, linear.projected[:, :-1], linear.projected[:, 1:])
    assert_some_caps_bind(excess)
    np.testing.assert_allclose(linear.twice, linear.projected, atol=1e-10)


@pytest.mark.parametrize("index", [0, 1], ids=["equals", "at_most"])
def test_a_limit_on_the_mean_gives_a_qp_solvers_answer(constant, index):
    shapes = {"h": casadi.Sparsity.diag(7), "a": casadi.Sparsity.dense(1, 7)}
    solver = casadi.conic("nearest", "qpoases", shapes, {"printLevel": "none"})
    for trial in map(Trials._make, zip(*constant, strict=True)):
        level = trial.levels[index]
        nearest = solver(
            h=casadi.diag(trial.lengths),
            g=-trial.lengths * trial.given[:, index],
            a=trial.lengths[None],
            lba=-np.inf if index else level,
            uba=level,
            lbx=LOWER[index],
            ubx=UPPER[index],
        )["x"]
        np.testing.assert_allclose(trial.projected[:, index], nearest.full().ravel(), atol=1e-9)


def nearest_by_sqp(trial, index):
    root = np.sqrt(trial.lengths)  # in these units the L2 norm is Euclid's
    given, cap = root * trial.given[:, index], trial.levels[2 if index == 2 else 4]
    constraints = [dict(type="ineq", fun=lambda v: cap - v @ v, jac=lambda v: -2 * v)]
    if index == 3:
        constraints += [
            dict(type="eq", fun=lambda v: root @ v - trial.levels[3], jac=lambda v: root)
        ]
    found = minimize(
        lambda v: ((v - given) @ (v - given) / 2, v - given),
        root,
        jac=True,
        method="SLSQP",
        bounds=np.outer(root, [LOWER[index], UPPER[index]]),
        constraints=constraints,
        tol=1e-15,
    )
    return found.x / root


@pytest.mark.parametrize("index", [2, 3], ids=["alone", "with_a_mean"])
def test_a_limit_on_the_mean_square_gives_an_sqp_solvers_answer(constant, index):
    for trial in map(Trials._make, zip(*constant, strict=True)):
        nearest = nearest_by_sqp(trial, index)
        np.testing.assert_allclose(trial.projected[:, index], nearest, atol=1e-6)


def test_reconstruction_sends_all_but_one_changed_stage_to_a_bound(constant):
    clipped = np.clip(constant.given, LOWER, UPPER)[..., 0]
    changed = ~np.isclose(constant.reconstructed[..., 0], clipped, rtol=0, atol=1e-9)
    inside = (constant.reconstructed[..., 0] > 1e-9) & (constant.reconstructed[..., 0] < 2 - 1e-9)
    assert np.all(np.sum(changed & inside, axis=1) <= 1) and changed.any()
