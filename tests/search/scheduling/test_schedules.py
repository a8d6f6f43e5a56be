"""Solves with `switching`, against other MILPs, dynamic programs and trials of every sequence."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxctl
from benchmarks.problems import schedules, sequences
from jaxctl import ControlProblem, PiecewiseConstant, Switching

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

PRICES = np.array([7.0, 3, 9, 2, 8, 8, 1, 6, 4, 9, 2, 5])
HOURLY = PiecewiseConstant(PRICES.size)


def price(t):
    return jnp.asarray(PRICES)[jnp.clip(t.astype(int), 0, PRICES.size - 1)]


def appliance(hours=5.0, **rules):
    """It must run for so many of twelve hours."""
    return ControlProblem(
        lambda t, x, u, args: u,
        [0.0],
        12.0,
        (0, 1),
        running_cost=lambda t, x, u, args: price(t) * u[0],
        terminal_eq=lambda t, x, args: x - hours,
        switching=Switching([0], **rules),
    )


def cheapest(hours, min_on=0, max_on=12, start_cost=0.0):
    """Of every hourly schedule that starts from off."""
    costs = []
    for on in itertools.product((0, 1), repeat=PRICES.size):
        runs = [len(list(run)) for value, run in itertools.groupby(on) if value]
        whole = runs[: len(runs) - on[-1]]
        if sum(on) == hours and min(whole, default=12) >= min_on and max(runs) <= max_on:
            costs.append(PRICES @ on + start_cost * len(runs))
    return min(costs)


def ruled(hours=5.0, min_on=2.0, start_cost=1.5):
    return appliance(hours, min_on=min_on, max_on=3, start_cost=start_cost, initial=0)


def test_a_linear_schedule_is_exact_and_says_so(tmp_path):
    for hours, min_on, start_cost in [(5, 2, 1.5), (7, 1, 4.0), (4, 3, 0.1)]:
        solution = jaxctl.solve(ruled(hours, min_on, start_cost), control=HOURLY)
        assert solution.success and solution.gap < 1e-5
        assert solution.cost == pytest.approx(cheapest(hours, min_on, 3, start_cost))
        assert solution.relaxed_cost == pytest.approx(np.sort(PRICES)[:hours].sum())
    assert "0.00%" in str(solution) and "not proved" not in str(solution)
    wide = dataclasses.replace(solution, gap=np.array(0.034))
    assert "3.40%" in str(wide) and "not proved" in " ".join(str(wide).split())
    wide.save(tmp_path / "schedule")
    assert jaxctl.load(tmp_path / "schedule").gap == 0.034


@slow
def test_a_sweep_gives_each_case_its_solve_and_resumes(tmp_path):
    def build(case):
        return ruled(case["hours"], case["min_on"])

    # Rests of an hour leave room for only nine hours, and a negative time is no rule.
    cases = {"hours": np.array([5.0, 10, 5, 8]), "min_on": np.array([2.0, 2, -1, 1])}
    options = {"control": HOURLY, "checkpoint": tmp_path, "batch_size": 3}
    result = jaxctl.sweep(build, cases, **options)
    assert list(result.status.name) == ["success", "infeasible", "invalid_input", "success"]
    np.testing.assert_allclose(
        result.cost[[0, 3]], [cheapest(5, 2, 3, 1.5), cheapest(8, 1, 3, 1.5)]
    )
    assert "terminal_eq[0]" in result[1].conflicts and "min_on" in str(result[2].status)
    assert np.isnan(result.gap[1]) and result[3].state(12.0) == pytest.approx(8)
    again = jaxctl.sweep(build, cases, **options)
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(again), jax.tree.leaves(result))


@slow
@pytest.mark.parametrize(
    ("control", "blamed"),
    [
        (lambda t: float(t < 1 or 2 < t < 4 or 6 < t < 8), "min_on[0]"),
        (lambda t: float(t < 5), "max_on[0]"),
    ],
)
def test_simulation_checks_the_rules_and_counts_the_starts(control, blamed):
    assert blamed in str(jaxctl.simulate(ruled(), control).status)

    def cost(start_cost):
        return jaxctl.simulate(ruled(start_cost=start_cost), schedule).cost

    schedule = jaxctl.simulate(ruled(), lambda t: float(t < 2 or 6 < t < 9))
    assert schedule.success and schedule.cost == pytest.approx(10 + 11 + 2 * 1.5)
    assert jax.grad(cost)(1.5) == pytest.approx(2)


@slow
@pytest.mark.parametrize("seed", [11, 14, 19, 23, 24, 31, 47, 49])
def test_random_plants_against_their_own_milps(seed):
    plant = schedules.drawn(seed)
    solution, best = (
        jaxctl.solve(plant.problem(), control=plant.control),
        schedules.reference(plant, mip_rel_gap=1e-3),
    )
    assert solution.success and best.mip_dual_bound - 1e-4 <= solution.cost <= 1.005 * best.fun
    assert solution.cost * (1 - solution.gap) <= best.fun + 1e-4


@slow
def test_free_switches_pass_the_breakpoints_and_the_gap_allows_for_that():
    plant = schedules.week(4000.0)
    solution, on_the_hour = (
        jaxctl.solve(plant.problem()),
        schedules.reference(plant, mip_rel_gap=1e-3),
    )
    assert solution.success and solution.cost < 0.998 * on_the_hour.mip_dual_bound
    assert 0 < solution.gap < 0.01 and jaxctl.simulate(plant.problem(), solution).success


@slow
def test_free_switches_meet_an_equality_that_no_grid_does():
    """One run of 2.3 hours is cheapest from 6 to 8.3."""
    solution = jaxctl.solve(appliance(2.3, min_on=2.3, initial=0, start_cost=20))
    assert solution.success and solution.cost == pytest.approx(20 + 1 + 6 + 0.3 * 4, rel=1e-6)


@slow
def test_a_stiff_valve_that_rests_while_it_is_shut():
    """It lags by 1e-4, so five hours pass just under 5."""
    problem = dataclasses.replace(
        ruled(),
        dynamics=lambda t, x, u, args: jnp.array([x[1], 1e4 * (u[0] - x[1])]),
        x0=[0.0, 0.0],
        terminal_eq=None,
        terminal_ineq=lambda t, x, args: 4.9 - x[0],
    )
    solution = jaxctl.solve(problem, control=HOURLY)
    assert solution.success and solution.cost == pytest.approx(cheapest(5, 2, 3, 1.5))


@slow
def test_a_modulating_unit_is_linear():
    """It runs at 1 to 2 with a standing loss, so its cheapest hours run flat out."""
    problem = ControlProblem(
        lambda t, x, u, args: u["on"] * u["power"] * jnp.ones(1),
        [0.0],
        12.0,
        {"on": (0, 1), "power": (1, 2)},
        running_cost=lambda t, x, u, args: u["on"] * (price(t) * u["power"] + 0.5),
        terminal_ineq=lambda t, x, args: 7.5 - x,
        switching=Switching("on"),
    )
    solution = jaxctl.solve(problem, control=HOURLY)
    assert (
        solution.cost == pytest.approx(2 * (1 + 2 + 2) + 1.5 * 3 + 4 * 0.5) and solution.gap < 1e-5
    )


@slow
@pytest.mark.parametrize(
    ("kind", "seed"), [("heat pump", 3), ("oscillator", 0), ("reactor", 0), ("pendulum", 3)]
)
def test_a_small_nonlinear_problem_equals_trying_every_sequence(kind, seed):
    case = sequences.varied(kind, seed)
    solution = jaxctl.solve(case.problem(), control=case.control)
    assert solution.success and solution.cost == pytest.approx(case.least_cost(), rel=1e-5)
    assert solution.gap == pytest.approx(
        (solution.cost - solution.relaxed_cost) / abs(solution.cost)
    )


@slow
def test_so_does_one_with_a_continuous_control():
    """In each mode x' = rate x + u, so every sequence is a small convex problem."""
    rates, targets, count = np.array([0.6, -1.5]), np.sin(np.arange(10.0)) + 1, 10
    problem = ControlProblem(
        lambda t, x, u, args: jnp.asarray(rates)[u[0].astype(int)] * x + u[1],
        [1.0],
        count,
        ([0, -0.4], [1, 0.4]),
        running_cost=lambda t, x, u, args: u[1] ** 2,
        waypoints=[
            jaxctl.Waypoint(k + 1.0, cost=lambda t, x, args, k=k: (x[0] - targets[k]) ** 2)
            for k in range(count - 1)
        ],
        switching=Switching([0], min_dwell=2),
    )

    def least(sequence):
        def cost(u):
            x, total = 1.0, u @ u
            for rate, push, target in zip(
                rates[sequence.astype(int)], u, targets[:-1], strict=False
            ):
                x = np.exp(rate) * x + np.expm1(rate) / rate * push
                total += (x - target) ** 2
            return total

        return minimize(cost, np.zeros(count), bounds=[(-0.4, 0.4)] * count, tol=1e-13).fun

    every = sequences.KINDS["fishing"]._replace(intervals=count, dwell=2).sequences()
    solution = jaxctl.solve(problem, control=PiecewiseConstant(count))
    assert solution.success and solution.cost == pytest.approx(min(map(least, every)), rel=1e-5)


