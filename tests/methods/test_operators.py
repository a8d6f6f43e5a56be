import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl.methods import operators as ops
from jaxctl.methods.evolution._population import ordering
from tests.methods.programs import Box, FixedMean, bowl, compiled, population

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
FIRST, SECOND = np.random.default_rng(0).uniform(size=(2, 400, 8))
MUTATIONS = [ops.NormalMutation, ops.CauchyMutation, ops.NonUniformMutation, ops.BoundaryMutation]


def copies(selection, members, draws=4000):
    """The mean number of places in the pool that each member wins."""
    pools = compiled(jax.vmap(lambda key: selection(members, key)))(jax.random.split(KEY, draws))
    return np.bincount(np.ravel(pools), minlength=len(members.z)) / draws


def survivors(succession, parents, children):
    return sorted(compiled(succession)(parents, children, lambda it: it, KEY).cost.tolist())


@pytest.mark.parametrize("count", [30, 300])
def test_ordering_is_a_stable_sort_with_ties_and_infinities(count):
    primary, secondary = np.random.default_rng(1).choice([0, 1, 2, np.inf], (2, count))
    found = compiled(ordering)(primary, secondary)
    np.testing.assert_array_equal(found, np.lexsort((secondary, primary)))


@pytest.mark.parametrize(
    "selection, by_rank",
    [
        (ops.Roulette(), np.array([7, 6, 4, 0]) * 4 / 17),
        (ops.LinearRank(2.0), np.array([6, 4, 2, 0]) / 3),
        (ops.NonlinearRank(0.5), np.array([8, 4, 2, 1]) * 4 / 15),
        (ops.Tournament(2), np.array([7, 5, 3, 1]) / 4),
        (ops.Tournament(2, replacement=False), np.array([3, 2, 1, 0]) / 3),
        (ops.Tournament(3, replacement=False), np.array([4, 2, 1, 1]) / 4),
    ],
)
def test_selection_has_the_stated_chances(selection, by_rank):
    members = population([-97, -100, -93, -99])
    np.testing.assert_allclose(copies(selection, members), by_rank[[2, 0, 3, 1]], atol=0.05)


def test_roulette_ignores_failed_and_infeasible_members():
    mixed = population([np.nan, -50, 2, 2], [0, 1, 0, 0])
    np.testing.assert_allclose(copies(ops.Roulette(), mixed), [0, 0, 2, 2], atol=0.05)
    infeasible = population([np.nan, 0, 9, 5], [0, 3, 1, 2])
    np.testing.assert_allclose(copies(ops.Roulette(), infeasible), [0, 0, 8 / 3, 4 / 3], atol=0.05)


def test_successions_keep_the_stated_members():
    parents, children = population([1, 3, 6, 7]), population([9, 2, 5, 4])
    assert survivors(ops.FullReplacement(), parents, children) == [2, 4, 5, 9]
    assert survivors(ops.Elitist(), parents, children) == [1, 2, 4, 5]
    assert survivors(ops.Elitist(2), parents, children) == [1, 2, 3, 4]
    assert survivors(ops.Elitist(), children, parents) == [1, 3, 6, 7]
    assert survivors(ops.PartialReplacement(0.75), parents, children) == [1, 2, 4, 5]


def test_partial_replacement_by_chance_drops_failed_members_first():
    parents, children = population([1, np.nan, np.nan, 7]), population([np.nan, 2, 5, np.nan])
    assert survivors(ops.PartialReplacement(keep="random"), parents, children) == [1, 2, 5, 7]


def test_partial_replacement_by_diversity_drops_duplicates():
    members = population([0, 1, 2, 3, 4, 5])
    parents, children = members[jnp.array([0, 0, 2, 3])], members[jnp.array([1, 1, 4, 5])]
    assert survivors(ops.PartialReplacement(keep="diverse"), parents, children) == [2, 3, 4, 5]


@pytest.mark.parametrize(
    "crossover",
    [
        ops.PointCrossover(),
        ops.UniformCrossover(),
        ops.ArithmeticCrossover(),
        ops.ConvexCrossover(),
    ],
)
def test_crossover_mixes_within_the_parents_bounds(crossover):
    one, other = compiled(crossover)(FIRST, SECOND, Box(bowl, 8), KEY)
    np.testing.assert_allclose(one + other, FIRST + SECOND)
    assert np.all(one >= np.minimum(FIRST, SECOND) - 1e-15)
    assert np.all(one <= np.maximum(FIRST, SECOND) + 1e-15)
    assert np.mean(one != FIRST) > 0.4


@pytest.mark.parametrize("points, cuts", [(1, 1), (2, 2), (5, 5), (20, 7)])
def test_point_crossover_cuts_as_often_as_asked(points, cuts):
    child, _ = compiled(ops.PointCrossover(points))(FIRST, SECOND, Box(bowl, 8), KEY)
    assert np.all(np.diff(np.asarray(child) == FIRST, axis=1).sum(axis=1) == cuts)


