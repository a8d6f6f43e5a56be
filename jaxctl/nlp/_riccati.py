"""Derivatives of a chain of stages, factored by a Riccati sweep in time linear in its length.

The variables are `x_k` at each knot, then the global ones `p`. Stage `k` has the inputs
`w_k = (x_k+1, x_k, p)`, and gives equalities, inequalities and increments `G_k w_k` to some sums
`q`. With `Q_k` its block of the Newton matrix, the sweep computes the quadratic forms

    V_k(x_k, p, q) = min over x_k+1 of  w_k' Q_k w_k / 2 + V_k+1(x_k+1, p, q + G_k w_k)

The boundary depends on the last knot, the first knot, `p` and the sums, with no term that couples
the first knot to the last or to the sums. The matrix is definite if every pivot is positive.

Rao, Wright and Rawlings, "Application of interior-point methods to model predictive control", 1998.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import Vector, joined
from .._support._linear import Rows, Square, backward, eliminate, forward
from ._blocks import Block, map_used, product, scan_used
from ._derivatives import Derivatives, Outputs, Variables


@dataclasses.dataclass(frozen=True)
class ChainLayout:
    """Where a chain's blocks lie in its vectors of variables and of outputs.

    The variables run: each knot's, the global ones, the eliminated ones. The outputs run: the
    objectives; the equalities of the stages, of the boundary, and the eliminated ones; then the
    inequalities of the stages and of the boundary.
    """

    stages: int
    knot_size: int
    global_size: int
    objectives: int
    stage_equalities: int
    stage_inequalities: int
    boundary_equalities: int
    eliminated: int = 0

    @property
    def kept(self) -> int:
        """How many variables precede the eliminated ones."""
        return (self.stages + 1) * self.knot_size + self.global_size

    @property
    def width(self) -> int:
        """How many inputs a stage has."""
        return 2 * self.knot_size + self.global_size

    @property
    def stage_rows(self) -> int:
        return self.stage_equalities + self.stage_inequalities

    def split_variables(self, z: Variables) -> tuple[Float[Array, "knots size"], Vector]:
        """The knots' variables and the global ones."""
        count = self.kept - self.global_size
        return z[:count].reshape(self.stages + 1, self.knot_size), z[count : self.kept]

    def stage_inputs(self, z: Variables) -> Float[Array, "stages inputs"]:
        knots, shared = self.split_variables(z)
        shared = jnp.broadcast_to(shared, (self.stages, shared.size))
        return jnp.concatenate([knots[1:], knots[:-1], shared], axis=1)

    def boundary_inputs(self, z: Variables, sums: Vector, used: Any) -> Vector:
        knots, shared = self.split_variables(z)
        return joined(jnp.asarray(knots)[-1 if used is None else used], knots[0], shared, sums)

    def split_outputs(self, outputs: Outputs) -> tuple[Float[Array, "stages rows"], Vector]:
        """The stages' rows and the boundary's."""
        middle, first = self.eliminated_rows, self.objectives
        second = first + self.stages * self.stage_equalities
        last = middle.stop + self.stages * self.stage_inequalities
        of_stages = [
            outputs[first:second].reshape(self.stages, self.stage_equalities),
            outputs[middle.stop : last].reshape(self.stages, self.stage_inequalities),
        ]
        boundary = joined(outputs[:first], outputs[second : middle.start], outputs[last:])
        return jnp.concatenate(of_stages, axis=1), boundary

    def join_outputs(self, stages: Float[Array, "stages rows"], boundary: Vector) -> Outputs:
        """The inverse of `split_outputs`, with zeros for the eliminated rows."""
        first, second = self.objectives, self.objectives + self.boundary_equalities
        equalities, inequalities = jnp.split(stages, [self.stage_equalities], axis=1)
        middle = (boundary[first:second], jnp.zeros(self.eliminated))
        return joined(boundary[:first], equalities, *middle, inequalities, boundary[second:])

    @property
    def eliminated_rows(self) -> slice:
        first = self.objectives + self.stages * self.stage_equalities + self.boundary_equalities
        return slice(first, first + self.eliminated)