@slow
def test_a_peak_between_the_samples_is_kept_out():
    """A lightly damped spring is pushed. Its peaks, against a wall, fall between the samples."""

    def rates(xp, t, x, on, p):
        return x[1], 9 * (on - x[0]) - 0.3 * x[1], -x[0] * (1 + 0.3 * xp.sin(t))

    case = sequences.Switched(rates, [0.0, 0.0], 8.0, 2, 16, 1, np.ones(3), ([-9, -9], [1.62, 9]))
    solution = jaxctl.solve(case.problem(), control=case.control)
    assert solution.success and solution.cost == pytest.approx(case.least_cost(), rel=1e-5)


@slow
@pytest.mark.parametrize("is_named", [False, True])
def test_each_mode_keeps_its_own_algebraic_state(is_named):
    """z = u, so z (1 - z) is zero in both modes, though not between them."""
    x, z = ("x", "z") if is_named else (0, 1)
    problem = ControlProblem(
        lambda t, s, u, args: {x: s[z] - 0.5} if is_named else s[1:] - 0.5,
        {x: 0.0} if is_named else [0.0],
        1.0,
        (0, 1),
        running_cost=lambda t, s, u, args: 100 * s[x] ** 2 + 1 + 40 * s[z] * (1 - s[z]),
        terminal_ineq=lambda t, s, args: s[x] + s[z] - 9,
        state_bounds={z: (-1, 2)} if is_named else ([-9, -1], [9, 2]),
        algebraic=jaxctl.Algebraic(
            lambda t, s, u, args: s[z] - u[0], {z: 0.0} if is_named else [0.0]
        ),
        switching=Switching([0], max_switches=4),
    )
    solution = jaxctl.solve(problem)
    assert solution.relaxed_cost == pytest.approx(1, rel=1e-5)
    # A sawtooth of four switches has nine equal flanks at best, of slope 1/2.
    assert solution.success and solution.cost == pytest.approx(1 + 100 / 3 / 18**2, rel=1e-4)


