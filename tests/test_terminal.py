"""The main job: state a ControlProblem, call solve, get a verified optimum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import _driver
from jaxctl.solving import _refinement
from paper_repro.problems.terminal import PENDULUM_SWITCHES, drive, landing, pendulum
from tests.oracles import confirm

PENDULUM_COST = 11.908013767


@pytest.mark.parametrize(
    ("problem", "most", "seeds"),
    [(pendulum, PENDULUM_COST * (1 + 1e-6), 10), (drive, 2.46548, 10), (landing, -1.9829, 1)],
    ids=["pendulum", "drive", "landing"],
)
def test_defaults_reach_the_checked_optimum(problem, most, seeds):
    for seed in range(seeds):
        assert confirm(problem, jaxctl.solve(problem, seed=seed)).cost <= most


def test_switching_times_are_exact():
    solution = jaxctl.solve(pendulum)
    np.testing.assert_allclose(solution.control.knots, [0, *PENDULUM_SWITCHES, 5], atol=1e-5)
    np.testing.assert_array_equal(solution.control(np.array([0.5, 2, 4.9]))[:, 0], [1, -1, 1])
    np.testing.assert_allclose(solution.costate(5.0), 2 * solution.state(5.0), rtol=1e-6)
    assert "11.908014" in str(solution) and "success" in str(solution)


def test_a_seed_fixes_the_result():
    first, second = (jaxctl.solve(drive, seed=seed) for seed in (3, jax.random.key(3)))
    assert first.cost == second.cost and first.evaluations == second.evaluations
    assert np.all(np.diff(first.history.evaluations) >= 0)
    assert first.history.evaluations[-1] <= first.evaluations


def test_new_numbers_trace_and_compile_nothing(compilations):
    traces = []

    def dynamics(t, x, u, args):
        traces.append(None)
        return jnp.array([x[1], u[0] - jnp.sin(x[0])])

    problem = dataclasses.replace(pendulum, dynamics=dynamics)
    jaxctl.solve(problem)
    compilations.clear()
    moved = dataclasses.replace(problem, x0=[4, 0.1], horizon=4.5, control_bounds=(-0.9, 0.8))
    confirm(moved, jaxctl.solve(moved, seed=7))
    assert len(traces) < 4  # one for the solver, and the rest for the SciPy replay
    assert not [name for name in compilations if name.startswith(("jit(_best_in", "jit(check"))]
    compilations.clear()
    jaxctl.solve(dataclasses.replace(moved, x0=[4.2, 0.0]), seed=8)
    assert not compilations


def test_an_infeasible_problem_names_its_worst_constraint():
    solution = jaxctl.solve(dataclasses.replace(drive, horizon=1.0))
    assert solution.status == "infeasible" and not solution.success
    assert "terminal_eq[0]" in str(solution.status)
    assert solution.violation > 1 and np.isfinite(solution.cost)


@pytest.mark.parametrize("guess", [0.5, lambda t: np.cos(t)], ids=["constant", "function"])
def test_a_poor_guess_does_no_harm(guess):
    assert jaxctl.solve(pendulum, guess=guess).cost == pytest.approx(PENDULUM_COST, rel=1e-8)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_refinement, "polish_from", interrupt)
    solution = jaxctl.solve(drive)
    assert solution.status == "interrupted"
    assert solution.cost == pytest.approx(2.465441, rel=1e-3)

    advance, calls = _driver._advance, []

    def advance_once(*arguments):
        calls.append(None)
        return advance(*arguments) if len(calls) == 1 else interrupt()

    monkeypatch.setattr(_driver, "_advance", advance_once)
    solution = jaxctl.solve(pendulum)
    assert solution.status == "interrupted" and PENDULUM_COST < solution.cost < 25


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    jaxctl.solve(pendulum)
    assert not capsys.readouterr().err
    jaxctl.solve(pendulum, progress=True)
    assert "DifferentialEvolution" in capsys.readouterr().err


def test_the_example_and_the_readme(run_example, run_page):
    assert "11.908014" in run_example("pendulum")
    assert "11.908014" in run_page("README.md")


def test_the_tutorial(run_page):
    assert "success" in run_page("docs/tutorial.md")


@pytest.mark.usefixtures("quick_compilation")
def test_a_member_that_breaks_the_integrator_does_not_win():
    """The state only decays, but with a control near 0.6 explicit steps make it explode."""
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: -(1 + 1e3 * jnp.exp(-(((u - 0.6) / 0.01) ** 2))) * x,
        [1.0],
        1.0,
        (0, 1),
        terminal_cost=lambda t, x, args: -(x[0] ** 2),
    )
    method, control = jaxctl.methods.DifferentialEvolution(32, 20), jaxctl.PiecewiseConstant(2)
    solution = jax.jit(lambda: jaxctl.solve(problem, method, control=control))()
    assert solution.success and solution.cost == pytest.approx(-np.exp(-2), rel=1e-5)
