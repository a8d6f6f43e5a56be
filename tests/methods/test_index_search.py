import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl.methods import AskTell, IndexSearch, run
from jaxctl.methods.index._curve import curve_node, curve_point
from paper_repro.bicriterion import run_trials
from paper_repro.problems.bicriterion import REFERENCES
from tests.methods.programs import Box, bowl, compiled, final_state, ripples

pytestmark = pytest.mark.usefixtures("quick_compilation")


def nodes(dimension, bits):
    numbers = jnp.arange(2 ** (dimension * bits))
    return np.asarray(compiled(jax.vmap(lambda k: curve_node(k, dimension, bits)))(numbers))


@pytest.mark.parametrize("dimension, bits", [(2, 5), (3, 3), (5, 2)])
def test_the_curve_visits_every_node_once_by_unit_steps(dimension, bits):
    path = nodes(dimension, bits)
    assert len(np.unique(path, axis=0)) == len(path) and path.max() == 2**bits - 1
    assert np.all(np.abs(np.diff(path, axis=0)).sum(axis=1) == 1)


def test_the_curve_is_hoelder_continuous_at_every_scale():
    gaps = 10.0 ** np.linspace(-15, -1, 2000)
    starts = np.random.default_rng(0).uniform(0, 0.9, gaps.size)
    points = compiled(jax.vmap(lambda position: curve_point(position, 3)))
    distances = np.linalg.norm(points(starts + gaps) - points(starts), axis=1)
    assert np.all(distances <= np.pi * np.sqrt(6) * gaps ** (1 / 3))


def test_finds_the_global_minimum_and_stops_at_its_tolerance():
    state = final_state(IndexSearch(2000, tolerance=1e-5), Box(ripples, 1))
    assert state.done and state.evaluations == state.steps < 2000
    assert state.best.z[0] == pytest.approx(0.7, abs=1e-5)
    assert np.sum(np.isfinite(state.members.cost)) == state.steps


def test_ground_with_no_values_takes_few_trials():
    program = Box(lambda z: jnp.where(z[0] > 0.5, jnp.nan, bowl(z)), 2)
    state = final_state(IndexSearch(400), program)
    assert state.best.cost < 1e-4
    assert np.mean(state.members.z[: state.steps, 0] > 0.5) < 0.15


def test_with_nothing_feasible_the_least_violation_is_kept():
    state = final_state(IndexSearch(100), Box(bowl, 1, ineq=lambda z: 1 + jnp.abs(z - 0.8)))
    assert not state.best.feasible
    assert state.best.z[0] == pytest.approx(0.8, abs=1e-3)


def test_runs_in_32_bits_under_vmap_and_jit():
    def best_cost(floor):
        program = Box(bowl, 2, ineq=lambda z: floor - z[0])
        return run(IndexSearch(), program, jax.random.key(0)).state.best.cost

    with jax.enable_x64(False):
        costs = compiled(jax.vmap(best_cost))(jnp.array([0.1, 0.6]))
        assert costs.dtype == jnp.float32
        np.testing.assert_allclose(costs, [0, 0.09], atol=5e-3)


@pytest.mark.parametrize(
    "name, stepped, least",
    [("waves", False, 0.98), ("plane", True, 0.97), ("spring", True, 0.97)],
)
def test_hypervolume_at_the_papers_trial_counts(name, stepped, least):
    reference = REFERENCES[name]
    step = reference.level_step if stepped else None
    trials = run_trials(IndexSearch(reference.trials, step, tolerance=1e-4), reference.problem)
    assert len(trials.x) <= reference.trials
    assert least <= reference.share(trials.objectives) <= 1


@pytest.mark.parametrize(
    "name, step, count",
    [("waves", 1, 20_001), ("plane", 2, 601)],
)
@pytest.mark.slow
def test_each_levels_optimum_matches_a_dense_grid(name, step, count):
    reference = REFERENCES[name]
    lower, upper = reference.problem.bounds

    def criteria(z):
        return reference.problem.objective(lower + z * (upper - lower), None)

    search, program = IndexSearch(3000, step, tolerance=1e-5), Box(criteria, lower.size)
    found = np.asarray(run(search, program, jax.random.key(0)).state.members.objectives)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * lower.size), axis=-1)
    dense = np.asarray(compiled(jax.vmap(criteria))(grid.reshape(-1, lower.size)))
    width = np.subtract(reference.nadir, reference.ideal)
    assert found[:, 0].min() == pytest.approx(dense[:, 0].min(), abs=1e-3 * width[0])
    for level in np.arange(found[:, 0].min() + step, reference.nadir[0] + step, step):
        ours, theirs = (costs[costs[:, 0] <= level, 1].min() for costs in (found, dense))
        assert ours == pytest.approx(theirs, abs=1e-3 * width[1])


def test_ask_and_tell_makes_the_same_trials_as_the_driver():
    search = IndexSearch(60)
    state = final_state(search, Box(bowl, 2, ineq=lambda z: 0.5 - z[0]))
    session = AskTell(search, ([0, 0], [2, 2]), constraints=1)
    while not session.done:
        z = session.ask() / 2
        session.tell(np.sum((z - 0.3) ** 2) if z[0] >= 0.5 else None, constraints=0.5 - z[0])
    trials = session.trials
    np.testing.assert_allclose(trials.x / 2, state.members.z, atol=1e-6)
    np.testing.assert_array_equal(trials.index, 1 + state.members.feasible)
    assert trials.objectives[trials.efficient].item() == pytest.approx(
        state.best.cost.item(), abs=1e-6
    )
    with pytest.raises(RuntimeError, match="done"):
        session.ask()


def test_tell_refuses_an_incomplete_report_and_accepts_a_failed_one():
    session = AskTell(IndexSearch(), (0, 1), constraints=2, criteria=2)
    with pytest.raises(ValueError, match="`constraints`"):
        session.tell([1, 2], constraints=[-1])
    with pytest.raises(ValueError, match="`objectives`"):
        session.tell(1, constraints=[-1, -1])
    session.tell(constraints=[np.nan])
    session.tell(constraints=[-1, 3])
    assert session.trials.index.tolist() == [0, 2]


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: final_state(IndexSearch(), Box(bowl, 6)), "6 variables"),
        (lambda: final_state(IndexSearch(), Box(lambda z: z, 3)), "two criteria"),
        (lambda: final_state(IndexSearch(), Box(bowl, 1, eq=bowl)), "eq_tolerance"),
        (lambda: IndexSearch(reliability=1), "`reliability`"),
        (lambda: IndexSearch(level_step=0), "`level_step`"),
        (lambda: AskTell(IndexSearch(), (0, np.inf)), "`bounds`"),
    ],
)
def test_what_it_cannot_do_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
