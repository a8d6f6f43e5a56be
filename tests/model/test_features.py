"""A feature has one home, and a new kind of limit needs nothing beyond its own class."""

import re
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.model._checks import linear_allowance, timeless
from jaxctl.model._labels import Movable
from jaxctl.model.building import _limits
from jaxctl.model.features.limits._limit import Limit, Rows, Sizes

PACKAGE = Path(jaxctl.__file__).parent
# How code asks whether a model has a feature.
QUESTIONS = {
    "static": r"isinstance\(\w+, (Static\w+|DynamicModel)\)",
    "periodic": r"find\(Periodic\)|isinstance\(\w+, Periodic\w*\)|if [\w.]+\.is_periodic",
    "cases": r"(?<!assert )isinstance\([\w.]+, (Cases|Ensemble)\)|case_count > 1",
    "switching": r"find\(Modes\)",
    "rate limits": r"find\(RateLimits\)",
    "resources": r"find\(Means\)",
    "stability": r"find\(Stability\)|(if|and) [\w.]+\.transition_size|transition_size > 0",
    "algebraic states": r"(if|not|or|and) [\w.]+\.algebraic_count",
    "phases": r"(if|or) model\.(phases\.layouts|segment_bounds)",
}


@pytest.mark.parametrize("feature", QUESTIONS)
def test_few_files_outside_the_model_ask_for_a_feature(feature):
    outside = [path for path in PACKAGE.rglob("*.py") if not path.is_relative_to(PACKAGE / "model")]
    asking = [path.name for path in outside if re.search(QUESTIONS[feature], path.read_text())]
    assert 1 <= len(asking) <= 5, asking


class FallingCeiling(Limit):
    """`u[0] <= height * (1 - t)` at the start of each interval."""

    height: np.ndarray

    @classmethod
    def of(cls, statement):
        height = statement.keyword("ceiling")
        return None if height is None else cls(np.asarray(height, float))

    def _excess(self, interval):
        return interval.coefficients[..., 0, 0] - self.height * (1 - interval.start)

    def sizes(self, model, control, moves_knots):
        return Sizes(stage=Rows(0, 1, 0))

    def stage_rows(self, model, stage):
        return Rows(jnp.zeros(0), self._excess(stage.interval) / stage.control_scale, jnp.zeros(0))

    def checks(self, model, replayed):
        excess = jnp.max(self._excess(replayed.intervals), keepdims=True)
        return ["ceiling"], timeless(excess, linear_allowance(replayed.control_scale))

    def movable(self, model, control_scale, free):
        def where(model):
            return model.find(FallingCeiling).height

        return [Movable.at(model, where, ["ceiling"], ["ceiling"], control_scale)]


class WithCeiling(jaxctl.ControlProblem):
    ceiling: float = eqx.field(default=1.0, kw_only=True)


def test_a_new_kind_of_limit_is_solved_checked_and_blamed(monkeypatch, quick_compilation):
    monkeypatch.setattr(_limits, "LIMITS", (*_limits.LIMITS, FallingCeiling))

    def solved(height):
        problem = WithCeiling(
            lambda t, x, u, args: u,
            [0.0],
            1.0,
            (0, 9),
            running_cost=lambda t, x, u, args: u[0] ** 2,
            terminal_eq=lambda t, x, args: x - 1,
            ceiling=height,
        )
        method, control = jaxctl.methods.InteriorPoint(), jaxctl.PiecewiseConstant(4)
        return jaxctl.solve(problem, method, control=control)

    # The ceilings are 2, 1.5, 1 and 0.5. The first two values share what the others cannot give.
    solution = solved(2.0)
    assert solution.success
    values = solution.control(np.arange(0.125, 1, 0.25))[:, 0]
    np.testing.assert_allclose(values, [1.25, 1.25, 1, 0.5], atol=1e-6)
    # The mean ceiling is 5/8 of the height, so that must be at least 1.6.
    failure = solved(1.0)
    assert failure.status == "infeasible"
    assert abs(failure.conflicts["ceiling"]) == pytest.approx(0.6, rel=1e-2)
