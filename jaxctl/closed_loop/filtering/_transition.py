"""The transition matrix and the process noise of a linear system, over one step of length h.

    F' = A(t) F,  F(0) = I;        Q' = A(t) Q + Q A(t)' + W,  Q(0) = 0.

For a constant A, Taylor's series gives both over a short time, and doubling that time gives
F(2s) = F(s)^2 and Q(2s) = F(s) Q(s) F(s)' + Q(s). No term grows for a stiff A, as one does in Van
Loan's block exponential. A varying A is held at the nearest of 2, 3 and 5 even samples. That rule
is symmetric, so Richardson's extrapolation takes the three results to order 6.

Wahlstroem, Axelsson and Gustafsson, "Discretizing stochastic dynamical systems using Lyapunov
equations", 2014.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import Scalar, Vector, finite_or, largest, take
from ..._support._linear import Square
from ...nlp._blocks import product

# A step has this many even stretches between its samples of A.
STRETCHES = 4
# So many terms of the series reach rounding error once the norm of `A s` is this small.
_TERMS, _SMALL_NORM = 10, 1 / 16


class Transition(NamedTuple):
    matrix: Square
    noise: Square

    def applied(self, covariance: Square) -> Square:
        moved = product(product(self.matrix, covariance), self.matrix.T) + self.noise
        return (moved + moved.T) / 2

    def then(self, later: "Transition") -> "Transition":
        return Transition(product(later.matrix, self.matrix), later.applied(self.noise))


def across(
    jacobians: Float[Array, "stretches+1 size size"], intensities: Vector, length: Scalar
) -> tuple[Transition, Transition]:
    """The transition to orders 6 and 4. `intensities` are the diagonal of W."""
    held = [jax.vmap(_exact, (0, None, None))(jacobians, intensities, length / (2 * STRETCHES))]
    for _ in range(2):
        held.append(jax.vmap(Transition.then)(held[-1], held[-1]))

    def sampled(level: int) -> Transition:
        """From every `2 ** level`-th sample. The two at the ends are held half as long."""
        inner = [take(held[level + 1], i) for i in range(2**level, STRETCHES, 2**level)]
        return functools.reduce(
            Transition.then, [take(held[level], 0), *inner, take(held[level], -1)]
        )

    def extrapolated(finer: Transition, coarser: Transition, order: int) -> Transition:
        return jax.tree.map(lambda a, b: a + (a - b) / (2**order - 1), finer, coarser)

    fine, middle, coarse = map(sampled, range(3))
    fourth = extrapolated(fine, middle, 2)
    return extrapolated(fourth, extrapolated(middle, coarse, 2), 4), fourth


def _exact(jacobian: Square, intensities: Vector, length: Scalar) -> Transition:
    """It carries F - I, in which a slow mode's change is not lost to rounding."""
    norm = jax.lax.stop_gradient(largest(jnp.sum(jnp.abs(jacobian), axis=1)) * length)
    doublings = jnp.maximum(finite_or(jnp.ceil(jnp.log2(norm / _SMALL_NORM)), 0.0), 0.0)
    short, identity = length / 2**doublings, jnp.eye(len(jacobian))
    scaled, added = short * jacobian, short * jnp.diag(intensities)

    def nested(index: Any, sums: tuple[Square, Square]) -> tuple[Square, Square]:
        power, moved = _TERMS - index, product(scaled, sums[1])
        return product(scaled, identity + sums[0]) / power, (added + moved + moved.T) / power

    def doubled(_: Any, parts: tuple[Square, Square]) -> tuple[Square, Square]:
        change, noise = parts
        later = Transition(identity + change, noise)
        return 2 * change + product(change, change), later.applied(noise)

    series = jax.lax.fori_loop(0, _TERMS, nested, (0 * identity, 0 * identity))
    change, noise = jax.lax.fori_loop(0, doublings.astype(int), doubled, series)
    return Transition(identity + change, noise)
