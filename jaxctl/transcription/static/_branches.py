"""A static problem on one branch of its jumps, whose edges become constraints.

    minimise  f_b(x)  subject to  h_b(x) = 0,  g_b(x) <= 0,  m_b(x) >= e,

where b is the branch, m_b the margins to its edges, and e a clearance at rounding level. An optimum
often lies at an edge, such as just under a dearer tariff. Newton steps that do not know the edge
step over it, and then never return or stall there.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._support._arrays import Vector, finite_or, joined, positive_or
from ...compiling._stage import ONCE, kernel
from ...model._function import count_of
from ...model._model import Evaluation, FreeValues, Junction
from ...model._static import StaticModel
from .._program import Point
from .._scales import Scales
from .._trajectory import Trajectory
from .._transcription import Accuracy, Resolution, Scaling
from ._program import StaticProgram, StaticTranscription

# An edge may belong to the next branch, so a point stays this many rounding errors inside.
_CLEARANCE = 1e3
# A start on the next branch lies this share of the variables' scales beyond the edge.
_OVERSTEP = 1e-4
# The edge may be curved, so it takes this many Newton steps to get there.
_CROSSING_STEPS = 5


class _OneBranch(StaticProgram):
    def evaluate(self, z: Point) -> Evaluation:
        values, margins = super().evaluate(z), _margins(self.model, self.free(z))
        scales = self.scales.inequalities[values.inequalities.size :]
        edges = _CLEARANCE * jnp.finfo(z.dtype).eps * scales - margins
        return values._replace(inequalities=joined(values.inequalities, edges))


class BranchTranscription(StaticTranscription):
    """Holds each jump on the branch that the trajectory is on."""

    @property
    def reads_model(self) -> bool:
        return True

    def scaling(self, trajectory: Trajectory, sizes: Scales, accuracy: Accuracy) -> Scaling:
        model, free = _held(self.model, trajectory.free), trajectory.free
        slopes = finite_or(jax.jacfwd(lambda free: _margins(model, free))(free), 0.0)
        return Scaling(
            sizes, accuracy.rounding, (model, positive_or(jnp.abs(slopes) @ sizes.free, 1.0))
        )

    def program(self, scaling: Scaling, resolution: Resolution) -> StaticProgram:
        model, edge_scales = scaling.stages
        whole = StaticTranscription(self.typical, model, goal=self.goal).program(
            scaling, resolution
        )
        scales = whole.scales._replace(inequalities=joined(whole.scales.inequalities, edge_scales))
        return _OneBranch(whole.model, whole.box, whole.lower, whole.upper, scales, whole.goal)


def has_branches(model: StaticModel) -> bool:
    return count_of("events", model.ending.functions) > 0


@kernel(ONCE)
def across_edges(
    model: StaticModel, free: FreeValues, scale: FreeValues, places: Array
) -> Trajectory:
    """Starts just over the branch's edges. `places` number those from the nearest outwards."""
    held = _held(model, free)
    slopes = finite_or(jax.jacfwd(lambda free: _margins(held, free))(free), 0.0) * scale
    lengths = jnp.linalg.norm(slopes, axis=1)
    distances = finite_or(_margins(held, free) / lengths, jnp.inf)
    edges = jnp.argsort(distances)[places % jnp.maximum(jnp.sum(distances < jnp.inf), 1)]

    def beyond(edge: Array) -> Trajectory:
        def closer(_: int, point: FreeValues) -> FreeValues:
            margin, slope = jax.value_and_grad(lambda free: _margins(held, free)[edge])(point)
            direction = slope * scale**2 / jnp.sum((slope * scale) ** 2)
            moved = point - (margin + _OVERSTEP * lengths[edge]) * direction
            return jnp.clip(finite_or(moved, point), *model.free_bounds)

        return Trajectory.static(jax.lax.fori_loop(0, _CROSSING_STEPS, closer, free))

    return jax.vmap(beyond)(edges)


@kernel(ONCE)
def are_apart(model: StaticModel, first: FreeValues, second: FreeValues) -> Bool[Array, ""]:
    """Whether two points are on different branches."""

    def modes(free: FreeValues) -> Vector:
        inputs = model.inputs(free)
        return joined(*(f.modes("events", inputs, model.smoothing) for f in model.ending.functions))

    return jnp.any(modes(first) != modes(second))


def _held(model: StaticModel, free: FreeValues) -> StaticModel:
    inputs, ending = model.inputs(free), model.ending

    def held(functions: tuple) -> tuple:
        return tuple(f.held_at(inputs, model.smoothing) for f in functions)

    junction = Junction(held(ending.cost), held(ending.eq), held(ending.ineq))
    return dataclasses.replace(model, ending=junction)


def _margins(model: StaticModel, free: FreeValues) -> Vector:
    inputs = model.inputs(free)
    return joined(
        *(
            f.margins("events", inputs, model.smoothing, f.held_modes)
            for f in model.ending.functions
        )
    )
