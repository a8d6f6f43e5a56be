import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxctl
from benchmarks.oracles import confirm
from jaxctl.controls._signal import Signal
from jaxctl.methods import InteriorPoint

KNOTS = np.linspace(0, 2, 6)
TIMES = np.linspace(0, 2, 57)


def signal_of(control, values, periodic=False):
    far = jnp.full(1, jnp.inf)
    coefficients = control.coefficients(jnp.asarray(values)[:, None])
    return Signal(jnp.asarray(KNOTS), coefficients, -far, far, periodic)


def test_splines_and_lines_match_scipy_and_numpy():
    values = np.random.default_rng(0).normal(size=6)
    spline, line = (
        signal_of(kind(5), values) for kind in (jaxctl.CubicSpline, jaxctl.PiecewiseLinear)
    )
    exact = CubicSpline(KNOTS, values, bc_type="natural")
    np.testing.assert_allclose(spline(TIMES)[:, 0], exact(TIMES), atol=1e-12)
    np.testing.assert_allclose(line(TIMES)[:, 0], np.interp(TIMES, KNOTS, values), atol=1e-12)


def test_a_signal_at_jumps_and_beyond_its_ends():
    times = np.array([-0.1, 0.0, KNOTS[1], 2.0, 2.1])
    for periodic, expected in ((False, [0, 0, 1, 4, 4]), (True, [4, 0, 1, 4, 0])):
        signal = signal_of(jaxctl.PiecewiseConstant(5), np.arange(5.0), periodic)
        np.testing.assert_array_equal(signal(times)[:, 0], expected)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_free_knots_find_the_switch_of_a_minimum_time_move():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0]]),
        [0, 0],
        jaxctl.Free(0.5, 10),
        (-1, 2),
        terminal_cost=lambda t, x, args: t,
        terminal_eq=lambda t, x, args: x - jnp.array([3, 0]),
    )
    control = jaxctl.PiecewiseConstant(2, free_knots=True)
    solution = jaxctl.solve(problem, InteriorPoint(), control=control)
    confirm(problem, solution)
    np.testing.assert_allclose(solution.control.knots, [0, 1, 3], atol=1e-6)
