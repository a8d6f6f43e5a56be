"""Custom derivatives and `while` loops work in every mode, or are refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxctl
from jaxctl.methods import InteriorPoint
from tests.tracing.functions import derivatives, readings, traced

pytestmark = pytest.mark.usefixtures("quick_compilation")


def bisected(target):
    """The cube root, by code whose own derivative is zero."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(
            middle**3 < target, jnp.array([middle, ends[1]]), jnp.array([ends[0], middle])
        )

    return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 9.0]))[0]


@jax.custom_vjp
def cube_root(y):
    return bisected(y)


cube_root.defvjp(lambda y: (cube_root(y),) * 2, lambda root, g: (g / (3 * root**2),))


def closing(inner, slope):
    function = jax.custom_jvp(inner)
    function.defjvp(lambda y, dy: (function(*y), slope(*y) * dy[0]))
    return function


def test_a_reverse_rule_gives_the_derivatives_in_both_modes():
    y = np.array([0.5, 2.0])
    for function in readings(traced(lambda x, args: cube_root(x[0]))):
        found = [each.ravel() for each in derivatives(function, y[:, None])]
        np.testing.assert_allclose(found, [y ** (1 / 3), y ** (-2 / 3) / 3, -2 * y ** (-5 / 3) / 9])


@pytest.mark.slow
def test_an_inner_integration_by_odeint():
    def decayed(x, rate):
        return odeint(lambda y, t: -rate * y**2, x[0], jnp.array([0.0, 1.0]))[1]

    problem = jaxctl.StaticProblem(lambda x, rate: (decayed(x, rate) - 0.25) ** 2, (0, 2), args=2.0)
    solution = jaxctl.solve(problem, InteriorPoint())
    assert solution.success and solution.x[0] == pytest.approx(0.5, abs=1e-5)


def test_a_rule_may_close_over_a_case_of_a_sweep():
    def build(gain):
        def objective(x, args):
            both = gain * args
            scaled = closing(lambda y: both * y, lambda y: both)
            return (jax.lax.fori_loop(0, 2, lambda _, y: scaled(y), x[0]) - 1) ** 2

        return jaxctl.StaticProblem(objective, (0, 1), args=2.0)

    result = jaxctl.sweep(build, [1.0, 2.0], InteriorPoint())
    np.testing.assert_allclose(result.x[:, 0], [1 / 4, 1 / 16], rtol=1e-6)


def test_a_slope_by_what_a_rule_closes_over_is_right_or_nan():
    def product(x, args):
        return closing(lambda y: x[1] * y**2, lambda y: 2 * x[1] * y)(x[0])

    def root(x, args):
        slope = lambda y: x[1] / (3 * bisected(x[1] * y) ** 2)  # noqa: E731
        return closing(lambda y: bisected(x[1] * y), slope)(x[0])

    _, slopes, curvatures = derivatives(readings(traced(product, 2))[1], [[2.0, 3.0]])
    np.testing.assert_allclose(slopes[0], [12, 4])
    np.testing.assert_allclose(curvatures[0], [[6, 4], [4, 0]])
    assert np.isnan(jax.grad(readings(traced(root, 2))[1])(jnp.array([2.0, 4.0]))[1])


def test_a_rule_that_cannot_be_used_is_refused_by_name():
    same = jax.custom_vjp(lambda y: y)
    same.defvjp(lambda y: (y, None), lambda _, g: (np.asarray(g),))
    problem = jaxctl.StaticProblem(lambda x, args: same(x[0]) ** 2, (-1, 1))
    with pytest.raises(TypeError, match=r"`objective` calls a custom_vjp .* jax.custom_jvp"):
        jaxctl.solve(problem, InteriorPoint())
    assert jaxctl.solve(problem, jaxctl.methods.DifferentialEvolution(max_steps=20)).cost < 1e-4


def test_a_while_loop_in_an_objective():
    def heron(x):
        unfinished = lambda y: jnp.abs(y * y - x) > 1e-14  # noqa: E731
        return jax.lax.while_loop(unfinished, lambda y: (y + x / y) / 2, 3.0)

    problem = jaxctl.StaticProblem(lambda x, args: x[0] - 3 * heron(x[0]), (1, 4))
    solution = jaxctl.solve(problem, InteriorPoint())
    assert solution.success and solution.x[0] == pytest.approx(2.25)


def test_a_rule_may_close_over_a_value_within_a_loop():
    def turn(_, y):
        gain = 2 * y
        return closing(lambda z: gain * z, lambda z: gain)(y)

    model = traced(lambda x, args: jax.lax.fori_loop(0, 2, turn, x[0]))
    found = derivatives(readings(model)[1], [[0.5]])
    np.testing.assert_allclose([each.ravel()[0] for each in found], [0.5, 4, 24])
