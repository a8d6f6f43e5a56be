"""The genetic algorithm, the swarm hybrid and the two-population GA on plain Programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl.methods import GeneticAlgorithm, SwarmHybrid, TwoPopulationGA, run
from jaxctl.methods import operators as ops
from tests.methods.programs import Box, FixedMean, bowl, compiled, final_state, ripples, traced_run

pytestmark = pytest.mark.usefixtures("quick_compilation")

SMALL_SWARM = dict(population=64, max_steps=150, transformations=48)
SMALL_PAIR = dict(population=40, max_steps=200, elite_population=12, seeding_steps=60)
METHODS = [
    GeneticAlgorithm(max_steps=400, mutation=ops.NonUniformMutation(rate=0.2)),
    SwarmHybrid(**SMALL_SWARM),
    TwoPopulationGA(**SMALL_PAIR),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


@each_method
def test_members_with_no_value_lose_and_resource_limits_hold(method):
    def cost(z):
        return jnp.where(z[0] < 0.5, jnp.where(z[1] < 0.5, jnp.nan, -jnp.inf), z[0])

    program = FixedMean(cost, 3)
    state = final_state(method, program)
    assert 0.5 <= state.best.cost < 0.501
    np.testing.assert_allclose(state.members.z @ program.metric, 0.4, atol=1e-12)


@each_method
@pytest.mark.slow
def test_runs_in_32_bits_under_vmap_and_jit(method):
    with jax.enable_x64(False):
        program = Box(bowl, 2, ineq=lambda z: 0.5 - z[0])
        keys = jax.random.split(jax.random.key(0), 2)
        best = compiled(jax.vmap(lambda key: run(method, program, key).state.best))(keys)
        assert best.z.dtype == jnp.float32 and np.all(best.feasible)
        np.testing.assert_allclose(best.cost, 0.04, atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        dict(),
        dict(selection=ops.NonlinearRank(), crossover=ops.PointCrossover(2), population=21),
        dict(selection=ops.Roulette(), succession=ops.PartialReplacement(), repair="project"),
    ],
)
def test_the_genetic_algorithm_finds_the_global_basin(settings):
    method = GeneticAlgorithm(mutation=ops.CauchyMutation(rate=0.1), **settings)
    state = final_state(method, Box(ripples, 4))
    assert state.best.cost < 0.1  # the nearest local minima cost 0.99
    assert state.evaluations == 2000 * method.population


@pytest.mark.slow
def test_the_level_penalty_lets_the_search_travel_along_a_thin_feasible_set():
    program = Box(lambda z: jnp.mean((z - 0.9) ** 2), 6, ineq=lambda z: jnp.std(z) - 0.002)
    mutation = ops.NonUniformMutation(rate=0.2, decay=4)

    def results(penalty):
        method = GeneticAlgorithm(max_steps=600, mutation=mutation, penalty=penalty)
        keys = jax.random.split(jax.random.key(0), 5)
        return compiled(jax.vmap(lambda key: run(method, program, key).state.best))(keys)

    plain, relaxed = results(None), results(ops.LevelPenalty())
    assert np.all(relaxed.feasible)
    assert np.max(relaxed.cost) < np.min(plain.cost) / 100


def test_children_inherit_a_parents_memory():
    class Counting(Box):
        def initial_memory(self):
            return jnp.zeros(1)

        def evaluate_near(self, z, memory):
            return self.evaluate(z), memory + 1

    method = GeneticAlgorithm(max_steps=7, succession=ops.FullReplacement())
    assert np.all(final_state(method, Counting(bowl, 2)).members.memory == 7)


def test_an_operator_can_be_replaced():
    class ToCentre(ops.Mutation):
        def propose(self, z, progress, key):
            return jnp.full_like(z, 0.3)

    method = GeneticAlgorithm(max_steps=2, mutation=ToCentre(scope="all", rate=1))
    assert final_state(method, Box(bowl, 5)).best.cost == 0


@pytest.mark.parametrize("move", [ops.GreyWolfMove(), ops.GeneticMove(), ops.ParticleMove()])
def test_each_swarm_move_works_alone(move):
    result = traced_run(SwarmHybrid(moves=(move,), **SMALL_SWARM), Box(bowl, 4), jax.random.key(0))
    assert result.state.best.cost < result.history.cost[0] / 30


def test_the_swarms_penalty_is_exact_only_above_the_multiplier():
    program = Box(lambda z: 2 * z[0], 1, eq=lambda z: z[0] - 0.6)
    for weight, expected in [(1.5, 0.0), (2.5, 0.6)]:
        method = SwarmHybrid(penalty_weight=jnp.array(weight), **SMALL_SWARM)
        assert final_state(method, program).best.z[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_the_two_rules_for_infeasible_pairs_differ():
    program = Box(bowl, 2, ineq=lambda z: jnp.array([z[0] + 0.1, 0.4 - z[0] / 2, 0.2 - z[0] / 4]))
    for rule, place in [("violation", 0.0), ("count", 0.8)]:
        members = final_state(TwoPopulationGA(infeasible_rule=rule, **SMALL_PAIR), program).members
        assert np.median(members.z[:, 0]) == pytest.approx(place, abs=1e-3)


def test_the_feasible_part_is_spread_out_and_rebuilt_on_a_stall():
    def off_the_ring(z):
        return jnp.abs(jnp.linalg.norm(z - 0.5) - 0.4) - 1e-3

    program = Box(lambda z: jnp.round(z[0], 1), 2, ineq=off_the_ring)
    method = TwoPopulationGA(patience=20, **SMALL_PAIR)
    step = compiled(lambda state, key: method.step(program, state, key))
    state, parts = compiled(method.init)(program, None, jax.random.key(0)), []
    for key in jax.random.split(jax.random.key(1), 50):
        state = step(state, key)
        parts.append(state.carry.feasible)
    assert all(np.all(part.feasible) for part in parts)
    assert np.std(parts[0].z, axis=0).min() > 0.15
    np.testing.assert_array_equal(parts[0].z, parts[19].z)
    assert np.all(parts[0].z != parts[-1].z)


@pytest.mark.slow
def test_elite_training_speeds_convergence():
    program = Box(lambda z: jnp.sum(jnp.abs(z - 0.3)), 4)
    trained, untrained = (
        final_state(TwoPopulationGA(100, 100, elite_population=size), program).best.cost
        for size in (20, 0)
    )
    assert trained < untrained / 100


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (GeneticAlgorithm, "population", 1),
        (GeneticAlgorithm, "mutation", ops.NormalMutation),
        (GeneticAlgorithm, "crossover_rate", 2),
        (GeneticAlgorithm, "repair", "clip"),
        (SwarmHybrid, "moves", ()),
        (SwarmHybrid, "transformations", 2),
        (SwarmHybrid, "penalty_weight", -1),
        (TwoPopulationGA, "feasible_share", 0.999),
        (TwoPopulationGA, "infeasible_rule", "sum"),
        (TwoPopulationGA, "elite_population", 2),
    ],
)
def test_bad_settings_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        kind(**{name: value})


@each_method
def test_several_objectives_are_refused(method):
    with pytest.raises(ValueError, match="one objective"):
        final_state(method, Box(lambda z: z, 2))
