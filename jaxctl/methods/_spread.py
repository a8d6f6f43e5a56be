"""A Program whose populations are evaluated on all local devices."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from .._support._devices import AXIS, local_mesh
from ..model._model import Evaluation
from ..nlp._derivatives import Linearisation
from ..transcription._program import Memory, Point, Program

Population = Float[Array, "count variables"]
Memories = Float[Array, "count memory"]


class SpreadProgram(Program):
    """`base`, with an `evaluate_all` that `Members.evaluate` uses for a population."""

    base: Program

    def evaluate_all(self, z: Population, memory: Memories) -> tuple[Evaluation, Memories]:
        """Each device evaluates a slice, and then all of them hold the whole result."""
        mesh, count = local_mesh(), len(z)
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        arrays, rest = eqx.partition(self.base, eqx.is_array)

        def of_slice(arrays: Program, z: Population, memory: Memories) -> tuple[Evaluation, Array]:
            return jax.vmap(eqx.combine(arrays, rest).evaluate_near)(z, memory)

        padded = jnp.arange(count + -count % mesh.size) % count
        results = jax.shard_map(
            of_slice, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
        )(arrays, z[padded], memory[padded])
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
        return jax.tree.map(lambda leaf: leaf[:count], results)

    @property
    def lower(self) -> Point:
        return self.base.lower

    @property
    def upper(self) -> Point:
        return self.base.upper

    @property
    def scales(self) -> Evaluation:
        return self.base.scales

    @property
    def metric(self) -> Point:
        return self.base.metric

    def evaluate(self, z: Point) -> Evaluation:
        return self.base.evaluate(z)

    def initial_memory(self) -> Memory:
        return self.base.initial_memory()

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        return self.base.evaluate_near(z, memory)

    def project(self, z: Point) -> Point:
        return self.base.project(z)

    def reconstruct(self, z: Point, key: PRNGKeyArray) -> Point:
        return self.base.reconstruct(z, key)

    def sample(self, key: PRNGKeyArray, count: int) -> Population:
        return self.base.sample(key, count)

    def ordered_constraints(self) -> tuple[Callable[[Point], Float[Array, " rows"]], ...]:
        return self.base.ordered_constraints()

    def objectives(self, z: Point) -> Float[Array, " objectives"]:
        return self.base.objectives(z)

    def derivatives(
        self, z: Point, memory: Memory, weights: Float[Array, " outputs"]
    ) -> Linearisation:
        return self.base.derivatives(z, memory, weights)
