"""Set up collocation: its mesh, its first states between the knots, and its algebraic scales.

The first mesh is even, and its states lie on straight lines between the knots. Each later mesh
equidistributes the last solution's errors, as `_mesh.py` describes, and starts from its cubics.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import concatenate, finite_or, joined, largest, namespace, take
from ...compiling._stage import LOOP, ONCE, algebra, kernel
from ...integration._flow import Flow
from ...model._interval import ControlInterval
from ...model.features._algebraic import algebraic_scales, algebraic_states
from ...nlp._radau import NODES, POINTS
from .._program import Point
from .._scales import Scales
from .._trajectory import Trajectory
from .._transcription import Accuracy, Resolution, Scaling
from ..staged._transcription import DynamicTranscription
from ._error import dense_output
from ._mesh import DenseOutput, Mesh, meshed
from ._program import Collocation, sample_shares

# A mesh is padded to at least this many elements.
_LEAST_CAPACITY = 256
# It also has room for this many elements in each cell of the grid.
_LEAST_PER_CELL = 2
# A longer mesh must be compiled again, so the capacity grows seldom, and by this factor.
_GROWTH = 4
# It grows only if this many times the capacity is needed.
_SHORTAGE = 1.3
# More than this share of the capacity must also be in use.
_FULL = 0.8
# No mesh grows past so many numbers in its elements' matrices.
_MOST_NUMBERS = 2e7
# An element takes as long as this many operations of shooting.
_ELEMENT_PRICE = 1600
# Each pair of its inputs adds this many operations.
_INPUT_PAIR_PRICE = 32
# The variables move by this share of their scales, to reveal the algebraic states' scales.
_PERTURBATION = 0.01


class CollocationTranscription(DynamicTranscription):
    """Until errors are known, its mesh has about `density` elements.

    If the grid `is_padded`, the empty intervals at its end are skipped.
    """

    density: Float[Array, ""]
    is_padded: bool = eqx.field(static=True)

    @property
    def controls_error(self) -> bool:
        return True

    @property
    def is_small(self) -> bool:
        return False

    @property
    def price(self) -> float:
        model = self.model
        inputs = model.state_layout.size + model.control_count + model.free_count
        return model.case_count * (_ELEMENT_PRICE + _INPUT_PAIR_PRICE * inputs**2)

    @property
    def reads_model(self) -> bool:
        return self.model.algebraic_count > 0

    def first_output(self, trajectory: Trajectory) -> DenseOutput:
        """Straight lines between the knots, with the algebraic states that follow from them."""
        xp = namespace(trajectory)
        ends = xp.stack([trajectory.states[:-1], trajectory.states[1:]], axis=-2)
        ends = self.model.cases.swapped(ends)
        if self.model.algebraic_count:
            ends = _with_roots(self, trajectory, ends)
        values = ends[..., :1, :] + np.array(POINTS)[:, None] * xp.diff(ends, axis=-2)
        dense = DenseOutput(trajectory.grid, values, xp.full(self.control.intervals, np.nan))
        return dense.padded(self._least_capacity)

    def with_room(self, dense: DenseOutput, resolution: Resolution) -> DenseOutput:
        """`dense`, padded to the capacity that its next mesh needs. It cannot be traced."""
        dense = dense.padded(self._least_capacity)
        subdivisions = dense.subdivisions(resolution.target_error, self.density)
        grows = (
            _SHORTAGE * subdivisions.size < np.sum(subdivisions)
            and _GROWTH * subdivisions.size < self._most
        )
        grows &= np.mean(subdivisions > 0) > _FULL
        return dense.padded(_GROWTH * subdivisions.size) if grows else dense

    def mesh(self, trajectory: Trajectory, dense: DenseOutput, resolution: Resolution) -> Mesh:
        """The mesh for the errors of `dense`, which also shapes the states between the knots."""
        xp, grid = namespace(trajectory, dense, resolution, self.density), trajectory.grid
        cells = (
            _cells(self, trajectory) if self.flow.cuts else xp.stack([grid[:-1], grid[1:]], axis=1)
        )
        used = None
        if self.is_padded:
            used = xp.asarray(xp.max((xp.diff(grid) > 0) * np.arange(1, len(grid))).clip(1))
        subdivisions = dense.subdivisions(resolution.target_error, self.density)
        least = xp.sqrt(resolution.fewest_steps)
        mesh = meshed(dense, subdivisions, cells, least, used, sample_shares(self.flow))
        # The trajectory may have changed since, so each interval's states shift with its first
        # knot.
        interval, count = mesh.topology.interval, self.model.state_count
        first = xp.searchsorted(interval, interval)
        knots = xp.moveaxis(xp.asarray(trajectory.states)[interval], 0, -2)
        shift = knots - mesh.guess[..., 0, :count][..., first, :]
        shift = xp.pad(shift, [*[(0, 0)] * (shift.ndim - 1), (0, self.model.algebraic_count)])
        return mesh._replace(guess=mesh.guess[..., 1:, :] + shift[..., None, :])

    def scaling(self, trajectory: Trajectory, sizes: Scales, accuracy: Accuracy) -> Scaling:
        scaling = super().scaling(trajectory, sizes, accuracy)
        if not self.model.algebraic_count:
            return scaling
        intervals = take(
            trajectory.intervals(self.model, self.control), scaling.mesh.topology.interval
        )
        ends = scaling.mesh.shares[:, 1]

        def of_case(flow: Flow, guess: Array) -> tuple[Array, ...]:
            now = jax.vmap(flow.instant, (0, 0, 0, None))(
                intervals, ends, guess[:, -1], trajectory.free
            )
            # A start at rest shows no sizes, so they are also taken a little way off it.
            perturbation = jnp.pad(_PERTURBATION * sizes.state, (0, self.model.algebraic_count))
            now = concatenate(
                now, now._replace(x=now.x + perturbation, u=now.u + _PERTURBATION * sizes.control)
            )
            kinds = (partial(algebraic_scales, flow.model), flow.model.algebraic_terms)
            return tuple(largest(finite_or(jax.vmap(each)(now), 0.0), 0) for each in kinds)

        scales = _for_each_case(self.flow, of_case, scaling.mesh.guess)
        scales = tuple(_usable(jnp.max(jnp.atleast_2d(each), axis=0)) for each in scales)
        return scaling._replace(mesh=scaling.mesh._replace(algebraic_scales=scales))

    @property
    def _least_capacity(self) -> int:
        cells = self.control.intervals * (self.flow.parts if self.flow.cuts else 1)
        least = _LEAST_CAPACITY // min(self.model.case_count, _GROWTH)
        return max(min(least, self._most), _LEAST_PER_CELL * cells)

    @property
    def _most(self) -> int:
        size = len(NODES) * self.model.state_layout.size
        return int(_MOST_NUMBERS / (self.model.case_count * size**2))

    def _blank(self, scaling: Scaling, resolution: Resolution, **fields: Any) -> Collocation:
        return Collocation(**fields, mesh=scaling.mesh)

    def _own_variables(
        self, program: Any, trajectory: Trajectory, case: Any
    ) -> tuple[Array, Array]:
        nodes = jnp.asarray(program.mesh.guess)[case] / program.unknown_scale
        is_used = program.mesh.topology.is_used[:, None, None]
        return jnp.zeros((len(trajectory.grid), 0)), jnp.where(is_used, nodes, nodes[:1])


@kernel(LOOP)
def output_of(program: Any, z: Point) -> DenseOutput:
    """The solution's dense output. With cases, an element's error is that of its worst case."""
    edges, values, errors = program.at_each_case(dense_output, z)
    edges, errors = program.model.cases.largest((edges, errors))
    return DenseOutput(edges, values, errors)


def _usable(scale: Array) -> Array:
    """Terms that are all zero come out as a tiny floor, which is no scale."""
    return jnp.where(scale > jnp.finfo(float).tiny ** 0.5, scale, 1.0)


def _for_each_case(flow: Flow, function: Any, rows: Array) -> Any:
    return flow.model.over_cases(lambda model, own: function(flow.with_model(model), own), rows)


@algebra(ONCE)
def _cells(transcription: CollocationTranscription, trajectory: Trajectory) -> Array:
    """The places on the grid where each interval's parts meet."""
    intervals = trajectory.intervals(transcription.model, transcription.control)
    positions = jax.vmap(transcription.flow.positions)(intervals)
    return trajectory.grid[:-1, None] + jnp.diff(trajectory.grid)[:, None] * positions


