"""What one problem gives to another is matched by its names, in whatever order they stand."""

import dataclasses
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl import Free
from jaxctl.controls._signal import Signal
from jaxctl.methods import InteriorPoint
from jaxctl.model._equations import Instant
from jaxctl.model.building._entry import model_of
from jaxctl.problems._layout import Layout
from jaxctl.request._by_name import by_name
from jaxctl.request._guess import known_free_values
from jaxctl.solve import request_for

pytestmark = pytest.mark.usefixtures("quick_compilation")

START, BOUNDS = {"p": 1.0, "v": 0.0}, {"push": (-50, 50), "slide": (-9, 9)}


def cart(states="pv", controls=("push", "slide"), **changes):
    statement = {
        "dynamics": lambda t, x, u, args: {"p": x["v"] + u["slide"], "v": u["push"]},
        "x0": {name: START[name] for name in states},
        "horizon": 1.0,
        "control_bounds": {name: BOUNDS[name] for name in controls},
        "running_cost": lambda t, x, u, args: u["push"] ** 2 + 5 * u["slide"] ** 2,
        "terminal_cost": lambda t, x, args: 100 * (x["p"] ** 2 + x["v"] ** 2),
    }
    return jaxctl.ControlProblem(**statement | changes)


def reversed_cart(**changes):
    return cart("vp", ("slide", "push"), **changes)


# From the Gramian of the motion.
BEST = np.linalg.inv([[1 / 3 + 1 / 5 + 0.01, 0.5], [0.5, 1.01]])[0, 0]


@pytest.fixture(scope="module")
def flown():
    return jaxctl.simulate(cart(), {"push": 1.0, "slide": -2.0})


def test_a_guess_takes_the_problems_order_even_from_a_file(flown, tmp_path):
    flown.save(tmp_path / "flown")
    for solution in (flown, jaxctl.load(tmp_path / "flown")):
        guess = request_for(*model_of(reversed_cart()), guess=solution).guess
        np.testing.assert_allclose(guess.control._flat(1.0), [-2, 1])
        np.testing.assert_allclose(guess.state._flat(1.0), [1, -0.5])
    signal = request_for(*model_of(reversed_cart()), guess=flown.control).guess
    np.testing.assert_allclose(signal._flat(1.0), [-2, 1])


def test_other_names_are_refused_and_none_go_by_position(flown):
    other = jaxctl.ControlProblem(
        lambda t, x, u, args: x, {"p": 0.0, "speed": 0.0}, 1, BOUNDS, terminal_cost=lambda t, *_: t
    )
    for call in (jaxctl.simulate, jaxctl.feedback, lambda p, s: jaxctl.solve(p, guess=s)):
        with pytest.raises(ValueError, match=r"names \['p', 'v'\].*\['p', 'speed'\]"):
            call(other, flown)
    unnamed = jaxctl.ControlProblem(lambda t, x, u, args: u, [0, 0], 1, ([0, 0], [1, 1]))
    same = by_name("guess", flown, *model_of(unnamed))
    np.testing.assert_allclose(same.control._flat(1.0), [1, -2])


def test_arrays_complex_parts_and_cases_move_whole():
    own = Layout("x", ("a", "z"), ((2,), ()), (False, True), cases=2)
    signal = Signal._unbounded(np.arange(2.0), np.arange(8.0)[None, None], False)
    signal = dataclasses.replace(signal, _layout=own)
    moved = signal._laid_out(Layout("x", ("z", "a"), ((), (2,)), (True, False)), "guess")
    assert list(moved(0.0)) == ["z", "a"]
    jax.tree.map(np.testing.assert_array_equal, moved(0.0), signal(0.0))
    with pytest.raises(ValueError, match="'z' as one complex number"):
        signal._laid_out(Layout("x", ("z", "a"), ((2,), (2,)), (False, False)), "guess")


def test_free_args_are_found_by_name(flown):
    structure = model_of(cart(args={"gain": 2.0, "mass": 3.0}))[1]
    solution = dataclasses.replace(flown, _numbers=(2.0, 3.0), _structure=structure)

    def free_values(args):
        model, structure = model_of(cart(args=args))
        return known_free_values(model, by_name("control", solution, model, structure))

    assert free_values({"mass": Free(0, 9), "weight": 1.0}) == [3]
    assert free_values(OrderedDict(mass=1.0, gain=Free(0, 9))) == [2]
    assert free_values((1.0, Free(0, 9))) == [3]
    with pytest.raises(ValueError, match="does not say what value"):
        free_values({"drag": Free(0, 9), "mass": 1.0})


def test_phases_may_list_their_algebraic_states_in_any_order():
    def phase(names):
        guess = {name: {"root": -2.0, "half": 7.0}[name] for name in names}
        equations = lambda t, x, u, a: [x["root"] ** 2 - x["p"], 2 * x["half"] - x["p"]]  # noqa: E731
        algebraic = jaxctl.Algebraic(equations, guess)
        return jaxctl.Phase(lambda t, x, u, a: {"p": u[0]}, 1, (0, 1), algebraic=algebraic)

    problem = jaxctl.PhasedProblem([phase(["root", "half"]), phase(["half", "root"])], {"p": 9.0})
    model = model_of(jax.tree.map(lambda leaf: leaf, problem))[0]
    assert model.state_layout.names == ("p", "root", "half")
    now = Instant(jnp.array(1), jnp.ones(()), jnp.array([9.0]), jnp.zeros(1), jnp.zeros(0))
    np.testing.assert_allclose(jax.jit(lambda at: model.observed(at))(now), [9, -3, 4.5])


@pytest.mark.slow
def test_a_solution_and_its_policy_on_a_reordered_plant():
    best = jaxctl.solve(cart(), InteriorPoint())
    policies = [jaxctl.feedback(problem, best) for problem in (cart(), reversed_cart())]
    for control in (best, best.control, *policies):
        again = jaxctl.simulate(reversed_cart(), control)
        assert again.success and again.cost == pytest.approx(BEST, rel=1e-5)
    for policy in policies:
        further = jaxctl.simulate(reversed_cart(x0={"v": 0.0, "p": 2.0}), policy)
        assert further.cost == pytest.approx(4 * BEST, rel=1e-3)
    weak = reversed_cart(control_bounds={"slide": (-9, 9), "push": (-1, 1)})
    assert "control_bounds (push)" in str(jaxctl.simulate(weak, policies[0]).status)


@pytest.mark.slow
def test_a_reordered_plant_and_memory_under_mpc():
    limits = {
        "state_bounds": {"p": (-5, 5), "v": (-0.2, 0.2)},
        "rate_limit": jaxctl.RateLimit(-9, 9),
    }
    own, other = (jaxctl.MPC(each(**limits), 0.25) for each in (cart, reversed_cart))
    loops = [own.run(1, each(**limits)) for each in (cart, reversed_cart)]
    assert loops[0].success and loops[1].success
    np.testing.assert_allclose(*(each.state(1.0)["p"] for each in loops), rtol=1e-9)
    memory, x = own.step(own.init(), 0.0, START)[1], {"v": -0.1, "p": 0.8}
    (u, kept), (taken, following) = (each.step(memory, 0.25, x) for each in (own, other))
    assert following.status == "success" and following.cost == pytest.approx(kept.cost, rel=1e-5)
    np.testing.assert_allclose([taken[name] for name in u], list(u.values()), atol=1e-3)