class ChainDerivatives(Derivatives):
    """The blocks of each stage and of the boundary.

    If only the first `used` stages count, the others' blocks are zero, and the boundary takes the
    end of the last used stage as its last knot.
    """

    stages: Block
    increments: Float[Array, "stages sums inputs"]
    boundary: Block
    used: Int[Array, ""] | None
    layout: ChainLayout = eqx.field(static=True)

    @property
    def is_used(self) -> Bool[Array, " stages"]:
        count = self.layout.stages
        return jnp.arange(count) < (count if self.used is None else self.used)

    def jvp(self, step: Variables) -> Outputs:
        inputs, boundary = self.spread(step)
        rows = jnp.sum(self.stages.jacobian * inputs[:, None], axis=2)
        return self.layout.join_outputs(rows, self.boundary.jacobian @ boundary)

    def vjp(self, weights: Outputs) -> Variables:
        rows, boundary = self.layout.split_outputs(weights)
        inputs = jnp.sum(self.stages.jacobian * rows[..., None], axis=1)
        return self.gather(inputs, boundary @ self.boundary.jacobian)

    def hvp(self, step: Variables) -> Variables:
        inputs, boundary = self.spread(step)
        inputs = jnp.sum(self.stages.hessian * inputs[:, None], axis=2)
        return self.gather(inputs, self.boundary.hessian @ boundary)

    def penalised(self, penalties: Outputs) -> tuple[Float[Array, "stages size size"], Square]:
        def of(block: Block, penalties: Vector) -> Square:
            return block.hessian + product(block.jacobian.T * penalties, block.jacobian)

        of_stages, of_boundary = self.layout.split_outputs(penalties)
        return map_used(of, (self.stages, of_stages), self.used), of(self.boundary, of_boundary)

    def factor(self, matrix: Any, diagonal: Variables) -> tuple[Any, Bool[Array, ""]]:
        """Eliminate knots from the last to the first, carrying a quadratic form of what remains.

        The form is over a knot, the global variables and the sums so far. The sums are substituted
        exactly, so an integral constraint does not make the matrix dense.
        """
        size, (_, sums, width) = self.layout.knot_size, self.increments.shape
        (blocks, end), (knots, shared) = matrix, self.layout.split_variables(diagonal)

        def eliminate_knot(
            form: Square, stage: tuple[Square, Array, Vector]
        ) -> tuple[Square, Rows]:
            block, increment, own = stage
            matrix = self._widen(self._widen(form).T)
            if sums:
                change = jnp.pad(increment, ((0, 0), (0, sums)))
                matrix += jnp.sum(matrix[:, width:, None] * change, axis=1)
                matrix += jnp.sum(change[:, :, None] * matrix[width:, None], axis=0)
            matrix += jnp.pad(block, (0, sums))
            matrix += jnp.pad(own, (0, len(matrix) - size)) * jnp.eye(len(matrix))
            matrix = eliminate(matrix, size)
            return matrix[size:, size:], matrix[:size]

        last, stages = self._narrow(self._narrow(end).T), (blocks, self.increments, knots[1:])
        form, rows = scan_used(eliminate_knot, last, stages, self.used, reverse=True)
        # The boundary's block for the global variables alone was already added with the last knot.
        of_first = jnp.arange(width - size) < size
        initial = jnp.where(of_first | of_first[:, None], end[size:width, size:width], 0.0)
        initial += form[: width - size, : width - size] + jnp.diag(jnp.append(knots[0], shared))
        initial = eliminate(initial, width - size)
        pivots = jnp.diagonal(rows, axis1=1, axis2=2)
        pivots = jnp.append(jnp.where(self.is_used[:, None], pivots, 1.0), jnp.diagonal(initial))
        return (rows, initial), jnp.all((pivots > 0) & jnp.isfinite(pivots))

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        size, (_, sums, width) = self.layout.knot_size, self.increments.shape
        rows, initial = factors
        knots, shared = self.layout.split_variables(right_side)

        def eliminate_knot(pending: Array, stage: tuple[Rows, Array, Array]) -> tuple[Array, Array]:
            rows, increment, own = stage
            vector = self._widen(pending) + jnp.pad(own, (0, width + sums - size))
            vector += jnp.pad(jnp.sum(vector[width:, None] * increment, axis=0), (0, sums))
            vector = forward(rows, vector)
            return vector[size:], vector[:size]

        def substitute_knot(known: Array, stage: tuple[Rows, Array, Array]) -> tuple[Array, Array]:
            rows, increment, reduced = stage
            vector = backward(rows, jnp.concatenate([reduced, known]))
            total = vector[width:] + jnp.sum(increment * vector[:width], axis=1)
            return jnp.concatenate([vector[:size], vector[2 * size : width], total]), vector[:size]

        zeros, stages = jnp.zeros(width + sums - size), (rows, self.increments)
        pending, reduced = scan_used(
            eliminate_knot, zeros, (*stages, knots[1:]), self.used, reverse=True
        )
        first = pending[: width - size] + jnp.append(knots[0], shared)
        first = backward(initial, forward(initial, first))
        later = scan_used(
            substitute_knot, jnp.pad(first, (0, sums)), (*stages, reduced), self.used
        )[1]
        return joined(first[:size], later, first[size:], jnp.zeros(self.layout.eliminated))

    def spread(self, step: Variables) -> tuple[Float[Array, "stages inputs"], Vector]:
        """The step of each stage's inputs, and of the boundary's."""
        inputs = self.layout.stage_inputs(step)
        sums = jnp.sum(self.increments * inputs[:, None], axis=(0, 2))
        return inputs, self.layout.boundary_inputs(step, sums, self.used)

    def gather(self, inputs: Float[Array, "stages inputs"], boundary: Vector) -> Variables:
        """The transpose of `spread`."""
        size, (count, width) = self.layout.knot_size, inputs.shape
        inputs += jnp.sum(self.increments * boundary[width:, None], axis=1)
        knots = jnp.concatenate([boundary[None, size : 2 * size], inputs[:, :size]])
        knots += jnp.pad(inputs[:, size : 2 * size], ((0, 1), (0, 0)))
        is_last = jnp.arange(count + 1) == (count if self.used is None else self.used)
        knots += jnp.where(is_last[:, None], boundary[:size], 0.0)
        shared = jnp.sum(inputs[:, 2 * size :], axis=0) + boundary[2 * size : width]
        return joined(knots, shared, jnp.zeros(self.layout.eliminated))

    def _widen(self, array: Array) -> Array:
        """Make room for the earlier knot along the first axis."""
        size = self.layout.knot_size
        return jnp.concatenate([array[:size], jnp.zeros_like(array[:size]), array[size:]])

    def _narrow(self, array: Array) -> Array:
        """Drop the earlier knot along the first axis."""
        size = self.layout.knot_size
        return jnp.concatenate([array[:size], array[2 * size :]])
