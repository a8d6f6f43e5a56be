"""One model, written in many ways, has one answer."""

import numpy as np
import pytest

import jaxctl
from tests.tracing.functions import derivatives, readings, traced
from tests.tracing.spellings import REGULATOR_COST, SPELLINGS, regulator

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("name", SPELLINGS)
def test_both_readings_have_the_right_values_and_derivatives(name):
    model = traced(lambda x, one: SPELLINGS[name](x[0], one) ** 3)
    y = np.random.default_rng(0).uniform(-2.5, 2.5, 4)
    for function in readings(model):
        found = [each.ravel() for each in derivatives(function, y[:, None])]
        np.testing.assert_allclose(found, [y**3, 3 * y**2, 6 * y], rtol=1e-6)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 24))]
)
def test_a_drawn_model_has_the_regulators_answer(seed):
    names = np.random.default_rng(seed).choice(sorted(SPELLINGS), 2, replace=False)
    solution = jaxctl.solve(regulator(*map(SPELLINGS.get, names)))
    assert solution.success, (names, str(solution.status))
    assert solution.cost == pytest.approx(REGULATOR_COST, rel=1e-5), names
