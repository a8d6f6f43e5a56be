import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from benchmarks.oracles import confirm
from jaxctl import Free, MeanControl
from paper_repro.problems.periodic import P1, P4, P10, REFERENCES, STEADY, TOLERANCES

STAGES = jaxctl.PiecewiseConstant(20)


def cases(*quick):
    return [
        name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in STEADY
    ]


@pytest.mark.parametrize("name", cases("P1"))
def test_defaults_reach_the_checked_cycle(name):
    reference = REFERENCES[name]
    solution = jaxctl.solve(reference.problem, control=STAGES)
    replayed = confirm(reference.problem, solution)
    assert replayed.cost <= reference.checked + TOLERANCES.get(name, 1e-4) * abs(reference.checked)
    assert replayed.resource_miss <= 1e-9
    moduli = np.abs(solution.floquet_multipliers)
    np.testing.assert_allclose(moduli, replayed.multipliers, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", cases("P1"))
def test_steady_values(name):
    steady = jaxctl.steady_state(REFERENCES[name].problem)
    assert steady.success and steady.cost == pytest.approx(STEADY[name], abs=1e-6)


@pytest.mark.slow
def test_an_unstable_steady_state_shows_in_its_multipliers():
    moduli = np.abs(jaxctl.steady_state(P10).floquet_multipliers)
    np.testing.assert_allclose(moduli, [1.3658, 0.0081], atol=5e-5)


@pytest.mark.slow
def test_the_pi_test_predicts_a_small_oscillation():
    test = jaxctl.pi_test(P1)
    assert test.cycling_helps and test.period > 0
    assert "the faster the better" in test.verdict
    backwards = dataclasses.replace(test, curve=test.curve[::-1])
    assert "the slower the better" in backwards.verdict
    frequency, size = 6.0, 0.02
    (curve,) = jaxctl.pi_test(P1, frequencies=[frequency]).curve
    level = float(test.steady.control(0.0)[0])
    cycle = jaxctl.simulate(
        dataclasses.replace(P1, period=2 * np.pi / frequency),
        lambda t: level + size * np.cos(frequency * t),
    )
    assert cycle.success
    assert cycle.cost - test.steady.cost == pytest.approx(size**2 / 4 * curve, rel=1e-2)


@pytest.mark.slow
def test_an_unreachable_mean_is_named():
    problem = dataclasses.replace(
        P4, resources=[MeanControl(0, equals=3), MeanControl(1, equals=1)]
    )
    solution = jaxctl.solve(problem, control=STAGES)
    assert solution.status == "infeasible" and "resources[0]" in str(solution.status)


def tank(bounds):
    """A level that only integrates its inflow, so its multiplier is exactly 1."""
    return jaxctl.PeriodicProblem(
        lambda t, x, u, args: u,
        [0.0],
        2 * np.pi,
        bounds,
        lambda t, x, u, args: (x[0] - 1 - jnp.sin(t)) ** 2 + u[0] ** 2,
    )


@pytest.mark.slow
def test_an_integrator_state():
    # The level is 1 + sin(t) / 2, which costs 1/8 in error and 1/8 in effort.
    solution = jaxctl.solve(tank((-5, 5)), control=jaxctl.PiecewiseLinear(24))
    assert confirm(tank((-5, 5)), solution).cost == pytest.approx(0.25, rel=1e-4)
    np.testing.assert_allclose(solution.floquet_multipliers, [1], atol=1e-9)


@pytest.mark.slow
def test_a_system_with_no_orbit():
    solution = jaxctl.solve(tank((1, 5)), control=jaxctl.PiecewiseLinear(24))
    assert solution.status == "no_orbit" and "x[0]" in str(solution.status)


def test_a_repeated_cycle_is_reduced_to_its_shortest_period():
    # With 2 stages a cycle, the best cycle of period 0.1 can be repeated up to 10 times.
    solution = jaxctl.solve(dataclasses.replace(P1, period=Free(0.1, 1.0)), control=STAGES)
    assert solution.success and solution.horizon == 0.1


@pytest.mark.slow
def test_an_orbit_with_negative_concentrations_loses():
    """P6 has unstable orbits at negative x[0] that cost a hundred times less."""
    for seed in range(10):
        solution = jaxctl.solve(REFERENCES["P6"].problem, control=STAGES, seed=seed)
        assert solution.success and solution.x0[0] > 0


@pytest.mark.slow
def test_the_example(run_example):
    example = run_example("stable_cycle")
    assert "beat the steady state" in example.printed
    assert confirm(example.problem, example.stable).multipliers[0] <= 1
    assert example.stable.cost <= REFERENCES["P10"].checked


def test_the_guide(run_page):
    assert "-0.1953" in run_page("docs/periodic.md").printed
