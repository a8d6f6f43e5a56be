"""A Guess picks the optimum, reaches the Newton stage as stated, or is refused."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxctl
from jaxctl import ControlProblem, Free, Guess, Phase, PhasedProblem
from jaxctl.controls._classes import Segments
from jaxctl.methods import DifferentialEvolution, Hybrid, IndexSearch, InteriorPoint
from jaxctl.model.building._entry import model_of
from jaxctl.request._matched import matched
from jaxctl.search import _pipeline
from jaxctl.transcription._trajectory import Trajectory

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = [0.0, 2.0]


def well(x):
    return (x**2 - 1) ** 2 + 0.1 * x


def two_wells(gain: Any = 1.0, **changes):
    """The best control is constant, so each well's cost is a function of the final state."""
    stated = {
        "dynamics": lambda t, x, u, args: {"x": gain * u["push"], "clock": 1.0},
        "x0": {"x": 0.0, "clock": 0.0},
        "horizon": 2.0,
        "control_bounds": {"push": (-2.0, 2.0)},
        "running_cost": lambda t, x, u, args: u["push"] ** 2,
        "terminal_cost": lambda t, x, args: well(x["x"]),
    }
    return ControlProblem(**stated | changes)


def least(function, side):
    bounds = sorted((0.3 * side, 2.0 * side))
    return minimize_scalar(function, bounds=bounds, options={"xatol": 1e-10}).fun


def cost_in_well(side, gain=1.0):
    return least(lambda x: (x / gain) ** 2 / 2 + well(x), side)


def start_of(problem, guess, default=7.0):
    """The guess laid over a rollout that is `default` throughout, on four intervals."""
    model, structure = model_of(problem)
    own = matched(guess, model, structure)
    free = own.free_values(model, sum(model.free_bounds) / 2)
    rolled = Trajectory(
        np.linspace(0, 1, 5),
        np.zeros((8, model.control_count)),
        free,
        np.full((5, model.state_count), default),
    )
    return own.laid_over(model, Segments(4), rolled)


def watched_starts(monkeypatch, problem, method, guess):
    """What the Newton stage would be given."""
    seen = []

    def stop(request, refiner, starts, explored):
        seen.append(starts)
        raise StopIteration

    monkeypatch.setattr(_pipeline, "multistart", stop)
    with pytest.raises(StopIteration):
        jaxctl.solve(problem, method, guess=guess)
    return seen[-1]


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    "guess",
    [
        lambda side: Guess(state={"x": side}),
        lambda side: Guess(state=lambda t: {"x": side * np.sin(t)}),
        lambda side: Guess(state=(TIMES, {"x": [0, side]}), horizon=2),
        lambda side: Guess(state={"clock": lambda t: t, "x": (TIMES, [0, side])}),
        lambda side: Guess(state=(TIMES, [[0, 0], [side, 2]])),
        lambda side: Guess(control=(TIMES, {"push": [side, 0]})),
    ],
)
def test_a_guess_picks_the_well(guess, side):
    solution = jaxctl.solve(two_wells(), InteriorPoint(), guess=guess(side))
    assert solution.success
    assert solution.cost == pytest.approx(cost_in_well(side), abs=1e-6)


def test_newton_gets_the_guessed_states_and_the_rollout_of_the_rest(monkeypatch):
    guess = Guess(control=lambda t: {"push": t - 1}, state={"x": lambda t: 50 * t**2})
    starts = watched_starts(monkeypatch, two_wells(), InteriorPoint(), guess)
    t = 2 * starts.grid[0]
    assert starts.states[0] == pytest.approx(np.stack([50 * t**2, t], axis=1))
    assert starts.values[0, ::2, 0] == pytest.approx(t[:-1] - 1)


def test_a_free_horizon_ends_with_the_table_unless_it_is_given():
    problem, state = two_wells(horizon=Free(1, 20), start_time=10), {"x": ([10, 14], [0, 8])}
    start = start_of(problem, Guess(state=state))
    assert start.free == pytest.approx([4])
    assert start.states.T.tolist() == [[7, 2, 4, 6, 8], [7] * 5]
    assert start_of(problem, Guess(state=state, horizon=8)).states[1:, 0].tolist() == [4, 8, 8, 8]


def test_a_free_waypoint_stays_within_a_guessed_horizon():
    point = jaxctl.Waypoint(Free(0, 10), eq=lambda t, x, args: x["x"])
    problem = two_wells(horizon=Free(1, 19), waypoints=[point])
    assert start_of(problem, Guess(horizon=2)).free == pytest.approx([1, 2])


def test_args_match_by_key_in_any_container():
    class Gains(NamedTuple):
        near: Any
        far: Any

    args = {"gains": Gains(Free(0, 2), Free([0, 0], [4, 4])), "more": [3.0, Free(0, 8)], "as": "a"}
    problem = two_wells(args=args)
    guess = Guess(args={"gains": {"far": [1, 3]}})
    assert start_of(problem, guess).free.tolist() == [1, 1, 3, 4]
    guess = Guess(args={"more": np.array([3, 7]), "gains": Gains(2, None), "as": "a"})
    assert start_of(problem, guess).free.tolist() == [2, 2, 2, 7]


