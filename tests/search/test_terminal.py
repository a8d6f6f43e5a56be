"""The main job: state a ControlProblem, call solve, get a verified optimum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.oracles import confirm, replay
from jaxctl.compiling import _loops
from jaxctl.methods import _driver
from jaxctl.refine import _refining
from jaxctl.search import _screening
from paper_repro.problems.terminal import PENDULUM_SWITCHES, drive, landing, pendulum

PENDULUM_COST = 11.908013767


@pytest.mark.parametrize(
    ("problem", "most", "seeds"),
    [
        (pendulum, PENDULUM_COST * (1 + 1e-6), 10),
        pytest.param(drive, 2.46548, 10, marks=pytest.mark.slow),
        pytest.param(landing, -1.9829, 1, marks=pytest.mark.slow),
    ],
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
    first, second = (jaxctl.solve(pendulum, seed=seed) for seed in (3, jax.random.key(3)))
    assert first.cost == second.cost and first.evaluations == second.evaluations
    assert np.all(np.diff(first.history.evaluations) >= 0)
    assert first.history.evaluations[-1] <= first.evaluations


def test_new_numbers_compile_nothing(compilations):
    def swinging(gravity, weight):
        return dataclasses.replace(
            pendulum,
            dynamics=lambda t, x, u, args: jnp.array([x[1], u[0] - gravity * jnp.sin(x[0])]),
            terminal_cost=lambda t, x, args: x @ x,
            x0=[5 * weight, 0.0],
            horizon=5 * weight,
            control_bounds=(-weight, weight),
        )

    jaxctl.solve(swinging(1, 1))
    compilations.clear()
    solution = jaxctl.solve(swinging(1.02, 0.99), seed=7)
    assert not compilations
    confirm(swinging(1.02, 0.99), solution)


def test_an_infeasible_problem_names_its_conflict():
    solution = jaxctl.solve(dataclasses.replace(drive, horizon=1.0))
    assert solution.status == "infeasible" and not solution.success
    assert {"terminal_eq[0]", "horizon", "control_bounds[0]"} <= solution.conflicts.keys()
    assert "These cannot all hold" in str(solution.status)
    assert solution.violation > 1 and np.isfinite(solution.cost)


@pytest.mark.parametrize("guess", [0.5, lambda t: np.cos(t)], ids=["constant", "function"])
def test_a_poor_guess_does_no_harm(guess):
    assert jaxctl.solve(pendulum, guess=guess).cost == pytest.approx(PENDULUM_COST, rel=1e-8)


@pytest.mark.slow
def test_a_solution_far_from_any_optimum_is_as_good_a_guess_as_its_control():
    method, control = jaxctl.methods.InteriorPoint(), jaxctl.PiecewiseConstant(100)
    rough = jaxctl.simulate(pendulum, lambda t: 0.5 * np.cos(t))
    warm, cold = (
        jaxctl.solve(pendulum, method, control=control, guess=guess)
        for guess in (rough, rough.control)
    )
    assert warm.success and warm.cost == pytest.approx(float(cold.cost), rel=1e-8)
    assert len(warm.history) < 1.5 * len(cold.history)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_refining, "tidied", interrupt)
    solution = jaxctl.solve(drive)
    assert solution.status == "interrupted"
    assert solution.cost == pytest.approx(2.465441, rel=1e-3)

    advance, calls = _driver._advance_at_once, []

    def advance_once(*arguments):
        calls.append(None)
        return advance(*arguments) if len(calls) == 1 else interrupt()

    monkeypatch.setattr(_driver, "_advance_at_once", advance_once)
    solution = jaxctl.solve(pendulum)
    assert solution.status == "interrupted" and PENDULUM_COST < solution.cost < 25


def test_a_time_limit_gives_the_best_point_so_far():
    solution = jaxctl.solve(pendulum, time_limit=1e-9)
    assert solution.status == "time_limit" and "time ran out" in str(solution.status)
    assert solution.cost == pytest.approx(replay(pendulum, solution).cost, rel=1e-8)
    assert jaxctl.solve(pendulum, time_limit=600).success


def test_few_starts_go_on_to_the_fine_mesh(monkeypatch):
    descend, errors = _screening.descend, []

    def noted(refiner, options, *rest, **named):
        errors.append(float(options.accuracy.resolution.target_error))
        return descend(refiner, options, *rest, **named)

    jaxctl.solve(pendulum)
    monkeypatch.setattr(_screening, "descend", noted)
    solution = jaxctl.solve(pendulum)
    assert solution.success
    assert solution.cost == pytest.approx(PENDULUM_COST, rel=1e-6)
    fine, coarse = np.unique(errors, return_counts=True)[1]
    assert coarse >= 16 and 1 <= fine <= coarse / 4


def test_a_stop_within_a_batch_of_starts_keeps_those_that_finished(monkeypatch):
    descend, costs = _screening.descend, []

    def only_once(*arguments, **options):
        if costs:
            raise KeyboardInterrupt
        found = descend(*arguments, **options)
        costs.append(float(found.rank.cost))
        return found

    jaxctl.solve(pendulum)
    monkeypatch.setattr(_loops, "core_count", lambda: 1)
    monkeypatch.setattr(_screening, "descend", only_once)
    solution = jaxctl.solve(pendulum)
    assert solution.status == "interrupted"
    assert float(solution.cost) == pytest.approx(costs[0], rel=1e-4)


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    jaxctl.solve(pendulum)
    assert not capsys.readouterr().err
    jaxctl.solve(pendulum, progress=True)
    assert "DifferentialEvolution" in capsys.readouterr().err


def test_the_example_and_the_readme(run_example, run_page):
    assert "11.908014" in run_example("pendulum").printed
    assert "11.908014" in run_page("README.md").printed


@pytest.mark.slow
def test_the_tutorial(run_page):
    page = run_page("docs/tutorial.md")
    assert page.solution.cost == pytest.approx(2.465441, rel=2e-5)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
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


@pytest.mark.slow
def test_a_control_whose_bounds_leave_out_zero_is_never_zero():
    """Arrhenius's law has no derivative at 0 K, where a spare interval's variables rest."""
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: -1e3 * jnp.exp(-2500 / u) * x,
        [1.0],
        1.0,
        (298, 398),
        terminal_cost=lambda t, x, args: x[0],
    )
    solution = jaxctl.solve(problem, jaxctl.methods.InteriorPoint())
    assert solution.success
    assert solution.cost == pytest.approx(np.exp(-1e3 * np.exp(-2500 / 398)), rel=1e-6)
