"""The highest value between two samples, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl.integration._peaks import between_samples, peak


def test_derivatives_include_the_movement_of_a_narrow_peak():
    # The top is at a + 1e-7 * a**2, and a**3 + 5e-8 * a**4 high.
    def top(a):
        return peak(lambda s: a**2 * s - 5e6 * (s - a) ** 2)

    exact = np.polynomial.Polynomial([0, 0, 0, 1, 5e-8])
    for order, function in enumerate([top, jax.grad(top), jax.hessian(top)]):
        assert float(jax.jit(function)(0.37)) == pytest.approx(exact.deriv(order)(0.37), rel=1e-7)


@pytest.mark.parametrize(("centre", "expected"), [(-0.2, 0.8), (0.613, 1.0), (1.5, 0.5)])
def test_a_peak_at_a_corner_or_beyond_an_end(centre, expected):
    assert float(peak(lambda s: 1 - jnp.abs(s - centre))) == pytest.approx(expected, abs=1e-9)


def test_the_state_between_samples_is_exact_for_a_cubic():
    cubic, ends = np.polynomial.Polynomial([1.0, -2, 0.5, 3]), np.array([[0.0], [1.0]])
    assert between_samples(cubic(ends), cubic.deriv()(ends), 0.3) == pytest.approx(cubic(0.3))