def test_complex_and_matrix_states():
    problem = two_wells(
        dynamics=lambda t, x, u, args: x,
        x0={"wave": 1j, "plate": np.zeros((2, 2))},
        terminal_cost=None,
    )
    guess = Guess(state={"plate": [[1, 2], [3, 4]], "wave": (TIMES, [0, 4 + 8j])})
    assert start_of(problem, guess).states[1].tolist() == [1, 2, 1, 2, 3, 4]


def two_phases():
    """It goes out to 1 and then on to 3, at a cost of u**2 + 1 a unit of time: 6 at best."""
    shared = {"control_bounds": (-3, 3), "running_cost": lambda t, x, u, args: u[0] ** 2 + 1}
    out = Phase(
        lambda t, x, u, args: {"x": u[0], "fuel": -1.0},
        Free(0.2, 5),
        end_eq=lambda t, x, args: x["x"] - 1,
        jump=lambda t, x, args: {"x": x["x"]},
        **shared,
    )
    on = Phase(lambda t, x, u, args: {"x": u[0]}, Free(0.2, 5), **shared)
    return PhasedProblem([out, on], {"x": 0, "fuel": 9}, terminal_eq=lambda t, x, a: x["x"] - 3)


def test_each_phase_has_its_duration_and_only_its_own_states():
    start = start_of(two_phases(), Guess(state={"x": lambda t: t, "fuel": 5}, horizon=[1, 4]), 0)
    assert start.states.T.tolist() == [[0, 0.5, 1, 3, 5], [0, 5, 0, 0, 0]]
    guess = Guess(control=([0, 3], [1, 1]), horizon=[1, None])
    assert start_of(two_phases(), guess).free == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"state": ([0, 2, 1], [0, 1, 2])}, "times in increasing order"),
        ({"state": ([0, np.inf], [0, 1])}, "finite times"),
        ({"state": ([0], [1])}, "two times or more"),
        ({"state": (TIMES, {"x": [0, 1, 2]})}, "2 times, but values of shape"),
        ({"state": (TIMES, [0, 1])}, r"shape \(\) at one time, but needs \(2,\)"),
        ({"state": (TIMES, {"x": [0, np.nan]})}, "NaN"),
        ({"state": ([5, 6], {"x": [0, 1]})}, "times from 5 to 6"),
        ({"state": {"y": 1}}, r"names 'y', but `x` has \['x', 'clock'\]"),
        ({"state": {"x": 1j}}, "complex"),
        ({"state": lambda t: {"x": [t, t]}}, r"guess.state\['x'\]` has shape \(2,\)"),
        ({"state": lambda t: None}, "real number"),
        ({"control": np.inf}, "finite"),
        ({"control": lambda t: np.inf}, "At t = 0.*finite"),
        ({"control": [1, 2]}, r"needs \(1,\)"),
        ({"horizon": 3}, "fixes it at 2"),
        ({"horizon": -1}, "positive"),
        ({"horizon": [1, 1]}, "2 duration.*needs one"),
        ({"args": {"k": 3}}, r"outside its range, Free\(0.0, 2.0\)"),
        ({"args": {"k": [1, 1]}}, "its Free has shape"),
        ({"args": {"k": np.nan}}, "NaN"),
        ({"args": {"m": 1}}, "fixes it at 5"),
        ({"args": {"q": 1}}, r"has 'q', but the problem's has \['k', 'm'\]"),
        ({"args": 1}, "laid out like"),
    ],
)
def test_a_faulty_guess_is_refused(stated, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxctl.solve(two_wells(args={"k": Free(0, 2), "m": 5.0}), guess=Guess(**stated))


def test_a_guess_that_cannot_be_honoured_is_refused():
    def refuses(message, problem, method=None, **stated):
        with pytest.raises(ValueError, match=message):
            jaxctl.solve(problem, method, guess=Guess(**stated))

    time, static = Free(1, 5), jaxctl.StaticProblem(lambda x, args: x[0], (0, 1))
    algebraic = jaxctl.Algebraic(lambda t, x, u, args: x["z"] - x["x"], {"z": 0.0})
    refuses("same Free", two_wells(horizon=time, args=time), horizon=2, args=3)
    refuses("outside its range", two_wells(horizon=time), horizon=6)
    refuses("has None there", two_wells(), args={"k": 1})
    refuses("each of the 2 phases", two_phases(), horizon=3)
    refuses("an algebraic state", two_wells(algebraic=algebraic), state={"z": 1})
    refuses("needs InteriorPoint", two_wells(), DifferentialEvolution(), state={"x": 1})
    refuses("does not apply to a StaticProblem", static, state=1)
    refuses("uses no `guess`", static, IndexSearch())
    with pytest.raises(ValueError, match="cannot be seen to agree"):
        jax.jit(lambda t: jaxctl.solve(two_wells(), guess=Guess(horizon=t)))(2.0)
    with pytest.raises(TypeError, match=r"Use jax\.numpy, or give"):
        jaxctl.sweep(two_wells, np.ones(2), guess=Guess(control=np.sin))


@pytest.mark.slow
@pytest.mark.parametrize("candidates", [1, 16])
def test_a_hybrid_starts_one_candidate_from_the_states(monkeypatch, candidates):
    guess, method = Guess(state={"x": lambda t: 50 * t}), Hybrid(candidates=candidates)
    assert jaxctl.solve(two_wells(), method, guess=guess).success
    starts = watched_starts(monkeypatch, two_wells(), method, guess)
    place = min(1, candidates - 1)
    assert starts.states[place, :, 0] == pytest.approx(100 * starts.grid[place])


@pytest.mark.slow
@pytest.mark.parametrize("is_table", [True, False])
def test_under_a_trace(is_table):
    def cost(side):
        state = (TIMES, jnp.stack([0 * side, side])) if is_table else lambda t: side * t / 2
        return jaxctl.solve(two_wells(), InteriorPoint(), guess=Guess(state={"x": state})).cost

    costs = (jax.jit(jax.vmap(cost)) if is_table else jax.vmap(cost))(jnp.array([-1.0, 1.0]))
    assert costs == pytest.approx([cost_in_well(-1), cost_in_well(1)], abs=1e-6)


@pytest.mark.slow
def test_a_sweep(tmp_path):
    def build(gain):
        return two_wells(gain, args={"idle": Free(0, 1), "fixed": 3.0})

    guess = Guess(state={"x": lambda t: t / 2}, horizon=2, args={"idle": 0.2, "fixed": 3})
    gains = np.array([1.0, 2.0])
    found = jaxctl.sweep(build, gains, InteriorPoint(), guess=guess, checkpoint=tmp_path)
    assert found.cost == pytest.approx([cost_in_well(1, gain) for gain in gains], abs=1e-6)
    with pytest.raises(ValueError, match="other settings"):
        jaxctl.sweep(build, gains, InteriorPoint(), guess=Guess(control=1), checkpoint=tmp_path)


@pytest.mark.slow
def test_robust_cases():
    problem = jaxctl.RobustProblem(two_wells, np.array([0.9, 1.1]))
    solution = jaxctl.solve(problem, InteriorPoint(), guess=Guess(state={"x": (TIMES, [0, 1])}))
    best = least(lambda x: x**2 / 2 + (well(0.9 * x) + well(1.1 * x)) / 2, 1)
    assert solution.cost == pytest.approx(best, abs=1e-6)


@pytest.mark.slow
def test_phases():
    guess = Guess(state=([0, 4], {"x": [0, 3]}), horizon=[1.5, 2.5])
    assert jaxctl.solve(two_phases(), InteriorPoint(), guess=guess).cost == pytest.approx(6)


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1, 1])
def test_a_cycle_keeps_to_the_guessed_branch(side):
    """With no push, the plant rests at either -1 or 1 at no cost."""
    problem = jaxctl.PeriodicProblem(
        lambda t, x, u, args: x - x**3 + u,
        [0.0],
        Free(1, 3),
        (-0.2, 0.2),
        lambda t, x, u, args: u[0] ** 2,
    )
    guess = Guess(state=lambda t: side * (1.2 + 0.1 * np.sin(np.pi * t)), horizon=2)
    solution = jaxctl.solve(problem, InteriorPoint(), guess=guess)
    assert solution.success and solution.x0 == pytest.approx([side], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1, 1])
def test_static_args(side):
    problem = jaxctl.StaticProblem(
        lambda x, args: (x[0] - 1) ** 2 + well(args["a"]), (-3, 3), args={"a": Free(-2, 2)}
    )
    solution = jaxctl.solve(problem, InteriorPoint(), guess=Guess(args={"a": side}))
    assert solution.cost == pytest.approx(least(well, side), abs=1e-7)


@pytest.mark.slow
def test_a_front():
    """SolverOptions against the miss of x = 1: a constant push u costs (2 u**2, (1 - 2 u)**2)."""
    problem = two_wells(
        running_cost=lambda t, x, u, args: jnp.array([u["push"] ** 2, 0.0]),
        terminal_cost=lambda t, x, args: jnp.array([0.0, (x["x"] - 1) ** 2]),
    )
    guess = Guess(state={"x": (TIMES, [0, 1])})
    effort, miss = jaxctl.pareto(problem, InteriorPoint(), points=5, guess=guess).costs.T
    assert np.sqrt(2 * effort) + np.sqrt(miss) == pytest.approx(np.ones(5), abs=1e-4)
