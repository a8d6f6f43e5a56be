"""Expand multiple shooting round a point, once for each mode.

With the weights w_km of the modes m on stage k, a stage's rows become

    sum_m w_km (F_km + B_km du_k) + A_k dx_k,

where F_km are its exact rows in that mode. So the functions are called at whole values alone, and
algebraic states take each mode's own roots. See Sager, "Numerical Methods for Mixed-Integer Optimal
Control Problems", 2005, on outer convexification.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import Vector, finite_or, flattened, total_size
from ...model.features.limits._modes import Modes
from ...nlp._blocks import Block
from ...nlp._derivatives import jacobian_and_hessian
from ...transcription._scales import Scales
from ...transcription._trajectory import Trajectory
from ...transcription.shooting._program import MultipleShooting
from ...transcription.staged._layout import StagedLayout

Shares = Float[Any, "intervals modes"]
Sequence = Int[np.ndarray, " intervals"]


class Centre(NamedTuple):
    """A trajectory on the MILP's grid, and the share of each interval that each mode has."""

    trajectory: Trajectory
    shares: Shares

    @classmethod
    def of(cls, trajectory: Trajectory, modes: Modes, sequence: Sequence) -> "Centre":
        """The trajectory's other variables, with this sequence of modes."""
        count, kind = trajectory.values.shape[1], trajectory.values.dtype
        values = np.where(
            modes.fixed_controls(count), modes.values(count)[sequence], trajectory.values
        )
        shares = np.eye(len(modes.table), dtype=kind)[sequence]
        return cls(trajectory._replace(values=values.astype(kind)), shares)

    @property
    def sequence(self) -> Sequence:
        """The leading mode in each interval."""
        return np.argmax(self.shares, axis=1)


class Adjoints(NamedTuple):
    """The cost's slopes by each stage's last state and by the integrals, for the Hessians."""

    costates: Float[Any, "stages states"]
    of_integrals: Float[Any, " integrals"]


class Expansion(NamedTuple):
    """The stages' rows end with their terms of the sums. Only the objective is in the user's units.

    `prices` are what a unit of each path row's excess adds to it, and infinite for a hard limit.
    """

    layout: StagedLayout
    sizes: Scales
    z: Any
    bounds: Any
    rows: Float[Any, "modes stages rows"]
    jacobians: Float[Any, "modes stages rows inputs"]
    hessians: Float[Any, "stages inputs inputs"] | None
    sums: Any
    boundary: Any
    of_boundary: Block
    elasticities: tuple[Any, Any]  # of the stages' rows, and of the boundary's
    prices: Float[Any, "stages path"]

    def blended(self, shares: Shares) -> Float[np.ndarray, "stages rows inputs"]:
        return np.einsum("km,mkri->kri", shares, self.jacobians)

    def adjoints(self, shares: Shares) -> Adjoints:
        chain, count, integrals = (
            self.layout.chain,
            self.layout.knot.state,
            self.sizes.integral.size,
        )
        gradient, jacobians = self.of_boundary.jacobian[0], self.blended(shares)
        jacobians = jacobians[:, :, chain.knot_size :][:, :, :count]
        of_integrals, costates = gradient[chain.width :][:integrals], [gradient[:count]]
        for own in jacobians[:0:-1]:
            running = of_integrals @ own[chain.stage_rows :][:integrals]
            costates.append(costates[-1] @ own[:count] + running)
        return Adjoints(np.nan_to_num(costates[::-1], posinf=0.0, neginf=0.0), of_integrals)


def expansion_of(
    program: MultipleShooting,
    modes: Modes,
    z: Vector,
    shares: Shares,
    adjoints: Adjoints | None,
    prices: Any = np.inf,
) -> Expansion:
    """It has Hessians only if it is given `adjoints`. The cost of starts is left to the MILP."""
    layout, model = program.layout, program.model
    place = list(map(type, model.limits)).index(Modes)
    chain, weights = layout.chain, jnp.zeros((layout.stages, total_size(layout.stage)))
    if adjoints is not None:
        weights = weights.at[:, : layout.knot.state].set(adjoints.costates)
        integrals = chain.stage_rows + np.arange(model.integral_count)
        weights = weights.at[:, integrals].set(adjoints.of_integrals)

    def with_data(name: str, value: Any) -> MultipleShooting:
        def where(program: MultipleShooting) -> Array:
            return getattr(program.stages.limits[place], name)

        return eqx.tree_at(where, program, jnp.broadcast_to(value, where(program).shape))

    def in_mode(total: Any, row: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        rows, block = with_data("values", row[0]).expansion(z, weights)
        if total is not None:
            total += row[1][:, None, None] * finite_or(block.hessian, 0.0)
        return total, (rows, finite_or(block.jacobian, 0.0))

    blank = None if adjoints is None else jnp.zeros((layout.stages, chain.width, chain.width))
    table = jnp.asarray(modes.values(model.control_count))
    hessians, (rows, jacobians) = jax.lax.scan(in_mode, blank, (table, shares.T))
    sums = jnp.sum(shares.T[..., None] * finite_or(rows[..., chain.stage_rows :], 0.0), axis=(0, 1))

    def boundary(inputs: Vector) -> Vector:
        return flattened(with_data("starts", 0.0)._boundary(inputs))

    inputs = chain.boundary_inputs(z, sums, None)
    values = boundary(inputs)
    jacobian, hessian = jacobian_and_hessian(boundary, inputs, jnp.eye(values.size)[0])
    return Expansion(
        layout,
        program.sizes,
        z,
        jnp.stack([program.lower, program.upper]),
        rows,
        jacobians,
        hessians,
        sums,
        values,
        Block(finite_or(jacobian, 0.0), None if adjoints is None else finite_or(hessian, 0.0)),
        chain.split_outputs(jnp.append(0.0, program._elasticities)),
        jnp.broadcast_to(prices, (layout.stages, layout.stage.inequalities.path)),
    )
