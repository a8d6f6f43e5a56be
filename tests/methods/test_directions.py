"""The local methods, step by step, on a problem in function space with a known efficient set."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl import Cone, Evaluation, Program
from jaxctl.methods import FeasibleDirections, Members, TopkisVeinott

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Tracking(Program):
    """The L2 distances of u from two curves, with u in [0, 1] and below `ceiling` at all times."""

    knots: jax.Array
    ceiling: jax.Array

    lower = property(lambda self: jnp.zeros(self.knots.size - 1))
    upper = property(lambda self: self.lower + 1)
    scales = property(lambda self: Evaluation(jnp.ones(2), jnp.zeros(0), self.upper))
    metric = property(lambda self: jnp.diff(self.knots))
    times = property(lambda self: (self.knots[1:] + self.knots[:-1]) / 2)

    @property
    def targets(self):
        return jnp.stack([0.4 + 0.7 * jnp.sin(6 * self.times), 0.2 + 0.5 * jnp.sin(5 * self.times)])

    def evaluate(self, z):
        return Evaluation((z - self.targets) ** 2 @ self.metric, jnp.zeros(0), z - self.ceiling)

    def excess(self, costs):
        """How far the costs are from minimising some weighted sum, which is done pointwise."""
        w = np.linspace(0, 1, 2001)[:, None]
        weights, targets = np.hstack([w, 1 - w]), np.asarray(self.targets)
        best = np.clip(weights @ targets, 0, min(1, self.ceiling))
        least = (best[:, None] - targets) ** 2 @ np.asarray(self.metric)
        return np.min(np.sum(weights * (costs - least), axis=1))


def tracking(ceiling, grading=1):
    return Tracking(jnp.asarray(np.linspace(0, 1, 41) ** grading), jnp.asarray(ceiling))


@eqx.filter_jit
def iterates(method, program, z):
    key = jax.random.key(0)

    def step(state, _):
        later = method.step(program, state, key)
        later = jax.tree.map(lambda a, b: jnp.where(state.done, a, b), state, later)
        return later, later.best

    first = method.init(program, Members.unevaluated(program, z), key)
    return jax.lax.scan(step, first, length=400)[1]


METHODS = [kind(cone=Cone(np.eye(2))) for kind in (FeasibleDirections, TopkisVeinott)]


@pytest.mark.parametrize("method", METHODS, ids=["zoutendijk", "topkis-veinott"])
@pytest.mark.parametrize("ceiling", [2.0, 0.6])
@pytest.mark.parametrize("seed", range(4))
def test_no_step_worsens_an_objective_or_leaves_the_feasible_set(method, ceiling, seed):
    program, start = tracking(ceiling), 0.55 * np.random.default_rng(seed).random(40)
    z = np.asarray(iterates(method, program, start).z)
    costs = (z[:, None] - np.asarray(program.targets)) ** 2 @ np.asarray(program.metric)
    np.testing.assert_array_equal(z[0], start)
    assert np.diff(costs, axis=0).max() <= 1e-15
    assert z.min() >= 0 and z.max() <= min(1, ceiling)
    assert program.excess(costs[-1]) < 1e-3 * program.excess(costs[0])


@pytest.mark.parametrize("method", METHODS, ids=["zoutendijk", "topkis-veinott"])
def test_an_infeasible_start_becomes_feasible(method):
    program = tracking(0.6)
    last = iterates(method, program, np.full(40, 0.9))[-1]
    assert last.z.max() <= 0.6
    assert program.excess(np.asarray(last.objectives)) < 1e-3


def test_progress_does_not_depend_on_the_grid():
    even, graded = (
        iterates(METHODS[0], tracking(2.0, grading), np.full(40, 0.5)).objectives[:8]
        for grading in (1, 2)
    )
    assert np.all(even[-1] < even[0] / 2)
    np.testing.assert_allclose(graded, even, atol=2e-3)


def test_a_cone_trades_one_objective_for_the_other():
    program = tracking(2.0)
    first, second = np.asarray(program.targets)
    method = FeasibleDirections(cone=Cone([[0.6, 0.4], [0.5, 0.5]]))
    last = np.asarray(iterates(method, program, np.clip(first, 0, 1)).z[-1])
    weight = np.median((last - second) / (first - second))
    assert 0.5 - 1e-4 < weight < 0.6 + 1e-4
    np.testing.assert_allclose(last, np.clip(second + weight * (first - second), 0, 1), atol=1e-4)


@pytest.mark.parametrize("setting", [{"margin": 0}, {"norm_order": 1}, {"max_steps": 0}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        FeasibleDirections(**setting)
