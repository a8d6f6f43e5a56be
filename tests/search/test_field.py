"""Published problems that are unstable, stiff, singular or badly scaled."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.oracles import confirm
from benchmarks.problems.field import REFERENCES, SETTINGS, TOLERANCES, bryson_denham


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_defaults_reach_the_checked_optimum(name):
    reference = REFERENCES[name]
    solution = jaxctl.solve(reference.problem, **SETTINGS.get(name, {}))
    cost = confirm(reference.problem, solution, "LSODA" if name == "catalyst" else "DOP853").cost
    assert cost == pytest.approx(reference.checked, rel=TOLERANCES.get(name, 1e-4))


@pytest.mark.slow
def test_boundary_layers_a_ten_thousandth_of_the_horizon_wide():
    reference = REFERENCES["hypersensitive"]
    problem = dataclasses.replace(reference.problem, horizon=10_000)
    assert confirm(problem, jaxctl.solve(problem)).cost == pytest.approx(
        reference.checked, rel=1e-4
    )


@pytest.mark.slow
def test_the_multipliers_of_a_state_limit():
    # The control is -2/(3 l) (1 - t/(3 l)) up to t = 3 l, and the cost is 4/(9 l), for l = 0.1.
    solution = jaxctl.solve(bryson_denham)
    times = np.linspace(0, 1, 20001)
    assert solution.state(times)[:, 0].max() <= 0.1 + 1e-6
    price = np.trapezoid(solution.multipliers["state_bounds"](times)[:, 0], times)
    assert price == pytest.approx(4 / (9 * 0.1**2), rel=2e-2)
    np.testing.assert_allclose(solution.costate(0.0), [2 / (9 * 0.1**2), 2 / 0.3], rtol=1e-2)


def rescaled(problem, state, control, cost):
    """The same problem in other units: each number is the old one times its factor."""

    def convert(function, factor):
        def converted(t, x, *rest):
            *u, units = rest
            inputs = (x / units["state"], *(each / units["control"] for each in u))
            return function(t, *inputs, None) * units.get(factor, 1.0)

        return None if function is None else converted

    state = np.resize(state, problem.x0.size)
    bounds = problem.state_bounds
    return dataclasses.replace(
        problem,
        dynamics=convert(problem.dynamics, "state"),
        x0=problem.x0 * state,
        control_bounds=[side * control for side in problem.control_bounds],
        running_cost=convert(problem.running_cost, "cost"),
        terminal_cost=convert(problem.terminal_cost, "cost"),
        terminal_eq=convert(problem.terminal_eq, None),
        state_bounds=None if bounds is None else [np.asarray(side) * state for side in bounds],
        args={"state": jnp.asarray(state), "control": control, "cost": cost},
    )


@pytest.mark.parametrize(
    "name",
    ["bryson-denham", "goddard", "cstr"],
)
@pytest.mark.parametrize("units", [([1e-6, 1e6], 1e6, 1e-6), ([1e6, 1e-3], 1e-6, 1e6)])
@pytest.mark.slow
def test_units_do_not_change_the_answer(name, units):
    reference = REFERENCES[name]
    problem = rescaled(reference.problem, *units)
    solution = jaxctl.solve(problem)
    # The oracle's limit on a violation is absolute, so it replays in the original units.
    original = dataclasses.replace(
        solution,
        cost=solution.cost / units[2],
        control=_divided(solution.control, units[1]),
        state=_divided(solution.state, problem.args["state"]),
    )
    cost = confirm(reference.problem, original).cost
    assert cost == pytest.approx(reference.checked, rel=TOLERANCES.get(name, 1e-4))


def _divided(signal, unit):
    parts = {name: getattr(signal, name) / unit for name in ("coefficients", "lower", "upper")}
    return dataclasses.replace(signal, **parts)


@pytest.mark.slow
def test_the_examples(run_example):
    assert "1.801603" in run_example("free_final_time").printed
    assert "4.444" in run_example("state_limit").printed