def test_convex_crossover_goes_as_far_as_the_set_allows():
    class Budget(Box):
        def project(self, z):
            return z / jnp.maximum(z.sum(), 1)

    first, second = jnp.array([[0.7, 0.0]]), jnp.array([[0.0, 0.8]])
    one, other = compiled(ops.ConvexCrossover(levels=8))(first, second, Budget(bowl, 2), KEY)
    np.testing.assert_allclose([one[0], other[0]], [[0.7, 0.3], [0.0, 0.5]])


def test_convex_crossover_keeps_a_mean():
    program = FixedMean(bowl, 8)
    first, second = (jax.vmap(program.project)(side[:20]) for side in (FIRST, SECOND))
    for child in compiled(ops.ConvexCrossover())(first, second, program, KEY):
        np.testing.assert_allclose(child @ program.metric, 0.4, atol=1e-9)


@pytest.mark.parametrize("kind", MUTATIONS)
@pytest.mark.parametrize("scope, genes", [("all", {0, 8}), ("one", {0, 1}), ("each", None)])
def test_mutation_keeps_bounds_scope_and_rate(kind, scope, genes):
    mutated = np.asarray(kind(scope=scope, rate=0.3)(FIRST, jnp.array(0.2), KEY))
    assert mutated.min() >= 0 and mutated.max() <= 1
    changed = mutated != FIRST
    if genes:
        assert set(changed.sum(axis=1)) == genes
    assert np.mean(changed.any(axis=1) if genes else changed) == pytest.approx(0.3, abs=0.07)


def test_non_uniform_steps_shrink_and_boundary_steps_reach_a_bound():
    early, late = (
        ops.NonUniformMutation(decay=3, rate=1)(FIRST, jnp.array(progress), KEY) - FIRST
        for progress in (0.0, 0.5)
    )
    np.testing.assert_allclose(late, early / 8, atol=1e-15)
    assert set(np.ravel(ops.BoundaryMutation(rate=1)(FIRST, jnp.array(0.0), KEY))) == {0, 1}


def test_the_penalty_forgives_below_a_level_that_falls_to_zero():
    members = population([0, 0, 0, 0, np.nan], [-1, 2, 8, 20, 0])
    penalty = ops.LevelPenalty(power=1, interval=10)
    calibration = penalty.calibrate(members)
    assert calibration.level == pytest.approx(0.375)
    for generation, charged in [(0, [0, 0]), (69, [0, 0]), (70, [0, 0.1]), (99, [0, 0.1])]:
        judged = penalty.judge(members, calibration, jnp.array(generation), 100)
        np.testing.assert_allclose(judged.violation, [*charged, 0.4, 1, np.inf])


def test_grey_wolves_end_at_the_mean_of_their_leaders():
    offspring = compiled(ops.GreyWolfMove(leaders=3))(FIRST, 0 * FIRST, 5, jnp.array(1.0), KEY)
    np.testing.assert_allclose(offspring.z, np.tile(FIRST[:3].mean(axis=0), (5, 1)))


def test_the_genetic_move_swaps_the_tails_of_gray_codes():
    # 2 and 5 have the Gray codes 011 and 111, which share their tails; 0 and 2 (000, 011) do not.
    def children(levels):
        z = jnp.array(levels, float)[:, None] / 7
        found = compiled(ops.GeneticMove(bits=3))(z, 0 * z, 200, jnp.array(0.0), KEY).z
        return set(np.round(7 * np.ravel(found), 9))

    assert children([2, 5]) == {2, 5}
    assert children([0, 2]) == {0, 1, 2, 3}


def test_a_particle_at_the_best_point_coasts():
    z = jnp.full((4, 2), 0.5)
    move = ops.ParticleMove(inertia=0.5, step=2.0)
    offspring = compiled(move)(z, jnp.full((4, 2), 0.2), 3, jnp.array(0.0), KEY)
    np.testing.assert_allclose(offspring.velocity, 0.1)
    np.testing.assert_allclose(offspring.z, 0.7)


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (ops.Tournament, "size", 1),
        (ops.LinearRank, "pressure", 3),
        (ops.NonlinearRank, "ratio", 1),
        (ops.PartialReplacement, "keep", "worst"),
        (ops.PointCrossover, "points", 1.5),
        (ops.NormalMutation, "scale", "large"),
        (ops.CauchyMutation, "rate", float("nan")),
        (ops.BoundaryMutation, "scope", "some"),
        (ops.LevelPenalty, "interval", 0),
        (ops.GeneticMove, "bits", 40),
    ],
)
def test_bad_settings_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        kind(**{name: value})
