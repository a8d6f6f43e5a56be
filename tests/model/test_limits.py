"""Rate limits and integer controls."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks import staged_oracle
from benchmarks.problems import staged
from jaxctl import Phase, PhasedProblem, RateLimit, Switching, Waypoint
from jaxctl.methods import DifferentialEvolution, InteriorPoint

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow


def ramping(rate=1.0, **changes):
    """Go as far as possible from and to u = 0. The best u is a tent, and x(2) = rate."""
    statement = {
        "dynamics": lambda t, x, u, args: u,
        "x0": [0.0],
        "horizon": 2,
        "control_bounds": (-9, 9),
        "terminal_cost": lambda t, x, args: -x[0],
        "rate_limit": RateLimit(-rate, rate, initial=0, final=0),
    }
    return jaxctl.ControlProblem(**statement | changes)


def filling(level=0.4, **changes):
    """A valve fills a tank at a price that grows. It is best opened up to `level`, then shut."""
    statement = {
        "dynamics": lambda t, x, u, args: u,
        "x0": [0.0],
        "horizon": 1,
        "control_bounds": (0, 1),
        "running_cost": lambda t, x, u, args: jnp.array([0, 2.0])[u[0].astype(int)] * t,
        "terminal_ineq": lambda t, x, args: level - x,
        "switching": Switching([0], max_switches=2),
    }
    return jaxctl.ControlProblem(**statement | changes)


def replayed(problem, solution):
    assert solution.success, str(solution.status)
    check = staged_oracle.replay(problem, solution)
    assert check.violation < 1e-6 and check.cost == pytest.approx(float(solution.cost), rel=1e-6)
    return check.cost


class TestRateLimit:
    @slow
    def test_the_default_control_finds_the_corner(self):
        problem = ramping(rate_limit=RateLimit(-2.3, 1, initial=0, final=0))
        assert replayed(problem, jaxctl.solve(problem, InteriorPoint())) == pytest.approx(
            -4.6 / 3.3
        )

    @slow
    @pytest.mark.parametrize(
        ("method", "control", "error"),
        [
            (None, jaxctl.PiecewiseLinear(4), 1e-6),
            (None, jaxctl.PiecewiseLinear(3, free_knots=True), 1e-6),
            (None, jaxctl.CubicSpline(16), 1e-2),
            (DifferentialEvolution(max_steps=60), None, 1e-2),
        ],
    )
    def test_every_class_that_can_meet_it_does(self, method, control, error):
        solution = jaxctl.solve(ramping(), method, control=control)
        assert replayed(ramping(), solution) == pytest.approx(-1, rel=error)

    def test_simulation_reports_a_jump_and_a_steep_slope(self):
        tent = lambda t: 1 - abs(t - 1)  # noqa: E731
        assert jaxctl.simulate(ramping(), tent).success
        steep = jaxctl.simulate(ramping(), lambda t: 1.5 * tent(t))
        assert "rate_limit" in str(steep.status) and steep.violation == pytest.approx(0.5)
        step = jaxctl.simulate(ramping(), lambda t: 0.25 * (0.7 < t < 1.3))
        assert step.status == "infeasible" and step.violation == pytest.approx(0.25)

    @slow
    def test_a_named_control_may_jump_beside_a_limited_one(self):
        problem = ramping(
            dynamics=lambda t, x, u, args: u["slow"] + u["quick"] * jnp.sign(t - 1),
            control_bounds={"slow": (-9, 9), "quick": (-1, 1)},
            rate_limit=RateLimit({"slow": -1}, {"slow": 1}, initial={"slow": 0}),
        )
        solution = jaxctl.solve(problem)
        assert solution.success and solution.cost == pytest.approx(-4)

    @slow
    def test_each_phase_has_its_own(self):
        rates = lambda t, x, u, args: u  # noqa: E731
        phases = [
            Phase(rates, 1, (-9, 9), rate_limit=RateLimit(-1, 1, initial=0)),
            Phase(rates, 1, (-9, 9), rate_limit=RateLimit(-4, 4, final=0)),
        ]
        problem = PhasedProblem(phases, [0.0], terminal_cost=lambda t, x, args: -x[0])
        assert replayed(problem, jaxctl.solve(problem)) == pytest.approx(-2.5)

    @slow
    def test_a_cycle_ends_where_it_begins(self):
        """Against a square wave, the best is a triangle wave that lags no part of it."""
        problem = jaxctl.PeriodicProblem(
            lambda t, x, u, args: u - x,
            [0.0],
            4,
            (-9, 9),
            lambda t, x, u, args: u[0] * jnp.sign(t - 2),
            rate_limit=RateLimit(-1, 1),
        )
        solution = jaxctl.solve(problem)
        assert solution.success and solution.cost == pytest.approx(-0.5, rel=1e-5)
        assert solution.control(0.0) == pytest.approx(solution.control(4 - 1e-9), abs=1e-7)


class TestSwitching:
    @pytest.mark.slow
    def test_a_local_solve_starts_from_a_rounded_blend(self):
        solution = jaxctl.solve(filling(), jaxctl.methods.InteriorPoint())
        assert replayed(filling(), solution) == pytest.approx(0.16)

    @pytest.mark.slow
    def test_the_switch_is_exact_and_the_result_is_saved(self, tmp_path):
        solution = jaxctl.solve(filling())
        assert replayed(filling(), solution) == pytest.approx(0.16)
        solution.save(tmp_path / "valve")
        assert jaxctl.load(tmp_path / "valve").relaxed_cost == pytest.approx(0.16, rel=1e-5)
        # It must stay open for 0.45, and then shut for as long.
        dwelling = filling(switching=Switching([0], 2, min_dwell=0.45))
        assert replayed(dwelling, jaxctl.solve(dwelling)) == pytest.approx(0.45**2)

    @pytest.mark.parametrize(
        ("control", "blamed"),
        [
            (lambda t: 0.7, "whole values"),
            (lambda t: float(t % 0.5 < 0.25), "max_switches"),
            (lambda t: float(not 0.5 < t < 0.55), "min_dwell"),
        ],
    )
    def test_simulation_reports_a_broken_limit(self, control, blamed):
        problem = filling(switching=Switching([0], 2, min_dwell=0.1))
        assert blamed in str(jaxctl.simulate(problem, control).status)
        assert jaxctl.simulate(problem, lambda t: float(t < 0.5)).cost == pytest.approx(0.25)

    @slow
    def test_functions_see_whole_values_alone(self):
        poisoned = lambda t, x, u, args: u + jnp.where(u == jnp.round(u), 0, jnp.nan)  # noqa: E731
        solution = jaxctl.solve(filling(dynamics=poisoned))
        assert solution.success and solution.relaxed_cost == pytest.approx(0.16, rel=1e-5)

    @slow
    def test_on_a_fixed_grid(self):
        solution = jaxctl.solve(filling(), control=jaxctl.PiecewiseConstant(8))
        assert replayed(filling(), solution) == pytest.approx(0.25)

    @slow
    def test_with_a_waypoint_a_resource_and_a_continuous_control(self):
        """The valve may pass 0.3, and not before 0.2. The pump adds 0.5 at an even pace."""
        problem = filling(
            0.8,
            dynamics=lambda t, x, u, args: jnp.array([u["valve"] + u["pump"], u["valve"]]),
            x0=[0.0, 0.0],
            control_bounds={"pump": (0, 2), "valve": (0, 1)},
            running_cost=lambda t, x, u, args: 0.1 * t * u["valve"] + u["pump"] ** 2,
            terminal_ineq=lambda t, x, args: 0.8 - x[0],
            waypoints=[Waypoint(0.2, ineq=lambda t, x, args: x[1] - 1e-9)],
            resources=[jaxctl.MeanControl(1, at_most=0.3)],
            switching=Switching(["valve"], 3),
        )
        solution = jaxctl.solve(problem)
        assert solution.success and solution.cost == pytest.approx(0.25 + 0.0105, rel=1e-5)

    @slow
    def test_a_cycle_counts_round_its_end(self):
        """Two switches allow one pulse, whose mean square about a half has a closed form."""
        problem = jaxctl.PeriodicProblem(
            lambda t, x, u, args: u - x,
            [0.5],
            2,
            (0, 1),
            lambda t, x, u, args: (x[0] - 0.5) ** 2,
            switching=Switching([0], max_switches=3, min_dwell=0.2),
        )
        solution = jaxctl.solve(problem)
        assert solution.success and solution.cost == pytest.approx(0.25 - np.tanh(0.5) / 2)

    @slow
    def test_with_no_limit_it_nears_the_blend(self):
        """To within what `success` allows a finer control to gain."""
        problem = staged.fishing(None)
        solution = jaxctl.solve(problem)
        assert solution.relaxed_cost == pytest.approx(1.344082, rel=1e-5)
        assert 1.344082 < replayed(problem, solution) < 1.344082 * (1 + 1e-3)

    @slow
    def test_a_front(self):
        costs = lambda t, x, u, args: jnp.array([2 * t * u[0], -u[0]])  # noqa: E731
        front = jaxctl.pareto(filling(running_cost=costs, terminal_ineq=None), points=6)
        assert len(front) > 3
        np.testing.assert_allclose(front.costs[:, 0], front.costs[:, 1] ** 2, atol=1e-5)


@slow
@pytest.mark.parametrize(
    ("build", "cost", "slope"),
    [(ramping, lambda a: -a, lambda a: -1 + 0 * a), (filling, np.square, lambda a: 2 * a)],
)
def test_under_transformations_and_in_a_sweep(build, cost, slope):
    sizes = np.array([0.3, 0.6])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda a: jaxctl.solve(build(a)).cost)))(sizes)
    np.testing.assert_allclose(found, [cost(sizes), slope(sizes)], rtol=1e-5)
    np.testing.assert_allclose(jaxctl.sweep(build, sizes).cost, cost(sizes), rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RateLimit(1, -1), "RateLimit is crossed"),
        (lambda: ramping(rate_limit=RateLimit(-1, 1, initial=10)), "`rate_limit.initial`"),
        (lambda: ramping(rate_limit=RateLimit([-1, -1], 1)), r"`rate_limit.lower` has shape"),
        (lambda: ramping(rate_limit=RateLimit({"u": -1}, 1)), "names 'u'"),
        (lambda: ramping(rate_limit=(-1, 1)), "`rate_limit` must be"),
        (lambda: jaxctl.solve(ramping(), control=jaxctl.PiecewiseConstant(4)), "`rate_limit`"),
        (lambda: Switching([0], max_switches=-1), "`max_switches`"),
        (lambda: Switching([0], min_dwell=-1), "`min_dwell`"),
        (lambda: filling(switching=Switching([1])), "`switching` lists 1"),
        (lambda: filling(control_bounds=(0.2, 0.8)), "hold a whole value"),
        (lambda: dataclasses.replace(filling(), rate_limit=RateLimit(-1, 1)), "that one jumps"),
        (lambda: jaxctl.solve(filling(), control=jaxctl.PiecewiseLinear(4)), "`switching`"),
        (lambda: Phase(lambda *_: 0, 1, (0, 1), switching=Switching([0])), "with phases"),
    ],
)
def test_malformed_input_is_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
