"""A seeded share of the random combinations, and that their judge can tell wrong from right."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.combinations import oracle, plant
from benchmarks.combinations.drawing import drawn
from benchmarks.combinations.judging import judged, verdict
from benchmarks.combinations.structures import STRUCTURES, Structure
from jaxctl.controls._signal import Signal

pytestmark = pytest.mark.usefixtures("quick_compilation")

# Every draw of this structure must be right, and not only honest.
EASY = "local-names-twin-rate-curfew-target"


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_seeded_draws_have_no_fault(name):
    allowed = ("right",) if name == EASY else ("right", "honest", "NaN derivative")
    for seed in range(3):
        kind, detail = verdict(name, seed)
        assert kind in allowed, detail


def test_the_oracle_agrees_with_riccati():
    structure = Structure(frozenset(), "grad", ("x0",))
    n = drawn("", structure, 0)[0] | {"target": np.zeros(2), "lower": [-99] * 2, "upper": [99] * 2}
    a, b, _ = plant.field(structure, n, 0.0, 1.0)

    def riccati(_, p):
        p = p.reshape(2, 2)
        return (a.T @ p + p @ a - p @ b @ b.T @ p + plant.STATE_WEIGHT * np.eye(2)).ravel()

    last = plant.TARGET_WEIGHT * np.eye(2).ravel()
    p = solve_ivp(riccati, (0, n["horizon"]), last, rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, 2)
    best = oracle.optimum(structure, n)
    assert best.cost == pytest.approx(n["x0"] @ p @ n["x0"], rel=1e-6)
    np.testing.assert_allclose(oracle.slopes(structure, best)["x0"], 2 * p @ n["x0"], rtol=1e-5)


def test_the_judge_finds_each_kind_of_fault():
    structure = Structure(frozenset({"tariff", "bounds"}), "grad", ("tariff",))
    n, best = drawn("", structure, 0)
    exact = oracle.slopes(structure, best)["tariff"] * n["cost_unit"]

    def kind(found=best, slope=exact, **changes):
        lines = np.stack([found.controls[:, 0], np.diff(found.controls, axis=1)[:, 0]], axis=1)
        fields = {
            "control": Signal._unbounded(
                n["time_unit"] * found.times, lines * n["control_unit"], False
            ),
            "cost": found.cost * n["cost_unit"],
            "horizon": n["horizon"] * n["time_unit"],
            "success": True,
            "status": SimpleNamespace(name="success"),
        }
        return judged(
            structure, n, best, SimpleNamespace(**fields | changes), {"tariff": slope}
        ).kind

    assert kind() == "right"
    assert kind(success=False) == "honest"
    assert kind(slope=np.nan) == "NaN derivative"
    assert kind(slope=1.1 * exact) == "wrong derivative"
    assert kind(best._replace(cost=(1 + 1e-5) * best.cost)) == "false"
    for share in (0.9, 1.0001):  # feasible but not optimal, and a little too fast
        assert (
            kind(oracle.solved(structure, n | {"top_speed": share * n["top_speed"]}, best.cells))
            == "false"
        )
