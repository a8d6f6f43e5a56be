"""A solution's states between the knots, with an estimate of each element's error.

An element's local error e is the change in its end state when two half steps replace it. With Phi
the transition matrix from there to the end of its interval, the estimate is

    max(|Phi e|, 0.001 |e|, |change in the integrals|),

in the scaled maximum norm. This is step doubling. See Hairer, Norsett and Wanner, Solving Ordinary
Differential Equations I, 1993.
"""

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
_LEAST_ERROR_SHARE = 1e-3


class _LocalError(NamedTuple):
    """An element's scaled errors, its states' sizes, and its transition matrix."""

    state: Vector
    integrals: Float[Array, ""]
    size: Vector
    transition: Square


def dense_output(program: Collocation, z: Point) -> DenseOutput:
    """The cubics, each with the larger of its errors at the interval's end and in the integrals."""
    topology, trajectory, cubics = program.mesh.topology, program.trajectory(z), program.cubics(z)
    intervals = trajectory.intervals(program.model, program.control)
    intervals = jax.tree.map(lambda leaf: leaf[topology.interval], intervals)
    begins = jax.vmap(program.position)(intervals, program.mesh.shares[:, 0])
    begins = (
        trajectory.grid[topology.interval] + jnp.diff(trajectory.grid)[topology.interval] * begins
    )
    edges = jnp.append(jnp.where(topology.is_used, jnp.clip(begins, 0.0, 1.0), 1.0), 1.0)
    rows = (cubics, *program.element_data(z))
    local_errors = map_used(lambda *each: _error(program, *each), rows, topology.used)

    def back(onward: Square, element: tuple[_LocalError, Array]) -> tuple[Square, Array]:
        """`onward` carries an error from an element's end to its interval's."""
        local, is_first = element
        left = largest(times(onward, local.state) / local.size)
        error = jnp.fmax(
            jnp.fmax(left, _LEAST_ERROR_SHARE * largest(local.state / local.size)), local.integrals
        )
        error = jnp.where(jnp.isfinite(local.integrals + jnp.sum(local.state)), error, 1.0)
        return jnp.where(is_first, unit, product(onward, local.transition)), jnp.minimum(error, 1.0)

    unit = jnp.eye(program.model.state_count)
    errors = scan_used(back, unit, (local_errors, topology.is_first), topology.used, reverse=True)[
        1
    ]
    return DenseOutput(jax.lax.cummax(edges), cubics * program.unknown_scale, errors)


def _error(
    program: Collocation, cubic: Array, parameters: Vector, stage: Stage, shares: Vector
) -> _LocalError:
    """How far two steps of half the length would move the element's end and its integrals.

    The cubic nearly solves their equations, so one Newton step from it is enough. That step's
    matrix damps stiff components as the dynamics do, whereas the residual alone would overstate
    them.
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

    def correct(local: tuple[Vector, Square], half: tuple[Array, Array]) -> tuple[Any, Vector]:
        (start, transition), (defects, slopes) = local, half
        side = jnp.pad(start, (0, unknowns - count)) - defects
        inverse, step = solved_element(slopes[:, :unknowns], count, side[..., None])
        own = jnp.sum(inverse[-unknowns:].reshape(unknowns, STAGES, -1), axis=1)[:count, :count]
        change = (
            slopes[:, unknowns:] * step.swapaxes(1, 2) * integration_matrix()[-1, :, None, None]
        )
        return (step[-1, :count, 0], product(own, transition)), jnp.sum(change, axis=(0, 2))

    first = (jnp.zeros(count), jnp.eye(count))
    (end, transition), changes = jax.lax.scan(correct, first, (defects[1:], slopes[1:]))
    integral_error = largest(jnp.sum(integrals[1:] + changes, axis=0) - integrals[0])
    return _LocalError(
        end, integral_error, jnp.maximum(1.0, jnp.abs(cubic[-1, :count])), transition
    )
