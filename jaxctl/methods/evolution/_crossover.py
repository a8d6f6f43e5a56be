"""Crossover: two children from each pair of parents `x` and `y`.

    x + a (y - x)  and  y - a (y - x)

Each gene has its own `a`: 0 or 1 where genes are swapped, and in between where they are blended.

Michalewicz, "Genetic Algorithms + Data Structures = Evolution Programs", 1996.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._support._arrays import by_precision
from ..._support._checks import check_count
from ...transcription._program import Program
from .._settings import check_between
from ._population import Points


class Crossover(eqx.Module):
    """Mixes row i of `first` with row i of `second`."""

    @abc.abstractmethod
    def __call__(
        self, first: Points, second: Points, program: Program, key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        """Two children a pair. Each is warm-started from the parent on its own side."""


class PointCrossover(Crossover):
    """Cut both parents at `points` distinct places and swap every other segment."""

    points: int = 1

    def __check_init__(self) -> None:
        check_count("points", self.points)

    def __call__(
        self, first: Points, second: Points, program: Program, key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        return _swap(first, second, _alternate_segments(first.shape, self.points, key))


class ConvexCrossover(Crossover):
    """One-point crossover, shrunk so that the children keep the resource limits.

    Past the cut each child moves a share `a` of the way to the other parent. Reading: `a` is the
    largest of `0, 1 / levels, ..., 1` at which projection moves neither child.
    """

    levels: int = 8

    def __check_init__(self) -> None:
        check_count("levels", self.levels)

    def __call__(
        self, first: Points, second: Points, program: Program, key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        tail = _alternate_segments(first.shape, 1, key)
        shares = jnp.arange(1, self.levels + 1) / self.levels
        tried = jnp.stack(_blend(first, second, shares[:, None, None] * tail))
        projected = jax.vmap(program.project)(tried.reshape(-1, program.size))
        moved = jnp.max(jnp.abs(projected.reshape(tried.shape) - tried), axis=(0, 3))
        share = jnp.max(jnp.where(moved <= by_precision(1e-9, 1e-5), shares[:, None], 0), axis=0)
        return _blend(first, second, share[:, None] * tail)


class UniformCrossover(Crossover):
    """Swap each gene with probability `swap_rate`."""

    swap_rate: float = 0.5

    def __check_init__(self) -> None:
        check_between("swap_rate", self.swap_rate, 0, 1, strict=True)

    def __call__(
        self, first: Points, second: Points, program: Program, key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        return _swap(first, second, jax.random.uniform(key, first.shape) < self.swap_rate)


class ArithmeticCrossover(Crossover):
    """`(1 - a) * first + a * second` and its mirror image, with `a` uniform in [0, 1]."""

    def __call__(
        self, first: Points, second: Points, program: Program, key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        return _blend(first, second, jax.random.uniform(key, (len(first), 1)))


def _alternate_segments(
    shape: tuple[int, ...], points: int, key: PRNGKeyArray
) -> Bool[Array, "count variables"]:
    """Which genes follow an odd number of cuts. Short vectors get as many cuts as fit."""
    count, size = shape
    gaps = jax.random.uniform(key, (count, size - 1))
    swapped = jnp.zeros(shape, bool)
    for _ in range(min(points, size - 1)):
        cut = jnp.argmax(gaps, axis=1, keepdims=True)
        swapped ^= jnp.arange(size) > cut
        gaps = jnp.where(jnp.arange(size - 1) == cut, -1, gaps)
    return swapped


def _swap(
    first: Points, second: Points, where: Bool[Array, "count variables"]
) -> tuple[Points, Points]:
    return jnp.where(where, second, first), jnp.where(where, first, second)


def _blend(first: Points, second: Points, share: Float[Array, "..."]) -> tuple[Array, Array]:
    shift = share * (second - first)
    return first + shift, second - shift