def rising(start_cost, horizon=1.0):
    """Run for 0.4 at a rising price, but for no more than 0.25 before a rest of 0.1."""
    return ControlProblem(
        lambda t, x, u, args: u,
        [0.0],
        horizon,
        (0, 1),
        running_cost=lambda t, x, u, args: 2 * t * u[0],
        terminal_ineq=lambda t, x, args: 0.4 - x,
        switching=Switching([0], 4, max_on=0.25, min_off=0.1, initial=0, start_cost=start_cost),
    )


@slow
def test_the_rules_hold_under_a_trace_with_a_derivative():
    def cost(start_cost):
        solution = jaxctl.solve(rising(start_cost))
        return solution.cost, solution.gap

    (value, gap), slope = jax.jit(jax.value_and_grad(cost, has_aux=True))(0.01)
    best = 0.25**2 + 0.5**2 - 0.35**2 + 0.02
    np.testing.assert_allclose([value, slope, gap], [best, 2, 1 - 0.16 / best], rtol=1e-5)


@slow
def test_a_free_horizon_on_a_fixed_grid_keeps_to_the_dwells():
    """To run twice for 0.2 with a rest between, five intervals of 0.1 are the quickest."""
    problem = dataclasses.replace(
        rising(0.0, jaxctl.Free(0.3, 1.0)), running_cost=lambda t, x, u, args: 1.0
    )
    solution = jaxctl.solve(problem, control=PiecewiseConstant(5))
    assert solution.success and solution.cost == pytest.approx(0.5, rel=1e-5)


@slow
def test_a_cycle_pays_for_its_starts_as_a_mean():
    problem = jaxctl.PeriodicProblem(
        lambda t, x, u, args: u - x,
        [0.5],
        2,
        (0, 1),
        lambda t, x, u, args: (x[0] - 0.5) ** 2,
        switching=Switching([0], min_on=0.5, min_off=0.5, start_cost=0.01),
    )
    solution = jaxctl.solve(problem)
    assert solution.success and solution.cost == pytest.approx(0.25 - np.tanh(0.25) + 0.01)


@slow
def test_a_time_limit_returns_a_checked_schedule_with_its_gap():
    plant = schedules.week(2000.0)
    jaxctl.solve(schedules.week(8000.0).problem(), control=plant.control)
    solution = jaxctl.solve(plant.problem(), control=plant.control, time_limit=4)
    assert solution.status.name in ("success", "time_limit") and solution.violation < 1e-6
    assert solution.cost * (1 - solution.gap) < 1193.9 < solution.cost + 0.1
