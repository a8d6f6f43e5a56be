"""A solution's states between the knots, with an estimate of each element's error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import Vector, largest
from ..._support._linear import times
from ...nlp._blocks import map_used, product, scan_used
from ...nlp._elements import solved_element
from ...nlp._radau import POINTS, STAGES, basis, integration_matrix
from .._program import Point
from ..staged._records import Stage
from ._mesh import DenseOutput
from ._program import Collocation

Square = Float[Array, "states states"]

# A stiff transient's error dies away within its interval. It still counts with this share, since a
# long element damps a fast oscillation too, which the dynamics do not.
_LEAST_LEFT = 1e-3


class _Miss(NamedTuple):
    """An element's scaled errors, its states' sizes, and its transition matrix."""

    state: Vector
    integrals: Float[Array, ""]
    size: Vector
    transition: Square


def dense_output(program: Collocation, z: Point) -> DenseOutput:
    """An element's error is what it leaves at its interval's end, or else in the integrals."""
    topology, trajectory, cubics = program.mesh.topology, program.trajectory(z), program.cubics(z)
    intervals = trajectory.intervals(program.model, program.control)
    intervals = jax.tree.map(lambda leaf: leaf[topology.interval], intervals)
    begins = jax.vmap(program.position)(intervals, program.mesh.shares[:, 0])
    begins = (
        trajectory.grid[topology.interval] + jnp.diff(trajectory.grid)[topology.interval] * begins
    )
    edges = jnp.append(jnp.where(topology.is_used, jnp.clip(begins, 0.0, 1.0), 1.0), 1.0)
    rows = (cubics, *program.element_data(z))
    misses = map_used(lambda *each: _error(program, *each), rows, topology.used)

    def back(onward: Square, element: tuple[_Miss, Array]) -> tuple[Square, Array]:
        """`onward` carries an error from an element's end to its interval's."""
        miss, is_first = element
        left = largest(times(onward, miss.state) / miss.size)
        error = jnp.fmax(
            jnp.fmax(left, _LEAST_LEFT * largest(miss.state / miss.size)), miss.integrals
        )
        error = jnp.where(jnp.isfinite(miss.integrals + jnp.sum(miss.state)), error, 1.0)
        return jnp.where(is_first, unit, product(onward, miss.transition)), jnp.minimum(error, 1.0)

    unit = jnp.eye(program.model.state_count)
    errors = scan_used(back, unit, (misses, topology.is_first), topology.used, reverse=True)[1]
    return DenseOutput(jax.lax.cummax(edges), cubics * program.unknown_scale, errors)


def _error(
    program: Collocation, cubic: Array, parameters: Vector, stage: Stage, shares: Vector
) -> _Miss:
    """How far two steps of half the length would move the element's end and its integrals.

    The cubic nearly solves their equations, so one Newton step from it tells. That step's matrix
    damps stiff components as the dynamics do, which the residual alone would overstate.
    """
    count, unknowns = program.model.state_count, cubic.shape[1]
    places = (np.arange(2)[:, None] + np.array(POINTS)) / 2
    halves = jnp.sum(basis(places)[..., None] * cubic, axis=2)
    middle = jnp.mean(shares)
    spans = jnp.stack([shares, shares.at[1].set(middle), shares.at[0].set(middle)])

    def rows_and_slopes(cubic: Array, span: Vector) -> tuple[tuple[Array, Vector], Array]:
        def moved(step: Vector) -> tuple[Array, Array]:
            rows = program.at_nodes(cubic[1:] + step, parameters, stage, span)
            return rows, rows

        slopes, rows = jax.jacfwd(moved, has_aux=True)(jnp.zeros(unknowns))
        return program.defects(cubic, rows), slopes

    (defects, integrals), slopes = jax.vmap(rows_and_slopes)(
        jnp.vstack([cubic[None], halves]), spans
    )

    def correct(miss: tuple[Vector, Square], half: tuple[Array, Array]) -> tuple[Any, Vector]:
        (start, transition), (defects, slopes) = miss, half
        side = jnp.pad(start, (0, unknowns - count)) - defects
        inverse, step = solved_element(slopes[:, :unknowns], count, side[..., None])
        own = jnp.sum(inverse[-unknowns:].reshape(unknowns, STAGES, -1), axis=1)[:count, :count]
        change = (
            slopes[:, unknowns:] * step.swapaxes(1, 2) * integration_matrix()[-1, :, None, None]
        )
        return (step[-1, :count, 0], product(own, transition)), jnp.sum(change, axis=(0, 2))

    first = (jnp.zeros(count), jnp.eye(count))
    (end, transition), changes = jax.lax.scan(correct, first, (defects[1:], slopes[1:]))
    missed = largest(jnp.sum(integrals[1:] + changes, axis=0) - integrals[0])
    return _Miss(end, missed, jnp.maximum(1.0, jnp.abs(cubic[-1, :count])), transition)
