"""Tables, kinks, jumps and long horizons, on defaults and with no guess."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks import random_problems
from benchmarks.problems import everyday, large, variations

REFERENCES, TOLERANCES = (
    everyday.REFERENCES | large.REFERENCES,
    everyday.TOLERANCES | large.TOLERANCES,
)
QUICK = ("short-dose",)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("name", QUICK)
def test_a_quick_problem(name):
    solution = jaxctl.solve(REFERENCES[name].problem)
    assert solution.success and solution.replays_open_loop
    assert solution.cost == pytest.approx(REFERENCES[name].checked, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_every_seed_reaches_the_checked_value(name):
    for seed in range(1 if name in large.REFERENCES else 5):
        solution = jaxctl.solve(REFERENCES[name].problem, seed=seed)
        assert solution.success, str(solution.status)
        assert solution.cost == pytest.approx(REFERENCES[name].checked, rel=TOLERANCES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", variations.REFERENCES)
def test_other_problems_of_the_same_kinds(name):
    solution = jaxctl.solve(variations.REFERENCES[name].problem)
    assert solution.success, str(solution.status)
    assert solution.cost == pytest.approx(variations.REFERENCES[name].checked, rel=1e-3)


@pytest.mark.slow
def test_a_control_that_jumps_where_the_dynamics_do_in_a_sweep():
    def build(edge):
        return jaxctl.ControlProblem(
            lambda t, x, u, args: jnp.where(x < edge, u, 3 * u - 2),
            [0.0],
            2,
            (-6, 6),
            running_cost=lambda t, x, u, args: u @ u,
            terminal_eq=lambda t, x, args: x - 4,
        )

    edges, times = np.linspace(0.4, 2.5, 6), np.linspace(0.1, 1.9, 20001)[:, None]
    costs = edges**2 / times + ((4 - edges) / (2 - times) + 2) ** 2 * (2 - times) / 9
    result = jaxctl.sweep(build, edges)
    assert np.all(result.success)
    np.testing.assert_allclose(result.cost, costs.min(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_a_finer_rod():
    solution = jaxctl.solve(large.heated_rod(32))
    assert solution.success and float(solution.cost) == pytest.approx(0.46684, rel=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("kind", random_problems.KINDS)
def test_random_problems_in_random_units(kind):
    assert [random_problems.verdict(kind, seed) for seed in range(2)] == ["right"] * 2


@pytest.mark.slow
def test_a_state_that_is_zero_at_every_knot_but_swings_between_them():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: jnp.array([u[0], x[0]]),
        [0.0, 0.0],
        2,
        (-5, 5),
        running_cost=lambda t, x, u, args: (u[0] - 2 * jnp.sin(20 * jnp.pi * t)) ** 2 + 3,
    )
    for seed in range(3):
        solution = jaxctl.solve(problem, seed=seed)
        assert solution.success and solution.cost == pytest.approx(6, rel=1e-4)


@pytest.mark.slow
def test_an_end_on_a_switching_surface_is_met_exactly():
    """In this draw's units, a speed of 1e-8 of the peak at the end would be infeasible."""
    assert random_problems.verdict(random_problems.friction, 2) == "right"


@pytest.mark.slow
def test_a_controllers_stops_and_longest_step_are_kept():
    """No bound sees through complex numbers, so only the controller reveals this pulse."""
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u + 1e3 / (1 + ((1e3j * (t - 0.371)) ** 40).real),
        [0.0],
        1,
        (-9, 9),
        running_cost=lambda t, x, u, args: u[0] ** 2,
        terminal_cost=lambda t, x, args: x[0] ** 2,
    )
    area = 2 * (np.pi / 40) / np.sin(np.pi / 40)
    for setting in ({"dtmax": 5e-4}, {"jump_ts": jnp.array([0.369, 0.371, 0.373])}):
        integrator = (
            diffrax.HalfSolver(diffrax.Bosh3()),
            diffrax.PIDController(1e-7, 1e-9, **setting),
        )
        solution = jaxctl.solve(problem, jaxctl.methods.InteriorPoint(), integrator=integrator)
        assert solution.success and solution.cost == pytest.approx(area**2 / 2, rel=1e-5)
