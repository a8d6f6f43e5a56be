"""Names, complex states, a start time, waypoints, algebraic equations and phases."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks import staged_oracle
from benchmarks.problems import staged
from jaxctl import Algebraic, Free, Phase, PhasedProblem, Waypoint
from jaxctl.methods import InteriorPoint

pytestmark = pytest.mark.usefixtures("quick_compilation")

STEPS = jaxctl.PiecewiseConstant(4)


def effort(t, x, u, args):
    return u["push"] ** 2


def visiting(height=1.0, **changes):
    """Twice the position must be `height` at t = 3, and 0 at t = 4. That costs height ** 2 / 2."""
    statement = {
        "dynamics": lambda t, x, u, args: {"position": u["push"], "clock": t * jnp.ones(2)},
        "x0": {"position": 0.0, "clock": np.zeros(2)},
        "start_time": 2,
        "horizon": 2,
        "control_bounds": {"push": (-5, 5)},
        "running_cost": effort,
        "terminal_eq": lambda t, x, args: x["double"],
        "state_bounds": {"double": (-9, 9)},
        "algebraic": Algebraic(
            lambda t, x, u, _: jnp.sinh(x["double"] - 2 * x["position"]), {"double": 0}
        ),
        "waypoints": [Waypoint(3, eq=lambda t, x, args: x["double"] - height)],
    }
    return jaxctl.ControlProblem(**statement | changes)


def growing(target=2.0):
    """Push for a unit of time, split in two, and coast while the new part doubles the first."""
    split = lambda t, x, args: {"mass": x["mass"], "extra": x["mass"]}  # noqa: E731
    return PhasedProblem(
        [
            Phase(
                lambda t, x, u, _: {"mass": u["push"]},
                1,
                {"push": (0, 5)},
                running_cost=effort,
                jump=split,
            ),
            Phase(lambda t, x, u, _: {"mass": x["extra"], "extra": 0.0}, 1),
        ],
        {"mass": 0.0},
        terminal_eq=lambda t, x, args: x["mass"] - target,
    )


@pytest.mark.slow
def test_names_reach_results_tables_and_files(tmp_path):
    solution = jaxctl.solve(visiting(), InteriorPoint(), control=STEPS)
    assert solution.success and solution.cost == pytest.approx(0.5)
    solution.save(tmp_path / "named")
    for each in (solution, jaxctl.load(tmp_path / "named")):
        state = each.state(np.array([3.0, 4.0]))
        assert list(state) == ["position", "clock", "double"] and list(each.x0) == list(state)[:2]
        np.testing.assert_allclose(state["double"], [1, 0], atol=1e-7)
        np.testing.assert_allclose(state["clock"], [[2.5, 2.5], [6, 6]])
        assert each.control(2.5) == {"push": pytest.approx(0.5)}
    solution.to_csv(tmp_path / "table.csv")
    header, first, *_ = (tmp_path / "table.csv").read_text().splitlines()
    assert header.startswith("t,position,clock[0],clock[1],double,push") and first.startswith(
        "2.0,"
    )
    assert "x0[position]" in solution.to_pandas() and "position = " in str(solution)
    assert solution.to_xarray().state.sel(full_state_index="double").max() == pytest.approx(1)
    assert "push" in solution.plot(tmp_path / "plot.png").axes[0].get_ylabel()
    missed = jaxctl.simulate(visiting(), {"push": 0.0})
    assert "waypoints[0].eq, missed by 1" in str(missed.status)


def test_phases_of_unlike_states(tmp_path):
    solution = jaxctl.solve(growing(), InteriorPoint(), control=STEPS)
    assert solution.success and solution.cost == pytest.approx(1)
    solution.save(tmp_path / "phased")
    for pushing, coast in (solution.phases, jaxctl.load(tmp_path / "phased").phases):
        assert (coast.start_time, coast.horizon, coast.control(1.5).size) == (1, 1, 0)
        assert pushing.state(1.0) == {"mass": pytest.approx(1)}
        assert coast.state(1.0) == {"mass": pytest.approx(1), "extra": pytest.approx(1)}
        assert pushing.control(1.0) == {"push": pytest.approx(1)}


@pytest.mark.slow
@pytest.mark.parametrize(("build", "weight"), [(visiting, 0.5), (growing, 0.25)])
def test_under_transformations_and_in_a_sweep(build, weight):
    def cost(size):
        return jaxctl.solve(build(size), InteriorPoint(), control=STEPS).cost

    sizes = np.array([1.0, 3.0])
    costs, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(sizes)
    np.testing.assert_allclose([costs, slopes], [weight * sizes**2, 2 * weight * sizes], rtol=1e-6)
    np.testing.assert_allclose(jaxctl.sweep(build, sizes, InteriorPoint()).cost, costs, rtol=1e-6)


def test_a_complex_state():
    problem = jaxctl.ControlProblem(lambda t, x, u, args: 1j * u[0] * x, [1 + 0j], 1, (0, 4))
    np.testing.assert_allclose(jaxctl.simulate(problem, 2.0).state(0.5), [np.exp(1j)], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", staged.REFERENCES)
def test_defaults_reach_the_checked_value(name):
    problem, checked = staged.REFERENCES[name].problem, staged.REFERENCES[name].checked
    solution = jaxctl.solve(problem)
    replayed = staged_oracle.replay(problem, solution)
    assert solution.success and replayed.violation < 1e-6
    assert [solution.cost, replayed.cost] == pytest.approx([checked] * 2, rel=1e-4)


def changed_phase(index, **changes):
    phases = list(growing().phases)
    phases[index] = dataclasses.replace(phases[index], **changes)
    return dataclasses.replace(growing(), phases=phases)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: visiting(waypoints=[Waypoint(1, cost=lambda t, x, _: t)]),
            r"`waypoints\[0\]` can lie outside",
        ),
        (
            lambda: visiting(dynamics=lambda t, x, u, _: {"position": 1.0}),
            "`dynamics` needs the names",
        ),
        (lambda: visiting(state_bounds={"height": (0, 1)}), "`state_bounds` names 'height'"),
        (
            lambda: visiting(algebraic=Algebraic(lambda t, x, u, _: x["position"], {"double": 0})),
            "index above 1",
        ),
        (lambda: Waypoint(Free(0, 1)), "at least one of"),
        (
            lambda: changed_phase(0, jump=lambda t, x, _: {"extra": 1.0}),
            r"In `phases\[1\]`: `dynamics` needs",
        ),
        (lambda: changed_phase(1, jump=lambda t, x, _: x), "no phase follows"),
        (lambda: jaxctl.solve(growing(), control=jaxctl.PiecewiseLinear(4)), "jump between phases"),
    ],
)
def test_malformed_input_is_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
