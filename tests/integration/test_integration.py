import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl.integration._integrator import Stepper
from jaxctl.integration._rosenbrock import Rosenbrock
from jaxctl.model.features._orbit import find_orbit
from jaxctl.model.features.limits._stability import stability_rows

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize(
    ("stepper", "order"),
    [
        (Stepper.of(None, False), 4),
        (Stepper.of(None, False).for_population(), 4),
        (Stepper.of(None, True), 4),
        (Stepper.of(Rosenbrock(), False), 4),
        (Stepper.of(diffrax.Euler(), False), 1),
        (Stepper.of(diffrax.Heun(), False), 2),
        (Stepper.of(diffrax.Bosh3(), False), 3),
        (Stepper.of(diffrax.Kvaerno3(), False), 3),
    ],
    ids=["default", "unrolled", "stiff", "Rosenbrock", "Euler", "Heun", "Bosh3", "Kvaerno3"],
)
def test_order_of_convergence(stepper, order):
    @jax.jit
    def error(steps):
        end = stepper.with_steps(steps).integrate(
            lambda t, y, _: -2 * t * y**2, 0.0, 2.0, jnp.ones(1)
        )
        return jnp.abs(end[0] - 1 / 5)

    assert np.log2(error(40) / error(80)) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("loop", ["reverse", "either"])
def test_reverse_mode_with_a_traced_step_count(loop):
    def end(rate, steps):
        stepper = Stepper.of(None, False).with_steps(steps, loop)
        return stepper.integrate(lambda t, y, _: rate * y, 0.0, 1.0, jnp.ones(1))[0]

    assert jax.jit(jax.grad(end))(0.7, 77) == pytest.approx(np.exp(0.7), rel=1e-8)


def test_going_back_recovers_every_state_whatever_the_step_count():
    def end(rate, steps, loop):
        stepper = Stepper.of(diffrax.Euler(), False).with_steps(steps, loop)
        field = lambda t, y, _: rate * jnp.sin(3 * y) + t  # noqa: E731
        return stepper.integrate(field, 0.0, 1.0, jnp.ones(1))[0]

    forward = jax.jit(jax.jacfwd(end), static_argnums=2)
    backward = jax.jit(jax.grad(end), static_argnums=2)
    for steps in [*range(20), 254, 255, 256, 511, 1000, 2048]:
        expected = float(forward(0.7, steps, "forward"))
        assert backward(0.7, steps, "reverse") == pytest.approx(expected, rel=1e-11)


def test_newton_reaches_an_unstable_orbit():
    def period_map(x):
        return jnp.array([3 * x[0] + x[1] ** 2 - 6, x[1] / 2 + 1]), None

    orbit, found = find_orbit(period_map, jnp.zeros(2), jnp.ones(2), 1e-10, 30)
    assert found
    np.testing.assert_allclose(orbit, [1, 2], atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_stability_rows_agree_with_eigenvalues(size):
    matrices = np.random.default_rng(size).normal(size=(300, size, size)) / np.sqrt(1.5 * size)
    rows = jax.jit(jax.vmap(stability_rows, (0, None)))(matrices, 0.9)
    stable = np.abs(np.linalg.eigvals(matrices)).max(axis=1) < 0.9
    assert 0 < stable.mean() < 1
    np.testing.assert_array_equal(np.all(rows < 0, axis=1), stable)


def test_stability_rows_are_smooth_at_repeated_multipliers():
    slopes = jax.jit(jax.jacfwd(stability_rows))(jnp.array([[0.5, 1.0], [0.0, 0.5]]), 1.0)
    assert np.isfinite(slopes).all() and np.any(slopes)