@kernel(ONCE)
def _with_roots(
    transcription: CollocationTranscription, trajectory: Trajectory, ends: Array
) -> Array:
    """Add the algebraic states. Each starts from the last, to keep to one branch within a phase."""
    intervals = trajectory.intervals(transcription.model, transcription.control)
    intervals = jax.tree.map(lambda leaf: jnp.repeat(leaf, 2, axis=0), intervals)
    positions = jnp.tile(jnp.arange(2.0), len(trajectory.grid) - 1)

    def of_case(flow: Flow, ends: Array) -> Array:
        model, count = flow.model, flow.model.state_count
        regimes = jnp.array([each.regime for each in model.segments])
        guesses = jnp.stack([jnp.asarray(each.algebraic_guess) for each in model.regimes])

        def follow(
            last: tuple[Array, Array], point: tuple[ControlInterval, Array, Array]
        ) -> tuple[Any, Array]:
            interval, position, x = point
            regime = regimes[0 if interval.segment is None else interval.segment]
            near = jnp.where(regime == last[0], last[1], guesses[regime])
            now = flow.instant(interval, position, joined(x, near), trajectory.free)
            root = finite_or(algebraic_states(model, now), near)
            return (regime, root), joined(x, root)

        points = (intervals, positions, ends.reshape(-1, count))
        return jax.lax.scan(follow, (regimes[0], guesses[0]), points)[1].reshape(len(ends), 2, -1)

    return _for_each_case(transcription.flow, of_case, ends)
