"""Multiple shooting: an integrator carries the state across each interval.

    x_{k+1} = F_k = x(t_{k+1}),  where  x' = f(t, x, u, p),  x(t_k) = x_k.

The integrals and the samples of the path constraints come from the same integration. See Bock and
Plitt, "A multiple shooting algorithm for direct solution of optimal control problems", 1984.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import (
    Vector,
    finite_or,
    flattened,
    frozen,
    joined,
    positive_or,
    total_size,
)
from ...integration._flow import Flow
from ...integration._sampling import integrated_samples
from ...model._interval import ControlInterval
from ...model._model import Evaluation
from ...model._regime import ROOT
from ...nlp._blocks import Block, group_shape
from ...nlp._derivatives import Outputs
from ...nlp._riccati import ChainDerivatives
from .._program import Memory, Point
from .._transcription import Resolution
from ..staged._differentiation import suits_forward_mode
from ..staged._memory import StagedMemory, work_in
from ..staged._program import StagedProgram
from ..staged._records import Samples, Stage, StageRows
from ._intervals import Counts, ShootingIntervals, jvp_all
from ._transitions import derivatives_with_transition


class MultipleShooting(StagedProgram):
    """With a `resolution`, each evaluation doubles its step counts until the estimated error meets
    it, so a search cannot profit from integration error. Its own memory holds those `Counts`,
    and `derivatives` needs the point's own. Work is counted in steps of a group of intervals.
    """

    resolution: Resolution | None

    def initial_memory(self) -> Memory:
        counts = jnp.zeros(len(Counts._fields) * group_shape(self.control.intervals)[0])
        return StagedMemory(counts, jnp.zeros(self.layout.sum_count), jnp.zeros(())).flat

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        rows, counts = self._integrated(z).resolved(self._counts(memory).following)
        values, sums = self._assemble(z, rows)
        work = work_in(memory) + self.flow.parts * jnp.sum(counts.used)
        return values, StagedMemory(flattened(counts), sums, work).flat

    def evaluate_at(self, z: Point, memory: Memory) -> Evaluation:
        return self._assemble(z, self._integrated(z).at(self._counts(memory).used))[0]

    def for_exact_hessians(self, memory: Memory) -> Memory:
        return self._with_counts(memory, rough=self._counts(memory).used)

    def _loosened(self, memory: Memory, error: Array, needs_hessian: Array) -> Memory:
        if self.resolution is None:
            return memory
        used, rough, _ = self._counts(memory)
        slack = jnp.fmax(error / self.resolution.target_error, 1.0)
        halvings = jnp.floor(jnp.log2(slack) / self.flow.stepper.order)
        enough = jnp.maximum(jnp.ceil(used / 2**halvings), rough)
        return self._with_counts(memory, used=enough, rough=rough * needs_hessian)

    def most_steps_used(self, memory: Memory) -> Int[Array, ""]:
        return jnp.max(self._counts(memory).used).astype(int)

    def derivatives(self, z: Point, memory: Memory, weights: Outputs) -> ChainDerivatives:
        boundary, of_stages = self._boundary_derivatives(z, memory, weights)
        stages, increments = self._stage_derivatives(z, self._counts(memory), of_stages)
        return ChainDerivatives(stages, increments, boundary, None, self.layout.chain)

    def expansion(self, z: Point, of_stages: Float[Array, "stages rows"]) -> tuple[Array, Block]:
        """Each stage's rows and then its terms of the sums, with their derivatives."""
        chain, carried = self.layout.chain, self.layout.carried
        rows, counts = self._integrated(z).resolved(self._counts(self.initial_memory()).following)
        stages, increments = self._stage_derivatives(z, counts, of_stages)
        rows = rows.at[:, :carried].add(-chain.split_variables(z)[0][1:, :carried])
        return rows, Block(jnp.hstack([stages.jacobian, increments]), stages.hessian)

    def _stage_derivatives(self, z: Point, counts: Counts, weights: Array) -> tuple[Block, Array]:
        """Those of the stages' rows, and the Jacobians of their terms of the sums."""
        layout = self.layout
        chain, read = layout.chain, layout.read
        intervals, first = self._integrated(z), chain.knot_size - read.start
        if layout.knot.transition:
            state = slice(first, first + layout.knot.state)
            jacobians, hessians = derivatives_with_transition(intervals, counts, weights, state)
        else:
            is_forward = suits_forward_mode(self.model, read.stop - read.start)
            jacobians, hessians = intervals.derivatives(counts, weights, is_forward)
        unread, rows = (read.start, chain.width - read.stop), chain.stage_rows
        jacobians = jnp.pad(jacobians, ((0, 0), (0, 0), unread))
        arriving = np.eye(rows, chain.width) * (np.arange(chain.width) < layout.carried)
        stages = Block(jacobians[:, :rows] - arriving, jnp.pad(hessians, ((0, 0), unread, unread)))
        return stages, jacobians[:, rows:]

    def sampled(self, z: Point, memory: Memory, split: int) -> tuple[Array, Vector]:
        trajectory, flow = self.trajectory(z), self._finer(memory, split, "either")
        intervals = trajectory.intervals(self.model, self.control)
        return integrated_samples(flow, split, intervals, trajectory.free, trajectory.states[:-1])

    def costates(
        self, z: Point, memory: Memory, weights: Outputs, duals: Any, samples: Samples
    ) -> Float[Array, "intervals stretches states"]:
        """The costates, carried back from each interval's end by the discrete adjoint."""
        flow, trajectory, count = self.flow, self.trajectory(z), self.model.state_count
        split, free = samples.offsets.shape[1] // flow.parts, trajectory.free
        fine = self._finer(memory, split, "forward")

        def across(
            interval: ControlInterval, samples: Samples, of_path: Array, last: Vector
        ) -> Array:
            instant = flow.instants(interval, free)
            # Each sample's multiplier is spread over the parts on its two sides.
            shares = np.append(1.0, np.full(flow.parts - 1, 0.5))[:, None]
            spread = (
                jnp.repeat(of_path[:-1] * shares + of_path[1:] * shares[::-1], split, 0) / split
            )

            def slopes(begin: Array, end: Array, offset: Array, starts: Array, own: Array) -> Array:
                """The Jacobians across a stretch, after its sample and before it."""

                def onward(x: Vector, begin: Array, end: Array) -> Vector:
                    later, integrals = fine.between(x, interval, free, begin, end)
                    rows = flow.model.path(instant(begin, x)) + flow.model.path(instant(end, later))
                    lagrangian = (
                        duals.of_integrals @ integrals + own @ rows / 2 * (end - begin) / length
                    )
                    return joined(later, lagrangian)

                length, middle = positive_or(end - begin, 1.0), begin + offset * (end - begin)
                halves = (starts, jnp.stack([middle, begin]), jnp.stack([end, middle]))
                return finite_or(jax.vmap(jax.jacfwd(onward))(*halves), 0.0)

            def back(costate: Vector, halves: Array) -> tuple[Vector, Vector]:
                inner = jnp.sum(joined(costate, 1.0)[:, None] * halves[0], axis=0)
                return jnp.sum(joined(inner, 1.0)[:, None] * halves[1], axis=0), inner

            edges, starts = samples.edges, jnp.stack([samples.states, samples.starts], axis=1)
            stretches = (edges[:-1], edges[1:], samples.offsets, starts[..., :count], spread)
            return jax.lax.scan(back, last, jax.vmap(slopes)(*stretches), reverse=True)[1]

        intervals = trajectory.intervals(self.model, self.control)
        stages = (intervals, samples, duals.of_path, duals.costates[:, 1])
        return jax.lax.map(lambda each: across(*each), stages)

    def _counts(self, memory: Memory) -> Counts:
        return Counts(*self._opened(memory).own.reshape(len(Counts._fields), -1))

    def _with_counts(self, memory: Memory, **changes: Array) -> Memory:
        counts = self._counts(memory)._replace(**changes)
        return self._opened(memory)._replace(own=flattened(counts)).flat

    def _finer(self, memory: Memory, split: int, loop: str) -> Flow:
        """The flow that resolves the stretches, when each part is `split` into so many."""
        is_given = self.resolution is None
        steps = self.flow.stepper.steps if is_given else self.most_steps_used(memory)
        return self.flow.with_steps(-(-steps // split), loop)

    def _integrated(self, z: Point) -> ShootingIntervals:
        layout = self.layout

        def fewest(inputs: Vector, stage: Stage) -> Float[Array, ""]:
            named = layout.inputs(inputs)
            x = self._with_exact_start(named[0].state, stage) * self.sizes.state
            return self.flow.fewest_steps(x, *self._interval(named, stage))

        return ShootingIntervals(
            lambda *each: flattened(self._stage(*each)),
            fewest,
            self.flow,
            layout.chain.stage_inputs(z)[:, layout.read],
            self.stages,
            self.stages.is_empty,
            total_size(layout.stage),
            self.resolution,
        )

    def _with_exact_start(self, state: Vector, stage: Stage) -> Vector:
        """The state, at the first knot with its given value but still with its own derivative.

        A start often lies on a root's zero or on a switch, where rounding would pick the side.
        """
        model = self.model
        is_sharp = model.switch_count("events") or ROOT in model.path_kinds
        if not is_sharp or (given := model.boundary.known_start(model)) is None:
            return state
        given /= self.sizes.state
        is_first = (stage.rest[0] == 0) & (stage.reach[0] == 0)
        return jnp.where(is_first, frozen(given) + (state - frozen(state)), state)

    def _stage(self, flow: Flow, read: Vector, stage: Stage) -> StageRows:
        """A stage's rows, from integrating across its interval."""
        (knot, following, shared), scale = self.layout.inputs(read), self.sizes.state
        knot = knot._replace(state=self._with_exact_start(knot.state, stage))
        interval, free = self._interval(inputs := (knot, following, shared), stage)

        def cross(state: Vector) -> tuple[Vector, tuple[Array, Vector]]:
            end, integrals, later = flow.cross(state * scale, interval, free)
            return end / scale, (later, integrals)

        if knot.transition.size:
            columns = knot.transition.reshape(knot.state.size, -1)
            (end, (later, integrals)), (moved, _) = jvp_all(cross, knot.state, columns)
            end = joined(end, moved)
        else:
            end, (later, integrals) = cross(knot.state)
        path = jnp.zeros(0)
        if self.sizes.path.size:
            states = jnp.concatenate([(knot.state * scale)[None], later])
            path = self._path(flow, states, interval, free, stage)
        return self._stage_rows(inputs, stage, end, path, integrals)

    def _path(
        self, flow: Flow, states: Array, interval: ControlInterval, free: Vector, stage: Stage
    ) -> Array:
        """A stage's scaled path rows, from its `states` where the parts meet."""
        path = flow.path_at(flow.positions(interval), states, interval, free)
        return self._path_rows(path, stage.margins)
