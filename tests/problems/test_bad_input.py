"""Each mistake raises an error that names the argument and the fix."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl import Free, MeanControl

GOOD = {
    "dynamics": lambda t, x, u, args: jnp.array([x[1], u[0]]),
    "x0": [1, 0],
    "horizon": 1,
    "control_bounds": (-1, 1),
    "terminal_cost": lambda t, x, args: x @ x,
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda t, x, u, args: u}, r"`dynamics` returns shape \(1,\), but `x0`"),
        ({"dynamics": lambda t, x, u, args: jnp.array([x[1], u])}, r"`dynamics`.*write u\[0\]"),
        ({"dynamics": lambda t, x, u, args: jnp.array([x[2], u[0]])}, "`dynamics` reads index 2"),
        ({"dynamics": lambda t, x, u: x}, r"called as dynamics\(t, x, u, args\)"),
        ({"dynamics": lambda t, x, u, args: np.sin(x)}, "`dynamics`.*NumPy.*Use jax.numpy"),
        ({"dynamics": lambda t, x, u, args: np.array([x[1], u[0]])}, "`dynamics`.*Use jax.numpy"),
        ({"running_cost": lambda t, x, u, args: math.cos(t)}, "`running_cost`.*`math`.*jax.numpy"),
        ({"path_ineq": lambda t, x, u, args: x if t > 0 else -x}, "`path_ineq`.*`if`.*jnp.where"),
        ({"terminal_eq": lambda t, x, args: jnp.outer(x, x)}, "`terminal_eq` must return a scalar"),
        ({"terminal_cost": lambda t, x, args: None}, "`terminal_cost`.*must return real numbers"),
        ({"terminal_cost": 3.0}, "`terminal_cost` must be a function"),
        ({"running_cost": lambda t, x, u, args: x}, "`running_cost` returns 2 objective"),
        ({"x0": [np.nan, 0]}, "`x0` contains NaN"),
        ({"x0": [np.inf, 0]}, "`x0` must be finite"),
        ({"x0": [[1, 0]]}, "`x0` must be a non-empty 1-D array"),
        ({"x0": [Free(0, 1), 0]}, "make `x0` a function of `args`"),
        ({"horizon": 0}, "`horizon` must be positive"),
        ({"horizon": Free(-1, 1)}, "`horizon` must be positive"),
        ({"horizon": (0, 1)}, r"`horizon` must be one number.*Free\(lower, upper\)"),
        ({"control_bounds": (1, -1)}, r"`control_bounds` is reversed.*\(lower, upper\)"),
        ({"control_bounds": (np.nan, 1)}, "`control_bounds` contains NaN"),
        ({"control_bounds": (None, 1)}, "`control_bounds` holds None.*inf"),
        ({"control_bounds": ([0, 0], [1, 1, 1])}, "`control_bounds`.*same length"),
        ({"control_bounds": 1}, "`control_bounds` must be a pair"),
        ({"state_bounds": ([0, 0, 0], [1, 1, 1])}, r"`state_bounds`.*needs shape \(2,\)"),
        ({"resources": [MeanControl(1, equals=0)]}, r"`resources` limits u\[1\]"),
    ],
)
def test_a_malformed_problem(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxctl.ControlProblem(**GOOD | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sqp"}, "`method` must be an instance"),
        ({"method": jaxctl.methods.InteriorPoint}, "`method` must be an instance"),
        ({"control": 20}, r"`control` must be PiecewiseConstant\(n\)"),
        ({"integrator": diffrax.Tsit5}, "`integrator` needs an instance"),
        ({"integrator": diffrax.KenCarp3()}, "`integrator`: KenCarp3 cannot step"),
        ({"integrator": diffrax.SemiImplicitEuler()}, "`integrator`: SemiImplicitEuler cannot"),
        ({"time_limit": 0}, "`time_limit` must be a positive"),
        ({"seed": 0.5}, "`seed` must be one integer"),
    ],
)
def test_a_malformed_call(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxctl.solve(jaxctl.ControlProblem(**GOOD), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Free(2, 1), "`Free` is reversed"),
        (lambda: MeanControl(0), "exactly one of `equals` and `at_most`"),
        (lambda: MeanControl(0, 3, equals=1), "`power` must be 1 or 2"),
        (lambda: jaxctl.PiecewiseConstant(0), "`intervals` must be at least 1"),
        (lambda: jaxctl.Integrator(steps=2, rtol=1e-3), "not both"),
        (lambda: jaxctl.steady_state(jaxctl.ControlProblem(**GOOD)), "must be a PeriodicProblem"),
        (
            lambda: jaxctl.StaticProblem(lambda x, args: x[0], (0, 1), eq_tolerance=-1),
            "eq_tolerance",
        ),
    ],
)
def test_a_malformed_part(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_vector_cost_points_to_pareto():
    problem = jaxctl.ControlProblem(**GOOD | {"terminal_cost": lambda t, x, args: x})
    with pytest.raises(ValueError, match=r"jaxctl\.pareto"):
        jaxctl.solve(problem)
