"""The limits that an impossible problem names, and their moves, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.failing import names_the_conflict
from benchmarks.problems.impossible import PROBLEMS, sled
from jaxctl import ControlProblem, Free, Phase, Waypoint
from jaxctl.methods import InteriorPoint

pytestmark = pytest.mark.usefixtures("quick_compilation")


def moves(rel=0.02, **expected):
    return pytest.approx(expected, rel=rel)


def budget(total):
    """Two shares of at most 1 and 2 must sum to `total`. The other limits are slack."""
    return jaxctl.StaticProblem(
        lambda x, args: x @ x + args["share"][1] ** 2,
        ([-9.0, -9.0], [1.0, 9.0]),
        eq=lambda x, args: x[0] + args["share"][1] - total,
        ineq=lambda x, args: x[1:] - 5,
        args={"name": "plan", "rate": 0.5, "share": Free([0, 0], [1, 2])},
    )


def walk(goal=5.0, bound=1.0, **more):
    """x moves at the speed u for 2 s."""
    statement = {
        "running_cost": lambda t, x, u, args: u["speed"] ** 2,
        "terminal_eq": lambda t, x, args: x["place"] - goal,
    }
    return ControlProblem(
        lambda t, x, u, args: {"place": u["speed"]},
        {"place": 0.0},
        2.0,
        {"speed": (-bound, bound)},
        **statement | more,
    )


@pytest.mark.parametrize("excess", [2.0, 1e-3])
def test_a_static_conflict_gives_each_limits_move(excess):
    solution = jaxctl.solve(budget(3 + excess), InteriorPoint())
    expected = dict.fromkeys(["bounds[0]", "args[share][1]", "eq"], excess)
    assert solution.status == "infeasible" and solution.conflicts == moves(**expected)


def test_the_message_says_the_same_in_words():
    message = str(jaxctl.solve(budget(5.0), InteriorPoint()).status)
    assert "These cannot all hold: " in message and "args[share][1] <= 2" in message
    assert "bounds[0] up to about 3," in message and "a miss of about 2 in eq" in message


def test_a_solvable_problem_has_no_conflicts():
    solution = jaxctl.solve(budget(2.9), InteriorPoint())
    assert solution.success and solution.conflicts == {}


def test_a_file_keeps_the_conflicts_and_the_times(tmp_path):
    solution = jaxctl.solve(budget(5.0), InteriorPoint())
    solution.save(tmp_path / "failed.npz")
    loaded = jaxctl.load(tmp_path / "failed.npz")
    assert loaded.conflicts == solution.conflicts and str(loaded) == str(solution)
    assert "polishing" in solution._seconds and "\n  time " in str(loaded)


def test_a_success_shows_its_times_only_with_progress():
    quiet, shown = (jaxctl.solve(budget(2.0), InteriorPoint(), progress=p) for p in (None, True))
    assert "\n  time " not in str(quiet) and "\n  time " in str(shown)
    assert jax.tree.structure(quiet) == jax.tree.structure(shown)


def test_a_given_control_blames_the_limit_that_it_breaks():
    assert jaxctl.simulate(walk(goal=3.0), 1.5).conflicts == moves(**{"control_bounds[speed]": 0.5})


@pytest.mark.slow
def test_a_speed_limit_conflicts_with_the_horizon():
    """The sled takes 0.04 s to reach 2 m/s, and so covers 7.96 m of its 10."""
    conflicts = jaxctl.solve(sled(2.0)).conflicts
    assert conflicts.pop("control_bounds[0]", np.inf) > 1e3
    expected = {"state_bounds[1]": 2.04 / 3.96, "horizon": 1.02, "terminal_eq[0]": 2.04}
    assert conflicts == moves(0.03, **expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({}, {"control_bounds[speed]": 1.5, "horizon": 3, "terminal_eq": 3}),
        (  # x = t ** 2 / 2
            {"bound": 9.0, "rate_limit": jaxctl.RateLimit(-1, 1, initial=0.0)},
            {
                "rate_limit[speed]": 1.5,
                "rate_limit.initial[speed]": 1.5,
                "horizon": 1.5,
                "terminal_eq": 3,
            },
        ),
        (
            {
                "goal": 1.0,
                "waypoints": [Waypoint(Free(0.2, 0.5), eq=lambda t, x, a: x["place"] - 1)],
            },
            {"control_bounds[speed]": 1, "waypoints[0].time": 0.5, "waypoints[0].eq": 0.5},
        ),
        (
            {"bound": 9.0, "resources": [jaxctl.MeanControl(0, at_most=2)]},
            {"resources[0]": 0.5, "horizon": 0.5, "terminal_eq": 1},
        ),
        (
            {"bound": 9.0, "state_bounds": {"place": (-1, 4)}},
            {"state_bounds[place]": 1, "terminal_eq": 1},
        ),
        ({"goal": 1.0, "state_bounds": {"place": (0.25, 4)}}, {"state_bounds[place]": 0.25}),
        (
            {"switching": jaxctl.Switching(["speed"], max_switches=2), "goal": 2.5},
            {"horizon": 0.5, "terminal_eq": 0.5},
        ),
    ],
    ids=["bound", "rate", "waypoint", "resource", "wall", "start", "switching"],
)
def test_each_kind_of_limit_is_named(more, expected):
    assert jaxctl.solve(walk(**more)).conflicts == moves(0.03, **expected)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [30.0, 1e4, 1e7])
def test_a_goal_in_the_wrong_units_is_not_met_by_giving_up_the_dynamics(goal):
    problem = ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0] - jnp.sin(x[0])]),
        [0.0, 0.0],
        5.0,
        (-1, 1),
        running_cost=lambda t, x, u, args: u @ u + x @ x,
        terminal_eq=lambda t, x, args: x[:1] - goal,
    )
    conflicts, farthest = jaxctl.solve(problem).conflicts, jaxctl.simulate(problem, 1.0).state(5.0)
    assert conflicts.keys() == {"control_bounds[0]", "horizon", "terminal_eq[0]"}
    assert conflicts["terminal_eq[0]"] == pytest.approx(goal - farthest[0], rel=0.01)


@pytest.mark.slow
def test_each_phase_has_its_own_limits():
    phases = [
        Phase(lambda t, x, u, args: u, duration, (-bound, bound))
        for duration, bound in ((Free(0.5, 1), 1), (2, 0.5))
    ]
    problem = jaxctl.PhasedProblem(phases, [0.0], terminal_eq=lambda t, x, args: x - 3)
    expected = {"phases[0].duration": 1, "phases[1].duration": 2, "terminal_eq[0]": 1}
    expected |= {"phases[0].control_bounds[0]": 1, "phases[1].control_bounds[0]": 0.5}
    assert jaxctl.solve(problem).conflicts == moves(**expected)


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["mean", "worst"])
def test_cases_conflict_with_each_other(risk):
    """No one control takes both cases to within 0.25 of zero, since they stay 2 apart."""

    def build(start):
        return ControlProblem(
            lambda t, x, u, args: u,
            [start],
            1.0,
            (-5, 5),
            running_cost=lambda t, x, u, args: u @ u,
            terminal_ineq=lambda t, x, args: jnp.array([x[0] - 0.25, -x[0] - 0.25]),
        )

    solution = jaxctl.solve(jaxctl.RobustProblem(build, [-1.0, 1.0], risk))
    assert solution.conflicts == moves(**{"terminal_ineq[0]": 1.5, "terminal_ineq[1]": 1.5})


@pytest.mark.slow
def test_each_case_of_a_sweep_has_its_own_conflicts():
    batch = jaxctl.sweep(walk, np.array([1.0, 4.0]), InteriorPoint())
    expected = {"control_bounds[speed]": 1, "horizon": 2, "terminal_eq": 2}
    assert batch[0].conflicts == {} and batch[1].conflicts == moves(**expected)
    with pytest.raises(TypeError, match=r"solution\[i\]"):
        _ = batch.conflicts


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_impossible_problems_name_their_causes(name):
    entry = PROBLEMS[name]
    assert names_the_conflict(entry, jaxctl.solve(entry.build(entry.impossible)))


@pytest.mark.slow
def test_the_manuals_example(run_page):
    page = run_page("docs/troubleshooting.md")
    assert page.solution.conflicts == moves(
        **{"horizon": 1, "terminal_eq": 2, "control_bounds[speed]": 0.5}
    )
    assert "speed up to about 2.5," in page.printed
